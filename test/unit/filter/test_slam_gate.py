"""A knock moves all landmarks alike and is forgiven. False matches scatter, and are not."""

import numpy as np
import pytest
from core_bench import state_with_clones

from spvio_ros.filter.update.slam_gate import Innovations, gate
from spvio_ros.geometry.rotations import skew

COUNT, CLONE = 20, 2
KNOCK_RAD = np.array([0.02, -0.01, 0.015])


@pytest.fixture
def state():
    state = state_with_clones()
    state.P *= 1e-10
    return state


def gated(state, turn_rad, false_matches):
    """Far landmarks, which see the clone's turn alone. The first ones are matched to wrong corners."""
    rng = np.random.default_rng(0)
    bearings = np.column_stack([rng.uniform(-0.6, 0.6, (COUNT, 2)), np.ones(COUNT)])
    J = 1000 * skew(bearings)[:, :2]
    residuals = J @ turn_rad + rng.normal(0, 0.5, (COUNT, 2))
    residuals[:false_matches] += rng.choice([-1, 1], (false_matches, 2)) * rng.uniform(
        15, 60, (false_matches, 2)
    )
    columns = np.tile(state.clone_rows(CLONE).start + np.arange(3), (COUNT, 1))
    return gate(state, CLONE, Innovations(J, columns, residuals, np.full(COUNT, 9.0)), np.ones(COUNT, bool))


@pytest.mark.parametrize("false_matches", [0, 4])
def test_a_knock_loosens_the_clone_and_lets_only_the_true_matches_in(state, false_matches):
    passed, _ = gated(state, KNOCK_RAD, false_matches)
    assert passed.tolist() == [False] * false_matches + [True] * (COUNT - false_matches)
    assert state.P[state.clone_rows(CLONE), state.clone_rows(CLONE)][0, 0] > 0.005**2


@pytest.mark.parametrize("false_matches", [4, 16])
def test_false_matches_leave_the_covariance_alone_however_many_they_are(state, false_matches):
    before = state.P.copy()
    passed, _ = gated(state, np.zeros(3), false_matches)
    assert passed.tolist() == [False] * false_matches + [True] * (COUNT - false_matches)
    np.testing.assert_array_equal(state.P, before)
