"""Keeps one camera from seeming to measure the metric scale. See "Scale" in docs/method.md.

The direction in which the scene could be scaled is the estimate itself, so it turns with every correction.
Were the covariance left behind, the next update would take the difference for news of the scale. At steady
speed nothing outweighs that, and the scale runs away. DST does the same for yaw.

The update also finds the scale by regressing the camera's motion on the IMU's. The IMU's noise dilutes that
slope, and passes for motion that tells of the scale. Regressing on the corrected motion mends both.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.filter.state.kalman import Measurement
from spvio_ros.filter.state.navigation import CLONE_PHI, CLONE_POS, NAV, POS, VEL
from spvio_ros.filter.state.state import FilterState
from spvio_ros.geometry.rotations import cross

_MIN_CLONES = 4
_MIN_BASELINE_M = 0.01  # a window shorter than this has no scale to speak of
_MAX_STEP_SIGMAS = 1.0  # an outlier must not shrink the scene
_MAX_SHRINKAGE = 0.5
_MAX_SIGMA = 0.5


def scale_reading(state: FilterState) -> Array:
    """The row that reads the relative error in scale off the window's extent."""
    phi, position = _clone_rows(state)
    centres, reading = state.p_clones[state.window], np.zeros(len(state.P))
    offsets = centres - centres.mean(0)
    reading[position] = offsets / ((offsets * offsets).sum() + _MIN_BASELINE_M**2)
    reading[phi] = cross(centres, reading[position])
    return reading


def follow_scale(state: FilterState, error: Array, measurements: Sequence[Measurement]) -> Array:
    """Call between the update and the correction. Changes the covariance, and returns the correction."""
    if len(state.window) < _MIN_CLONES:
        return error
    reading, depths = scale_reading(state), slice(state.LANDMARKS.start + 2, state.LANDMARKS.stop, 3)
    shared = state.P @ reading
    variance = reading @ shared
    if variance <= 0:
        return error
    direction = shared / variance
    step, new_variance = _regressed(state, error, measurements, reading, shared)
    error = error + step * direction

    # The inverse depths shrink by as much as the path grows, and not only to first order.
    growth = max(float(reading @ error), -_MAX_SHRINKAGE)
    error[depths] = error[depths] / (1 + growth)
    turn = _additive_motion(state, error)
    turn[depths] = -error[depths]
    enlarging = _enlarging(state)
    turn = (enlarging + turn) / (1 + growth) - enlarging  # the IMU's doubt is in metres, and does not grow
    # P becomes J P Jᵀ with J = I + turn · readingᵀ, after the scale has been given its new variance.
    factors = np.array([direction + turn, direction])
    state.P += (factors.T * (new_variance, -variance)) @ factors
    return error


def forget_scale(state: FilterState, P_before: Array) -> None:
    """After an iterated update, which assumed the scene's depth: the scale is no better known than before."""
    reading = scale_reading(state)
    enlarging = _enlarging(state)
    if reading @ enlarging > 0.9:  # or the camera has hardly moved
        before = min(reading[: len(P_before)] @ P_before @ reading[: len(P_before)], _MAX_SIGMA**2)
        state.P += max(before - reading @ state.P @ reading, 0) * np.outer(enlarging, enlarging)


def _regressed(
    state: FilterState, error: Array, measurements: Sequence[Measurement], reading: Array, shared: Array
) -> tuple[float, float]:
    """What the scale's error gains, and its variance, had the update used H - u · readingᵀ.

    u is what the correction of the path's shape does to the pixels.
    """
    rho = state.landmarks[:, 2]
    shape = _additive_motion(state, error)
    depths = slice(state.LANDMARKS.start + 2, state.LANDMARKS.stop, 3)
    informed = rho * (state.P.diagonal()[depths] > 0)
    shape[depths] = informed * (informed @ error[depths]) / (informed @ informed + 1e-30)
    h, uu, ur = np.zeros(len(error)), 0.0, 0.0
    for H, residual, columns in measurements:
        if columns == state.VISUAL or (columns.stop == state.LANDMARKS.stop and columns.start):
            u = H @ shape[columns]
            h[columns] += u @ H
            uu += u @ u
            ur += u @ (residual - H @ error[columns])
    # The information changes by rank two, in the directions `reading` and h.
    aa, ah, hh, growth = reading @ shared, h @ shared, h @ state.P @ h, reading @ error
    known = np.array([[aa, ah], [ah, hh]])
    after = known[0] - known[0] @ np.linalg.solve(known - [[0, 1], [1, uu]], known)
    variance = float(np.clip(after[0], 0.5 * aa, 2 * aa))
    limit = _MAX_STEP_SIGMAS * np.sqrt(aa)
    return float(np.clip(after @ (-ur - uu * growth, growth), -limit, limit)), variance


def _clone_rows(state: FilterState) -> tuple[Array, Array]:
    rows = state.CLONES.start + 6 * np.array(state.window, int)[:, None] + np.arange(6)
    return rows[:, CLONE_PHI], rows[:, CLONE_POS]


def _additive_motion(state: FilterState, error: Array) -> Array:
    """How far a correction moves each velocity and position, in the rows of their errors."""
    moved, (phi, position) = np.zeros(len(error)), _clone_rows(state)
    for rows, nav in (NAV, state.nav), (state.IMU_CLONE, state.imu_clone):
        if nav:
            additive = nav.to_additive() @ error[rows]
            moved[rows][VEL], moved[rows][POS] = additive[VEL], additive[POS]
    moved[position] = error[position] + cross(error[phi], state.p_clones[state.window])
    return moved


def _enlarging(state: FilterState) -> Array:
    """The error that enlarges the whole scene about the newest clone."""
    error, centre = np.zeros(len(state.P)), state.p_clones[state.window[-1]]
    for rows, nav in (NAV, state.nav), (state.IMU_CLONE, state.imu_clone):
        if nav:
            error[rows][VEL], error[rows][POS] = nav.v, nav.p - centre
    error[_clone_rows(state)[1]] = state.p_clones[state.window] - centre
    error[state.LANDMARKS][2::3] = -state.landmarks[:, 2]
    return error
