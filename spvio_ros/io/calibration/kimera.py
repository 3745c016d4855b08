"""Kimera-VIO's folder of parameter files, whose sensors are in EuRoC's form."""

from __future__ import annotations

from spvio_ros.io.calibration.euroc import rig_of_sensors
from spvio_ros.io.parsing.documents import Entry, read_document
from spvio_ros.sensors.rig import Rig

LEFT_FILE, _RIGHT_FILE, _IMU_FILE = "LeftCameraParams.yaml", "RightCameraParams.yaml", "ImuParams.yaml"


def recognises(document: Entry) -> bool:
    """By the names, which Kimera-VIO fixes."""
    return document.path.name.endswith("Params.yaml") and document.path.with_name(LEFT_FILE).exists()


def read(document: Entry, cameras: int) -> Rig:
    """Any one of the files stands for all of them, but the right camera's for that camera alone."""
    left, right, imu_path = map(document.path.with_name, (LEFT_FILE, _RIGHT_FILE, _IMU_FILE))
    sensors = [document if document.path == right else read_document(left)]
    if cameras > 1 and document.path != right and right.exists():
        sensors.append(read_document(right))
    for sensor in sensors:
        if "omni_affine" in sensor:
            raise sensor["camera_model"].fault(
                "Kimera-VIO's omni is Scaramuzza's polynomial, which is not supported",
                "Calibrate as equidistant or double-sphere",
            )
    imu = read_document(imu_path) if imu_path.exists() else None
    return rig_of_sensors(sensors, imu, imu.number_at("imu_time_shift") if imu else 0.0)
