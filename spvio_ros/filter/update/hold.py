"""Decides at each frame whether the rig is at rest, and gives the updates that hold it there."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.filter.state.kalman import Measurement
from spvio_ros.filter.state.navigation import VEL
from spvio_ros.filter.state.state import FilterState
from spvio_ros.filter.update.zero_velocity import QuietImu, at_rest, same_orientation
from spvio_ros.geometry.rotations import I3, norm
from spvio_ros.sync.imu_window import ImuWindow

_PERIOD_NS = 140_000_000
_CARRIED_M = 0.15  # so far would have shown in the image, had the scene not come along
# A scene that comes along is told from a faulty IMU by what a lift can do.
_MAX_LIFT_PUSH_S, _MAX_LIFT_RIDE_S, _MAX_LIFT_SPEED_M_S = 12.0, 180.0, 12.0
_MAX_SIDEWAYS_M_S = 0.5


class Hold:
    """Ties the pose to a clone that was made at rest, for as long as the features stand still.

    When the IMU refutes the rest, only the orientation is held: the rig is about to move off, or the scene
    comes along with it, as in a lift.
    """

    def __init__(self, state: FilterState, clone: int, imu: ImuWindow, resting: bool) -> None:
        self._state, self._clone = state, clone
        self.imu = QuietImu(imu)
        self.resting = resting
        self.carried = False  # the rig has gone far while its view stayed the same
        self._updated_ns = self._rested_ns = state.t_ns
        self._pushed_s = 0.0

    @property
    def impossible(self) -> bool:
        """Whether no lift moves so, which leaves a faulty IMU or a vehicle around the rig."""
        state = self._state
        sideways_m_s = norm(state.nav.v[:2]) - 3 * np.sqrt(state.P[VEL, VEL][:2, :2].trace())
        return not self.resting and bool(
            sideways_m_s > _MAX_SIDEWAYS_M_S
            or abs(state.nav.v[2]) > _MAX_LIFT_SPEED_M_S
            or self._pushed_s > _MAX_LIFT_PUSH_S
            or state.t_ns - self._rested_ns > _MAX_LIFT_RIDE_S * 1e9
        )

    def step(self, imu: ImuWindow, rate_rad_s: Array, apply: Callable[[list[Measurement]], Array]) -> None:
        """`imu` holds the samples since the last frame, and `apply` makes an update."""
        state, quiet = self._state, self.imu.observe(imu)
        camera_m = state.nav.p + state.nav.R @ state.calibration.p_imu_cam
        self.carried |= bool(norm(camera_m - state.p_clones[self._clone]) > _CARRIED_M)
        self._pushed_s = 0.0 if quiet else self._pushed_s + imu.t_s[-1]
        if self.resting and not quiet:
            # The zero-velocity updates have taken away what the IMU gathered before it was believed.
            gathered_m_s = state.nav.R @ self.imu.velocity_imu_m_s
            state.nav = replace(state.nav, v=gathered_m_s)
            state.add_noise(VEL, 0.25 * float(gathered_m_s @ gathered_m_s) * I3)
            self.resting = False
        if state.t_ns - self._updated_ns < _PERIOD_NS:
            return
        self._updated_ns = state.t_ns
        clone = state.add_clone(rate_rad_s)
        still = at_rest(state, (self._clone, clone)) if quiet and not self.carried else []
        apply(still or ([] if self.imu.turning else [same_orientation(state, self._clone, clone)]))
        state.marginalise_clone(clone)
        self.resting = bool(still)
        if self.resting:
            self._rested_ns = state.t_ns
