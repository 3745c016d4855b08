"""EuRoC's sensor.yaml files: one a sensor, each with T_BS, from the sensor to a common body."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.errors import InputError
from spvio_ros.geometry.rotations import inverse
from spvio_ros.io.calibration.parts import read_kalibr_lens, read_noise, read_readout_s
from spvio_ros.io.parsing.documents import Entry, read_document
from spvio_ros.io.parsing.text import naming
from spvio_ros.sensors.rig import Camera, ImuNoise, Rig, Wheels


def recognises(document: Entry) -> bool:
    return "T_BS" in document or "sensor_type" in document


def imu_noise_in(root: Path) -> ImuNoise:
    """`root`, here and below, is the folder that holds imu0."""
    path = root / "imu0/sensor.yaml"
    return read_noise(read_document(path)) if path.exists() else ImuNoise()


def _T_imu_body(root: Path) -> Array:
    path = root / "imu0/sensor.yaml"
    if not path.exists():
        return np.eye(4)
    imu = read_document(path)
    # A file of noise values alone leaves the IMU at the body's origin. One with neither is damaged.
    return inverse(imu["T_BS"].transform()) if "T_BS" in imu or read_noise(imu) == ImuNoise() else np.eye(4)


def wheels_in(root: Path) -> Wheels:
    path = root / "wheel0/sensor.yaml"
    if not path.exists():
        raise InputError(
            f"{path} is missing. Add it, with the T_BS of a frame in the middle of the driven axle, "
            "x forward and z up."
        )
    return Wheels(T_imu_wheels=_T_imu_body(root) @ read_document(path)["T_BS"].transform())


def read(document: Entry, cameras: int) -> Rig:
    """Any one of a recording's files stands for all of them."""
    folder = document.path.absolute().parent

    def sibling(name: str) -> Path:
        return folder.parent / name / "sensor.yaml"

    sensors = [read_document(sibling("cam0")) if folder.name == "imu0" else document]
    if cameras > 1 and folder.name in ("cam0", "imu0") and sibling("cam1").exists():
        sensors.append(read_document(sibling("cam1")))
    noise = imu_noise_in(folder.parent)
    T_imu_body = _T_imu_body(folder.parent)
    found = []
    for sensor in sensors:
        pixel_noise = sensor.get("pixel_noise_px")
        with naming(sensor.path):
            lens, T_imu_cam = read_kalibr_lens(sensor), T_imu_body @ sensor["T_BS"].transform()
            found.append(
                Camera(
                    lens=lens,
                    T_imu_cam=T_imu_cam,
                    readout_s=read_readout_s(sensor, lens),
                    pixel_noise_px=pixel_noise.number() if pixel_noise else None,
                )
            )
    return Rig(cameras=tuple(found), imu_noise=noise, time_offset_s=sensors[0].number_at("timeshift_cam_imu"))
