"""Lenses, shutters and IMUs as people own them, on simulated tracks."""

from dataclasses import replace

import numpy as np
import pytest
from core_bench import run, stamp_ns
from rough_runs import ROOM, ROVER, RoughRun, with_imu, with_tracks

from spvio_ros import Config, ImuNoise, State
from spvio_ros.geometry.rotations import exp, norm
from spvio_ros.sensors.measurements import Frame
from spvio_ros.simulation.scenarios import LENS, MEMS
from spvio_ros.simulation.simulate import simulate


def waved(t_s):
    turns = 0.5 * np.sin(t_s[:, None] * [2.1, 2.9, 1.7])
    return 0.5 * np.sin(t_s[:, None] * [1.3, 1.9, 2.3]), exp(turns)


WAVED = replace(ROOM, poses=waved)


@pytest.fixture(scope="module")
def flight():
    return simulate(WAVED, duration_s=12)


def test_a_right_calibration_stays_as_it_is_and_a_global_shutter_comes_out_as_none(flight):
    found = RoughRun(flight)
    camera = found.odometry.rig.cameras[0]
    assert camera.lens.parameters[:4] == pytest.approx(LENS.parameters[:4], abs=1)
    assert abs(camera.readout_s) < 0.001
    assert found.worst_m < 0.08 and found.honest
    assert found.odometry.warnings == [] and found.odometry.reliable


@pytest.mark.parametrize(
    "lens",
    [
        {"fx": 1.03 * LENS.fx, "fy": 1.03 * LENS.fy, "cx": LENS.cx + 8},
        {"distortion": (0, 0, 0, 0), "cx": 376.5},
    ],
    ids=["another unit's", "distortion left out"],
)
def test_a_rough_lens_is_refined_and_named(flight, lens):
    found = RoughRun(flight, lens=lens)
    refined = found.odometry.rig.cameras[0].lens
    assert refined.parameters[:4] == pytest.approx(LENS.parameters[:4], abs=3)
    assert refined.distortion[0] == pytest.approx(LENS.distortion[0], abs=0.02)
    assert found.worst_m < 0.2 and found.honest
    assert found.warns_of("lens calibration of camera 0 is far off")


def test_a_stereo_pairs_rough_lenses_are_refined_too():
    found = RoughRun(
        simulate(ROOM, stereo=True, duration_s=15), lens={"fx": 1.02 * LENS.fx, "fy": 1.02 * LENS.fy}
    )
    assert [camera.lens.fx for camera in found.odometry.rig.cameras] == pytest.approx([LENS.fx] * 2, abs=3)
    assert found.worst_m < 0.2


def test_the_lens_and_the_readout_are_left_alone_when_the_settings_say_so(flight):
    config = Config(estimate_intrinsics=False, estimate_readout=False)
    camera = RoughRun(flight, flight.events(duration_s=3), config=config).odometry.rig.cameras[0]
    assert (camera.lens, camera.readout_s) == (LENS, None)


@pytest.mark.parametrize("given", [False, True], ids=["unknown", "given"])
def test_a_rolling_shutter_with_a_late_clock_and_a_strong_accelerometer(given):
    """The faults of a RealSense's colour camera."""
    simulation = simulate(WAVED, duration_s=10, readout_s=0.03, time_offset_s=-0.048)
    rig = replace(
        simulation.rig, cameras=(replace(simulation.rig.cameras[0], readout_s=0.03 if given else None),)
    )
    found = RoughRun(simulation, with_imu(simulation.events(), lambda _, w, a: (w, 1.013 * a)), rig=rig)
    assert found.odometry.rig.cameras[0].readout_s == pytest.approx(0.03, abs=0 if given else 0.002)
    assert found.odometry.rig.time_offset_s == pytest.approx(-0.048, abs=0.002)
    assert found.worst_m < 0.12 and found.honest and not found.odometry.dropouts


@pytest.mark.parametrize("zoom", [0.015, 0.04])
def test_a_focus_that_moves_is_followed_and_named(flight, zoom):
    centre_px = LENS.parameters[2:4]

    def refocused(t_s, tracks):
        excess = zoom * np.interp(t_s, [4, 4.3, 6.5, 6.8, 9, 9.3], [0, 1, 1, -0.7, -0.7, 0.4])
        return tracks._replace(pixels=centre_px + (1 + excess) * (tracks.pixels - centre_px))

    found = RoughRun(flight, with_tracks(flight.events(), refocused))
    assert found.worst_m < 0.08 and found.honest and found.odometry.reliable
    assert [warning[:24] for warning in found.odometry.warnings] == ["The focal length changes"]


