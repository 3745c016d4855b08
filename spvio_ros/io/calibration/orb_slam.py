"""ORB-SLAM3's settings, in the form of version 1.0 and in the older one."""

from __future__ import annotations

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.geometry.rotations import I3, transform
from spvio_ros.io.calibration.parts import (
    INTRINSICS,
    NoImuTransform,
    coefficients,
    make_lens,
    model_of,
    read_noise,
)
from spvio_ros.io.parsing.documents import Entry
from spvio_ros.sensors.cameras.lens import Lens
from spvio_ros.sensors.rig import Camera, Rig


def recognises(document: Entry) -> bool:
    return any(key in document for key in ("Camera.type", "Camera.fx", "Camera1.fx"))


def _is_rectified(document: Entry) -> bool:
    return document["Camera.type"].text().lower() == "rectified"


def _lens(document: Entry, prefix: str) -> Lens:
    model = model_of(document["Camera.type"])
    size = document["Camera.width"].number(), document["Camera.height"].number()
    intrinsics = [document[prefix + key].number() for key in INTRINSICS]
    distortion = [] if _is_rectified(document) else coefficients(document, model, prefix)
    return make_lens(document, model, size, intrinsics, distortion)


def _raw_lens(document: Entry, side: str) -> Lens:
    """Older stereo files describe the recorded images as LEFT and RIGHT, and rectified ones as Camera."""
    K = document[f"{side}.K"].numbers(9)
    size = document[f"{side}.width"].number(), document[f"{side}.height"].number()
    intrinsics = K[0], K[4], K[2], K[5]
    return make_lens(
        document[f"{side}.K"], "radial-tangential", size, intrinsics, document[f"{side}.D"].numbers()
    )


def _T_left_right(document: Entry) -> Array | None:
    given = document.get("Stereo.T_c1_c2", "Tlr")
    if given and not _is_rectified(document):
        return given.transform()
    if "Stereo.b" in document and _is_rectified(document):
        baseline_m = document["Stereo.b"].number()
    elif "Camera.bf" in document and "Camera.fx" in document:
        baseline_m = document["Camera.bf"].number() / _lens(document, "Camera.").fx
    else:
        return None
    if "LEFT.K" not in document:
        return transform(I3, baseline_m * I3[0])
    R_left, R_right = (np.reshape(document[f"{side}.R"].numbers(9), (3, 3)) for side in ("LEFT", "RIGHT"))
    return transform(R_left.T @ R_right, baseline_m * R_left[0])


def read(document: Entry, cameras: int) -> Rig:
    raw = "LEFT.K" in document
    first = "Camera." if "Camera.fx" in document else "Camera1."
    lens = _raw_lens(document, "LEFT") if raw else _lens(document, first)
    mount = document.get("IMU.T_b_c1", "Tbc")
    if mount is None:
        raise NoImuTransform(document, "IMU.T_b_c1")
    found = [Camera(lens=lens, T_imu_cam=mount.transform())]
    T_left_right = _T_left_right(document) if cameras > 1 else None
    if T_left_right is not None:
        second = "Camera2." if "Camera2.fx" in document and not _is_rectified(document) else first
        lens = _raw_lens(document, "RIGHT") if raw else _lens(document, second)
        found.append(Camera(lens=lens, T_imu_cam=found[0].T_imu_cam @ T_left_right))
    return Rig(cameras=tuple(found), imu_noise=read_noise(document))
