"""Which frames earn a clone. By parallax rather than by age, so that slow motion still has a baseline."""

from __future__ import annotations

from spvio_ros.arrays import Array
from spvio_ros.filter.disparity import disparities_px, quantile
from spvio_ros.filter.feature_database import FrameBearings

_MAX_GAP_NS = 140_000_000
_MIN_SHARED_FEATURES = 0.8


class ClonePolicy:
    def __init__(self, parallax_px: float) -> None:
        self._parallax_px = parallax_px
        self._last: tuple[int, FrameBearings] | None = None

    def due(self, t_ns: int, rays: FrameBearings, R_now_last: Array) -> bool:
        if self._last is None or not self._parallax_px or t_ns - self._last[0] > _MAX_GAP_NS:
            return True
        moved_px = disparities_px(self._last[1], rays, R_now_last)
        return (
            len(moved_px) < _MIN_SHARED_FEATURES * len(rays.ids)
            or quantile(moved_px, 0.5) > self._parallax_px
        )

    def take(self, t_ns: int, rays: FrameBearings) -> None:
        self._last = t_ns, rays
