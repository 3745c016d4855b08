"""Orders the samples of all aiding sensors, and hands each to one step."""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from math import inf
from operator import attrgetter

from spvio_ros.sensors.measurements import SAMPLE_KINDS, AidingSample, GnssSample, SampleKind
from spvio_ros.sync.faults import FaultCounts, StreamFault

MAX_SAMPLE_GAP_NS = 300_000_000  # a sensor that frames wait for is silent after so long
# The samples of the other sensors are held back so long, so that it does not matter how late they arrive.
_HOLD_BACK_NS = 200_000_000
_STALE_NS = 2_000_000_000
_WILD_NS = 5_000_000_000
_MAX_SAMPLES = 20_000
_OTHER_CLOCK_SAMPLES = 10
_TIMELY_NS = 400_000_000  # a sound receiver's fixes arrive within so long of their stamps
_MAX_LEAD_S = 5.0  # the filter cannot find a longer delay

_stamp = attrgetter("t_ns")


class UntimelyFix(GnssSample):
    """Of a receiver whose stamps are never near the time at which its fixes arrive."""

    lead_s: float  # the stamps are at least so far ahead of that time; if negative, behind


class _Arrivals:
    """Sets a receiver's stamps against the time of arrival, which lies between the last step and the IMU.

    A stream may be held up, so the most timely fix speaks for all. One that is fed in blocks tells nothing.
    """

    def __init__(self) -> None:
        self.stamps_ns: list[int] = []  # of the fixes that have arrived since the last step
        self.imu_ns: int | None = None  # how far the IMU has got, if that is known at this step
        self._step_ns: int | None = None
        self._least_lead_ns, self._steps = inf, 0

    def note_step(self, t_ns: int) -> None:
        if self.stamps_ns and self._step_ns is not None and self.imu_ns is not None:
            leads_ns = [max(t - self.imu_ns, 0) + min(t - self._step_ns, 0) for t in self.stamps_ns]
            self._least_lead_ns = min(self._least_lead_ns, *leads_ns, key=abs)
            if max(leads_ns) - max(min(leads_ns), 0) > _TIMELY_NS:
                self._least_lead_ns = 0
            self._steps += 1
        self.stamps_ns, self.imu_ns, self._step_ns = [], None, t_ns

    @property
    def lead_s(self) -> float:
        """0 unless it is unusual."""
        return (
            self._least_lead_ns * 1e-9 if self._steps > 1 and abs(self._least_lead_ns) > _TIMELY_NS else 0.0
        )

    def marked(self, sample: AidingSample) -> AidingSample:
        if not (isinstance(sample, GnssSample) and self.lead_s):
            return sample
        fix = UntimelyFix(*sample)
        fix.lead_s = self.lead_s
        return fix


class _Queue:
    """One sensor's samples that no step has taken yet."""

    def __init__(self, kind: SampleKind) -> None:
        self.kind = kind
        self.samples: list[AidingSample] = []
        self.arrived: list[AidingSample] = []  # the last two, in order of arrival
        self.taken_ns: int | None = None
        self.count = 0
        self.met_a_step = False


class AidingStream:
    def __init__(self, faults: FaultCounts) -> None:
        self._faults = faults
        self._queues: dict[type[AidingSample], _Queue] = {}
        self._arrivals = _Arrivals()

    def add(self, sample: AidingSample) -> None:
        """Leaves out duplicates, and a stamp that is far ahead of those before and after it."""
        if (queue := self._queues.get(type(sample))) is None:
            queue = self._queues[type(sample)] = _Queue(SAMPLE_KINDS[type(sample)])
        samples, arrived = queue.samples, queue.arrived
        if arrived and arrived[-1].t_ns - max(s.t_ns for s in (*arrived[:-1], sample)) > _WILD_NS:
            samples[:] = [other for other in samples if other is not arrived[-1]]
            arrived.pop()
            self._faults.add(StreamFault.AIDING_WILD_STAMP, sample.t_ns)
        queue.arrived = [*arrived[-1:], sample]
        queue.count += 1
        if isinstance(sample, GnssSample) and len(self._arrivals.stamps_ns) < _MAX_SAMPLES:
            self._arrivals.stamps_ns.append(sample.t_ns)
        at = bisect_left(samples, sample.t_ns, key=_stamp)
        duplicate = at < len(samples) and samples[at].t_ns == sample.t_ns
        if not duplicate and (queue.taken_ns is None or sample.t_ns > queue.taken_ns):
            samples.insert(at, sample)
        if len(samples) > _MAX_SAMPLES:
            del samples[: _MAX_SAMPLES // 4]

    def is_late_for(self, t_ns: int, imu_ns: int) -> bool:
        """Whether a step at `t_ns` should still wait for a sample, now that the IMU has reached `imu_ns`.

        That is also the latest time at which the samples so far can have arrived.
        """
        self._arrivals.imu_ns = imu_ns
        for queue in self._queues.values():
            if queue.kind.awaited:
                count = bisect_right(queue.samples, t_ns + MAX_SAMPLE_GAP_NS, key=_stamp)
                newest_ns = queue.samples[count - 1].t_ns if count else queue.taken_ns
                if newest_ns is not None and newest_ns < t_ns and imu_ns - newest_ns < 2 * MAX_SAMPLE_GAP_NS:
                    return True
        return False

    def take(self, t_ns: int) -> tuple[AidingSample, ...]:
        """The new samples for a step, in order of time. Of an awaited sensor, they reach just past it."""
        self._arrivals.note_step(t_ns)
        taken: list[AidingSample] = []
        for queue in self._queues.values():
            samples = queue.samples
            end_ns = t_ns if queue.kind.awaited else t_ns - _HOLD_BACK_NS
            count = bisect_left(samples, end_ns, key=_stamp)
            covered = queue.taken_ns is not None and queue.taken_ns >= t_ns
            if queue.kind.awaited and not covered and count < len(samples):
                count += samples[count].t_ns - t_ns <= MAX_SAMPLE_GAP_NS
            fresh = [sample for sample in samples[:count] if t_ns - sample.t_ns < _STALE_NS]
            del samples[:count]
            if queue.kind is SAMPLE_KINDS[GnssSample] and self._arrivals.lead_s > _MAX_LEAD_S:
                self._faults.other_clocks[queue.kind.sensor] = self._arrivals.lead_s
                continue
            if fresh:
                queue.taken_ns, queue.met_a_step = fresh[-1].t_ns, True
            taken += fresh
            self._check_clock(queue, t_ns)
        return tuple(sorted(map(self._arrivals.marked, taken), key=_stamp))

    def _check_clock(self, queue: _Queue, t_ns: int) -> None:
        nearest = (queue.samples or queue.arrived)[0]
        apart = not queue.met_a_step and queue.count >= _OTHER_CLOCK_SAMPLES
        if apart and abs(nearest.t_ns - t_ns) > _STALE_NS:
            self._faults.other_clocks[queue.kind.sensor] = (nearest.t_ns - t_ns) * 1e-9
        else:
            self._faults.other_clocks.pop(queue.kind.sensor, None)
