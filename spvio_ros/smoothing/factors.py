"""Measurements of one keyframe or of two neighbours: the IMU, slowly changing errors, and known poses."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.geometry.rotations import I3, apply, log, skew, transposed
from spvio_ros.smoothing.parameters import IMU, SharedParameters
from spvio_ros.smoothing.preintegration import ACCEL_SCALE, BIASES, Preintegrator
from spvio_ros.smoothing.reprojection import KeyframeTimes
from spvio_ros.smoothing.solver import cauchy_costs, cauchy_weights
from spvio_ros.smoothing.state import BIAS, ORIENTATION, POSITION, VELOCITY, SegmentState
from spvio_ros.sync.sequencer import MAX_IMU_GAP_NS

_CAUCHY_SIGMAS = 4.0
_MAX_INFLATION, _IGNORED_SIGMAS = 3.0, 8.0
_UNMEASURED = 1e6  # a σ that leaves a residual no weight
_MEDIAN_OF_HALF_NORMAL = 0.6745
# Of the velocity in m/s, and of the step to the next keyframe in m.
_REST_SIGMAS = np.repeat([0.005, 0.001], 3)
_YAW_AND_POSITION = np.r_[ORIENTATION.stop - 1, POSITION]

# Writes the Jacobians by the keyframe, the next keyframe and the parameters into three arrays of zeros.
Differentiate = Callable[[Array, Array, Array], None]


class Rows(NamedTuple):
    """A factor's n blocks of m residuals, weighted so that their squares add up."""

    keyframes: Array  # (n,) increasing
    residuals: Array  # (n, m)
    jacobian: Array  # (n, m, 2 · keyframe size + parameters)


class Factor:
    """A subclass sets `keyframes` (n,) and `sigmas`, which broadcast to (n, m), and defines `measure`."""

    keyframes: Array
    sigmas: Array
    outlier_rows = 0  # so many neighbouring residuals go wrong together; with 0, none ever does
    fallible = False  # the σ follow the median residual up to a limit, and far outliers are ignored
    inflation: Array | float = 1.0

    def measure(self, state: SegmentState, parameters: SharedParameters) -> tuple[Array, Differentiate]:
        """The residuals (n, m) in their own units, and the means to get their Jacobians."""
        raise NotImplementedError

    def estimate_noise(self, squares: Array, redundancies: Array) -> None:
        """From the weighted residuals' squares, and the fraction of each one's noise that the fit leaves."""

    def cost(self, state: SegmentState, parameters: SharedParameters) -> float:
        squares = self._squares(self.measure(state, parameters)[0])
        squares = np.minimum(squares, _IGNORED_SIGMAS**2) if self.fallible else squares
        return float((cauchy_costs(squares, _CAUCHY_SIGMAS) if self.outlier_rows else squares).sum())

    def linearise(self, state: SegmentState, parameters: SharedParameters) -> Rows:
        residuals, differentiate = self.measure(state, parameters)
        if self.fallible:
            usual = np.median(np.abs(residuals / self.sigmas), 0) / _MEDIAN_OF_HALF_NORMAL
            self.inflation = np.clip(usual, 1, _MAX_INFLATION)
        weights = self.weights(residuals)
        size = state.values.shape[1]
        J = np.zeros((*residuals.shape, 2 * size + parameters.size))
        differentiate(J[..., :size], J[..., size : 2 * size], J[..., 2 * size :])
        J *= weights[..., None]
        return Rows(self.keyframes, residuals * weights, J)

    def weights(self, residuals: Array) -> Array:
        """(n, m): one over each residual's σ, and less for an outlier."""
        weights = np.ones(residuals.shape) / (self.sigmas * self.inflation)
        if self.outlier_rows:
            squares = self._squares(residuals)
            heeded = squares < (_IGNORED_SIGMAS**2 if self.fallible else np.inf)
            weights *= (heeded * np.sqrt(cauchy_weights(squares, _CAUCHY_SIGMAS))).repeat(
                self.outlier_rows, 1
            )
        return weights

    def _squares(self, residuals: Array) -> Array:
        squares = (residuals / (self.sigmas * self.inflation)) ** 2
        return squares.reshape(len(squares), -1, self.outlier_rows or 1).sum(2)


