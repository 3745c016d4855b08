"""Whatever changes the filter's state must change its covariance as finite differences say."""

from copy import deepcopy
from dataclasses import replace

import numpy as np
import pytest
from core_bench import assert_close, random_covariance, slopes, state_with_clones

from spvio_ros.filter.state import kalman
from spvio_ros.filter.state.error_models import ERROR_MODELS
from spvio_ros.filter.state.kalman import Measurement
from spvio_ros.filter.state.navigation import GAUGE
from spvio_ros.filter.update import zero_velocity
from spvio_ros.geometry.rotations import apply, exp, log, transposed

RATE_RAD_S = np.array([0.5, -0.3, 0.8])
YAW = exp(np.array([0, 0, 2.0]))


def corrected(state, error):
    state = deepcopy(state)
    state.correct(error)
    return state


def error_between(true, state):
    turns = true.R_clones @ transposed(state.R_clones)
    clones = np.hstack([log(turns), true.p_clones - apply(turns, state.p_clones)])
    pinned = [true.imu_clone.minus(state.imu_clone)] if state.imu_clone else []
    calibration = true.calibration.minus(state.calibration)
    return np.concatenate([true.nav.minus(state.nav), calibration, clones.ravel(), *pinned])


def assert_covariance_follows(state, change):
    def changed(error):
        change(moved := corrected(state, error))
        return moved

    after = changed(np.zeros(len(state.P)))
    J = slopes(lambda e: error_between(changed(e), after), len(state.P))
    assert_close(after.P, J @ state.P @ J.T)


@pytest.fixture
def state():
    state = state_with_clones(5)
    state.clone_imu()
    state.P = random_covariance(len(state.P))
    state.nav = state.nav.plus(np.full(15, 0.1))
    return state


def test_a_correction_is_the_error_that_it_was_given(state):
    error = np.random.default_rng(0).normal(0, 1e-6, len(state.P))
    assert_close(error_between(corrected(state, error), state), error, 1e-5)


def test_cloning_with_the_time_offset_and_the_extrinsics():
    state = state_with_clones()

    def clone_at_the_true_instant(true):
        nav, late_s = true.nav, true.calibration.time_offset_s - state.calibration.time_offset_s
        true.nav = replace(nav, R=nav.R @ exp(RATE_RAD_S * late_s), p=nav.p + nav.v * late_s)
        true.add_clone(RATE_RAD_S)
        true.nav = nav

    assert_covariance_follows(state, clone_at_the_true_instant)


def test_pinning(state):
    assert_covariance_follows(state, lambda s: s.clone_imu())


def test_recentring_moves_nothing_in_the_world(state):
    after = deepcopy(state)
    after.recentre()
    assert not after.nav.p.any()
    assert_close(after.in_world().p, state.in_world().p)
    assert_close(after.in_world(after.imu_clone).p, state.imu_clone.p)
    assert_close(after.p_clones + after.origin_m, state.p_clones)
    assert_shifts_and_turns(state, after, np.eye(3), -state.nav.p)


def test_placing_turns_and_shifts_everything_alike(state):
    after, goal_m = deepcopy(state), np.array([7.0, 8, 9])
    after.place(YAW, goal_m)
    assert_close(after.in_world().p, goal_m)
    assert_close(after.p_clones + after.origin_m, (state.p_clones - state.nav.p) @ YAW.T + goal_m)
    assert_shifts_and_turns(state, after, YAW, np.zeros(3))


def assert_shifts_and_turns(state, after, R, shift_m):
    def error_after(error):
        true = corrected(state, error)
        true.nav, true.imu_clone = true.nav.moved(R, shift_m), true.imu_clone.moved(R, shift_m)
        true.R_clones, true.p_clones = R @ true.R_clones, true.p_clones @ R.T + shift_m
        return error_between(true, after)

    assert np.abs(error_after(np.zeros(len(state.P)))).max() < 1e-12
    J = slopes(error_after, len(state.P))
    assert_close(after.P, J @ state.P @ J.T)


