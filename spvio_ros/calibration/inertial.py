"""The IMU's samples as functions of time, their preintegration, and their noise at rest."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.geometry.rotations import I3, apply, exp, skew, transposed
from spvio_ros.sync.imu_window import ACCEL, EXTRA_NOISE, GYRO, ImuWindow

# The IMU's errors, as one vector. Each sensor's true value is (I + scale) reading − bias. The gyro's scale
# is symmetric, because its axes define the IMU's frame.
GYRO_BIAS, GYRO_SCALE, ACCEL_BIAS, ACCEL_SCALE = slice(0, 3), slice(3, 9), slice(9, 12), slice(12, 21)
BIASES = np.r_[GYRO_BIAS, ACCEL_BIAS]
IMU_ERRORS = 21
_GENERAL = np.eye(9).reshape(9, 3, 3)
_SYMMETRIC = np.maximum(_GENERAL, transposed(_GENERAL))[[0, 4, 8, 1, 2, 5]]
_SUBSTEPS = 12  # between two keyframes


class ImuSignal:
    """The samples joined by straight lines. Times are seconds after `origin_ns`, of any shape."""

    def __init__(self, window: ImuWindow, origin_ns: int) -> None:
        self.t_s = (window.t_ns - origin_ns) * 1e-9
        self._values = window.values.copy()
        self._values[:, EXTRA_NOISE] **= 2  # as variances, which add up
        dt_s = np.diff(self.t_s)[:, None]
        self._slopes = np.diff(self._values, axis=0) / dt_s
        areas = (self._values[1:] + self._values[:-1]) / 2 * dt_s
        self._integrals = np.cumsum(np.vstack([np.zeros(8), areas]), axis=0)

    def at(self, t_s: Array) -> Array:
        """(..., 8): the columns of an `ImuWindow`, with the extra noise squared."""
        before, since_s = self._locate(t_s)
        return self._values[before] + since_s * self._slopes[before]

    def integral(self, start_s: Array, end_s: Array) -> Array:
        return self._antiderivative(end_s) - self._antiderivative(start_s)

    def mean(self, start_s: Array, end_s: Array) -> Array:
        return self.integral(start_s, end_s) / (end_s - start_s)[..., None]

    def covers(self, t_s: Array, margin_s: float = 0.0) -> Array:
        return (t_s >= self.t_s[0] + margin_s) & (t_s <= self.t_s[-1] - margin_s)

    def _antiderivative(self, t_s: Array) -> Array:
        before, since_s = self._locate(t_s)
        return self._integrals[before] + since_s * (self._values[before] + since_s / 2 * self._slopes[before])

    def _locate(self, t_s: Array) -> tuple[Array, Array]:
        t_s = np.clip(t_s, self.t_s[0], self.t_s[-1])
        before = np.minimum(np.searchsorted(self.t_s, t_s, "right") - 1, len(self.t_s) - 2)
        return before, (t_s - self.t_s[before])[..., None]


class Increments(NamedTuple):
    """What the IMU measured over n intervals, each in the IMU's frame at its start, without gravity."""

    R_start_end: Array  # (n, 3, 3)
    velocity_m_s: Array  # (n, 3)
    # (n, 3): the displacement less that at the mean of the two end velocities. Unlike the plain displacement,
    # its noise is independent of the velocity's.
    position_m: Array


class Preintegrator:
    """Integrates the IMU between keyframes, again for each new value of its errors."""

    def __init__(self, imu: ImuSignal, keyframe_t_s: Array) -> None:
        self.dt_s = np.diff(keyframe_t_s)
        edges_s = np.linspace(keyframe_t_s[:-1], keyframe_t_s[1:], _SUBSTEPS + 1)
        means = imu.mean(edges_s[:-1], edges_s[1:])
        self._gyro_rad_s, self._accel_m_s2 = means[..., GYRO], means[..., ACCEL]
        self.extra_variance = means[..., EXTRA_NOISE].mean(
            0
        )  # (n, 2) squared densities, from gaps and faults
        self._gyro_by_errors = _by_errors(self._gyro_rad_s, GYRO_BIAS, GYRO_SCALE, _SYMMETRIC)
        self._accel_by_errors = _by_errors(self._accel_m_s2, ACCEL_BIAS, ACCEL_SCALE, _GENERAL)

    def increments(self, errors: Array) -> Increments:
        R_start_end, _, force = self._substeps(errors)
        return Increments(R_start_end, *self._integrals(force, self.dt_s[:, None] / _SUBSTEPS))

    def jacobian(self, errors: Array) -> Array:
        """(n, 9, IMU_ERRORS): of the increments by the IMU's errors. The rotation's error is on the left."""
        _, R_middle, force = self._substeps(errors)
        step_s = self.dt_s[:, None, None] / _SUBSTEPS
        tilts = R_middle @ self._gyro_by_errors * step_s
        force_by_errors = R_middle @ self._accel_by_errors - skew(force) @ (np.cumsum(tilts, 0) - tilts / 2)
        return np.concatenate([tilts.sum(0), *self._integrals(force_by_errors, step_s)], 1)

    def _substeps(self, errors: Array) -> tuple[Array, Array, Array]:
        """The whole rotation, and the rotation and the specific force in the middle of each substep."""
        rates = self._gyro_rad_s + self._gyro_by_errors @ errors
        halves = exp(rates * self.dt_s[:, None] / (2 * _SUBSTEPS))
        R, R_middle = I3, np.empty_like(halves)
        for substep, half in enumerate(halves):
            R_middle[substep] = R @ half
            R = R_middle[substep] @ half
        return R, R_middle, apply(R_middle, self._accel_m_s2 + self._accel_by_errors @ errors)

    @staticmethod
    def _integrals(force: Array, step_s: Array) -> tuple[Array, Array]:
        lead = _SUBSTEPS / 2 - 0.5 - np.arange(_SUBSTEPS)  # substeps before the interval's middle
        return force.sum(0) * step_s, np.tensordot(lead, force, 1) * step_s**2


def _by_errors(readings: Array, bias: slice, scale: slice, basis: Array) -> Array:
    J = np.zeros((*readings.shape, IMU_ERRORS))
    J[..., bias] = -I3
    J[..., scale] = np.einsum("kij,...j->...ik", basis, readings)
    return J
