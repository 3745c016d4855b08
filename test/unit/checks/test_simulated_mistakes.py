"""The set-up checks on simulated tracks, whose mistakes are known exactly."""

import json
import re
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from altered import command
from scipy.spatial.transform import Rotation

from benchmarks.cases import Case, data_of, draw, simulated_scenes
from spvio_ros.calibration.baseline import judge_baseline
from spvio_ros.checks.monitor import SetupMonitor
from spvio_ros.checks.relative_rotation import relative_rotation
from spvio_ros.checks.survey import survey
from spvio_ros.checks.verdicts import Check, faults_in
from spvio_ros.config import Config
from spvio_ros.frontend.front_end import FrontEnd
from spvio_ros.frontend.tracked_frame import Bearings, Feedback, TrackedFrame
from spvio_ros.geometry.rotations import exp, inverse, log, nearest_rotation, norm, transform, unit
from spvio_ros.io.datasets.euroc_writer import write_euroc
from spvio_ros.sensors.measurements import Frame, ImuSample, Tracks
from spvio_ros.sensors.rig import ImuNoise
from spvio_ros.simulation.scenarios import SCENARIOS
from spvio_ros.simulation.simulate import FIRST_FRAME_NS, simulate
from spvio_ros.sync.imu_window import ImuWindow
from spvio_ros.sync.sequencer import Sequencer


def waved(t_s):
    """By hand: to and fro within an arm's length, and turned about all three axes."""
    phases = t_s[:, None] * (2.3, 1.7, 2.9, 3.1, 1.9, 1.3)
    waves = np.sin(phases) + 0.15 * np.sin(2.7 * phases + 1)
    return 0.25 * waves[:, :3], exp(waves[:, 3:] * (0.12, 0.15, 0.35))


HAND_HELD = replace(SCENARIOS["room"], poses=waved, pixel_noise_px=0.3)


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


def with_tracks(events, change):
    """`change(t_s, tracks)` gives each frame's new tracks."""
    return [
        Frame(e.t_ns, (change((e.t_ns - FIRST_FRAME_NS) * 1e-9, e.views[0]),)) if isinstance(e, Frame) else e
        for e in events
    ]


def with_lens(rig, **changes):
    return with_camera(rig, lens=replace(rig.cameras[0].lens, **changes))


def watched(rig, events, **settings):
    """The monitor, as the odometry would have fed it."""
    config, sequencer = Config(**settings), Sequencer()
    monitor, front_end = SetupMonitor(rig, config), FrontEnd(rig, config)
    for event in events:
        sequencer.add(event)
        while not monitor.done and (step := sequencer.next_step(0)):
            monitor.observe(front_end.process(step, Feedback(0, np.zeros(3), np.eye(3))))
    return monitor


def printed_uncertainty(text):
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


@pytest.mark.parametrize("scenario", ["uav", "pedestrian", "car", "rover"])
def test_a_right_set_up_is_not_accused(scenario):
    assert accusations(*recorded(scenario, 20)) == []


def test_every_check_is_passed_once_the_rig_has_turned_and_then_no_more_is_read():
    found = survey(*recorded(HAND_HELD, stereo=True, time_offset_s=0.06))
    assert {c for c, verdict in found.verdicts.items() if verdict.status == "ok"} == set(Check) - {
        Check.MATRIX,
        Check.BASELINE,
    }
    assert found.frames < 200


@pytest.mark.parametrize(("factor", "status"), [(1, "ok"), (1.1, "fault"), (1000, "fault")])
def test_a_wrong_stereo_baseline_is_named_with_the_right_one(factor, status):
    rig, events = recorded(replace(HAND_HELD, points=30), stereo=True)
    first, second = (camera.T_imu_cam.copy() for camera in rig.cameras)
    second[:3, 3] += (factor - 1) * (second - first)[:3, 3]
    verdict = judge_baseline(
        replace(rig, cameras=(rig.cameras[0], replace(rig.cameras[1], T_imu_cam=second))), events
    )
    assert verdict.status == status
    assert int(re.search(r"are (\d+) ±", verdict.text)[1]) == pytest.approx(110, abs=3)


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
        assert np.degrees(norm(log(printed_rotation(text) @ T[:3, :3].T))) < printed_uncertainty(text) <= 6


