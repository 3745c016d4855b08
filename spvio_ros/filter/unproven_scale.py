"""A car that starts at a steady speed: its scale is unproven until it really accelerates.

Until then the filter takes the scale from slight jolts. That is mostly right, but traffic imitates them, and
the filter cannot tell. With a wider σ of its own it would do worse, so only the published one is widened.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.config import Config
from spvio_ros.filter.aids import Past
from spvio_ros.filter.state.navigation import NAV, POS, VEL
from spvio_ros.geometry.rotations import norm

_WEAK_SIGMA, _UNPROVEN_SIGMA = 0.2, 1.0  # relative: of a start's scale, and what is then published
# Changes of velocity that no error in tilt or bias gives: within a span, and since the start.
_SPAN_S, _SUDDEN_M_S, _GRADUAL_M_S = 1.4, 1.5, 4.0


class UnprovenScale:
    def __init__(self) -> None:
        self._way_m: Array | None = None  # since the start, while the scale is unproven
        self._gained_m_s = 0.0  # of speed, by the IMU alone

    def begin(self, scale_sigma: float, velocity_m_s: Array, config: Config) -> None:
        if scale_sigma > _WEAK_SIGMA and norm(velocity_m_s[:2]) > 0.75 * config.road_speed_m_s:
            self._way_m = np.zeros(3)

    def advance(
        self, velocity_m_s: Array, span_s: float, past: Callable[[float], Past], *, proven: bool
    ) -> None:
        if self._way_m is None:
            return
        earlier_m_s = past(_SPAN_S).v[0]
        self._gained_m_s += float(norm(velocity_m_s) - norm(earlier_m_s)) * span_s / _SPAN_S
        if proven or norm(velocity_m_s - earlier_m_s) > _SUDDEN_M_S or abs(self._gained_m_s) > _GRADUAL_M_S:
            self._way_m = None
        else:
            self._way_m = self._way_m + velocity_m_s * span_s

    def covariance(self, velocity_m_s: Array) -> Array:
        """What the IMU's 15 x 15 covariance lacks."""
        error = np.zeros(NAV.stop)
        if self._way_m is not None:
            error[VEL], error[POS] = velocity_m_s, self._way_m
        return _UNPROVEN_SIGMA**2 * np.outer(error, error)
