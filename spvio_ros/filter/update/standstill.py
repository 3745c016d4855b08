"""What the filter does while the features stand still: hold the pose, or follow the IMU through a lift ride.

See "Rest" in docs/method.md.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.filter.state.kalman import Measurement
from spvio_ros.filter.state.navigation import VEL
from spvio_ros.filter.state.state import FilterState
from spvio_ros.filter.update.zero_velocity import QuietImu, StillFeatures, at_rest, same_orientation
from spvio_ros.geometry.rotations import I3, norm
from spvio_ros.sync.imu_window import ImuWindow

_UP = 2
_ARRIVED_S, _IDLE_NS = 0.5, 900_000_000
_PERIOD_NS = 140_000_000
_SURELY_STILL_NS = 1_200_000_000
_CARRIED_M = 0.15  # so far would have shown in the image, had the scene not come along
_RIDE_MEMORY_NS = 10_000_000_000  # the view may stir during a ride, as the rig turns or the cabin shakes
# A scene that comes along is told from a faulty IMU by what a lift can do.
_MAX_LIFT_PUSH_S, _MAX_LIFT_RIDE_S, _MAX_LIFT_SPEED_M_S = 12.0, 180.0, 12.0
_MAX_SIDEWAYS_M_S = 0.1


class StandstillUpdater:
    """Ties the pose to a clone that was made at rest, for as long as the features stand still.

    When the IMU refutes the rest, only the orientation is held: the rig is about to move off, or the scene
    comes along with it, as in a lift.
    """

    def __init__(
        self, state: FilterState, view: StillFeatures, apply: Callable[[list[Measurement]], Array]
    ) -> None:
        """`apply` makes an update."""
        self._state, self._view, self._apply = state, view, apply
        self.at_rest = False
        self.refuted = False  # neither rest nor a ride explains the still view, so the state is wrong
        self.was_carried = False  # at some time, the rig went far while its view stayed the same
        self._clone = 0
        self._imu: QuietImu | None = None  # while a clone is held
        self._last_imu: QuietImu | None = None  # kept through a ride
        self._carried = False
        self._updated_ns = self._rested_ns = state.t_ns
        self._riding_until_ns = 0
        self._pushed_s = self._quiet_s = 0.0

    @property
    def holding(self) -> bool:
        return self._imu is not None

    @property
    def riding(self) -> bool:
        return self._state.t_ns < self._riding_until_ns

    def measure(self, t_ns: int) -> list[Measurement]:
        """The features stand still. The zero-velocity measurement, unless the state speaks against it."""
        still_ns = t_ns - self._view.since_ns
        resting = at_rest(self._state, sure=still_ns > _SURELY_STILL_NS)
        if self.riding and not (self._last_imu and self._last_imu.quiet):
            resting = []  # a lift that still brakes is slow enough to pass the gate
        # Counted from the last rest: a car pulls away well before its far features move.
        overdue = min(still_ns, self._state.t_ns - self._updated_ns) > 2 * _SURELY_STILL_NS
        self.refuted |= overdue and not resting and not self.riding and self._view.all_still
        return resting

    def hold(self, clone: int, imu: ImuWindow, *, resting: bool) -> None:
        """Begins at a clone of this instant. `imu` holds the latest samples."""
        self._clone = clone
        self._imu = self._last_imu = QuietImu(imu) if resting or not self._last_imu else self._last_imu
        self.at_rest, self._carried = resting, False
        self._updated_ns = self._state.t_ns
        if resting:
            self._rested_ns = self._state.t_ns
            self._riding_until_ns = 0

    def keep_holding(self, imu: ImuWindow, rate_rad_s: Array) -> bool:
        """With the samples since the last frame. Returns whether the hold goes on, in place of vision."""
        if self._imu is None:
            return False
        state, quiet = self._state, self._imu.observe(imu)
        camera_m = state.nav.p + state.nav.R @ state.calibration.p_imu_cam
        self._carried |= bool(abs(camera_m - state.p_clones[self._clone])[_UP] > _CARRIED_M)
        self._pushed_s = 0.0 if quiet else self._pushed_s + imu.t_s[-1]
        self._quiet_s = self._quiet_s + imu.t_s[-1] if quiet else 0.0
        if self.at_rest and not quiet:
            # The zero-velocity updates have taken away what the IMU gathered before it was believed.
            gathered_m_s = state.nav.R @ self._imu.velocity_imu_m_s
            state.nav = replace(state.nav, v=gathered_m_s)
            state.add_noise(VEL, 0.25 * float(gathered_m_s @ gathered_m_s) * I3)
            self.at_rest = False
        if state.t_ns - self._updated_ns >= _PERIOD_NS:
            self._update(self._imu, rate_rad_s)
        if self.at_rest:
            return True
        if self._moves_sideways():  # a car pulls away before its far features move, and `measure` judges that
            self._carried = False
            return False
        self.refuted |= not self._moves_as_a_lift()
        # The IMU alone says that the rig moves. That needs the whole view still, and ends on arrival, or if
        # no speed has come of it: then the reading at rest was taken too early.
        idle = not self._carried and state.t_ns - self._rested_ns > _IDLE_NS
        return self._view.all_still and not ((idle or self._quiet_s > _ARRIVED_S) and at_rest(state))

    def release(self) -> bool:
        """Ends any hold. Returns whether the scene came along, which makes its points wrong."""
        carried = self.holding and self._carried
        if carried:
            self.was_carried = True
            self._riding_until_ns = self._state.t_ns + _RIDE_MEMORY_NS
        self._imu, self.at_rest = None, False
        return carried

    def _update(self, imu: QuietImu, rate_rad_s: Array) -> None:
        state = self._state
        clone = state.add_clone(rate_rad_s)
        still = at_rest(state, (self._clone, clone)) if imu.quiet and not self._carried else []
        self._apply(still or ([] if imu.turning else [same_orientation(state, self._clone, clone)]))
        state.marginalise_clone(clone)
        self.at_rest, self._updated_ns = bool(still), state.t_ns
        if self.at_rest:
            self._rested_ns = state.t_ns

    def _moves_sideways(self) -> bool:
        state = self._state
        sigma_m_s = np.sqrt(state.P[VEL, VEL].diagonal()[:_UP].sum())
        return bool(norm(state.nav.v[:_UP]) > _MAX_SIDEWAYS_M_S + 3 * sigma_m_s)

    def _moves_as_a_lift(self) -> bool:
        """Otherwise the IMU is faulty."""
        return bool(
            abs(self._state.nav.v[_UP]) < _MAX_LIFT_SPEED_M_S
            and self._pushed_s < _MAX_LIFT_PUSH_S
            and self._state.t_ns - self._rested_ns < _MAX_LIFT_RIDE_S * 1e9
        )
