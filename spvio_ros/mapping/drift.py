"""How far the odometry may drift from one node to the next: docs/map-method.md, "The pose graph"."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.geometry.rotations import I3
from spvio_ros.mapping.keyframes import KeptEstimate

_VELOCITY_MEMORY_S = 0.05  # for how long an error of the velocity is taken to persist
_UPDATE_GAIN = 1.0  # the variance on each axis, for each square metre by which an update moves the position
_POSITION_WALK = 0.001  # m/√m
_YAW_WALK = 0.0004  # rad/√s
_YAW_WALK_BY_ANGLE = 0.001  # rad/√rad
_FLOOR = np.diag([1e-3, 1e-3, 1e-3, 3e-4]) ** 2
_LOCAL_UPDATE_M = 0.005
_MIN_BLIND_NS = 450_000_000
_UNSEEN_SPEED_M_S = 1.0  # while there is no pose at all
POSITION_AND_YAW = np.ix_([0, 1, 2, 5], [0, 1, 2, 5])  # of a pose covariance


class BlindStretch(NamedTuple):
    """Poses without vision, or a time without poses."""

    last: int  # the index of the first tracked pose after it
    start_ns: int
    end_ns: int
    P: Array  # 4 x 4: what it added to the live covariance of position and yaw


class Drift(NamedTuple):
    """What the odometry's error may have gained from one node to the next."""

    P: Array  # 4 x 4, of position and yaw along `odom`'s axes, for the time with vision
    blind: list[BlindStretch]
    updates_m: Array  # (3,) how far the filter's updates moved the position, in all
    velocity_variance: float  # integrated over the time, in m²/s
    P_so_far: Array  # 4 x 4: as `DriftModel.so_far`


class DriftModel:
    def __init__(self) -> None:
        self._previous: KeptEstimate | None = None
        self._tracked: KeptEstimate | None = None
        self._P, self._P_earlier = _FLOOR.copy(), np.zeros((4, 4))
        self._updates_m = np.zeros(3)
        self._velocity_variance = 0.0
        self.blind: list[BlindStretch] = []  # since the last `take`
        # What updates have added to the position beyond a local correction. The filter's window moved along
        # with that part, so it is no baseline for a depth. It grows with the distance from the start.
        self.jumps_m = np.zeros(3)

    def add(self, index: int, estimate: KeptEstimate) -> float:
        """Call once for each pose. Returns how far the step to it may be wrong, in metres."""
        R = estimate.R_odom_imu
        P_velocity = R @ estimate.twist_covariance[:3, :3] @ R.T
        step_s = (estimate.t_ns - (self._previous or estimate).t_ns) * 1e-9
        sigma_m_s = math.sqrt(max(P_velocity.trace(), 0))
        self._previous = estimate
        if estimate.tracking:
            before, self._tracked = self._tracked or estimate, estimate
            if estimate.t_ns - before.t_ns > max(_MIN_BLIND_NS, 1.5e9 * min(step_s, 1)):
                self.blind.append(BlindStretch(index, before.t_ns, estimate.t_ns, _growth(before, estimate)))
                sigma_m_s += _UNSEEN_SPEED_M_S * (step_s > 1)
            elif not estimate.at_rest:
                sigma_m_s += self._walk(before, estimate, P_velocity) / max(step_s, 1e-3)
        return sigma_m_s * step_s

    def so_far(self) -> Array:
        """4 x 4: the sum of all steps' covariances, with that of a gap that still lasts."""
        P = self._P_earlier + sum((blind.P for blind in self.blind), self._P)
        if self._tracked and self._previous and self._previous is not self._tracked:
            P += _growth(self._tracked, self._previous)
        return P

    def take(self) -> Drift:
        """That since the last call."""
        self._P_earlier = self.so_far()
        drift = Drift(self._P, self.blind, self._updates_m, self._velocity_variance, self._P_earlier)
        self._P, self.blind = _FLOOR.copy(), []
        self._updates_m, self._velocity_variance = np.zeros(3), 0.0
        return drift

    def _walk(self, before: KeptEstimate, estimate: KeptEstimate, P_velocity: Array) -> float:
        """Returns how far the update moved the position, without its part in `jumps_m`."""
        step_s = (estimate.t_ns - before.t_ns) * 1e-9
        coasted_m = before.position_m + (before.velocity_m_s + estimate.velocity_m_s) * (step_s / 2)
        update_m = math.dist(estimate.position_m, coasted_m)
        self._updates_m += estimate.position_m - coasted_m
        if update_m > _LOCAL_UPDATE_M:
            self.jumps_m = self.jumps_m + (estimate.position_m - coasted_m) * (1 - _LOCAL_UPDATE_M / update_m)
        self._velocity_variance += P_velocity.trace() * step_s
        variance = (
            _POSITION_WALK**2 * math.hypot(*estimate.velocity_m_s) * step_s + _UPDATE_GAIN * update_m**2
        )
        self._P[:3, :3] += 2 * _VELOCITY_MEMORY_S * step_s * P_velocity + variance * I3
        angle_rad = math.hypot(*estimate.angular_rate_rad_s) * step_s
        self._P[3, 3] += _YAW_WALK**2 * step_s + _YAW_WALK_BY_ANGLE**2 * angle_rad
        return min(update_m, _LOCAL_UPDATE_M)


def _growth(before: KeptEstimate, after: KeptEstimate) -> Array:
    """The positive part of what the live covariance of position and yaw has gained."""
    P = (after.pose_covariance - before.pose_covariance)[POSITION_AND_YAW]
    if not np.isfinite(P).all():
        return np.diag([1e3, 1e3, 1e3, np.pi]) ** 2
    values, vectors = np.linalg.eigh(P)
    return vectors * np.maximum(values, 0) @ vectors.T
