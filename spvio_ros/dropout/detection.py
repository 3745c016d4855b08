"""Tells a dropout from a few bad frames, and enters it in the dropout log."""

from __future__ import annotations

from spvio_ros.dropout.log import DropoutLog
from spvio_ros.frontend.tracked_frame import NO_IMAGE, TrackedFrame

_MIN_DROPOUT_NS = 450_000_000
_MIN_SILENCE_NS = 1_500_000_000  # drivers skip frames now and then


class DropoutDetector:
    def __init__(self, dropout_log: DropoutLog) -> None:
        self._dropout_log = dropout_log
        self._loss: tuple[int, str] | None = None  # since when, and why
        self.lost_frames = 0  # in a row, up to the latest
        self.in_dropout = False  # one is in the log, and the odometry has not yet resumed from it

    def observe(self, frame: TrackedFrame) -> None:
        """Call for each frame that was not skipped."""
        self.lost_frames = self.lost_frames + 1 if frame.loss else 0
        if frame.loss:
            since_ns, cause = self._loss = self._loss or (frame.t_ns, frame.loss)
            if frame.t_ns - since_ns >= (_MIN_SILENCE_NS if cause == NO_IMAGE else _MIN_DROPOUT_NS):
                self.declare(since_ns, cause)
        if self._loss and self.in_dropout:
            self._dropout_log.extend(frame.t_ns, ended=not frame.loss)
        if not frame.loss:
            self._loss = None

    def declare(self, since_ns: int, cause: str) -> None:
        if not self.in_dropout:
            self._dropout_log.open(since_ns, cause)
        self._loss, self.in_dropout = (since_ns, cause), True

    def resolve(self) -> None:
        """The odometry has resumed from the dropout."""
        self.in_dropout = False