def _noise_factor(squares: Array, redundancies: Array) -> float:
    """Variance component estimation. One made-up residual of 1σ keeps a noise that the data do not show."""
    return float(np.sqrt((squares.sum() + 1) / (max(redundancies.sum(), 0) + 1)))


class InertialFactor(Factor):
    """Rotation, velocity and position over each interval.

    `densities` are the gyro's and the accelerometer's white noise, which are estimated down to `least`.
    A log-normal prior of the weight `doubt` keeps them from falling far on little evidence.
    """

    def __init__(self, times: KeyframeTimes, densities: Array, least: Array, doubt: float = 0.0) -> None:
        self._doubt = doubt
        self.preintegrator = Preintegrator(times.imu, times.t_s[:-1], times.t_s[1:])
        self.keyframes = np.arange(len(times.t_s) - 1)
        self._gravity, self._first, self._least = times.gravity, densities, least
        gaps = np.flatnonzero(np.diff(times.imu.t_s) > MAX_IMU_GAP_NS * 1e-9)
        self.silent = np.isin(self.keyframes, times.t_s.searchsorted(times.imu.t_s[gaps] + 1.0) - 1)
        self._set_densities(densities)

    def _set_densities(self, densities: Array) -> None:
        self.densities, dt_s = np.maximum(densities, self._least), self.preintegrator.dt_s
        gyro, accel = (self.densities**2 + self.preintegrator.extra_variance).T * dt_s
        self.sigmas = np.sqrt(np.column_stack([gyro, accel, accel * dt_s**2 / 12])).repeat(3, 1)
        self.sigmas[self.silent] = _UNMEASURED

    def estimate_noise(self, squares: Array, redundancies: Array) -> None:
        # An interval tells of the white noise only as far as a gap or a fault has not added to that.
        shares = ~self.silent[:, None] / (1 + self.preintegrator.extra_variance / self.densities**2)
        squares, redundancies = (shares**2 * np.add.reduceat(x, [0, 3], 1) for x in (squares, redundancies))
        doubts = self._doubt * np.log(np.maximum(self._first / self.densities, 1))
        self._set_densities(self.densities * [*map(_noise_factor, squares.sum(0) + doubts, redundancies.T)])
        self.outlier_rows = 3  # until the noise is known, a large residual is no sign of a knock

    def measure(self, state: SegmentState, parameters: SharedParameters) -> tuple[Array, Differentiate]:
        errors, biases = parameters.imu_errors, state.values[:-1, BIAS]
        increments, dt = self.preintegrator.increments(errors, biases), self.preintegrator.dt_s[:, None]
        R, v, p = state.R_world_imu, state.velocities_m_s, state.positions_m
        gained = v[1:] - v[:-1] - self._gravity * dt
        travelled = p[1:] - p[:-1] - (v[:-1] + v[1:]) * dt / 2
        # The noise is the readings', so the residuals are taken back through the accelerometer's scale.
        # Otherwise a smaller scale would shrink them, and the whole scene would come out too small.
        unscale = np.linalg.inv(I3 + errors[ACCEL_SCALE].reshape(3, 3))
        from_world = unscale @ transposed(R[:-1])
        residuals = np.hstack(
            [
                log(R[:-1] @ increments.R_start_end @ transposed(R[1:])),
                increments.velocity_m_s @ unscale.T - apply(from_world, gained),
                increments.position_m @ unscale.T - apply(from_world, travelled),
            ]
        )

        def differentiate(by_start: Array, by_end: Array, by_parameters: Array) -> None:
            by_errors = self.preintegrator.jacobian(errors, biases)
            by_errors[:, :3] = R[:-1] @ by_errors[:, :3]
            by_start[:, :3, ORIENTATION], by_end[:, :3, ORIENTATION] = I3, -I3
            for rows, part, change in (slice(3, 6), VELOCITY, gained), (slice(6, 9), POSITION, travelled):
                by_start[:, rows, part], by_end[:, rows, part] = from_world, -from_world
                by_start[:, rows, ORIENTATION] = -from_world @ skew(change)
                by_errors[:, rows] = unscale @ by_errors[:, rows]
                by_scale = np.einsum("ij,nk->nijk", unscale, residuals[:, rows])
                by_errors[:, rows, ACCEL_SCALE] -= by_scale.reshape(-1, 3, 9)
            by_start[:, 6:, VELOCITY] = by_end[:, 6:, VELOCITY] = from_world * dt[..., None] / 2
            by_start[..., BIAS], by_parameters[..., IMU] = by_errors[..., BIASES], by_errors

        return residuals, differentiate


