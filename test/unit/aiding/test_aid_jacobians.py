"""Every aid's Jacobian against finite differences, and blind to the world's origin and heading."""

from copy import deepcopy
from dataclasses import replace

import numpy as np
import pytest
from core_bench import NOISELESS, WHEELS, assert_close, random_covariance, slopes, state_with_clones

from spvio_ros import Config
from spvio_ros.aiding import barometer, no_side_slip, planar, wheels, zero_velocity
from spvio_ros.aiding.gnss import fixes as gnss
from spvio_ros.filter.aids import Instant, past_of
from spvio_ros.filter.propagation import ImuModel
from spvio_ros.filter.state.blocks import Block, Pose
from spvio_ros.geometry.rotations import basis_around, exp, unit
from spvio_ros.sync.imu_window import ImuWindow

ELSEWHERE = Pose(exp(np.array([0, 0, 0.7])), np.array([-6.0, 2, 1]))
SPAN_S = 0.004


def instant(state):
    t_ns = state.t_ns + np.arange(-400, 1) * 1_000_000
    imu = ImuWindow(t_ns, np.tile([0.3, -0.2, 0.5, 1, 2, 9, 0, 0], (len(t_ns), 1)))

    def past(span_s):
        recent = imu.between(state.t_ns - round(span_s * 1e9), state.t_ns)
        return past_of(state.nav, recent, ImuModel(NOISELESS, Config()))

    return Instant(state, SPAN_S, past, None)


def fix(state):
    taken = gnss.Fix(state.t_ns - 4_000_000, np.array([3.0, 1, 2]), np.array([1.0, 2, 3]))
    antenna = gnss.antenna_at(instant(state), taken.t_ns, np.array([0.4, -0.3, 1.0]))
    return gnss.fix_measurement(state, taken, antenna)


def rolling(state):
    """The scale's column is taken at the predicted speed, so the reading is that speed."""
    speed_m_s = instant(state_with_clones(1)).past(SPAN_S).velocities_m_s(WHEELS.T_imu_wheels[:3, 3])[-1]
    reading = np.array([speed_m_s @ WHEELS.T_imu_wheels[:3, 0], 0.4])
    return wheels.wheel_measurement(instant(state), WHEELS.T_imu_wheels, reading, 0.01)


def slip(state):
    return no_side_slip.side_slip(instant(state), basis_around(unit(np.array([1.0, 2, -1]))))


CASES = {
    "zero velocity": ((), lambda state: zero_velocity.zero_velocity(state.nav)),
    "held pose": ((zero_velocity.HELD_POSE,), zero_velocity.same_pose),
    "planar": ((planar.FLOOR,), planar.height_above_floor),
    "wheels": (wheels.BLOCKS, rolling),
    "no side-slip": ((no_side_slip.VEHICLE,), slip),
    "GNSS": ((gnss.ENU, gnss.WANDER, gnss.DELAY), fix),
    "barometer": (
        (barometer.DATUM, barometer.SCALE, barometer.DISTURBANCE),
        lambda state: barometer.height_measurement(instant(state), 0.004, 7.0),
    ),
}


def corrected(state, error):
    state = deepcopy(state)
    state.correct(error)
    return state


@pytest.mark.parametrize("name", CASES)
def test_the_jacobian(name, monkeypatch):
    # A noise that follows the estimate would enter the whitened residual's slopes.
    monkeypatch.setattr(gnss, "_STAMP_NOISE_S", 0)
    monkeypatch.setattr(no_side_slip, "_RELATIVE_NOISE", 0)
    (blocks, measure), state = CASES[name], state_with_clones(1)
    if name == "zero velocity":
        state.nav = replace(state.nav, v=np.zeros(3))
    for block in blocks:
        here = Pose(state.nav.R, state.nav.p) if name == "held pose" else ELSEWHERE
        state.add_block(block, here if block.is_frame else None)
    found = measure(state)
    H = np.zeros((len(found.H), len(state.P)))
    H[:, found.columns] = found.H
    expected = slopes(lambda e: -measure(corrected(state, e)).residual, len(state.P))
    if name == "wheels":  # the lag's column is a slope over a longer span, and has its own test
        H[:, state.rows[wheels.LAG]] = expected[:, state.rows[wheels.LAG]]
    # H leaves out what the errors do within the few ms that it looks back.
    assert_close(H, expected, 0.012)
    assert np.abs(H @ state.gauge_directions()).max() < 1e-9 * np.abs(H).max()


def test_a_new_frame_shares_the_imus_position_and_yaw_but_not_its_tilt():
    state, block = state_with_clones(1), Block("frame", (0.0,) * 6, is_frame=True)
    state.add_block(block, Pose(np.eye(3), state.nav.p))
    J = np.zeros((3, len(state.P)))
    for rows, part in state.in_frame(block, state.nav.p)[1]:
        J[:, rows] = part
    assert np.abs(J @ state.P @ J.T).max() < 1e-9
    assert state.covariance_of(block).diagonal()[:3] == pytest.approx([0, 0, state.P[2, 2]])


def in_enu(state):
    """The position, above its covariance."""
    position_m, parts = state.in_frame(gnss.ENU, state.nav.p)
    J, columns = np.hstack([J for _, J in parts]), np.r_[tuple(rows for rows, _ in parts)]
    return np.vstack([position_m, J @ state.P[np.ix_(columns, columns)] @ J.T])


def test_undoing_a_step_leaves_the_pose_in_a_frame_as_the_update_made_it():
    state = state_with_clones(1)
    state.add_block(gnss.ENU, ELSEWHERE)
    state.P = random_covariance(len(state.P))
    before = state.in_world(), state.gauge_covariance()
    state.P *= 0.5
    state.correct(np.random.default_rng(0).normal(0, 0.01, len(state.P)))
    updated = in_enu(state)
    state.undo_gauge_step(*before)
    assert_close(in_enu(state), updated)
    assert_close(state.in_world().p, before[0].p)
    assert_close(state.gauge_covariance(), before[1])


def test_an_update_of_the_place_alone_gives_the_same_place_and_leaves_the_odometry():
    alone = state_with_clones(1)
    for block in CASES["GNSS"][0]:
        alone.add_block(block, ELSEWHERE if block.is_frame else None)
    alone.P = random_covariance(len(alone.P))
    alone.clear(np.r_[alone.rows[gnss.ENU]][:2])  # the frame is level
    before, whole, taken = deepcopy(alone), deepcopy(alone), fix(alone)._replace(residual=np.full(3, 1e-3))
    whole.correct(whole.update([taken]))
    gnss.update_place_alone(alone, [taken])
    assert_close(in_enu(alone)[0] - in_enu(before)[0], in_enu(whole)[0] - in_enu(before)[0], 1e-3)
    assert_close(in_enu(alone)[1:], in_enu(whole)[1:], 1e-3)
    assert_close(alone.nav.v, before.nav.v, 1e-12)
    assert_close(alone.P[alone.CORE, alone.CORE], before.P[alone.CORE, alone.CORE])


def test_a_gauss_markov_block_keeps_its_variance_and_forgets_its_value():
    state = state_with_clones(1)
    state.add_block(gnss.WANDER)
    state.values[gnss.WANDER] = np.ones(3)
    state.propagate_blocks(gnss.WANDER.correlation_s)
    assert_close(state.covariance_of(gnss.WANDER), np.eye(3))
    assert state.values[gnss.WANDER] == pytest.approx(np.exp(-1))
