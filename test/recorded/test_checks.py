"""Set-up mistakes and faults of the streams, each made on a copy of real images and samples."""

import re

import altered
import numpy as np
import pytest
from altered import ACCEL, GYRO, Copy, command, warnings_of

from spvio_ros.evaluation.metrics import Comparison
from spvio_ros.io.opening import open_recording
from spvio_ros.io.trajectories import read_trajectory

MISTAKES = {
    "Acceleration in g": altered.scaled(ACCEL, 1 / 9.81),
    "Angular rate in degrees a second": altered.scaled(GYRO, 180 / np.pi),
    "Gyro and accelerometer swapped": altered.columns_swapped,
    "Accelerometer negated": altered.scaled(ACCEL, -1),
    "Wrong lens distortion": altered.distortion_omitted,
    "Gravity removed": altered.gravity_removed,
    "Camera-IMU transform inverted": altered.transform_inverted,
    "Wrong camera-IMU axes": altered.turned([90, 0, 0]),
    "Time offset too large to estimate: the turns match at t_imu = t_camera -0.30": altered.imu_later(-0.301),
    "Two different clocks": altered.imu_later(3600),
    "Intrinsics for another resolution": altered.intrinsics_scaled(0.5),
    "intrinsics are for another resolution": altered.intrinsics_scaled(0.5, [376, 240]),
    "Left and right cameras swapped": altered.cameras_swapped,
    "is not a rotation": altered.not_a_rotation,
}


@pytest.fixture
def copy(recordings, tmp_path):
    return Copy(recordings / "real/euroc_mh01", tmp_path / "copy")


def flowing(result):
    return " ".join(result.output.split())


@pytest.mark.parametrize("name", MISTAKES)
def test_a_mistake_is_named_by_check_and_by_run(copy, tmp_path, name):
    copy.frames = [frames[: 170 if "negated" in name else 110] for frames in copy.frames]
    MISTAKES[name](copy)
    checked = command("check", copy.write())
    assert checked.exit_code == 1
    assert name in flowing(checked)
    assert len(re.findall("^fault", checked.output, re.M)) == 1
    stereo = ["--stereo"] if "cameras" in name else []
    assert name in flowing(command("run", copy.folder, "--out", tmp_path / "out", "--no-plot", *stereo))


@pytest.mark.parametrize(
    "name",
    ["real/euroc_mh01", "real/euroc_v101_rest", "real/kitti_00", "tracks/euroc_v101", "tracks/kitti_01"],
)
def test_a_clean_recording_is_not_accused(recordings, name):
    result = command("check", recordings / name)
    assert result.exit_code == 0
    assert "Faults: 0." in result.output


def test_a_short_turn_and_a_long_rest_accuse_nothing(recordings, tmp_path):
    part = "--start", "15", "--duration", "8"
    assert (
        command("run", recordings / "real/euroc_mh01", "--out", tmp_path, "--no-plot", *part).exit_code == 0
    )
    assert warnings_of(tmp_path) == []


FAULTS = {
    "stamps": (
        [altered.imu_rate(1000), altered.stamps_out_of_order, altered.duplicate_stamps, altered.bad_images],
        [
            "Duplicate IMU samples",
            "Duplicate or late frames",
            "IMU stamps out of order",
            "Missing or corrupt",
        ],
    ),
    "samples": (
        [altered.imu_gap(4), altered.nan_samples, altered.saturated(9, 0.1, 78.5), altered.last_lines_cut],
        ["Gaps in the IMU", "IMU samples that are not", "Last line of", "Last line of", "Saturated"],
    ),
    "slow": (
        [altered.imu_rate(100), altered.every_second_frame, altered.bursts(4)],
        ["IMU samples stamped in bursts"],
    ),
}


@pytest.mark.parametrize("kind", FAULTS)
def test_tracking_goes_on_through_faults_and_each_is_reported_once(copy, tmp_path, kind):
    copy.frames = [frames[:240] for frames in copy.frames]
    faults, reports = FAULTS[kind]
    for make in faults:
        make(copy)
    assert command("run", copy.write(), "--out", tmp_path, "--no-plot").exit_code == 0
    lines = sorted(warnings_of(tmp_path))
    assert len(lines) == len(reports), lines
    assert all(map(str.startswith, lines, reports)), lines
    path = read_trajectory(tmp_path / "trajectory.tum")
    assert len(path.t_ns) > 0.85 * len({t_ns for t_ns, _ in copy.frames[0]})
    assert Comparison(path, open_recording(copy.original).truth()).ate_m() <= 0.05
