"""Gives a fresh start its position and yaw, which no sensor observes."""

from __future__ import annotations

import numpy as np

from spvio_ros.filter.state.state import FilterState
from spvio_ros.geometry.rotations import I3, exp, nearest_yaw


def place_first(state: FilterState) -> None:
    """At the origin, with the camera looking along x; or, if it looks up or down, the top of its image."""
    R_world_cam = state.R_world_cam()
    ahead = R_world_cam[:, 2] if abs(R_world_cam[2, 2]) < 0.9 else -R_world_cam[:, 1]
    state.place(exp(-np.arctan2(ahead[1], ahead[0]) * I3[2]), np.zeros(3))
    state.restart_gauge(1e-8 * np.eye(4))


def place_after(state: FilterState, coasted: FilterState) -> None:
    state.place(nearest_yaw(coasted.nav.R @ state.nav.R.T), coasted.in_world().p)
    state.restart_gauge(coasted.gauge_covariance())
