"""Notices a view that stands still while the rig moves."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from spvio_ros.sensors.measurements import Tracks

FROZEN = "frozen image"
# In frames. The gyro is ahead or behind by an unknown time offset; the estimator's speed comes later still.
_PROOF_BY_TURN, _PROOF_BY_SPEED = 3, 7


class FrozenImageDetector:
    """Once proven, a freeze lasts until the view changes."""

    def __init__(self) -> None:
        self._turns = self._moves = 0

    @property
    def proven(self) -> bool:
        return self._turns >= _PROOF_BY_TURN or self._moves >= _PROOF_BY_SPEED

    def observe(self, still: bool, turning: bool, moving: bool = False) -> bool:
        self._turns, self._moves = (self._turns + turning, self._moves + moving) if still else (0, 0)
        return still and (turning or moving or self.proven)


def stand_still(before: Sequence[Tracks], now: Sequence[Tracks], limit_px: float) -> bool:
    """Whether three features in four have stayed where they were. The ids are sorted."""
    stayed = common = 0
    for old, new in zip(before, now, strict=True):
        if len(old.ids):
            there = np.minimum(old.ids.searchsorted(new.ids), len(old.ids) - 1)
            both = old.ids[there] == new.ids
            near = np.hypot(*(new.pixels - old.pixels[there]).T) < limit_px
            stayed += int(np.count_nonzero(both & near))
            common += int(np.count_nonzero(both))
    return stayed > 0.75 * common
