"""Which observations of landmarks to believe.

When most are off at once, the camera may not be where the IMU says: a knock, a flexing mount or a bad
stamp. That is no reason to give up the landmarks, so the clone is loosened until they fit. But a loose
clone fits any one false match too, so then they must also fit each other.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.filter.state.state import FilterState
from spvio_ros.geometry.rotations import dot, transposed

_MIN_WITNESSES = 10
_JOLT_MISS = 0.4  # as a share of the gate
_JOLT_SIGMAS = np.array([0.002, 0.003, 0.02])  # rad, m and m/s, tripled until the landmarks fit
_MAX_JOLTS = 4


class Innovations(NamedTuple):
    """For each of n landmarks: residual = J · error[columns] + noise of unit covariance."""

    J: Array  # (n, rows, 15)
    columns: Array  # (n, 15)
    residuals: Array  # (n, rows)
    limits: Array  # (n,) of χ²

    def misses(self, P: Array) -> Array:
        """Each one's χ², as a share of its limit."""
        J, columns, residuals, limits = self
        S = J @ P[columns[:, :, None], columns[:, None]] @ transposed(J) + np.eye(J.shape[1])
        return dot(residuals, np.linalg.solve(S, residuals[..., None])[..., 0]) / limits

    def agreeing(self, P: Array, chosen: Array) -> Array:
        """Those of the chosen that one update fits, once the worst have been left out in turn."""
        count, height = self.residuals.shape
        H: Array = np.zeros((count, height, len(P)))
        np.put_along_axis(H, self.columns[:, None].repeat(height, 1), self.J, 2)
        H = H.reshape(-1, len(P))
        S, chosen = H @ P @ H.T + np.eye(len(H)), chosen.copy()
        while chosen.any():
            rows = chosen.repeat(height)
            left = np.linalg.solve(S[np.ix_(rows, rows)], self.residuals[chosen].ravel()).reshape(-1, height)
            misses = dot(left, left) / self.limits[chosen]
            if misses.max() < 1:
                break
            chosen[np.flatnonzero(chosen)[misses.argmax()]] = False
        return chosen


def gate(state: FilterState, clone: int, innovations: Innovations, in_front: Array) -> tuple[Array, int]:
    """Which pass, and how many jolts were tried. The jolts stay in the state only if most then agree."""
    misses = innovations.misses(state.P)
    passed = in_front & (misses < 1)
    if len(misses) < _MIN_WITNESSES or not _most(misses > _JOLT_MISS):
        return passed, 0
    P_before, jolts = state.P.copy(), 0
    while jolts < _MAX_JOLTS and _most(misses > _JOLT_MISS):
        state.jolt(clone, _JOLT_SIGMAS * 3.0**jolts)
        misses, jolts = innovations.misses(state.P), jolts + 1
    agreeing = innovations.agreeing(state.P, in_front & (misses < 1))
    if _most(agreeing):
        return agreeing, jolts
    state.P[:] = P_before
    return passed, jolts


def _most(flags: Array) -> bool:
    return bool(flags.mean() > 0.5)