class DriftFactor(Factor):
    """Some columns of the keyframes start about zero with the σ `first`, and then wander.

    Each is `kept` (keyframes - 1,) times the one before, plus noise with the σ `steps` (keyframes - 1, m).
    With `least_step`, one common σ of the steps is estimated, down to that.
    """

    def __init__(
        self, columns: slice, first: Array | float, steps: Array, kept: Array | float, least_step: float = 0.0
    ) -> None:
        self._columns, self._least_step = columns, least_step
        self._kept = np.broadcast_to(kept, len(steps))[:, None]
        self.keyframes = np.r_[0, : len(steps)]
        self.sigmas = np.vstack([np.broadcast_to(first, steps.shape[1]), steps])

    def estimate_noise(self, squares: Array, redundancies: Array) -> None:
        if self._least_step:
            self.sigmas = np.maximum(self.sigmas * _noise_factor(squares, redundancies), self._least_step)

    def measure(self, state: SegmentState, parameters: SharedParameters) -> tuple[Array, Differentiate]:
        values = state.values[:, self._columns]

        def differentiate(by_start: Array, by_end: Array, _: Array) -> None:
            identity = np.eye(values.shape[1])
            by_start[0, :, self._columns] = by_end[1:, :, self._columns] = identity
            by_start[1:, :, self._columns] = -self._kept[..., None] * identity

        return np.vstack([values[0], values[1:] - self._kept * values[:-1]]), differentiate


class RestFactor(Factor):
    """The rig stands still from each of these keyframes to the next."""

    outlier_rows, sigmas = 6, _REST_SIGMAS

    def __init__(self, keyframes: Array) -> None:
        self.keyframes = keyframes

    def measure(self, state: SegmentState, parameters: SharedParameters) -> tuple[Array, Differentiate]:
        def differentiate(by_start: Array, by_end: Array, _: Array) -> None:
            by_start[:, :3, VELOCITY], by_start[:, 3:, POSITION], by_end[:, 3:, POSITION] = I3, -I3, I3

        k = self.keyframes
        return np.hstack(
            [state.velocities_m_s[k], state.positions_m[k + 1] - state.positions_m[k]]
        ), differentiate


class PlacementFactor(Factor):
    """These keyframes keep the heading and the position of `guess`, to `sigmas` (4,) in rad and m.

    If `relative`, the next keyframe's heading and position are kept against theirs instead.
    """

    def __init__(self, keyframes: Array, guess: SegmentState, sigmas: Array, relative: bool = False) -> None:
        self.keyframes, self.sigmas, self._guess, self._relative = keyframes, sigmas, guess, relative

    def measure(self, state: SegmentState, parameters: SharedParameters) -> tuple[Array, Differentiate]:
        def moved(k: Array) -> Array:
            rotation = log(state.R_world_imu[k] @ transposed(self._guess.R_world_imu[k]))
            return np.hstack([rotation[:, 2:], state.positions_m[k] - self._guess.positions_m[k]])

        def differentiate(by_start: Array, by_end: Array, _: Array) -> None:
            by_start[..., _YAW_AND_POSITION] = np.eye(4)
            by_end[..., _YAW_AND_POSITION] = -np.eye(4) * self._relative

        return moved(self.keyframes) - (moved(self.keyframes + 1) if self._relative else 0), differentiate
