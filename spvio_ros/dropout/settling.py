"""After a short gap, the first updates pull the pose back. `odom` must not jump, so `map` takes the step."""

from __future__ import annotations

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.filter.state.navigation import NavState
from spvio_ros.filter.state.state import FilterState
from spvio_ros.geometry.rotations import inverse, nearest_yaw, transform

_SETTLING_NS = 1_000_000_000


class Settling:
    def __init__(self, t_ns: int) -> None:
        self._until_ns = t_ns + _SETTLING_NS
        self.T_step = np.eye(4)  # all that was taken out

    def undo_step(self, state: FilterState, before: NavState, P_gauge: Array) -> bool:
        """Puts position, yaw and their covariance back as before the update. Returns whether that was all."""
        yaw = nearest_yaw(before.R @ state.nav.R.T)
        self.T_step = self.T_step @ inverse(transform(yaw, before.p - yaw @ state.in_world().p))
        state.place(yaw, before.p)
        if state.t_ns >= self._until_ns:
            state.restart_gauge(P_gauge)  # so that later updates leave the gap's error alone
            return True
        state.set_gauge_covariance(P_gauge)
        return False
