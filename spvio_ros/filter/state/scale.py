"""Keeps one camera from seeming to measure the metric scale. See "Scale" in docs/method.md.

Enlarging the whole scene changes no pixel. Three things make an EKF learn the scale from pixels all the same.

1. The direction of that enlargement is the estimate itself, so each correction changes it. The covariance
   must follow, as the DST error makes it do for yaw.
2. An update regresses the camera's motion on the IMU's, and the IMU's noise dilutes the slope. Regressing
   the other way round does not.
3. With no acceleration, noise is all that either regression sees. A scale that is only a guess is then kept.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.linalg import blas

from spvio_ros.arrays import Array
from spvio_ros.filter.state.calibration import baseline_rows
from spvio_ros.filter.state.kalman import Measurement
from spvio_ros.filter.state.navigation import CLONE_PHI, CLONE_POS, NAV, POS, VEL
from spvio_ros.filter.state.priors import BASELINE
from spvio_ros.filter.state.state import FilterState
from spvio_ros.geometry.rotations import cross

# All σ of the scale are relative. Above the first it is a guess, and below the second an EKF can refine it.
GUESSED_SCALE_SIGMA, USABLE_SCALE_SIGMA = 0.4, 0.25
_KNOWN_SCALE_SIGMA = 0.025
_MAX_LOG_SIGMA = 1.2  # of a guess
_MIN_CLONES = 4
_MIN_BASELINE_M = 0.01  # a window shorter than this has no scale to speak of
_MIN_SPREAD_M = 5 * _MIN_BASELINE_M
_MAX_SHRINKAGE = 0.5  # of the scene, in one update
# Bounds on the reverse regression's step against outliers, in the scale's σ and in its variance.
_MAX_STEP_SIGMAS, _MAX_STEP_VARIANCES, _MAX_KNOWN_STEP_VARIANCES = 0.25, 30.0, 15.0
_STEP_FRACTION = 0.75  # the camera has noise too, so the truth lies between the two regressions


def scale_weights(centres_m: Array) -> Array:
    """(n, 6): the weights that turn the errors of clones at these places into the error in scale."""
    offsets = centres_m - centres_m.mean(0)
    weights = offsets / ((offsets * offsets).sum() + _MIN_BASELINE_M**2)
    return np.hstack([cross(centres_m, weights), weights])


def scale_reading(state: FilterState) -> Array:
    """The same for the window, as a row over the whole state."""
    reading = np.zeros(len(state.P))
    reading[state.CLONES].reshape(-1, 6)[state.window] = scale_weights(state.p_clones[state.window])
    return reading


def scale_variance(state: FilterState) -> float:
    """Zero if the window is too short to have a scale."""
    if len(state.window) < 2:
        return 0.0
    reading = scale_reading(state)
    return float(reading @ state.P @ reading)


def scale_is_usable(state: FilterState) -> bool:
    """Whether an EKF can refine it. A window that has hardly moved has no scale, however sure it is."""
    centres_m = state.p_clones[state.window]
    spread_m = np.linalg.norm(centres_m - centres_m.mean(0))
    return bool(spread_m > _MIN_SPREAD_M and scale_variance(state) < USABLE_SCALE_SIGMA**2)


def follow_scale(state: FilterState, error: Array, measurements: Sequence[Measurement]) -> Array:
    """Call between the update and the correction. Changes the covariance, and returns the correction."""
    if len(state.window) < _MIN_CLONES:
        return error
    reading, depths = scale_reading(state), _inverse_depth_rows(state)
    trusted, free = _baseline_rows(state)
    for row in trusted:  # what such a baseline explains is left to `follow_baseline`
        reading[row] = -(reading @ state.P[row]) / state.P[row, row]
    covariances = state.P @ reading
    variance = reading @ covariances
    if variance <= 0:
        return error
    direction = covariances / variance  # the error that goes with a unit error in scale
    visual = [measurement for measurement in measurements if measurement.visual and len(measurement.H)]
    step, new_variance = _reverse_regression(state, error, visual, reading, covariances)
    # Only landmarks make the camera the more precise of the two. Otherwise its noise would shrink the scene.
    if any(measurement.columns != state.VISUAL for measurement in visual):
        error = error + step * direction
        if variance < USABLE_SCALE_SIGMA**2:
            new_variance += 0.5 * step**2  # the step is itself an estimate, from one sample of noise
    error = error.copy()

    # The inverse depths shrink by as much as the path grows, and not only to first order.
    growth = max(float(reading @ error), -_MAX_SHRINKAGE)
    error[depths] = error[depths] / (1 + growth)
    moved = _additive_motion(state, error)
    moved[depths], moved[free] = -error[depths], error[free]
    enlargement = _enlargement(state, direction)
    enlargement[free] = 1 + state.calibration.offsets[free]
    change = (enlargement + moved) / (1 + growth) - enlargement  # the IMU's error is in metres, and stays
    # P becomes J P Jᵀ with J = I + change · readingᵀ, after the scale has been given its new variance.
    factors = np.array([direction + change, direction])
    weighted = factors * [[new_variance], [-variance]]
    blas.dgemm(1.0, factors.T, weighted, 1.0, state.P.T, overwrite_c=1)
    return error


def follow_baseline(state: FilterState, error: Array) -> None:
    """Point 1 for two cameras, which cannot see the scene grow along with their baseline.

    This hardly moves a trusted baseline, but it keeps true what the IMU says of it, for `priors.py`.
    """
    for row in _baseline_rows(state)[0]:
        change, depths = _additive_motion(state, error), _inverse_depth_rows(state)
        change[depths] = -error[depths]
        covariances = state.P[row] + 0.5 * state.P[row, row] * change
        factors = np.array([change, covariances])
        blas.dgemm(1.0, factors.T, factors[::-1], 1.0, state.P.T, overwrite_c=1)


def keep_scale(state: FilterState, error: Array, variance_before: float) -> Array:
    """After an update: takes back what it did to the scale and its variance. Returns the correction left."""
    reading = scale_reading(state)
    covariances = state.P @ reading
    if (variance := reading @ covariances) <= 0:
        return error
    direction = covariances / variance
    state.P += (variance_before - variance) * np.outer(direction, direction)
    return error - (reading @ error) * direction


def guessed_scale_covariance(state: FilterState) -> Array:
    """What the IMU's 15 x 15 covariance lacks while the scale is a guess, whose error is log-normal."""
    if len(state.window) > 1:
        reading = scale_reading(state)
    else:
        reading = np.zeros(len(state.P))
        reading[VEL] = state.nav.v / (state.nav.v @ state.nav.v + 1e-12)
    covariances = state.P[NAV] @ reading
    variance = max(float(reading @ state.P @ reading), 1e-9)
    log_variance = min(variance, _MAX_LOG_SIGMA**2)
    mean_square = np.expm1(2 * log_variance) - 2 * np.expm1(log_variance / 2)  # of the factor less one
    return (mean_square / log_variance - 1) * np.outer(covariances, covariances) / variance


