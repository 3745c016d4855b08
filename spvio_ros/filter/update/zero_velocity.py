"""Notices that the rig is at rest, and holds it there."""

from __future__ import annotations

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.filter.disparity import disparities_px, quantile
from spvio_ros.filter.feature_database import FrameBearings
from spvio_ros.filter.state.kalman import Measurement, chi_square, chi_square_limit
from spvio_ros.filter.state.navigation import NAV, VEL, NavState
from spvio_ros.filter.state.state import FilterState
from spvio_ros.geometry.rotations import I3, log, norm, skew
from spvio_ros.sync.imu_window import ImuWindow

_STILL_PX = 0.7
_SETTLE_NS = 350_000_000
_SPEED_SIGMA_M_S = 0.01
_MAX_SPEED_M_S = 0.3  # far features stand still for a moment at any speed
_GATE_SIGMAS = 4.0
_POSE_SIGMAS = np.repeat([2e-3, 5e-3], 3)  # rad and m: what the features could hide
_QUIET_FLOOR = np.repeat([0.006, 0.08], 3)  # rad/s and m/s², on the mean of a window
_QUIET_SIGMAS = 5.0


class ZeroVelocityDetector:
    """Judges by the features; while there are none, by the IMU staying as it was when they were still."""

    def __init__(self, exact_noise_px: float | None) -> None:
        self._limit_px = max(_STILL_PX, 2.2 * (exact_noise_px or 0))
        self._reference: FrameBearings | None = None
        self.since_ns = 0
        self._still = False
        self._mean, self._variance, self._count = np.zeros(6), np.zeros(6), 0

    def by_features(self, t_ns: int, frame: FrameBearings, imu: ImuWindow) -> bool:
        moved = np.empty(0) if self._reference is None else disparities_px(self._reference, frame)
        # The median overlooks passing traffic; the upper quartile, held more loosely, sees near points move.
        if quantile(moved, 0.5) > self._limit_px or quantile(moved, 0.75) > 3 * self._limit_px:
            self._reference, self.since_ns, self._count, self._still = frame, t_ns, 0, False
            return False
        self._count += 1
        change, share = imu.values[:, :6].mean(0) - self._mean, 1 / min(self._count, 40)
        self._mean = self._mean + share * change
        self._variance = (1 - share) * (self._variance + share * change**2)
        self._still = t_ns - self.since_ns >= _SETTLE_NS
        return self._still

    def by_imu(self, imu: ImuWindow) -> bool:
        if self._still:
            change = np.abs(imu.values[:, :6].mean(0) - self._mean)
            self._still = bool((change < _QUIET_FLOOR + _QUIET_SIGMAS * np.sqrt(self._variance)).all())
        return self._still


def at_rest(
    state: FilterState, clones: tuple[int, int] | None = None, *, sure: bool = False
) -> list[Measurement]:
    """No velocity, and one pose for the two clones; or nothing, if the state speaks against that."""
    if not sure and norm(state.nav.v) > _MAX_SPEED_M_S:
        return []
    measurements = [zero_velocity(state.nav), *([same_pose(state, *clones)] if clones else [])]
    fits = all(chi_square(state.P, m) < chi_square_limit(len(m.H), _GATE_SIGMAS) for m in measurements)
    return measurements if fits else []


def zero_velocity(nav: NavState) -> Measurement:
    """Along the IMU's axes, where it says nothing of yaw."""
    H = np.zeros((3, 15))
    H[:, VEL] = I3
    return Measurement(H / _SPEED_SIGMA_M_S, -nav.v / _SPEED_SIGMA_M_S, NAV)


def same_pose(state: FilterState, held: int, clone: int) -> Measurement:
    R, p = state.R_clones, state.p_clones
    J: Array = np.block([[I3, 0 * I3], [-skew(p[clone]), I3]])
    H = np.zeros((6, state.CLONES.stop))
    H[:, state.clone_rows(clone)], H[:, state.clone_rows(held)] = J, -J
    residual = np.concatenate([log(R[held] @ R[clone].T), p[held] - p[clone]])
    return Measurement(H / _POSE_SIGMAS[:, None], residual / _POSE_SIGMAS, slice(0, state.CLONES.stop))
