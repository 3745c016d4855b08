"""The node's parameters: its own, declared here, and every setting of the odometry."""

from __future__ import annotations

import difflib
from dataclasses import dataclass, replace
from typing import Any

from rcl_interfaces.msg import FloatingPointRange, IntegerRange, ParameterDescriptor
from rclpy.node import Node

from spvio_ros.config import SETTINGS, Config, Setting, setting, settings_of
from spvio_ros.errors import InputError
from spvio_ros.sensors.rig import Rig

CAMERAS = ("image", "image_right")
CAMERA_INFOS = ("camera_info", "camera_info_right")
_QOS = ("SENSOR_DATA", "DEFAULT")
_ROS_OWN = ("use_sim_time", "start_type_description_service", "qos_overrides.")


def _noise(what: str, unit: str) -> Any:
    return setting(0.0, f"{what}; 0 takes the calibration's.", unit=unit, limits=(0, 10))


@dataclass(frozen=True, kw_only=True)
class Parameters:
    calibration_file: str = setting("", "A calibration file or folder; empty takes camera_info and TF.")
    stereo: bool = setting(False, "Use image_right too.")
    rectified_images: bool = setting(False, "The images are rectified: take P and R from camera_info.")
    map_frame: str = setting("map", "The frame that takes dropout corrections.")
    odom_frame: str = setting("odom", "The frame in which position and yaw never jump.")
    base_frame: str = setting("", "The frame whose pose is published; empty takes the IMU's TF root.")
    imu_frame: str = setting("", "The IMU's frame; empty takes it from the IMU's messages.")
    publish_odom_to_base_tf: bool = setting(True, "Publish odom_frame to base_frame on /tf.")
    publish_map_to_odom_tf: bool = setting(True, "Publish map_frame to odom_frame on /tf.")
    image_qos: str = setting("SENSOR_DATA", "Best-effort images, or reliable with DEFAULT.", choices=_QOS)
    imu_qos: str = setting("SENSOR_DATA", "Best-effort IMU samples, or reliable with DEFAULT.", choices=_QOS)
    drop_frames: bool = setting(True, "Drop frames to keep up; off, fall behind instead, as suits a bag.")
    path_max_size: int = setting(1024, "Poses in each path; a longer one is thinned.", limits=(2, 100_000))
    gyro_noise_density: float = _noise("Gyro white noise", "rad/s/√Hz")
    gyro_random_walk: float = _noise("Gyro bias walk", "rad/s²/√Hz")
    accel_noise_density: float = _noise("Accelerometer white noise", "m/s²/√Hz")
    accel_random_walk: float = _noise("Accelerometer bias walk", "m/s³/√Hz")
    time_offset_s: float = setting(
        0.0, "IMU stamp minus image stamp of one instant; 0 takes the calibration's.", limits=(-4e9, 4e9)
    )

    def __post_init__(self) -> None:
        frames = {name: value for name, value in vars(self).items() if name.endswith("_frame")}
        for name, frame in frames.items():
            if frame.startswith("/"):
                raise InputError(f"Parameter {name} cannot be {frame!r}. TF frames have no leading slash.")
        for name in ("map_frame", "odom_frame"):
            frame = frames.pop(name)
            same = [other for other in frames if frame and frames[other] == frame]
            if same or not frame:
                names = " and ".join([name, *same])
                raise InputError(f"Parameter {names} cannot be {frame!r}. Give each frame a name of its own.")

    def applied_to(self, rig: Rig) -> Rig:
        """The rig, with the noise and the time offset that were given as parameters."""
        given: dict[str, Any] = {n: value for n in vars(rig.imu_noise) if (value := getattr(self, n, 0))}
        noise = replace(rig.imu_noise, **given)
        return replace(rig, imu_noise=noise, time_offset_s=self.time_offset_s or rig.time_offset_s)


NODE_SETTINGS = settings_of(Parameters)


def _descriptor(declared: Setting) -> ParameterDescriptor:
    unit = f" In {declared.unit}." if declared.unit else ""
    descriptor = ParameterDescriptor(description=declared.help + unit, read_only=True)
    if declared.choices:
        descriptor.additional_constraints = declared.allowed
    elif declared.limits and isinstance(declared.default, int):
        low, high = map(int, declared.limits)
        descriptor.integer_range = [IntegerRange(from_value=low, to_value=high, step=1)]
    elif declared.limits:
        start, end = map(float, declared.limits)
        descriptor.floating_point_range = [FloatingPointRange(from_value=start, to_value=end)]
    return descriptor


def declare_parameters(node: Node) -> tuple[Parameters, Config]:
    """Checks and declares all parameters, on a node made to declare its overrides by itself.

    That is how a misspelt name comes to light, and how 300 may stand for 300.0.
    """
    known = NODE_SETTINGS | SETTINGS
    values = {name: declared.default for name, declared in known.items()}
    for name, given in node.get_parameters_by_prefix("").items():
        if name in known:
            values[name] = known[name].parse(given.value)
            node.undeclare_parameter(name)
        elif not name.startswith(_ROS_OWN):
            near = difflib.get_close_matches(name, known, n=1)
            cure = f"Did you mean {near[0]}?" if near else f"The parameters are: {', '.join(known)}."
            raise InputError(f"There is no parameter {name!r}. {cure}")
    for name, declared in known.items():
        node.declare_parameter(name, values[name], _descriptor(declared), ignore_override=True)
    config = Config(**{name: values.pop(name) for name in SETTINGS})
    return Parameters(**values), config
