"""A stretch of clean IMU samples."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.geometry.rotations import exp, running_product

GYRO, ACCEL, EXTRA_NOISE = slice(0, 3), slice(3, 6), slice(6, 8)


@dataclass(frozen=True, eq=False)
class ImuWindow:
    t_ns: Array  # (n,) int64, increasing
    # (n, 8): gyro, accelerometer, and the noise density that each has beyond its calibration, since the
    # sample before, because of a gap or a fault.
    values: Array

    @property
    def gyro_rad_s(self) -> Array:
        return self.values[:, GYRO]

    @property
    def accel_m_s2(self) -> Array:
        return self.values[:, ACCEL]

    @property
    def t_s(self) -> Array:
        """Seconds since the first sample."""
        return (self.t_ns - self.t_ns[0]) * 1e-9

    @property
    def longest_gap_ns(self) -> int:
        return int(np.diff(self.t_ns).max(initial=0))

    def between(self, start_ns: int, end_ns: int) -> ImuWindow:
        """The samples inside, with one interpolated at each end. Past the window its end values hold."""
        first, last = self.t_ns.searchsorted((start_ns + 1, end_ns)).tolist()
        last = max(first, last)
        t_ns, values = np.empty(last - first + 2, np.int64), np.empty((last - first + 2, 8))
        t_ns[0], t_ns[1:-1], t_ns[-1] = start_ns, self.t_ns[first:last], end_ns
        values[0], values[1:-1], values[-1] = (
            self._at(start_ns, first),
            self.values[first:last],
            self._at(end_ns, last),
        )
        return ImuWindow(t_ns, values)

    def with_samples_at(self, stamps_ns: Array) -> ImuWindow:
        """The span of the stamps, with a sample at each."""
        return joined([self.between(start, end) for start, end in pairwise(stamps_ns.tolist())])

    def _at(self, t_ns: int, after: int) -> Array:
        if not 0 < after < len(self.t_ns):
            return self.values[min(after, len(self.t_ns) - 1)]
        fraction = (self.t_ns[after] - t_ns) / (self.t_ns[after] - self.t_ns[after - 1])
        value = self.values[after].copy()
        value[:6] += fraction * (self.values[after - 1, :6] - value[:6])
        return value

    def rotations(self, gyro_bias_rad_s: Array) -> Array:
        """(n, 3, 3): the IMU's orientation at each sample, relative to that at the first."""
        gyro, increments = self.gyro_rad_s, np.zeros((len(self.t_ns), 3))
        dt_s = (self.t_ns[1:] - self.t_ns[:-1])[:, None] * 1e-9
        increments[1:] = (0.5 * (gyro[1:] + gyro[:-1]) - gyro_bias_rad_s) * dt_s
        return running_product(exp(increments))


def joined(windows: Sequence[ImuWindow]) -> ImuWindow:
    """One window from several that may overlap."""
    t_ns, first = np.unique(np.concatenate([w.t_ns for w in windows]), return_index=True)
    return ImuWindow(t_ns, np.concatenate([w.values for w in windows])[first])