@pytest.mark.parametrize("offset_s", [0.25, -0.8])
def test_the_printed_time_offset_mends_the_calibration(offset_s):
    rig, events = recorded(time_offset_s=offset_s)
    (text,) = accusations(replace(rig, time_offset_s=0.05), events)
    assert text.startswith("Time offset too large")
    printed_s = float(text.split()[-1].rstrip("."))
    assert abs(printed_s - offset_s) < printed_uncertainty(text) < 0.06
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


@pytest.mark.parametrize(
    ("change", "name"),
    [
        (lambda gyro, accel: (gyro, -accel), "Accelerometer negated"),
        (lambda gyro, accel: (gyro, accel * (1, -1, 1)), "as its (x, -y, z)"),
        (lambda gyro, accel: (gyro, accel[[1, 0, 2]] * (-1, 1, 1)), "as its (y, -x, z)"),
        (lambda gyro, accel: (gyro * 2, accel), "Angular rate at a wrong scale"),
        (lambda gyro, accel: (gyro * 0, accel), "No angular rate"),
    ],
)
def test_what_only_the_images_show_of_the_imu_is_named_and_unreliable(change, name):
    rig, events = recorded(HAND_HELD)
    monitor = watched(rig, with_imu(events, change))
    (text,) = monitor.warnings()
    assert name in text
    assert monitor.reasons_unreliable()


NARROW = replace(SCENARIOS["room"].lens, fx=700, fy=700, distortion=(0, 0, 0, 0))


def test_a_phone_is_cleared_and_its_readout_and_a_large_rotation_are_measured():
    rig, events = recorded(replace(HAND_HELD, lens=NARROW), readout_s=0.028, time_offset_s=-0.04)
    verdicts = survey(rig, events).verdicts
    assert not faults_in(verdicts)
    assert verdicts[Check.ROTATION].status == "ok"
    assert int(re.search(r"\d+", verdicts[Check.READOUT].text)[0]) == pytest.approx(28, abs=3)
    assert watched(with_camera(rig, readout_s=0.028), events, estimate_readout=False).warnings() == []
    (text,) = watched(rig, events, estimate_readout=False).warnings()
    assert text.startswith("Wrong readout time")

    error = transform(exp(np.radians(174) * np.array([0.6, 0, 0.8])), np.zeros(3))
    (text,) = accusations(with_camera(rig, T_imu_cam=error @ rig.cameras[0].T_imu_cam), events)
    assert int(re.search(r"is (\d+)° off", text)[1]) == pytest.approx(174, abs=1)


def test_one_axis_of_turning_gives_only_a_lower_bound_of_the_error():
    rig, events = recorded("rover", 20)
    error = transform(exp(np.radians(174) * np.array([0.8, 0, 0.6])), np.zeros(3))
    (text,) = accusations(with_camera(rig, T_imu_cam=error @ rig.cameras[0].T_imu_cam), events)
    assert "at least" in text


@pytest.mark.parametrize(
    ("changes", "name", "absorbed"),
    [
        ({"distortion": (0, 0, 0, 0)}, "Wrong lens distortion", True),
        ({"fx": 515, "fy": 515}, "Intrinsics for another", True),
        ({"fx": 690, "fy": 690}, "Intrinsics for another", False),
    ],
)
def test_a_wrong_lens_is_named_and_unreliable_unless_the_filter_refines_it(changes, name, absorbed):
    rig, events = recorded(HAND_HELD)
    monitor = watched(with_lens(rig, **changes), events)
    (text,) = monitor.warnings()
    assert text.startswith(name)
    assert bool(monitor.reasons_unreliable()) != absorbed
    assert watched(with_lens(rig, **changes), events, estimate_intrinsics=False).reasons_unreliable()


def test_another_units_intrinsics_are_not_accused():
    rig, events = recorded(HAND_HELD)
    assert accusations(with_lens(rig, fx=469, fy=469, cx=383.5, cy=234.5), events) == []


