"""The set-up checks on simulated tracks, whose mistakes are known exactly."""

import json
import re
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from altered import command
from scipy.spatial.transform import Rotation

from spvio_ros.checks.monitor import SetupMonitor
from spvio_ros.checks.relative_rotation import relative_rotation
from spvio_ros.checks.survey import survey
from spvio_ros.checks.verdicts import Check, faults_in
from spvio_ros.config import Config
from spvio_ros.frontend.tracked_frame import Bearings, TrackedFrame
from spvio_ros.geometry.rotations import exp, inverse, log, norm, transform, unit
from spvio_ros.io.datasets.euroc_writer import write_euroc
from spvio_ros.sensors.measurements import Frame, ImuSample, Tracks
from spvio_ros.simulation.simulate import simulate
from spvio_ros.sync.imu_window import ImuWindow


@cache
def recorded(scenario="room", duration_s=14, **options):
    simulation = simulate(scenario, duration_s=duration_s, **options)
    return simulation.rig, list(simulation.events())


def with_imu(events, change):
    return [ImuSample(e.t_ns, *change(*e[1:])) if isinstance(e, ImuSample) else e for e in events]


def with_camera(rig, **changes):
    return replace(rig, cameras=(replace(rig.cameras[0], **changes),))


def accusations(rig, events):
    verdicts = survey(rig, events).verdicts
    return [verdicts[check].text for check in faults_in(verdicts)]


def printed_doubt(text):
    return float(re.search(r"± ([\d.]+)", text)[1])


def printed_rotation(text):
    return np.array(json.loads(re.search(r"\[\[.*]]", text)[0]))


@pytest.mark.parametrize("seed", range(8))
def test_a_turn_is_told_from_travel_among_outliers(seed):
    rng = np.random.default_rng(seed)
    points = np.column_stack([rng.uniform(-0.7, 0.7, (50, 2)), np.ones(50)]) * rng.uniform(1.5, 8, (50, 1))
    R, travel = exp(rng.normal(0, 0.05, 3)), 0.15 * unit(rng.normal(size=3))
    now = unit((points - travel) @ R) + rng.normal(0, 2e-4, (50, 3))
    now[:3] += rng.normal(0, 0.01, (3, 3))
    assert norm(log(relative_rotation(unit(points), unit(now)) @ R.T)) < 0.003


@pytest.mark.parametrize("scenario", ["uav", "pedestrian", "car"])
def test_a_right_set_up_is_not_accused(scenario):
    assert accusations(*recorded(scenario, 20)) == []


def test_every_check_is_passed_once_the_rig_has_turned_and_then_no_more_is_read():
    found = survey(*recorded(stereo=True, time_offset_s=0.06))
    assert {c for c, verdict in found.verdicts.items() if verdict.status == "ok"} == set(Check) - {
        Check.MATRIX
    }
    assert found.frames < 200


@pytest.mark.parametrize(
    ("change", "name"),
    [
        (lambda gyro, accel: (gyro, accel / 9.81), "Acceleration in g"),
        (lambda gyro, accel: (gyro, accel * 102), "Acceleration at a wrong scale"),
        (lambda gyro, accel: (gyro, accel * 0.85), "Acceleration at a wrong scale"),
        (lambda gyro, accel: (np.degrees(gyro), accel), "Angular rate in degrees a second"),
        (lambda gyro, accel: (np.radians(gyro), accel), "Angular rate in an unknown unit"),
        (lambda gyro, accel: (accel, gyro), "Gyro and accelerometer swapped"),
        (lambda gyro, accel: (accel / 9.81, gyro), "Gyro and accelerometer swapped"),
        (lambda gyro, accel: (gyro * (1, -1, 1), accel), "Mirrored axes"),
    ],
)
def test_a_mistake_in_the_imu_gets_one_accusation(change, name):
    rig, events = recorded()
    (text,) = accusations(rig, with_imu(events, change))
    assert text.startswith(name)


def test_the_rotation_that_fits_is_printed():
    rig, events = recorded()
    T = rig.cameras[0].T_imu_cam
    wrong = [
        transform(Rotation.from_rotvec(v).as_matrix(), np.zeros(3)) @ T for v in ([0, 0.3, 0], [3, 0, 0])
    ]
    for T_imu_cam, name in (
        (inverse(T), "Camera-IMU transform inverted"),
        *((w, "Wrong camera-IMU") for w in wrong),
    ):
        (text,) = accusations(with_camera(rig, T_imu_cam=T_imu_cam), events)
        assert text.startswith(name)
        assert np.degrees(norm(log(printed_rotation(text) @ T[:3, :3].T))) < printed_doubt(text) <= 6


