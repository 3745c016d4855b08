"""EuRoC's sensor.yaml files: one a sensor, each with T_BS, from the sensor to a common body."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from spvio_ros.geometry.rotations import inverse
from spvio_ros.io.calibration.parts import read_kalibr_lens, read_noise
from spvio_ros.io.parsing.documents import Entry, read_document
from spvio_ros.io.parsing.text import naming
from spvio_ros.sensors.rig import Camera, ImuNoise, Rig


def recognises(document: Entry) -> bool:
    return "T_BS" in document or "sensor_type" in document


def read(document: Entry, cameras: int) -> Rig:
    """Any one of a recording's files stands for all of them."""
    folder = document.path.absolute().parent

    def sibling(name: str) -> Path:
        return folder.parent / name / "sensor.yaml"

    sensors = [read_document(sibling("cam0")) if folder.name == "imu0" else document]
    if cameras > 1 and folder.name in ("cam0", "imu0") and sibling("cam1").exists():
        sensors.append(read_document(sibling("cam1")))
    noise, T_imu_body = ImuNoise(), np.eye(4)
    if sibling("imu0").exists():
        imu = read_document(sibling("imu0"))
        noise = read_noise(imu)
        if "T_BS" in imu or noise == ImuNoise():
            T_imu_body = inverse(imu["T_BS"].transform())
    found = []
    for sensor in sensors:
        pixel_noise = sensor.get("pixel_noise_px")
        with naming(sensor.path):
            lens, T_imu_cam = read_kalibr_lens(sensor), T_imu_body @ sensor["T_BS"].transform()
            found.append(
                Camera(
                    lens=lens,
                    T_imu_cam=T_imu_cam,
                    pixel_noise_px=pixel_noise.number() if pixel_noise else None,
                )
            )
    return Rig(cameras=tuple(found), imu_noise=noise, time_offset_s=sensors[0].number_at("timeshift_cam_imu"))
