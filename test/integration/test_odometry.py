"""The estimator as a whole, on simulated tracks: start-up, scale and calibration."""

from dataclasses import replace

import numpy as np
import pytest
from core_bench import additive_error, nav_of, run, slopes, stamp_ns

from spvio_ros import Config, State
from spvio_ros.evaluation.consistency import as_users_have_it, nees, perturbed
from spvio_ros.geometry.rotations import exp, log, nearest_yaw, norm, transform
from spvio_ros.simulation.scenarios import SCENARIOS
from spvio_ros.simulation.simulate import simulate

ROOM = replace(SCENARIOS["room"], camera_hz=10, points=60)


def start_scores(simulation, first):
    """The squared errors of tilt, body velocity and each bias, in σ and per degree of freedom."""
    nav, true = nav_of(first), nav_of(simulation.state_at(first.t_ns))
    true = true.moved(nearest_yaw(nav.R @ true.R.T), np.zeros(3))
    error, P = additive_error(true, nav), first.covariance
    blocks = [slice(0, 2), slice(3, 6), slice(9, 12), slice(12, 15)]
    return [nees(error[b], P[b, b]) / len(error[b]) for b in blocks]


@pytest.mark.parametrize(
    ("scenario", "conditions", "within_s", "speed_sigma_m_s"),
    [
        (ROOM, {"rests": [(0, 5)]}, 1.0, 0.05),
        (ROOM, {}, 2.0, 0.3),
        (SCENARIOS["pedestrian"], {}, 2.0, 0.3),
        (ROOM, {"stereo": True}, 1.5, 0.1),
        (SCENARIOS["car"], {"stereo": True}, 1.5, 1.0),
    ],
    ids=["at rest", "flying", "walking", "flying in stereo", "driving in stereo"],
)
def test_a_start_is_prompt_and_its_errors_are_inside_its_covariance(
    scenario, conditions, within_s, speed_sigma_m_s
):
    scores = []
    for seed in range(4):
        simulation = simulate(scenario, seed=seed, duration_s=within_s, **conditions)
        first = run(simulation.rig, simulation.events())[1][0]
        assert (first.state, first.at_rest) == (State.TRACKING, "rests" in conditions)
        assert not first.position_m.any()
        assert np.sqrt(first.twist_covariance[:3, :3].trace()) < speed_sigma_m_s
        scores.append(start_scores(simulation, first))
    assert np.mean(scores, 0).max() < 2.75  # χ²(8) / 8 at 99.5 %


def test_a_start_at_rest_knows_the_sum_of_tilt_and_bias_though_neither_alone():
    simulation = simulate(ROOM, duration_s=1, rests=[(0, 5)])
    first = run(simulation.rig, simulation.events())[1][0]
    J = slopes(lambda e: (exp(e[:3]) @ first.R_odom_imu).T @ [0, 0, 9.81] + e[12:], 15)
    assert (J @ first.covariance @ J.T).trace() < 0.25 * first.covariance[12:, 12:].trace()


def test_a_rig_that_started_at_rest_stays_put_and_then_follows_its_motion():
    simulation = simulate(ROOM, duration_s=8, rests=[(0, 3)])
    _, estimates = run(simulation.rig, simulation.events())
    resting = [e for e in estimates if e.t_ns < stamp_ns(3)]
    assert all(e.at_rest and norm(e.position_m) < 0.01 for e in resting)
    assert not estimates[-1].at_rest
    first, last = (simulation.state_at(e.t_ns) for e in (estimates[0], estimates[-1]))
    yaw = nearest_yaw(estimates[0].R_odom_imu @ first.R_odom_imu.T)
    error_m = yaw @ (last.position_m - first.position_m) - estimates[-1].position_m
    assert norm(error_m) < 0.05 * norm(estimates[-1].position_m)


def cruising(t_s):
    return np.outer(t_s, [15.0, 0, 0]), np.tile(np.eye(3), (len(t_s), 1, 1))


def test_at_a_steady_road_speed_one_camera_does_not_learn_the_scale():
    """Nothing measures it, so its σ must not fall, as it does with the paper's error definition."""
    simulation = simulate(replace(SCENARIOS["car"], poses=cruising, points=60), duration_s=8)
    real = as_users_have_it(simulation.rig)
    start = perturbed(simulation.state_at(stamp_ns(0)), seed=0)
    start.covariance[3, 3] += 2.0**2
    ours, papers = (
        run(real, simulation.events(), config, start)[1][-1]
        for config in (Config(), Config(error_model="dst"))
    )
    assert np.sqrt(ours.twist_covariance[0, 0]) > 1.8 > np.sqrt(papers.twist_covariance[0, 0])
    assert norm(ours.velocity_m_s) == pytest.approx(15, abs=2)
    assert not ours.scale_known


def tumbling(t_s):
    """Turning about every axis, without which the lever arm cannot be seen."""
    turns = 0.7 * np.sin(t_s[:, None] * [2.1, 2.9, 1.7])
    return 0.7 * np.sin(t_s[:, None] * [1.3, 1.9, 2.3]), exp(turns)


@pytest.fixture(scope="module")
def miscalibrated():
    """Off by 30 ms, 2° and 2 cm."""
    simulation = simulate(replace(ROOM, poses=tumbling), duration_s=15, time_offset_s=0.03)
    (camera,) = simulation.rig.cameras
    wrong = camera.T_imu_cam @ transform(exp(np.array([0.02, -0.02, 0.02])), [0.012, 0.012, -0.012])
    return simulation, replace(simulation.rig, cameras=(replace(camera, T_imu_cam=wrong),))


def test_the_time_offset_and_the_extrinsics_converge(miscalibrated):
    simulation, rig = miscalibrated
    odometry, estimates = run(rig, simulation.events())
    found, true = (r.cameras[0].T_imu_cam for r in (odometry.rig, simulation.rig))
    assert [odometry.rig.time_offset_s, estimates[-1].time_offset_s] == pytest.approx([0.03, 0.03], abs=0.001)
    assert np.degrees(norm(log(found[:3, :3] @ true[:3, :3].T))) < 0.2
    assert norm(found[:3, 3] - true[:3, 3]) < 0.006


def test_the_calibration_is_left_alone_when_the_settings_say_so(miscalibrated):
    simulation, rig = miscalibrated
    config = Config(
        estimate_time_offset=False,
        estimate_extrinsics=False,
        estimate_intrinsics=False,
        estimate_readout=False,
    )
    odometry, estimates = run(rig, simulation.events(duration_s=2), config, simulation.state_at(stamp_ns(0)))
    assert len(estimates) == 20
    assert odometry.rig == rig.rounded()
