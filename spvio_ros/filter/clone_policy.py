"""Which frames earn a clone. By parallax rather than by age, so that slow motion still has a baseline."""

from __future__ import annotations

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.config import Config
from spvio_ros.filter.feature_database import FrameFeatures, parallaxes_px
from spvio_ros.geometry.rotations import I3

_MIN_SHARED_FEATURES = 0.8


class ClonePolicy:
    def __init__(self, config: Config) -> None:
        self._parallax_px, self._max_interval_ns = config.clone_parallax_px, config.max_clone_interval_s * 1e9
        self._last: FrameFeatures | None = None
        self._last_ns, self._R_world_last = 0, I3

    def due(self, t_ns: int, features: FrameFeatures, R_world_cam: Array) -> bool:
        last = self._last
        if last is None or not self._parallax_px or t_ns - self._last_ns > self._max_interval_ns:
            return True
        moved_px = parallaxes_px(last.bearings, features.bearings, R_world_cam.T @ self._R_world_last)
        if last.lead != features.lead or len(moved_px) < _MIN_SHARED_FEATURES * len(features.bearings.ids):
            return True
        return 2 * int(np.count_nonzero(moved_px > self._parallax_px)) >= len(moved_px)

    def take(self, t_ns: int, features: FrameFeatures, R_world_cam: Array) -> None:
        self._last, self._last_ns, self._R_world_last = features, t_ns, R_world_cam
