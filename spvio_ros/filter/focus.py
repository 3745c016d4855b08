"""Notices a focal length that moves with the focus. From then on, each clone has a zoom of its own.

See "A focus that moves" in docs/method.md.
"""

from __future__ import annotations

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.config import Config
from spvio_ros.filter.state.kalman import Measurement, whitened
from spvio_ros.filter.state.state import ZOOM_STEP, FilterState
from spvio_ros.sensors.rig import Rig

_MIN_LANDMARKS = 12
_MIN_LOG_ODDS = 8.0
# A jolt of the camera can pass for a step, which costs only time. So the focus is named only after several.
_PLAIN_CHANGE, _PLAIN_SIGMAS, _MIN_CHANGES = 0.005, 4.0, 3
_CHANGE_CLONES, _CHANGE_NS = 4, 1_500_000_000  # one change takes no longer
_MOVES = (
    "The focal length changes during the run, by up to {:.1%}, as with autofocus. That is allowed for, but "
    "a fixed focus gives a better path and map."
)


class Focus:
    def __init__(self, rig: Rig, config: Config) -> None:
        self._possible = config.estimate_intrinsics and len(rig.cameras) == 1
        self.moves = False
        self._changes, self._changed_ns, self._largest = 0, 0, 0.0

    @property
    def largest_change(self) -> float:
        """Relative, and zero until the changes are beyond doubt."""
        return self._largest if self._changes >= _MIN_CHANGES else 0.0

    def observe(self, state: FilterState, landmarks: Measurement, per_zoom: Array) -> None:
        """Before an update with landmarks. `per_zoom` is what a unit zoom does to its residuals."""
        if self.moves or not self._possible or len(per_zoom) < 2 * _MIN_LANDMARKS:
            return
        step, residual = whitened(
            state.P, landmarks, np.column_stack([ZOOM_STEP * per_zoom, landmarks.residual])
        ).T
        log_odds = 0.5 * ((step @ residual) ** 2 / (1 + step @ step) - np.log1p(step @ step))
        self.moves = bool(log_odds > _MIN_LOG_ODDS)

    def note(self, state: FilterState) -> None:
        """After an update."""
        if not (zooms := state.clones.zooms).size:
            return
        ends = np.array(state.window[-_CHANGE_CLONES:])[[0, -1]]
        rows, change = state.zoom_rows(ends), abs(float(np.diff(zooms[ends, 0])[0]))
        variance = [1, -1] @ state.P[np.ix_(rows, rows)] @ [1, -1]
        if change > _PLAIN_CHANGE and change**2 > _PLAIN_SIGMAS**2 * variance:
            self._changes += state.t_ns - self._changed_ns > _CHANGE_NS
            self._changed_ns, self._largest = state.t_ns, max(self._largest, change)

    def warnings(self) -> list[str]:
        return [_MOVES.format(self.largest_change)] if self.largest_change else []
