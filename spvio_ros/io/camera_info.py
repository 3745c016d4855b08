"""The calibration that a driver publishes: sensor_msgs/CameraInfo and TF. Messages are duck-typed."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.errors import InputError
from spvio_ros.geometry.rotations import I3, inverse, transform
from spvio_ros.io.calibration import NoCalibration
from spvio_ros.io.calibration.lens_names import KALIBR_MODELS, lens_model
from spvio_ros.io.transforms import TransformTree, frame_name
from spvio_ros.sensors.cameras.lens import Lens
from spvio_ros.sensors.cameras.projection import MODELS
from spvio_ros.sensors.rig import Camera, Rig, rigid


class MissingTransform(NoCalibration):
    """TF does not join a camera to the IMU, or not yet."""


def is_rectified_topic(image_topic: str) -> bool:
    """Whether a topic's name says that its images are rectified, as in image_rect_raw."""
    return bool(re.search("(?<!un)(?<!di)(?<!cor)rect", image_topic.lower()))


def _field(info: Any, name: str) -> Array:
    """ROS 1 spells the matrices in capitals."""
    return np.array(getattr(info, name if hasattr(info, name) else name.upper()), float)


def _T_cam_rectified(info: Any) -> Array:
    R_rectified_cam = _field(info, "r").reshape(3, 3)
    return inverse(
        rigid(transform(R_rectified_cam if R_rectified_cam.any() else I3, np.zeros(3)), "camera_info's R")
    )


def camera_info_distortion(lens: Lens) -> tuple[str, list[float]]:
    """CameraInfo's distortion_model and D. A model that ROS lacks goes by our name, with our coefficients."""
    if lens.model != "radial-tangential":
        return lens.model, list(lens.distortion)
    if len(lens.distortion) == 8:
        return "rational_polynomial", list(lens.distortion)
    return "plumb_bob", [*lens.distortion, 0.0][:5]


def _distortion(info: Any) -> tuple[str, tuple[float, ...]]:
    model, distortion = lens_model(info.distortion_model or "plumb_bob"), tuple(_field(info, "d"))
    if KALIBR_MODELS[model][2] and info.distortion_model != model:
        raise InputError(
            f"camera_info's distortion_model is {info.distortion_model!r}, and no convention says how D "
            "holds such a lens. Give a calibration file."
        )
    usual = MODELS[model].sizes[-1]
    if not any(distortion[usual:]):  # drivers pad D with zeros, or leave out the last ones
        distortion = (*distortion, *[0.0] * usual)[:usual]
    return model, distortion


def lens_from_camera_info(info: Any, *, rectified: bool) -> tuple[Lens, Array]:
    """The lens of the published images, and the rotation from their frame to the header's."""
    K = _field(info, "p").reshape(3, 4) if rectified else _field(info, "k").reshape(3, 3)
    if not K[0, 0] > 0:
        raise NoCalibration(
            f"camera_info's {'P' if rectified else 'K'} is empty: the camera is not calibrated. "
            "Calibrate it, or give a calibration file."
        )
    model, distortion = ("radial-tangential", ()) if rectified else _distortion(info)
    # The matrices describe the full sensor; the images may be a binned part of it.
    roi = info.roi
    across, down = max(int(info.binning_x), 1), max(int(info.binning_y), 1)
    lens = Lens(
        width_px=int(roi.width or info.width) // across,
        height_px=int(roi.height or info.height) // down,
        fx=float(K[0, 0]) / across,
        fy=float(K[1, 1]) / down,
        cx=float(K[0, 2] - roi.x_offset) / across,
        cy=float(K[1, 2] - roi.y_offset) / down,
        model=model,
        distortion=distortion,
    )
    return lens, _T_cam_rectified(info)[:3, :3] if rectified else I3


def _T_left_right(left: Any, right: Any) -> Array:
    """For a stereo pair that names one frame for both cameras, and puts the baseline in P."""
    P_left, P_right = (_field(info, "p").reshape(3, 4) for info in (left, right))
    if not (P_right[0, 0] > 0 and P_right[1, 1] > 0 and (P_left[:2, 3] != P_right[:2, 3]).any()):
        raise InputError(
            f"Both cameras are in the frame {left.header.frame_id!r}, and camera_info's P has no baseline. "
            "Give the right camera its own frame in TF, or give a calibration file."
        )
    baseline_m = np.append((P_left[:2, 3] - P_right[:2, 3]) / P_right.diagonal()[:2], 0)
    return _T_cam_rectified(left) @ transform(I3, baseline_m) @ inverse(_T_cam_rectified(right))


def rig_from_camera_info(
    infos: Sequence[Any], tree: TransformTree, imu_frame: str, *, rectified: bool
) -> Rig:
    """One camera for each CameraInfo, with the default IMU noise."""
    cameras = []
    for index, info in enumerate(infos):
        lens, R_cam_rectified = lens_from_camera_info(info, rectified=rectified)
        frame = frame_name(info.header.frame_id)
        if not frame or not frame_name(imu_frame):
            raise NoCalibration("The IMU or camera_info has no frame_id. Set it, or give a calibration file.")
        T_imu_cam = tree.lookup(imu_frame, frame)
        if T_imu_cam is None:
            raise MissingTransform(
                f"TF has no transform between the IMU's frame {imu_frame!r} and the camera's {frame!r}. "
                "Publish it on /tf_static, or give a calibration file."
            )
        if index and frame == frame_name(infos[0].header.frame_id):
            T_imu_cam = T_imu_cam @ _T_left_right(infos[0], info)
        cameras.append(Camera(lens=lens, T_imu_cam=T_imu_cam @ transform(R_cam_rectified, np.zeros(3))))
    return Rig(cameras=tuple(cameras))
