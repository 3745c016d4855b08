"""Short seeded forms of the Monte-Carlo: the published covariance must own up to the true error."""

from pathlib import Path

import numpy as np
import pytest

from spvio_ros import Config, Odometry, load_config
from spvio_ros.evaluation.consistency import START_SIGMAS, estimates_of, nees, perturbed, run_trial
from spvio_ros.filter.state.error_models import ERROR_MODELS
from spvio_ros.geometry.rotations import log, skew
from spvio_ros.simulation.scenarios import NAVIGATION_GRADE
from spvio_ros.simulation.simulate import FIRST_FRAME_NS, simulate

PAPER = load_config(Path(__file__).parents[2] / "config/paper.yaml")
FILTERS = pytest.mark.parametrize("config", [PAPER, Config()], ids=["paper", "default"])
ABLATION = {
    "Std-EKF": {"error_model": "standard", "visual_update": "triangulated"},
    "DST-EKF": {"visual_update": "triangulated"},
    "PO-EKF": {"error_model": "standard"},
}
# At 50° north, with x towards the east and so y towards the north.
ON_EARTH = PAPER.updated({"earth_rotation": True, "latitude_deg": 50, "heading_deg": 90})
TURNING_EARTH = {
    "imu_noise": NAVIGATION_GRADE,
    "earth_rate_rad_s": 7.292115e-5 * np.array([0, np.cos(np.radians(50)), np.sin(np.radians(50))]),
}
FINE_SIGMAS = (2e-5, 0.001, 0.01, 5e-8, 2e-4)


def assert_honest(trials):
    # Were each run's errors one draw, the mean of eight would lie in this range 99 times in 100.
    assert 1.2 < np.mean([t.orientation_nees for t in trials]) < 5.7
    assert 1.2 < np.mean([t.position_nees for t in trials]) < 5.7


def trial(config, seed, sigmas=START_SIGMAS, duration_s=12, **conditions):
    simulation = simulate("uav", seed=seed, duration_s=duration_s, **conditions)
    return run_trial(simulation, config, perturbed(simulation.state_at(FIRST_FRAME_NS), seed, sigmas))


def test_the_start_is_a_draw_from_the_covariance_that_it_states():
    truth = simulate("car", duration_s=1).state_at(FIRST_FRAME_NS)
    starts = [perturbed(truth, seed) for seed in range(500)]
    plain = ("velocity_m_s", "position_m", "gyro_bias_rad_s", "accel_bias_m_s2")
    errors = [
        np.hstack(
            [log(truth.R_odom_imu @ s.R_odom_imu.T), *(getattr(truth, f) - getattr(s, f) for f in plain)]
        )
        for s in starts
    ]
    assert nees(np.array(errors), np.array([s.covariance for s in starts])).mean() == pytest.approx(
        15, abs=0.6
    )


@FILTERS
def test_the_covariance_is_honest_and_yaw_is_never_learnt(config):
    trials = [trial(config, seed) for seed in range(8)]
    assert_honest(trials)
    assert min(t.yaw_sigma_rad.min() for t in trials) > 0.999 * START_SIGMAS[0]
    # The IMU alone would be 15 m out by then.
    assert max(t.position_error_m[-1] for t in trials) < 2


@FILTERS
def test_100_km_from_the_origin_is_as_good_as_at_it(config):
    near, far = (trial(config, 0, origin_m=origin_m) for origin_m in ((0, 0, 0), (6e4, -8e4, 0)))
    assert far.position_error_m == pytest.approx(near.position_error_m, abs=0.01)
    assert far.position_nees == pytest.approx(near.position_nees, abs=0.2)
    assert far.orientation_nees == pytest.approx(near.orientation_nees, abs=0.2)


@pytest.mark.parametrize("changes", ABLATION.values(), ids=ABLATION)
def test_no_baseline_is_crippled(changes):
    """From a good start, and before yaw has drifted, sound filters differ in next to nothing."""
    ours, baseline = (trial(config, 0, duration_s=8) for config in (PAPER, PAPER.updated(changes)))
    assert not np.array_equal(baseline.position_error_m, ours.position_error_m)
    assert baseline.position_error_m == pytest.approx(ours.position_error_m, abs=0.05)
    assert baseline.position_nees.mean() == pytest.approx(ours.position_nees.mean(), rel=0.2)
    assert baseline.orientation_nees.mean() == pytest.approx(ours.orientation_nees.mean(), rel=0.2)


def test_the_standard_ekf_holds_the_covariance_of_plain_differences_through_a_correction():
    simulation = simulate("uav", duration_s=2)
    odometry = Odometry(simulation.rig, PAPER, initial_state=simulation.state_at(FIRST_FRAME_NS))
    list(estimates_of(odometry, simulation.events()))
    state = odometry.pipeline.estimation.estimator.filter.state

    def additive_covariance():
        J = np.eye(len(state.P))
        J[3:6, :3], J[6:9, :3] = -skew(state.nav.v), -skew(state.nav.p)
        for slot in state.window:
            rows = state.clone_rows(slot)
            J[rows, rows][3:, :3] = -skew(state.p_clones[slot])
        return J @ state.P @ J.T

    before, position_m = additive_covariance(), state.nav.p.copy()
    ERROR_MODELS["standard"](state, np.random.default_rng(0).normal(0, 0.1, len(state.P)), [])
    assert np.abs(state.nav.p - position_m).max() > 0.01
    assert np.allclose(additive_covariance(), before, rtol=0, atol=1e-10)


def coasted(config, seed, sigmas, **conditions):
    """With no images to hide a wrong term behind, and far enough for the filter to move its origin."""
    simulation = simulate("car", seed=seed, duration_s=8, **conditions)
    start = perturbed(simulation.state_at(FIRST_FRAME_NS), seed, sigmas)
    return run_trial(simulation, config, start, simulation.events(blackouts=[(0.15, 8)]))


def test_coasting_carries_a_gyro_bias_into_an_honest_covariance():
    assert_honest([coasted(PAPER, seed, (1e-4, 0.005, 0.01, 2e-3, 2e-3)) for seed in range(8)])


def test_coasting_with_a_navigation_grade_gyro_is_honest():
    assert_honest([coasted(ON_EARTH, seed, FINE_SIGMAS, **TURNING_EARTH) for seed in range(8)])


def test_a_navigation_grade_gyro_needs_the_earth_rate_terms():
    modelled, ignored = (trial(config, 0, FINE_SIGMAS, **TURNING_EARTH) for config in (ON_EARTH, PAPER))
    assert max(modelled.orientation_nees.mean(), modelled.position_nees.mean()) < 11.3  # χ²(3) at 99 %
    assert ignored.orientation_error_rad[-1] > 5 * modelled.orientation_error_rad[-1]
