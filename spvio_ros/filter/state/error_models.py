"""The error definitions, as ways to apply a correction: the two of the paper's ablation, and ours.

A filter's covariance belongs to its error definition, and stays as it is when the estimate moves. The
standard EKF's errors are plain differences, δp - [p̂]× φ, so holding its covariance while p̂ moves by Δp
shears the DST covariance by [Δp]×. With that shear, the DST Jacobians give exactly the standard EKF.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.filter.state.kalman import Measurement
from spvio_ros.filter.state.navigation import NAV, PHI, POS, VEL
from spvio_ros.filter.state.scale import follow_baseline, follow_scale
from spvio_ros.filter.state.state import FilterState
from spvio_ros.geometry.rotations import skew


def correct_dst(state: FilterState, error: Array, _: Sequence[Measurement]) -> None:
    state.correct(error)


def correct_dst_scale(state: FilterState, error: Array, measurements: Sequence[Measurement]) -> None:
    error = follow_scale(state, error, measurements)
    follow_baseline(state, error)
    state.correct(error)


def correct_standard(state: FilterState, error: Array, _: Sequence[Measurement]) -> None:
    moving = slice(0, state.CLONES.stop)
    state.assign(moving, standard_shear(state, error), moving)


def standard_shear(state: FilterState, error: Array) -> Array:
    """Applies the correction, and returns the Jacobian that holds the plain errors fixed through it."""
    before, p_clones = state.nav, state.p_clones
    state.correct(error)
    J = np.eye(state.CLONES.stop)
    J[NAV, NAV][VEL, PHI], J[NAV, NAV][POS, PHI] = skew(state.nav.v - before.v), skew(state.nav.p - before.p)
    phi = np.arange(state.CLONES.start, state.CLONES.stop).reshape(-1, 6)[:, :3]
    J[phi[:, :, None] + 3, phi[:, None]] = skew(state.p_clones - p_clones)
    return J


ERROR_MODELS: dict[str, Callable[[FilterState, Array, Sequence[Measurement]], None]] = {
    "dst_scale": correct_dst_scale,
    "dst": correct_dst,
    "standard": correct_standard,
}
