"""How fast the camera turns, from its features alone."""

from __future__ import annotations

from collections import deque

import numpy as np

from spvio_ros.checks.relative_rotation import NOISE_RAD, relative_rotation
from spvio_ros.frontend.tracked_frame import Bearings
from spvio_ros.geometry.rotations import dot, log

_SPAN_S, _MAX_SPAN_S = 0.09, 0.3
_KEPT = 80
_MIN_FEATURES, _MAX_FEATURES = 10, 60


class CameraTurns:
    def __init__(self) -> None:
        self.rows: deque[tuple[float, ...]] = deque(maxlen=_KEPT)  # start and end in s, then three rad/s
        self.moving_spans = 0  # ever; only these take time
        self._before: tuple[float, Bearings] | None = None

    def add(self, t_s: float, rays: Bearings) -> None:
        if self._before and t_s - self._before[0] < _SPAN_S:
            return
        before, self._before = self._before, (t_s, rays)
        if not before or t_s - before[0] > _MAX_SPAN_S:
            return
        _, there, here = np.intersect1d(before[1].ids, rays.ids, assume_unique=True, return_indices=True)
        if len(here) < _MIN_FEATURES:
            return
        some = slice(None, None, -(-len(here) // _MAX_FEATURES))
        a, b = before[1].bearings[there[some]], rays.bearings[here[some]]
        if np.count_nonzero(dot(a - b, a - b) > NOISE_RAD**2) < len(a) // 2:
            turn = np.zeros(3)
        else:
            turn = log(relative_rotation(a, b))
            self.moving_spans += 1
        self.rows.append((before[0], t_s, *turn / (t_s - before[0])))
