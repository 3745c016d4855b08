"""Whether the images and the estimate still agree."""

from __future__ import annotations

_MEMORY = 0.9  # per keyframe
_MIN_REJECTED = 20  # a scene poor in features must reach it too
_MAX_JOLTS = 8.0  # of the 10 that the memory allows
_PATIENCE_NS = 1_500_000_000


class DivergenceDetector:
    def __init__(self, t_ns: int) -> None:
        self._rejected = self._passed = self._jolts = 0.0
        self._agreed_ns = t_ns
        self.broken = False

    def note(self, t_ns: int, rejected: float, passed: float, jolted: bool) -> None:
        """Once for each keyframe, with the gate's verdicts on its tracks."""
        self._rejected = _MEMORY * self._rejected + rejected
        self._passed = _MEMORY * self._passed + passed
        self._jolts = _MEMORY * self._jolts + jolted
        if self._rejected <= max(_MIN_REJECTED, 3 * self._passed) and self._jolts <= _MAX_JOLTS:
            self._agreed_ns = t_ns
        self.broken |= t_ns - self._agreed_ns > _PATIENCE_NS