@pytest.mark.parametrize(
    ("model", "focal_px", "distortion"), [("double-sphere", 170, (-0.2, 0.57)), ("fov", 300, (0.9,))]
)
def test_a_fisheye_is_cleared(model, focal_px, distortion):
    lens = replace(NARROW, model=model, fx=focal_px, fy=focal_px, distortion=distortion)
    verdicts = survey(*recorded(replace(HAND_HELD, lens=lens))).verdicts
    assert not faults_in(verdicts)
    assert verdicts[Check.ROTATION].status == verdicts[Check.DISTORTION].status == "ok"


@pytest.mark.parametrize(
    ("count", "px_per_s", "rests"), [(150, 0, ()), (50, 150, ()), (150, 150, ((0, 14),))]
)
def test_features_on_the_robot_or_on_passers_by_accuse_nothing(count, px_per_s, rests):
    rig, events = recorded(HAND_HELD, rests=rests)
    pixels = np.random.default_rng(0).uniform((20, 20), (250, 460), (count, 2))

    def add(t_s, tracks):
        passage, gone_s = divmod(t_s, 3)
        ids = 10**6 + 1000 * int(passage) + np.arange(count)
        return Tracks(np.r_[tracks.ids, ids], np.r_[tracks.pixels, pixels + np.array([px_per_s * gone_s, 0])])

    monitor = watched(rig, with_tracks(events, add))
    assert monitor.warnings() == monitor.reasons_unreliable() == []
    assert monitor.matched != bool(rests)


def test_stabilised_video_is_named():
    rig, events = recorded(HAND_HELD)
    lens, R_imu_cam = rig.cameras[0].lens, rig.cameras[0].T_imu_cam[:3, :3]

    def stabilise(t_s, tracks):
        R = waved(t_s + np.linspace(-0.6, 0.6, 25))[1] @ R_imu_cam
        return Tracks(
            tracks.ids, lens.project(lens.bearings(tracks.pixels) @ R[12].T @ nearest_rotation(R.sum(0)))
        )

    (text,) = accusations(rig, with_tracks(events, stabilise))
    assert text.startswith("Stabilised video")


def test_motion_that_confirms_nothing_is_unreliable_within_seconds():
    (rig, events), (_, others) = recorded(HAND_HELD), recorded()
    mixed = [e for e in events if isinstance(e, Frame)] + [e for e in others if isinstance(e, ImuSample)]
    monitor = watched(rig, sorted((e for e in mixed if e.t_ns < FIRST_FRAME_NS + 9e9), key=lambda e: e.t_ns))
    (text,) = monitor.warnings()
    assert "stabilised video" in text
    assert monitor.reasons_unreliable() == ["the set-up could not be confirmed"]


def test_a_straight_road_decides_nothing_and_stays_reliable():
    def straight(t_s):
        return np.outer(10 * t_s, (1, 0, 0)), exp(np.zeros((len(t_s), 3)))

    monitor = watched(*recorded(replace(SCENARIOS["car"], poses=straight)))
    assert not monitor.matched
    assert monitor.warnings() == monitor.reasons_unreliable() == []


def test_the_command_lists_faults_of_the_streams_that_begin_after_its_verdicts(tmp_path):
    rig, events = recorded(HAND_HELD)

    def shaken(sample):
        t_s = (sample.t_ns - FIRST_FRAME_NS) * 1e-9
        return sample._replace(
            accel_m_s2=(sample.accel_m_s2 + 12 * (t_s > 12) * np.sin(440 * t_s)).clip(max=19.6)
        )

    rig = replace(rig, imu_noise=ImuNoise(accel_noise_density=0.2, gyro_random_walk=0.011))
    write_euroc(tmp_path, rig, [shaken(e) if isinstance(e, ImuSample) else e for e in events])
    result = command("check", tmp_path)
    assert int(re.search(r"examined: (\d+)", result.output)[1]) < 12 * 20
    assert "Saturated accelerometer" in result.output
    assert "Odd IMU noise values" in result.output
    assert "Strong vibration" in result.output
    assert result.exit_code == 0


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("gain", "spread"), [(1e5, 1), (1e-7, 1), (1, 0), (1, -1)])
def test_absurd_input_breaks_nothing_and_clears_nothing(gain, spread):
    """The gyro at an absurd scale, all features on one pixel, or all at random."""
    rig, events = recorded(HAND_HELD)
    rng = np.random.default_rng(0)

    def scatter(t_s, tracks):
        pixels = (
            rng.uniform(0, 470, tracks.pixels.shape) if spread < 0 else 200 + 20 * t_s + 0 * tracks.pixels
        )
        return tracks if spread > 0 else Tracks(tracks.ids, pixels)

    events = with_tracks(with_imu(events[:1800], lambda gyro, accel: (gain * gyro, accel)), scatter)
    verdict = watched(rig, events).verdicts().get(Check.GYRO_UNIT)
    assert not verdict or verdict.status == "fault"


