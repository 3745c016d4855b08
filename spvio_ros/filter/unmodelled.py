"""The position error that a real rig has beyond the filter's model, for the published covariance.

Lens and IMU scale errors, and a tracker's slow slide, are not white noise, so the filter cannot see them.
"""

from __future__ import annotations

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.geometry.rotations import norm

_FLOOR_M = 0.003
_PER_DISTANCE = 0.006  # from the start: an error in scale or direction
_PER_ROOT_PATH = 0.003  # m/√m


class Unmodelled:
    def __init__(self) -> None:
        self._first_m: Array | None = None
        self._last_m = np.zeros(3)
        self._path_m = 0.0

    def sigma_m(self, position_m: Array) -> float:
        """Call once for each pose."""
        if self._first_m is None:
            self._first_m = self._last_m = position_m
        self._path_m += float(norm(position_m - self._last_m))
        self._last_m = position_m
        distance_m = norm(position_m - self._first_m)
        return float(
            np.sqrt(_FLOOR_M**2 + (_PER_DISTANCE * distance_m) ** 2 + _PER_ROOT_PATH**2 * self._path_m)
        )
