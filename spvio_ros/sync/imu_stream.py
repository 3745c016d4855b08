"""Holds the recent IMU samples, and mends their stamps."""

from __future__ import annotations

import math
from bisect import bisect_left, bisect_right

import numpy as np

from spvio_ros.sync.faults import FaultCounts, StreamFault
from spvio_ros.sync.imu_faults import ImuFaultDetector
from spvio_ros.sync.imu_window import ImuWindow
from spvio_ros.sync.spikes import SpikeFilter, Values

_LEAP_NS = 100_000_000  # a stamp this far ahead is believed only once the next one agrees
_MAX_SAMPLES = 20_000  # while no frame asks for them
_MAX_READING = 1e6
_MAX_BURST = 200
_SLOW_PERIOD_NS = 30_000_000


class ImuStream:
    """`add` mends the order, bursts and spikes of the samples, and `take` their other faults."""

    def __init__(self, faults: FaultCounts) -> None:
        self._faults = faults
        self.t_ns: list[int] = []
        self._values: list[Values] = []
        self._burst: list[tuple[int, Values]] = []
        self._bursty = False
        self._leap: tuple[int, Values] | None = None
        self._period_ns = 1e6
        self._periods = 0
        self._detector = ImuFaultDetector(faults)
        self._spikes = SpikeFilter(faults, self._add_in_order)

    @property
    def lookahead_ns(self) -> int:
        """How far past a span the samples should reach before it is taken. 0 unless they need mending."""
        return self._detector.lookahead_ns

    def add(self, t_ns: int, values: Values) -> None:
        if math.hypot(*values) < _MAX_READING:
            self._spikes.add(t_ns, values)
        else:
            self._count(StreamFault.IMU_NOT_FINITE)

    def _count(self, fault: StreamFault, count: int = 1) -> None:
        """The faulty sample's own stamp may be wild."""
        self._faults.add(fault, self.t_ns[-1] if self.t_ns else None, count)

    def _add_in_order(self, t_ns: int, values: Values) -> None:
        leap, self._leap = self._leap, None
        if leap and t_ns >= leap[0] - _LEAP_NS // 2:
            self._accept(*leap)
        elif leap:
            self._count(StreamFault.IMU_OUT_OF_ORDER)
        if self._burst and t_ns - self._burst[-1][0] <= _LEAP_NS:
            self._accept(t_ns, values)
        else:
            self._leap = t_ns, values

    def _accept(self, t_ns: int, values: Values) -> None:
        if not self._burst:
            self._begin_burst(t_ns, values)
            return
        step_ns = t_ns - self._burst[-1][0]
        if (t_ns, values) in self._burst:
            self._count(StreamFault.IMU_DUPLICATE)
        elif step_ns < 0:
            self._sort_in(t_ns, values)
        elif step_ns < 0.25 * self._period_ns and len(self._burst) < _MAX_BURST:
            if not self._bursty:  # from now on, wait for the end of each burst
                self._bursty = True
                del self.t_ns[-1:], self._values[-1:]
            self._burst.append((t_ns, values))
        else:
            if step_ns < _LEAP_NS:
                self._periods += 1
                mean_step_ns = (t_ns - self._burst[0][0]) / len(self._burst)
                self._period_ns += (mean_step_ns - self._period_ns) / min(self._periods, 100)
            if self._bursty:
                self._spread_burst()
            self._begin_burst(t_ns, values)

    def _begin_burst(self, t_ns: int, values: Values) -> None:
        self._burst = [(t_ns, values)]
        if not self._bursty:
            self._append(t_ns, values)

    def _spread_burst(self) -> None:
        """A burst is stamped on arrival, so its samples were taken since the burst before it."""
        count, end_ns = len(self._burst), self._burst[-1][0]
        if count == 2 and self.t_ns and self._burst[0][0] - self.t_ns[-1] < 1.25 * self._period_ns:
            # No pause came before it: a tool has put in an extra sample, as at each frame's stamp.
            for sample in self._burst:
                self._append(*sample)
            return
        room_ns = end_ns - self.t_ns[-1] if self.t_ns else count * self._period_ns
        spacing_ns = min(room_ns / count, 2 * self._period_ns)
        if 1 < count < _MAX_BURST:  # one that never ends is only a fast IMU
            self._count(StreamFault.IMU_BURST, count)
        for k, (_, values) in enumerate(self._burst):
            self._append(end_ns - round((count - 1 - k) * spacing_ns), values)

    def _append(self, t_ns: int, values: Values) -> None:
        if not self.t_ns or t_ns > self.t_ns[-1]:
            self.t_ns.append(t_ns)
            self._values.append(values)
        if len(self.t_ns) > _MAX_SAMPLES:
            del self.t_ns[: _MAX_SAMPLES // 4], self._values[: _MAX_SAMPLES // 4]

    def _sort_in(self, t_ns: int, values: Values) -> None:
        at = bisect_left(self.t_ns, t_ns)
        inside = at < len(self.t_ns)
        if inside and self.t_ns[at] == t_ns:
            self._count(StreamFault.IMU_DUPLICATE)
            return
        self._count(StreamFault.IMU_OUT_OF_ORDER)
        if inside and at > 0:
            self.t_ns.insert(at, t_ns)
            self._values.insert(at, values)

    def gap_around(self, t_ns: int) -> tuple[int, int]:
        """The stamps of the samples on either side of a time."""
        at = min(bisect_left(self.t_ns, t_ns), len(self.t_ns) - 1)
        return self.t_ns[max(at - 1, 0)], self.t_ns[at]

    def take(self, start_ns: int, end_ns: int) -> ImuWindow:
        """The samples that just cover a span. Those before it are forgotten."""
        first = max(bisect_right(self.t_ns, start_ns) - 1, 0)
        del self.t_ns[:first], self._values[:first]
        count = min(bisect_left(self.t_ns, end_ns + self.lookahead_ns) + 1, len(self.t_ns))
        window = ImuWindow(np.array(self.t_ns[:count], np.int64), np.zeros((count, 8)))
        window.values[:, :6] = self._values[:count]
        self._detector.mend(window)
        _sharpen_if_slow(window)
        count = bisect_left(self.t_ns, end_ns) + 1
        return ImuWindow(window.t_ns[:count], window.values[:count])


def _sharpen_if_slow(window: ImuWindow) -> None:
    """Changes the readings so that the trapezoid rule integrates them as a cubic through them would.

    At 10 Hz, that rule alone loses 12 % of a walker's acceleration, and as much of the scale.
    """
    if len(window.t_ns) > 2 and window.t_ns[1] - window.t_ns[0] > _SLOW_PERIOD_NS:
        steps_ns, readings = np.diff(window.t_ns), window.values[:, :6]
        even = (steps_ns[1:] > _SLOW_PERIOD_NS) & (np.abs(np.diff(steps_ns)) < 0.2 * steps_ns[1:])
        readings[1:-1] -= even[:, None] * np.diff(readings, 2, axis=0) / 12
