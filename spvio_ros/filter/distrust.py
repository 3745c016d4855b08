"""What keeps the odometry from vouching for a pose that nothing supports."""

from __future__ import annotations

from collections import deque

from spvio_ros.filter.state.navigation import ACCEL_BIAS, PHI, POS, VEL
from spvio_ros.filter.state.state import FilterState
from spvio_ros.frontend.frozen_image import stand_still
from spvio_ros.frontend.tracked_frame import TrackedFrame
from spvio_ros.geometry.rotations import I3, norm
from spvio_ros.sensors.measurements import Tracks

_UNSEEN_SPEED_M_S, _UNSEEN_BIAS_M_S2 = 1.0, 1.0
_UNSEEN_TURN_RAD_S, _MAX_UNSEEN_TURN_RAD = 0.3, 1.5
_STILL_NS, _STILL_PX, _MAX_STILL_SPEED_M_S = 1_000_000_000, 3.0, 0.5


def widen(state: FilterState, blind_s: float) -> None:
    """Adds to the covariance what the rig may have done while no sensor could be trusted."""
    state.recentre()
    speed_m_s = norm(state.nav.v) + _UNSEEN_SPEED_M_S
    state.P[PHI, PHI][2, 2] += min(_UNSEEN_TURN_RAD_S * blind_s, _MAX_UNSEEN_TURN_RAD) ** 2
    state.P[VEL, VEL] += speed_m_s**2 * I3
    state.P[POS, POS] += (speed_m_s * blind_s) ** 2 * I3
    state.P[ACCEL_BIAS, ACCEL_BIAS] += _UNSEEN_BIAS_M_S2**2 * I3


class RecentViews:
    """Still features fit any speed, as points at infinity, so a faulty IMU can pass a start through them."""

    def __init__(self) -> None:
        self._views: deque[tuple[int, tuple[Tracks, ...]]] = deque()

    def add(self, frame: TrackedFrame) -> None:
        self._views.append((frame.t_ns, frame.tracks))
        while frame.t_ns - self._views[0][0] > _STILL_NS:
            self._views.popleft()

    def belie(self, state: FilterState) -> bool:
        last = self._views[-1][1]
        fast = norm(state.nav.v) > _MAX_STILL_SPEED_M_S
        return bool(fast and all(stand_still(tracks, last, _STILL_PX) for _, tracks in self._views))
