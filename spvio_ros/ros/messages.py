"""Between arrays and ROS messages, and the quality of service with which they travel."""

from __future__ import annotations

import math
from array import array
from typing import Any

import numpy as np
from builtin_interfaces.msg import Time
from geometry_msgs.msg import TransformStamped
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from sensor_msgs.msg import Image, PointCloud2, PointField
from std_msgs.msg import Header

from spvio_ros.arrays import Array
from spvio_ros.geometry.rotations import from_quaternion, transform

_NS = 1_000_000_000


def reliable(depth: int) -> QoSProfile:
    return QoSProfile(depth=depth)


def best_effort(depth: int) -> QoSProfile:
    return QoSProfile(depth=depth, reliability=ReliabilityPolicy.BEST_EFFORT)


def latched(depth: int) -> QoSProfile:
    return QoSProfile(depth=depth, durability=DurabilityPolicy.TRANSIENT_LOCAL)


def stamp_ns(message: Any) -> int:
    stamp = message.header.stamp
    return stamp.sec * _NS + stamp.nanosec


def time_message(t_ns: int) -> Time:
    sec, nanosec = divmod(int(t_ns), _NS)
    return Time(sec=sec, nanosec=nanosec)


def header(t_ns: int, frame: str) -> Header:
    return Header(stamp=time_message(t_ns), frame_id=frame)


def xyz(vector: Any) -> Array:
    return np.array([vector.x, vector.y, vector.z])


def set_xyz(vector: Any, values: Array) -> None:
    vector.x, vector.y, vector.z = values.tolist()


def set_xyzw(quaternion: Any, values: Array) -> None:
    quaternion.x, quaternion.y, quaternion.z, quaternion.w = values.tolist()


def set_rotation(quaternion: Any, R: Array) -> None:
    """As `to_quaternion`, on floats: for one rotation at IMU rate, NumPy's calls cost ten times as much."""
    (xx, xy, xz), (yx, yy, yz), (zx, zy, zz) = R.tolist()
    outer = (  # 4 q qᵀ
        (1 + xx - yy - zz, xy + yx, xz + zx, zy - yz),
        (xy + yx, 1 - xx + yy - zz, yz + zy, xz - zx),
        (xz + zx, yz + zy, 1 - xx - yy + zz, yx - xy),
        (zy - yz, xz - zx, yx - xy, 1 + xx + yy + zz),
    )
    x, y, z, w = outer[max(range(4), key=lambda k: outer[k][k])]
    scale = math.copysign(1 / math.hypot(x, y, z, w), w)
    quaternion.x, quaternion.y, quaternion.z, quaternion.w = x * scale, y * scale, z * scale, w * scale


def matrix_of(position: Any, quaternion: Any) -> Array | None:
    """The 4 x 4 matrix of a pose's or a transform's two fields; None if they are no rigid transform."""
    values = np.array([*xyz(position), *xyz(quaternion), quaternion.w])
    if not (np.abs(values) < 1e9).all() or abs(np.linalg.norm(values[3:]) - 1) > 0.1:
        return None
    return transform(from_quaternion(values[3:]), values[:3])


def transform_message(t_ns: int, parent: str, child: str, T_parent_child: Array) -> TransformStamped:
    message = TransformStamped(header=header(t_ns, parent), child_frame_id=child)
    set_xyz(message.transform.translation, T_parent_child[:3, 3])
    set_rotation(message.transform.rotation, T_parent_child[:3, :3])
    return message


def _bytes(values: Array) -> array:
    # rclpy takes an array.array as it is, and checks anything else byte by byte.
    return array("B", values.tobytes())


def image_message(t_ns: int, frame: str, pixels: Array) -> Image:
    """Of a grey or a BGR uint8 image."""
    return Image(
        header=header(t_ns, frame),
        height=pixels.shape[0],
        width=pixels.shape[1],
        encoding="mono8" if pixels.ndim == 2 else "bgr8",
        step=pixels[0].size,
        data=_bytes(pixels),
    )


def cloud_message(t_ns: int, frame: str, points_m: Array) -> PointCloud2:
    fields = [
        PointField(name=n, offset=4 * i, datatype=PointField.FLOAT32, count=1) for i, n in enumerate("xyz")
    ]
    return PointCloud2(
        header=header(t_ns, frame),
        height=1,
        width=len(points_m),
        fields=fields,
        point_step=12,
        row_step=12 * len(points_m),
        data=_bytes(points_m.astype("<f4")),
        is_dense=True,
    )
