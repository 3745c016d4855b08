"""The last seconds of IMU samples, averaged over any spans of time."""

from __future__ import annotations

from collections import deque

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.sync.imu_window import EXTRA_NOISE, ImuWindow

_KEPT_NS = 14_000_000_000


class Integral:
    """Of three channels. Unlike a chain of rotations, it is right in any unit."""

    def __init__(self, t_s: Array, values: Array, doubted: Array) -> None:
        self.t_s = t_s
        self._sums = np.zeros((4, len(t_s)))
        self._sums[:3, 1:] = (0.5 * (values[1:] + values[:-1]).T * np.diff(t_s)).cumsum(1)
        self._sums[3] = doubted.cumsum()

    def means(self, spans_s: Array) -> tuple[Array, Array]:
        """The mean (..., 3) over each span (..., 2), and whether sound samples cover it."""
        ends = np.stack([np.interp(spans_s, self.t_s, sums) for sums in self._sums], -1)
        change, start_s, end_s = ends[..., 1, :] - ends[..., 0, :], spans_s[..., 0], spans_s[..., 1]
        covered = (start_s >= self.t_s[0]) & (end_s <= self.t_s[-1]) & (change[..., 3] == 0)
        return change[..., :3] / (end_s - start_s)[..., None], covered


class ImuLog:
    def __init__(self) -> None:
        self._parts: deque[tuple[Array, Array]] = deque()

    def add(self, window: ImuWindow) -> None:
        new = window.t_ns.searchsorted(self._parts[-1][0][-1], "right") if self._parts else 0
        if new < len(window.t_ns):
            self._parts.append((window.t_ns[new:], window.values[new:]))
            while window.t_ns[-1] - self._parts[0][0][-1] > _KEPT_NS:
                self._parts.popleft()

    def integral(self, channels: slice, origin_ns: int) -> Integral:
        t_ns, values = (np.concatenate(column) for column in zip(*self._parts, strict=True))
        return Integral((t_ns - origin_ns) * 1e-9, values[:, channels], values[:, EXTRA_NOISE][:, 0] > 0)
