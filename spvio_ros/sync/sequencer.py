"""Pairs each frame with the IMU samples up to it, the same way however the two streams interleave."""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.errors import InputError
from spvio_ros.sensors.measurements import AidingSample, Event, Frame, ImuSample, Views
from spvio_ros.sync.aiding_stream import AidingStream
from spvio_ros.sync.clock_steps import ClockSteps
from spvio_ros.sync.exposure_grid import ExposureGrid
from spvio_ros.sync.faults import FaultCounts, StreamFault, different_clocks
from spvio_ros.sync.imu_stream import ImuStream
from spvio_ros.sync.imu_window import ImuWindow

MAX_IMU_GAP_NS = 2_000_000_000  # no pose is made up inside a longer one
_OVERLAP_NS = 150_000_000  # windows overlap, since the time offset moves
# A pause between frames that is longer than both of these is filled with steps that have none.
_SILENCE_NS, _SILENCE_PERIODS = 600_000_000, 2.5
_IMAGE_DELAY_NS = 300_000_000  # how much later than usual an image may come, and change nothing
_MAX_IMAGE_DELAY_NS = 3_000_000_000
_EXTRAPOLATED_NS = 1_000_000  # a frame so little past the last IMU sample does not wait for the next
_MAX_WAITING_FRAMES = 64
_FEW_FRAMES = 20  # so many may lie outside the IMU's span, as one sensor starts before the other
_STRONG_JITTER_NS = 1_500_000


@dataclass(frozen=True, eq=False)
class Step:
    """One frame with the samples up to it. `t_ns` is on the camera's clock, and the samples on the IMU's."""

    t_ns: int
    views: Views  # None where a frame was due and none came
    imu: ImuWindow  # from a little before the previous step, up to this one
    aiding: tuple[AidingSample, ...] = ()  # those that no earlier step had, in order of time
    # The stamp less the frame's place on the camera's regular grid of exposures; 0 where there is no grid.
    stamp_jitter_ns: int = 0
    stamp_sigma_ns: int = 0  # of that place; 0 for regular stamps
    clock_step_ns: int = 0  # the sum of the clock's steps, which all stamps here are without