@pytest.mark.parametrize("offset_s", [0.25, -0.8])
def test_the_printed_time_offset_mends_the_calibration(offset_s):
    rig, events = recorded(time_offset_s=offset_s)
    (text,) = accusations(replace(rig, time_offset_s=0.05), events)
    assert text.startswith("Time offset too large")
    printed_s = float(text.split()[-1].rstrip("."))
    assert abs(printed_s - offset_s) < printed_doubt(text) < 0.06
    assert accusations(replace(rig, time_offset_s=printed_s), events) == []


def test_several_mistakes_are_named_together():
    rig, events = recorded(time_offset_s=0.3)
    rig = with_camera(rig, T_imu_cam=inverse(rig.cameras[0].T_imu_cam))
    texts = accusations(rig, with_imu(events, lambda gyro, accel: (np.degrees(gyro), accel / 9.81)))
    assert [text.partition(":")[0] for text in texts] == [
        "Acceleration in g",
        "Angular rate in degrees a second",
        "Camera-IMU transform inverted",
        "Time offset too large to estimate",
    ]


def test_a_clock_that_is_set_just_after_boot_does_no_harm():
    rig, events = recorded()
    early = [sample._replace(t_ns=k * 5_000_000) for k, sample in enumerate(events[:3])]
    first_frame = next(k for k, event in enumerate(events) if isinstance(event, Frame))
    assert accusations(rig, early + events[first_frame - 3 :]) == []


def test_streams_that_match_at_no_offset_are_named():
    (rig, events), (_, others) = recorded(), recorded("pedestrian", 20)
    frames = [event for event in events if isinstance(event, Frame)]
    samples = [event for event in others if isinstance(event, ImuSample)]
    (text,) = accusations(rig, sorted(frames + samples, key=lambda event: event.t_ns))
    assert text.startswith("Camera and gyro disagree")


def test_a_cropped_image_is_cleared_by_its_turns():
    rig, events = recorded()
    lens = replace(rig.cameras[0].lens, width_px=560, height_px=350)
    assert SetupMonitor(with_camera(rig, lens=lens), Config()).warnings()
    assert accusations(with_camera(rig, lens=lens), events) == []


def test_swapped_cameras_are_named_from_tracks():
    rig, events = recorded(stereo=True, time_offset_s=0.06)
    (text,) = accusations(rig, [Frame(e.t_ns, e.views[::-1]) if isinstance(e, Frame) else e for e in events])
    assert text.startswith("Left and right cameras swapped")


def test_a_rig_at_rest_is_watched_in_bounded_memory_and_gives_away_degrees():
    rig, _ = recorded()
    tracks = Tracks(np.arange(30), np.random.default_rng(0).uniform(50, 400, (30, 2)))
    rays = Bearings.through(rig.cameras[0].lens, tracks)

    def watch(bias, frames):
        monitor = SetupMonitor(rig, Config())
        for t_ns in range(0, frames * 10**8, 10**8):
            imu = ImuWindow(t_ns + np.arange(-20, 1) * 10**7, np.tile([0, bias, 0, 0, 0, 9.8, 0, 0], (21, 1)))
            monitor.observe(TrackedFrame(t_ns, imu, (None,), (tracks,), (rays,), None, 0.0))
        return monitor

    assert watch(np.degrees(0.05), 60).warnings()[0].startswith("Angular rate in degrees a second")
    monitor = watch(0.05, 600)
    assert monitor.warnings() == []
    assert not monitor.done
    assert len(monitor._imu._parts) < 200
    assert len(monitor._turns.camera.rows) < 200


@pytest.mark.parametrize(("lead_s", "status"), [(0, 0), (1000.25, 1)])
def test_the_command_gives_a_verdict_a_check_and_the_exact_difference_of_two_clocks(tmp_path, lead_s, status):
    rig, events = recorded()
    shifted = [
        e._replace(t_ns=e.t_ns + round(lead_s * 1e9)) if isinstance(e, ImuSample) else e for e in events
    ]
    write_euroc(tmp_path, rig, shifted)
    result = command("check", tmp_path)
    assert result.exit_code == status
    assert len(re.findall(r"^(ok|fault|undecided) ", result.output, re.M)) == len(Check)
    assert float(re.search(r"t_camera\s+(\S+)", result.output)[1]) == pytest.approx(lead_s, abs=0.04)
    assert ("Two different clocks" in result.output) == bool(status)


def test_the_command_refuses_what_is_no_recording(tmp_path):
    result = command("check", tmp_path)
    assert result.exit_code == 2
    assert "not a recording" in result.output
