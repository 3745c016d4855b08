"""Zero-velocity detectors and measurements (ZUPT). The IMU can refute a rest, and a crowd cannot."""

from __future__ import annotations

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.filter.feature_database import FrameFeatures, find
from spvio_ros.filter.state.kalman import Measurement, chi_square, chi_square_limit
from spvio_ros.filter.state.navigation import CLONE_PHI, NAV, VEL, NavState
from spvio_ros.filter.state.state import FilterState
from spvio_ros.geometry.rotations import I3, log, norm, skew
from spvio_ros.sync.imu_window import ACCEL, GYRO, ImuWindow

_SETTLE_NS = 350_000_000
_MIN_FEATURES = 3
_WALKED_OFF = 5.0  # times the limit: one that goes so far while the others stay is on something that left
_SPEED_SIGMA_M_S = 0.01
MAX_REST_SPEED_M_S = 0.3  # far features stand still for a moment at any speed
_GATE_SIGMAS = 4.0
_POSE_SIGMAS = np.repeat([2e-3, 5e-3], 3)  # rad and m: what the features could hide
_QUIET_MEMORY_S, _MEAN_MEMORY_S = 0.5, 5.0
_QUIET_FLOOR = np.repeat([0.002, 0.015], 3)  # rad and m/s, gathered over the shorter memory
_QUIET_SIGMAS = 6.0


class StillFeatures:
    """Whether the scene stands still in the image.

    Each feature has its own reference pixel. Once most have kept to theirs, those alone decide: something
    that passes hides them and brings features of its own, but does not move them.
    """

    def __init__(self) -> None:
        self.still = False
        self.since_ns = 0  # when the features last moved
        self.all_still = False  # not only most: no near points move in front of far ones
        self._ids = np.empty(0, np.int64)
        self._references_px = np.empty((0, 2))
        self._first_ns = self._moved_ns = np.empty(0, np.int64)

    def observe(self, t_ns: int, features: FrameFeatures, limit_px: float) -> bool:
        seen = features.seen[:, features.lead]
        ids, pixels = features.ids[seen], features.pixels[seen, features.lead]
        known, rows = find(self._ids, ids)
        references_px, first_ns, moved_ns = pixels.copy(), np.full(len(ids), t_ns), np.full(len(ids), t_ns)
        references_px[known] = self._references_px[rows]
        first_ns[known], moved_ns[known] = self._first_ns[rows], self._moved_ns[rows]
        off_px = norm(pixels - references_px)
        settled = t_ns - moved_ns >= _SETTLE_NS
        if self.still:
            # A settled feature keeps its reference, so that a slow creep adds up.
            self.still = bool(2 * (off_px[settled] > limit_px).sum() < settled.sum() + _MIN_FEATURES)
            moved = (off_px > limit_px) & (~settled | (not self.still) | (off_px > _WALKED_OFF * limit_px))
        else:
            judges = t_ns - first_ns >= _SETTLE_NS
            moved = off_px > limit_px
            kept = (settled & ~moved).sum()
            self.still = bool(kept >= max(_MIN_FEATURES, 0.5 * judges.sum()))
            self.since_ns = t_ns - _SETTLE_NS
        self.all_still = bool((settled & ~moved).sum() >= 0.7 * max((t_ns - first_ns >= _SETTLE_NS).sum(), 1))
        references_px[moved], moved_ns[moved] = pixels[moved], t_ns
        self._ids, self._references_px, self._first_ns, self._moved_ns = (
            ids,
            references_px,
            first_ns,
            moved_ns,
        )
        return self.still


class QuietImu:
    """Whether the IMU still reads what it read at rest. Rotors shake its samples, but not their integral."""

    def __init__(self, imu: ImuWindow) -> None:
        """From samples at rest."""
        samples = imu.values[:, : ACCEL.stop]
        self._mean, self._rested_s = samples.mean(0), float(imu.t_s[-1])
        sway = (samples - self._mean).cumsum(0) * self._rested_s / len(samples)
        self._variance = 4 * sway.var(0)
        self._gathered = np.zeros(6)
        self.quiet = True

    @property
    def velocity_imu_m_s(self) -> Array:
        """What the accelerometer has lately gathered beyond its reading at rest."""
        return self._gathered[ACCEL]

    @property
    def turning(self) -> bool:
        return bool((np.abs(self._gathered) > self._limits)[GYRO].any())

    @property
    def _limits(self) -> Array:
        """By each sensor's middle axis, or a slow push along one would pass for that one's noise."""
        return _QUIET_FLOOR + _QUIET_SIGMAS * np.sqrt(np.sort(self._variance.reshape(2, 3))[:, 1]).repeat(3)

    def observe(self, imu: ImuWindow) -> bool:
        """From the samples since the last call."""
        span_s, samples = imu.t_s[-1], imu.values[:, : ACCEL.stop]
        excess = np.diff(imu.t_s) @ (0.5 * (samples[1:] + samples[:-1]) - self._mean)
        self._gathered = self._gathered * np.exp(-span_s / _QUIET_MEMORY_S) + excess
        self.quiet = bool((np.abs(self._gathered) < self._limits).all())
        if self.quiet:
            self._rested_s = min(self._rested_s + span_s, _MEAN_MEMORY_S)
            self._mean += excess / max(self._rested_s, span_s, 1e-3)
            self._variance += (self._gathered**2 - self._variance) * min(span_s / _MEAN_MEMORY_S, 1)
        return self.quiet


def at_rest(
    state: FilterState, clones: tuple[int, int] | None = None, *, sure: bool = False
) -> list[Measurement]:
    """No velocity, and one pose for the two clones; or nothing, if the state speaks against that."""
    if not sure and norm(state.nav.v) > MAX_REST_SPEED_M_S:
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


def same_orientation(state: FilterState, held: int, clone: int) -> Measurement:
    H, residual, columns = same_pose(state, held, clone)
    return Measurement(H[CLONE_PHI], residual[CLONE_PHI], columns)