class Sequencer:
    """`add` takes the streams in any interleaving, and `next_step` gives them back frame by frame.

    Each event first passes `ClockSteps`. It then waits in `ImuStream`, `AidingStream` or the list of frames.
    """

    def __init__(self, view_motion_px: Callable[[Views, Views], float] | None = None) -> None:
        """Without `view_motion_px`, a step ahead of the clock is taken for a pause of the sensors."""
        self.faults = FaultCounts()
        self._imu = ImuStream(self.faults)
        self._aiding = AidingStream(self.faults)
        self._clock = ClockSteps(
            self.faults, self._imu.add, self._add_frame, self._aiding.add, view_motion_px
        )
        self._frames: list[tuple[int, Views]] = []
        self._last_ns: int | None = None  # the last step
        self._last_frame_ns: int | None = None  # the last step that had a frame
        self._none_missing_until_ns = -math.inf
        self._arrived_ns: int | None = None  # the last frame that was added
        self._imu_at_arrival_ns: int | None = None  # how far the IMU had got by then
        self._grid = ExposureGrid()
        self._extra_delay_ns = 0
        self._frames_without_imu = 0
        self._skipped_ns: list[int] = []  # those that are not yet counted as a fault

    def add(self, event: Event) -> None:
        """The one place that tells the kinds of input apart."""
        if isinstance(event, ImuSample):
            self._clock.add_imu(_whole(event.t_ns), (*_three(event.gyro_rad_s), *_three(event.accel_m_s2)))
        elif isinstance(event, Frame):
            self._clock.add_frame(_whole(event.t_ns), event.views)
        elif isinstance(event, AidingSample):
            self._clock.add_aiding(type(event)(_whole(event.t_ns), *_numbers(event)))
        else:
            raise InputError(f"{type(event).__name__} is no kind of input. Give a sample or a frame.")

    def _add_frame(self, t_ns: int, views: Views) -> None:
        if self.faults.first_frame_ns is None:
            self.faults.first_frame_ns = t_ns
        stamps = [stamp for stamp, _ in self._frames]
        unusable = t_ns in stamps or (self._last_ns is not None and t_ns <= self._last_ns)
        if unusable or (self._arrived_ns is not None and t_ns < self._arrived_ns):
            self.faults.add(StreamFault.FRAME_OUT_OF_ORDER, self._last_ns)
        self._arrived_ns, self._imu_at_arrival_ns = t_ns, self._imu.t_ns[-1] if self._imu.t_ns else None
        if unusable:
            if self._last_frame_ns is not None and t_ns > self._last_frame_ns:
                # The camera is slow, not silent: wait longer for it from now on.
                self._extra_delay_ns = min(self._extra_delay_ns + _IMAGE_DELAY_NS // 2, _MAX_IMAGE_DELAY_NS)
            return
        self._frames.insert(bisect_left(stamps, t_ns), (t_ns, views))
        if len(self._frames) > _MAX_WAITING_FRAMES:
            self._skip_frame()

    @property
    def waits_for_imu(self) -> bool:
        return bool(self._frames) or self._clock.holds_frames

    def next_step(self, time_offset_ns: int, *, finished: bool = False) -> Step | None:
        """The next step whose IMU samples are all here, if any."""
        self._clock.time_offset_ns = time_offset_ns
        if finished:
            self._clock.release()
        imu_ns = self._imu.t_ns
        # Most calls follow an IMU sample between two frames.
        if not self._frames and imu_ns and imu_ns[-1] - time_offset_ns < self._none_missing_until_ns:
            return None
        while self._frames and imu_ns and self._before_or_between_imu(self._frames[0][0] + time_offset_ns):
            self._skip_frame()
        if imu_ns:
            covered_ns = imu_ns[-1] + _EXTRAPOLATED_NS - time_offset_ns
            if not finished:
                covered_ns -= self._margin_ns + self._imu.lookahead_ns
            if (
                self._last_ns is None
                and self._arrived_ns is not None
                and self._frames_without_imu >= _FEW_FRAMES
            ):
                self.faults.clocks_apart = different_clocks((covered_ns - self._arrived_ns) * 1e-9)
            missing_ns = self._missing_frame(covered_ns, time_offset_ns, finished)
            if missing_ns is not None:
                return self._step(missing_ns, None, time_offset_ns)
            if self._frames and self._frames[0][0] <= covered_ns + (_OVERLAP_NS if finished else 0):
                if not finished and self._aiding.is_late_for(self._frames[0][0] + time_offset_ns, imu_ns[-1]):
                    return None
                return self._frame_step(*self._frames.pop(0), time_offset_ns)
        while finished and self._frames:
            self._skip_frame()
        return None

    @property
    def _margin_ns(self) -> int:
        """How much later than its stamp a frame may have been exposed."""
        return round(3 * self._grid.jitter_sigma_ns)

    def _before_or_between_imu(self, t_ns: int) -> bool:
        before_ns, after_ns = self._imu.gap_around(t_ns)
        return t_ns < before_ns or (t_ns < after_ns and after_ns - before_ns > MAX_IMU_GAP_NS)

    def _skip_frame(self) -> None:
        self._skipped_ns.append(self._frames.pop(0)[0])
        self._frames_without_imu += 1
        while self._frames_without_imu >= _FEW_FRAMES and self._skipped_ns:
            self.faults.add(StreamFault.FRAME_WITHOUT_IMU, self._skipped_ns.pop(0))

    def _missing_frame(self, covered_ns: int, time_offset_ns: int, finished: bool) -> int | None:
        """The stamp of a frame that was due, and that will not come."""
        period_ns = self._grid.usual_interval_ns
        if self._last_ns is None or self._last_frame_ns is None or period_ns is None:
            return None
        if self._frames and self._frames[0][0] <= covered_ns:
            silent_until_ns = self._frames[0][0]
        else:
            delay_ns = 0 if finished else self._camera_delay_ns(time_offset_ns)
            silent_until_ns = covered_ns - delay_ns - _IMAGE_DELAY_NS
        if silent_until_ns - self._last_frame_ns <= max(_SILENCE_NS, _SILENCE_PERIODS * period_ns):
            return None
        due_ns = self._last_ns + period_ns
        if self._before_or_between_imu(due_ns + time_offset_ns):
            due_ns = self._imu.gap_around(due_ns + time_offset_ns)[1] - time_offset_ns
        return due_ns if due_ns + period_ns // 2 < silent_until_ns else None

    def _camera_delay_ns(self, time_offset_ns: int) -> int:
        """How far behind the IMU the frames come."""
        if self._arrived_ns is None or self._imu_at_arrival_ns is None:
            return self._extra_delay_ns
        return max(self._extra_delay_ns, self._imu_at_arrival_ns - time_offset_ns - self._arrived_ns)

    def _frame_step(self, t_ns: int, views: Views, time_offset_ns: int) -> Step:
        step, grid = self._step(t_ns, views, time_offset_ns), self._grid
        self._last_frame_ns, self._none_missing_until_ns = t_ns, t_ns + _SILENCE_NS
        jitter_ns, sigma_ns = grid.add(t_ns)
        if grid.jitter_sigma_ns > _STRONG_JITTER_NS and grid.jitter_is_certain:
            self.faults.measure(StreamFault.FRAME_JITTER, grid.jitter_sigma_ns * 1e-6)
        return replace(step, stamp_jitter_ns=jitter_ns, stamp_sigma_ns=sigma_ns) if sigma_ns else step

    def _step(self, t_ns: int, views: Views, time_offset_ns: int) -> Step:
        self.faults.clocks_apart = None
        since_ns, self._last_ns = t_ns if self._last_ns is None else self._last_ns, t_ns
        start_ns, end_ns = since_ns + time_offset_ns - _OVERLAP_NS, t_ns + time_offset_ns
        imu = self._imu.take(start_ns, end_ns + self._margin_ns - _EXTRAPOLATED_NS)
        return Step(
            t_ns, views, imu, self._aiding.take(end_ns), clock_step_ns=self.faults.clock.step_ns(t_ns)
        )


def _three(values: Array) -> list[float]:
    try:
        x, y, z = np.asarray(values, float).ravel().tolist()
    except (TypeError, ValueError):
        raise InputError(
            "An IMU sample has the wrong size. Give three rates and three accelerations."
        ) from None
    return [x, y, z]


def _numbers(sample: AidingSample) -> list[float]:
    try:
        return [float(value) for value in sample[1:]]
    except (TypeError, ValueError):
        raise InputError(f"{sample} cannot be used. Give one number for each field.") from None


def _whole(t_ns: int) -> int:
    if not isinstance(t_ns, (int, np.integer)) or not abs(t_ns) < 2**62:
        raise InputError(f"The stamp {t_ns!r} cannot be used. Give an integer number of nanoseconds.")
    return int(t_ns)