def test_a_cropped_image_is_cleared_by_its_turns():
    rig, events = recorded()
    lens = replace(rig.cameras[0].lens, width_px=560, height_px=350)
    assert SetupMonitor(with_camera(rig, lens=lens), Config()).warnings()
    assert accusations(with_camera(rig, lens=lens), events) == []


def test_swapped_cameras_are_named_from_tracks():
    rig, events = recorded(HAND_HELD, stereo=True, time_offset_s=0.06)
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
    assert len(monitor._imu._parts) < 250
    assert len(monitor._pairs.recent) < 200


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


def test_the_noise_of_a_distant_scene_is_not_blamed_on_the_accelerometer():
    case = Case(
        seed=28,
        scene="climb",
        start_s=22.3,
        duration_s=18.4,
        imu_hz=200,
        camera_hz=15,
        stereo=False,
        wheels=False,
        gnss=False,
        barometer=False,
        blackouts=((10.6, 2.36),),
        faults=(),
        rest_s=0.0,
        rtk=False,
        points=80,
        pixel_noise_px=0.42,
        imperfection=0.58,
    )
    data, _ = data_of(case, simulated_scenes()[case.scene])
    assert accusations(data.rig, data.events) == []


def watched_trial(seed):
    scenes = simulated_scenes()
    case = draw(seed, scenes)
    data, _ = data_of(case, scenes[case.scene])
    return case, watched(data.rig, data.events)


@pytest.mark.parametrize("seed", [2009, 2023, 2116])
def test_travel_over_flat_ground_is_not_blamed_on_the_lens_or_the_axes(seed):
    """The fit wanders off: in rotation while climbing, and in focal length when hovering or flying level."""
    case, monitor = watched_trial(seed)
    assert case.scene == "climb"
    assert monitor.matched
    assert monitor.warnings() == []


def test_noisy_features_on_the_robot_are_not_taken_for_stabilised_video():
    case, monitor = watched_trial(2299)
    assert "robot_in_view" in dict(case.faults)
    assert monitor.matched
    assert monitor.warnings() == []


def test_aliased_vibration_is_a_disagreement_with_its_times_and_unreliable():
    case, monitor = watched_trial(2039)
    assert "aliased_vibration" in dict(case.faults)
    (text,) = monitor.warnings()
    assert re.match(r"Camera and gyro disagree between [\d.]+ s and [\d.]+ s: .*aliased vibration", text)
    assert monitor.reasons_unreliable()


@pytest.mark.parametrize(
    ("degrees", "refined", "name", "reliable"),
    [(7, True, "Rough camera-IMU", True), (7, False, "Rough camera-IMU", False), (10, True, "Wrong", False)],
)
def test_a_rotation_a_few_degrees_off_is_reliable_if_the_filter_refines_it(degrees, refined, name, reliable):
    rig, events = recorded(HAND_HELD)
    error = transform(exp(np.radians([0, degrees, 0])), np.zeros(3))
    rig = with_camera(rig, T_imu_cam=error @ rig.cameras[0].T_imu_cam)
    monitor = watched(rig, events, estimate_extrinsics=refined)
    (text,) = monitor.warnings()
    assert text.startswith(name)
    assert bool(monitor.reasons_unreliable()) != reliable
