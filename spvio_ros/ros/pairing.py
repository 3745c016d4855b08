"""Making stereo frames of two image streams, either of which may fail."""

from __future__ import annotations

from collections import deque
from typing import Any

from spvio_ros.io.recording import STEREO_TOLERANCE_NS

_PATIENCE_NS = 150_000_000  # how long an image waits for its partner, on its own camera's clock


class StereoPairing:
    def __init__(self) -> None:
        self.unpaired = 0  # right images in a row that the left camera passed without a match
        self._waiting: tuple[deque[tuple[int, Any]], ...] = (deque(maxlen=32), deque(maxlen=32))
        self._latest_ns: list[int | None] = [None, None]
        self._emitted_ns: int | None = None

    def add(self, camera: int, t_ns: int, image: Any) -> list[tuple[int, tuple[Any, Any]]]:
        """The frames that are now complete, as (stamp, (left, right)). A missing view is None."""
        self._latest_ns[camera] = t_ns
        if self._emitted_ns is None or t_ns > self._emitted_ns + STEREO_TOLERANCE_NS:
            self._waiting[camera].append((t_ns, image))
        frames = []
        left, right = self._waiting
        while left or right:
            if left and right and abs(left[0][0] - right[0][0]) <= STEREO_TOLERANCE_NS:
                frames.append((left[0][0], (left.popleft()[1], right.popleft()[1])))
                self.unpaired = 0
            elif left and right and right[0][0] < left[0][0]:
                right.popleft()  # the left camera sets the pace while it works
                self.unpaired += 1
            elif left and (right or self._gave_up_on(1, left)):
                frames.append((left[0][0], (left.popleft()[1], None)))
            elif right and self._gave_up_on(0, right):
                frames.append((right[0][0], (None, right.popleft()[1])))
            else:
                break
        if frames:
            self._emitted_ns = frames[-1][0]
        return frames

    def _gave_up_on(self, camera: int, waiting: deque[tuple[int, Any]]) -> bool:
        """Once a camera has been silent for a while, its partner no longer waits at all."""
        heard_ns = self._latest_ns[camera]
        if heard_ns is None:
            self._latest_ns[camera] = heard_ns = waiting[0][0]
        oldest_ns, newest_ns = waiting[0][0], waiting[-1][0]
        return newest_ns - oldest_ns > _PATIENCE_NS or oldest_ns - heard_ns > 2 * _PATIENCE_NS