def test_a_new_gauge_keeps_what_is_known_of_the_rest(state):
    def covariance_of_body_terms():
        def terms(error):
            true = corrected(state, error)
            world = np.vstack([[0, 0, 1], true.nav.v, true.p_clones - true.nav.p, true.R_clones[:, :, 0]])
            return (world @ true.nav.R).ravel()

        J = slopes(terms, len(state.P))
        return J @ state.P @ J.T

    before = covariance_of_body_terms()
    state.restart_gauge(P_gauge := random_covariance(len(GAUGE)))
    assert_close(state.gauge_covariance(), P_gauge)
    assert_close(covariance_of_body_terms(), before)


def test_a_jolt_turns_a_clone_about_its_own_centre(state):
    state.P[:] = 0
    state.jolt(2, np.array([0.1, 0.2, 0.3]))
    J = slopes(lambda e: corrected(state, e).p_clones[2], len(state.P))
    assert_close(J @ state.P @ J.T, 0.2**2 * np.eye(3))


def test_a_doubt_about_scale_alone_remains_one_through_a_correction():
    def enlarging():
        error = np.zeros(len(state.P))
        error[3:9], error[state.IMU_CLONE][3:9] = ([*nav.v, *nav.p] for nav in (state.nav, state.imu_clone))
        error[state.CLONES].reshape(-1, 6)[:, 3:] = state.p_clones
        error[state.LANDMARKS][2::3] = -state.landmarks[:, 2]
        return np.outer(error, error)

    state = state_with_clones(5, landmarks=2)
    state.landmarks[:, 2] = 0.2, 0.5
    state.clone_imu()
    state.P = enlarging()
    ERROR_MODELS["dst_scale"](state, np.random.default_rng(0).normal(0, 1e-4, len(state.P)), [])
    assert_close(state.P, enlarging(), 1e-6)


def test_the_standstill_jacobians(state):
    state.nav = replace(state.nav, v=np.zeros(3))
    state.R_clones[1], state.p_clones[1] = state.R_clones[3], state.p_clones[3]
    for measure in (lambda s: zero_velocity.zero_velocity(s.nav), lambda s: zero_velocity.same_pose(s, 1, 3)):
        found = measure(state)
        expected = slopes(lambda e, measure=measure: -measure(corrected(state, e)).residual, len(state.P))
        assert_close(found.H, expected[:, found.columns])


def test_the_update_is_the_textbooks():
    rng, P = np.random.default_rng(0), random_covariance(9)
    H, residual = rng.normal(size=(5, 9)), rng.normal(size=5)
    H[:2, 4:] = H[2:, :3] = 0
    parts = [
        Measurement(H[:2, :4], residual[:2], slice(0, 4)),
        Measurement(H[2:, 3:], residual[2:], slice(3, 9)),
    ]
    S = H @ P @ H.T + np.eye(5)
    gain, P_after = P @ H.T @ np.linalg.inv(S), P.copy()
    error = kalman.update(P_after, parts)
    assert_close(error, gain @ residual)
    assert_close(P_after, P - gain @ H @ P)
    assert_close(kalman.pull(parts, error), H.T @ np.linalg.solve(S, residual))
    assert_close(kalman.chi_square(P, parts[0]), residual[:2] @ np.linalg.solve(S[:2, :2], residual[:2]))


def test_a_loosened_lever_arm_leaves_the_camera_as_sure_as_it_was():
    plain, loosened = state_with_clones(3), state_with_clones(3)
    loosened.loosen_lever_arm(0.5, np.array([0.3, -0.2, 0.1]))
    for state in plain, loosened:
        state.add_clone(np.zeros(3))
    arm = slice(19, 22)
    assert_close(loosened.P[arm, arm] - plain.P[arm, arm], 0.25 * np.eye(3))
    assert_close(loosened.P[plain.CLONES, plain.CLONES], plain.P[plain.CLONES, plain.CLONES])
