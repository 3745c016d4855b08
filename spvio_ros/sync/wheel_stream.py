"""Holds the recent wheel samples, and decides how long a frame waits for them."""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from typing import NamedTuple

import numpy as np

from spvio_ros.arrays import Array

MAX_WHEEL_GAP_NS = 300_000_000  # wheels that say nothing for longer are silent
_MAX_SAMPLES = 20_000
_MAX_READING = 1e3


class WheelWindow(NamedTuple):
    t_ns: Array  # (n,) int64, increasing, on the IMU's clock
    values: Array  # (n, 2): forward speed in m/s, and turn rate in rad/s


class WheelStream:
    def __init__(self) -> None:
        self._t_ns: list[int] = []
        self._values: list[tuple[float, float]] = []

    def add(self, t_ns: int, speed_m_s: float, turn_rate_rad_s: float) -> None:
        """Duplicates and readings that are not finite are left out; the filter notices the gaps."""
        at = bisect_left(self._t_ns, t_ns)
        sound = abs(speed_m_s) < _MAX_READING and abs(turn_rate_rad_s) < _MAX_READING
        if sound and self._t_ns[at : at + 1] != [t_ns]:
            self._t_ns.insert(at, t_ns)
            self._values.insert(at, (speed_m_s, turn_rate_rad_s))
        if len(self._t_ns) > _MAX_SAMPLES:
            del self._t_ns[: _MAX_SAMPLES // 4], self._values[: _MAX_SAMPLES // 4]

    def is_late_for(self, t_ns: int, imu_ns: int) -> bool:
        """Whether a step at `t_ns` should still wait for a sample, now that the IMU has reached `imu_ns`."""
        if not self._t_ns or self._t_ns[-1] >= t_ns:
            return False
        return imu_ns - self._t_ns[-1] < 2 * MAX_WHEEL_GAP_NS

    def take(self, start_ns: int, end_ns: int) -> WheelWindow | None:
        """The samples that just cover a span, or None if they leave a gap. Those before it are forgotten."""
        first = max(bisect_right(self._t_ns, start_ns) - 1, 0)
        del self._t_ns[:first], self._values[:first]
        count = bisect_left(self._t_ns, end_ns) + 1
        if not 2 <= count <= len(self._t_ns):
            return None
        t_ns = np.array(self._t_ns[:count], np.int64)
        if np.diff(t_ns).max() > MAX_WHEEL_GAP_NS:
            return None
        return WheelWindow(t_ns, np.array(self._values[:count]))
