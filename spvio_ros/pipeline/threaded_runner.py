"""Runs the two stages on two threads, front end and estimator, with the same results as on one."""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Callable, Sequence
from queue import SimpleQueue

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.baton import Baton
from spvio_ros.estimate import BacktrackReport, Estimate
from spvio_ros.frontend.tracked_frame import TrackedFrame
from spvio_ros.pipeline.stages import Pipeline
from spvio_ros.sensors.measurements import Event, ImuSample, WheelSample
from spvio_ros.sync.sequencer import Views
from spvio_ros.threads import use_one_thread_a_library

_MAX_WAITING_FRAMES, _REFILL_FRAMES = 16, 6  # a reader that works in bursts gets a core of its own
_MAX_WAITING_LIVE_FRAMES = 20  # enough to ride out a start-up
_MAX_WAITING_INPUTS = 100_000


class ThreadedRunner:
    def __init__(
        self, pipeline: Pipeline, on_estimate: Callable[[Estimate], None], *, drop_frames: bool = False
    ) -> None:
        """`on_estimate` runs on the estimator's thread. A full queue blocks, or drops its oldest frame."""
        self._pipeline, self._on_estimate, self._drop_frames = pipeline, on_estimate, drop_frames
        self.frames_dropped = 0
        self._inputs: deque[tuple[bool, Event | tuple[int, Views]]] = (
            deque()
        )  # whether it is a frame, and its arguments
        self._frames_waiting = 0
        self._imu_wanted = False
        self._changed = threading.Condition()
        self._tracked: SimpleQueue[TrackedFrame | None] = SimpleQueue()  # bounded by the feedback's delay
        self._finishing = self._stopping = False
        self._failure: BaseException | None = None
        self._baton = Baton()
        use_one_thread_a_library()
        self._threads = [
            threading.Thread(target=self._guard, args=(work,), name=f"spvio-{name}", daemon=True)
            for name, work in (("front-end", self._track), ("estimator", self._estimate))
        ]
        for thread in self._threads:
            thread.start()

    def add_imu(self, t_ns: int, gyro: Sequence[float] | Array, accel: Sequence[float] | Array) -> None:
        self._add_sample(ImuSample(t_ns, np.asarray(gyro), np.asarray(accel)))

    def add_wheels(self, t_ns: int, speed_m_s: float, turn_rate_rad_s: float) -> None:
        self._add_sample(WheelSample(t_ns, speed_m_s, turn_rate_rad_s))

    def _add_sample(self, sample: ImuSample | WheelSample) -> None:
        with self._changed:
            self._wait_while(lambda: len(self._inputs) >= _MAX_WAITING_INPUTS)
            self._inputs.append((False, sample))
            # Waking the front end for every sample would cost more than tracking does.
            if self._imu_wanted or len(self._inputs) % 16 == 0:
                self._changed.notify_all()

    def add_frame(self, t_ns: int, views: Views) -> None:
        """`views` may be a function that returns them, to decode on the front end's thread."""
        with self._changed:
            self._wait_while(lambda: not self._drop_frames and self._frames_waiting >= _MAX_WAITING_FRAMES)
            if self._frames_waiting >= _MAX_WAITING_LIVE_FRAMES:
                del self._inputs[next(k for k, (is_frame, _) in enumerate(self._inputs) if is_frame)]
                self._frames_waiting -= 1
                self.frames_dropped += 1
            self._inputs.append((True, (t_ns, views)))
            self._frames_waiting += 1
            self._changed.notify_all()

    def backtrack(self) -> BacktrackReport:
        return self._pipeline.estimation.estimator.dropout_log.backtrack()

    def finish(self) -> None:
        """Works off the queue, and ends the threads."""
        with self._changed:
            self._finishing = True
            self._changed.notify_all()
        self._join()
        self.raise_if_failed()

    def stop(self) -> None:
        """Ends the threads after the frame at hand."""
        self._halt()
        self._join()

    def raise_if_failed(self) -> None:
        if self._failure:
            raise self._failure

    def _wait_while(self, full: Callable[[], bool]) -> None:
        while full() and not self._stopping:
            self._changed.wait()
        self.raise_if_failed()

    def _join(self) -> None:
        for thread in self._threads:
            thread.join()

    def _halt(self) -> None:
        with self._changed:
            self._stopping = True
            self._changed.notify_all()

    def _guard(self, work: Callable[[], None]) -> None:
        try:
            work()
        except BaseException as failure:
            self._failure = self._failure or failure
            self._halt()
        finally:  # release the other thread, should it wait for this one
            self._tracked.put(None)
            self._pipeline.feedback.give(None)

    def _track(self) -> None:
        sequencer, finished = self._pipeline.tracking.sequencer, False
        while not finished:
            with self._changed:
                self._imu_wanted = sequencer.waits_for_imu
                while not (self._inputs or self._finishing or self._stopping):
                    self._changed.wait()
                if self._stopping:
                    return
                finished = not self._inputs
                if not finished:
                    is_frame, arguments = self._inputs.popleft()
                    self._frames_waiting -= is_frame
                    refill = is_frame and self._frames_waiting <= _REFILL_FRAMES
                    if refill or len(self._inputs) == _MAX_WAITING_INPUTS - 1:
                        self._changed.notify_all()
            with self._baton.held():
                if not finished:
                    if isinstance(arguments, ImuSample):
                        sequencer.add_imu(*arguments)
                    elif isinstance(arguments, WheelSample):
                        sequencer.add_wheels(*arguments)
                    else:
                        sequencer.add_frame(*arguments)
                for frame in self._pipeline.tracking.ready_frames(finished=finished):
                    if self._stopping:
                        return
                    self._tracked.put(frame)

    def _estimate(self) -> None:
        while (frame := self._tracked.get()) and not (self._stopping and not self._failure):
            with self._baton.held():
                if estimate := self._pipeline.estimation.process(frame):
                    self._on_estimate(estimate)
        if not self._stopping:
            self._pipeline.estimation.finish()