def _reverse_regression(
    state: FilterState, error: Array, visual: Sequence[Measurement], reading: Array, covariances: Array
) -> tuple[float, float]:
    """What the scale's error would gain, and its variance, had the update used H - u · readingᵀ.

    u is what the correction of the path's shape does to the pixels. `covariances` is P · reading.
    """
    shape, depths = _additive_motion(state, error), _inverse_depth_rows(state)
    inverse_depths = state.landmarks[:, 2] * (state.P.diagonal()[depths] > 0)
    shape[depths] = (
        inverse_depths * (inverse_depths @ error[depths]) / (inverse_depths @ inverse_depths + 1e-30)
    )
    u_H, u_u, u_residual = np.zeros(len(error)), 0.0, 0.0
    for H, residual, columns, _ in visual:
        u = H @ shape[columns]
        u_H[columns] += u @ H
        u_u += u @ u
        u_residual += u @ (residual - H @ error[columns])
    # The information changes by rank two, in the directions `reading` and uᵀH.
    variance, covariance, growth = reading @ covariances, u_H @ covariances, reading @ error
    before = np.array([[variance, covariance], [covariance, u_H @ state.P @ u_H]])
    after = before[0] - before[0] @ np.linalg.solve(before - [[0, 1], [1, u_u]], before)
    step = float(after @ (-u_residual - u_u * growth, growth))
    if variance < _KNOWN_SCALE_SIGMA**2:
        step *= _STEP_FRACTION * (abs(step) <= _MAX_KNOWN_STEP_VARIANCES * variance)
    # The step may undo this update's growth, and little more.
    limit = min(max(float(growth), 0) + _MAX_STEP_SIGMAS * np.sqrt(variance), _MAX_STEP_VARIANCES * variance)
    return float(np.clip(step, -limit, limit)), float(np.clip(after[0], 0.5 * variance, 2 * variance))


def _inverse_depth_rows(state: FilterState) -> slice:
    return slice(state.LANDMARKS.start + 2, state.LANDMARKS.stop, 3)


def _baseline_rows(state: FilterState) -> tuple[list[int], list[int]]:
    """Of an estimated baseline: the first while it is trusted, and the second once it has been refuted."""
    rows = baseline_rows(state.calibration.given)
    estimated = [row for row in range(rows.start, rows.stop) if state.P[row, row] > 0]
    return ([], estimated) if BASELINE in state.calibration.rough else (estimated, [])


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
    for block, pose in state.frames.items():
        own = error[state.rows[block]]
        moved[state.rows[block]][CLONE_POS] = own[CLONE_POS] + cross(own[CLONE_PHI], pose.p)
    return moved


def _enlargement(state: FilterState, direction: Array) -> Array:
    """The error that enlarges the whole scene, but not the lever arm.

    It moves the IMU as `direction` does: the path so far grows too, as far as it shares the error in scale.
    """
    error, nav, moved = np.zeros(len(state.P)), state.nav, _additive_motion(state, direction)
    centre_m = nav.p + nav.R @ state.calibration.p_imu_cam - moved[POS]
    error[state.LANDMARKS.stop :] = moved[state.LANDMARKS.stop :]
    error[VEL], error[POS] = nav.v, moved[POS]
    error[_clone_rows(state)[1]] = state.p_clones[state.window] - centre_m
    error[_inverse_depth_rows(state)] = -state.landmarks[:, 2]
    return error