def test_an_uncalibrated_imu(flight):
    M = np.array([[1.02, 0.01, -0.005], [0.005, 0.98, 0.01], [-0.01, 0.005, 1.015]])
    cheap = with_imu(
        flight.events(), lambda _, w, a: (w @ M + [0.06, -0.07, 0.04], M @ a + [0.3, -0.25, 0.3])
    )
    found = RoughRun(flight, cheap)
    assert found.worst_m < 0.2 and found.honest and not found.odometry.dropouts


@pytest.mark.parametrize("added", [(0, 0), (5e-3, 0.15)], ids=["quiet", "shaken"])
def test_the_imus_noise_is_learnt_whatever_the_file_says(flight, added):
    rng, (gyro_sigma, accel_sigma) = np.random.default_rng(0), np.sqrt(WAVED.imu_hz) * np.array(added)
    noisy = with_imu(flight.events(), lambda _, w, a: (rng.normal(w, gyro_sigma), rng.normal(a, accel_sigma)))
    found = RoughRun(flight, noisy)
    learnt = np.median(found.column("imu_noise_density")[-20:], 0)
    ratios = learnt / np.hypot(added, (MEMS.gyro_noise_density, MEMS.accel_noise_density))
    assert ratios.min() > 0.5 and ratios.max() < 3
    assert found.honest and not found.odometry.dropouts
    assert found.warns_of("The IMU is noisy at all frequencies") == any(added)


@pytest.mark.parametrize("factor", [200, 0.005])
def test_noise_values_from_a_forum_are_named_and_do_no_harm(flight, factor):
    odd = ImuNoise(**{name: factor * value for name, value in vars(MEMS).items() if name != "exact"})
    found = RoughRun(flight, flight.events(duration_s=6), rig=replace(flight.rig, imu_noise=odd))
    assert found.warns_of("Odd IMU noise values") and found.warns_of("accel_noise_density")
    assert found.worst_m < 0.08 and found.honest


def test_stamps_that_jitter(flight):
    rng = np.random.default_rng(0)
    late = (
        e._replace(t_ns=e.t_ns + int(rng.normal(0, 5e6))) if isinstance(e, Frame) else e
        for e in flight.events()
    )
    found = RoughRun(flight, late)
    assert norm(found.errors_m[-30:]).max() < 0.1 and not found.odometry.dropouts


@pytest.mark.parametrize("start_s", [3, 5])
def test_a_slow_steady_start_does_not_take_a_good_imu_for_a_large_scene(start_s):
    simulation = simulate(ROVER, duration_s=9)
    found = RoughRun(simulation, simulation.events(start_s=start_s))
    assert norm(found.column("velocity_m_s")).max() < 2.5
    assert not found.column("scale_known").any()
    assert found.honest


def test_a_state_from_before_the_imu_began_is_taken_for_the_first_frame_and_said_to_be(flight):
    start = flight.state_at(stamp_ns(2))
    for t_ns in 0, stamp_ns(0):
        odometry, estimates = run(
            flight.rig, flight.events(start_s=2, duration_s=1), start=replace(start, t_ns=t_ns)
        )
        assert norm(estimates[-1].position_m - flight.state_at(estimates[-1].t_ns).position_m) < 0.1
        assert any("initial state" in warning for warning in odometry.warnings)


@pytest.mark.parametrize("camera_hz", [2, 0.5])
def test_a_slow_camera_is_tracked_or_told_why_not(camera_hz):
    simulation = simulate(replace(ROOM, camera_hz=camera_hz), duration_s=12)
    odometry, estimates = run(simulation.rig, simulation.events())
    if camera_hz == 2:
        assert sum(e.state is State.TRACKING for e in estimates) >= 16
    else:
        assert estimates or any("2 s apart" in warning for warning in odometry.warnings)


def test_a_restart_goes_back_to_the_last_trusted_state_and_spares_the_calibration():
    simulation = simulate(WAVED, duration_s=20)
    wild = with_imu(simulation.events(), lambda t, w, a: (w, a + (7 < t < 13) * np.array([60.0, -40, 0])))
    with np.errstate(all="raise", under="ignore"):
        found = RoughRun(simulation, wild)
    assert found.warns_of("restarted") and not found.odometry.reliable
    assert found.estimates[-1].state is State.TRACKING
    assert norm(found.errors_m[found.t_s > 12]).max() < 3  # the IMU alone would be 1,300 m away
    assert (np.abs(found.errors_m) < 3 * found.sigmas_m)[found.t_s > 12].all()
    assert min(np.linalg.eigvalsh(e.covariance)[0] for e in found.estimates) > -1e-9
    assert found.odometry.rig.cameras[0].lens.fx == pytest.approx(LENS.fx, abs=2)
    assert abs(found.odometry.rig.time_offset_s) < 0.002
