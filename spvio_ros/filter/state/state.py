"""The filter's whole state and covariance.

The error vector is: the IMU (15), the calibration (7), the clones (6 each), the landmarks (3 each), and at
times a pinned copy of the IMU (15). Clones and landmarks live in fixed slots; a free slot's rows are zero.
A clone is a pose of the first camera, so the calibration enters only where a clone is made.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.config import Config
from spvio_ros.filter.state.calibration import Calibration
from spvio_ros.filter.state.navigation import GAUGE, NAV, PHI, POS, VEL, NavState
from spvio_ros.geometry.rotations import I3, apply, exp, left_jacobian, skew

CALIBRATION = slice(15, 22)
LEVER_ARM = slice(19, 22)
CORE = slice(0, 22)


class FilterState:
    def __init__(
        self, t_ns: int, nav: NavState, calibration: Calibration, P_core: Array, config: Config
    ) -> None:
        self.t_ns = t_ns  # on the IMU's clock
        self.nav = nav
        self.calibration = calibration
        self.origin_m = np.zeros(3)  # positions are relative to this point of the world
        slots = config.max_clones + 1  # one more for the frame at hand
        self.R_clones, self.p_clones = np.tile(I3, (slots, 1, 1)), np.zeros((slots, 3))
        self.window: list[int] = []  # the slots in use, oldest first
        self.landmarks = np.zeros((config.max_landmarks, 3))  # see landmarks.py
        self.imu_clone: NavState | None = None  # a past state that later updates keep refining
        self.CLONES = slice(CORE.stop, CORE.stop + 6 * slots)
        self.LANDMARKS = slice(self.CLONES.stop, self.CLONES.stop + self.landmarks.size)
        self.IMU_CLONE = slice(self.LANDMARKS.stop, self.LANDMARKS.stop + 15)
        self.P = np.zeros((self.LANDMARKS.stop,) * 2)
        self.P[CORE, CORE] = P_core

    def clone_rows(self, slot: int) -> slice:
        return slice(CORE.stop + 6 * slot, CORE.stop + 6 * slot + 6)

    def R_world_cam(self) -> Array:
        return self.nav.R @ self.calibration.R_imu_cam

    def add_clone(self, angular_rate_rad_s: Array) -> int:
        slot = next(slot for slot in range(len(self.p_clones)) if slot not in self.window)
        self.window.append(slot)
        R, p = self.nav.R, self.nav.p
        self.R_clones[slot] = self.R_world_cam()
        self.p_clones[slot] = p + R @ self.calibration.p_imu_cam
        rate = R @ angular_rate_rad_s
        J = np.zeros((6, CORE.stop))
        J[:3, PHI] = J[3:, POS] = I3
        J[:3, 15], J[3:, 15] = rate, self.nav.v + skew(p) @ rate
        J[:3, 16:19], J[3:, 16:19], J[3:, LEVER_ARM] = R, skew(self.p_clones[slot]) @ R, R
        self.assign(self.clone_rows(slot), J, CORE)
        return slot

    def marginalise_clone(self, slot: int) -> None:
        self.window.remove(slot)
        self.clear(self.clone_rows(slot))

    def jolt(self, clone: int, sigmas: Array) -> None:
        """Loosens a clone from the IMU, by a rotation and a distance, and the velocity by a speed."""
        G = np.eye(6)
        G[3:, :3] = skew(self.p_clones[clone])
        G *= sigmas[:2].repeat(3)
        self.P[self.clone_rows(clone), self.clone_rows(clone)] += G @ G.T
        self.P[VEL, VEL] += sigmas[2] ** 2 * I3

    def loosen_lever_arm(self, sigma_m: float, angular_rate_rad_s: Array) -> None:
        """The IMU moves under a camera that stays put. Otherwise the next clone would undo this."""
        G = np.zeros((len(self.P), 3))
        G[LEVER_ARM], G[POS], G[VEL] = I3, -self.nav.R, -self.nav.R @ skew(angular_rate_rad_s)
        self.P += sigma_m**2 * G @ G.T

    def clone_imu(self) -> None:
        self.marginalise_imu_clone()
        self.imu_clone, self.P = self.nav, np.pad(self.P, (0, 15))
        self.assign(self.IMU_CLONE, np.eye(15), NAV)

    def marginalise_imu_clone(self) -> None:
        self.imu_clone, self.P = None, self.P[: self.IMU_CLONE.start, : self.IMU_CLONE.start].copy()

    def assign(self, rows: slice | Array, J: Array, source: slice, noise: Array | float = 0.0) -> None:
        """Redefines the errors at `rows` as J times those at `source`, plus noise of the given covariance."""
        cross = J @ self.P[source]
        own = cross[:, source] @ J.T + noise
        cross[:, rows] = 0.5 * (own + own.T)
        self.P[rows] = cross
        self.P[:, rows] = cross.T

    def clear(self, rows: slice | Array) -> None:
        self.P[rows] = 0
        self.P[:, rows] = 0

    def correct(self, error: Array) -> None:
        self.nav = self.nav.plus(error[NAV])
        self.calibration = self.calibration.plus(error[CALIBRATION])
        clones = error[self.CLONES].reshape(-1, 6)
        turns = exp(clones[:, :3])
        self.R_clones = turns @ self.R_clones
        self.p_clones = apply(turns, self.p_clones) + apply(left_jacobian(clones[:, :3]), clones[:, 3:])
        self.landmarks += error[self.LANDMARKS].reshape(-1, 3)
        if self.imu_clone is not None:
            self.imu_clone = self.imu_clone.plus(error[self.IMU_CLONE])

    def pose_rows(self) -> list[tuple[int, int]]:
        """Where φ and δp begin, for every pose in the state."""
        rows = [
            (0, POS.start),
            *((self.clone_rows(s).start, self.clone_rows(s).start + 3) for s in self.window),
        ]
        return (
            rows
            if self.imu_clone is None
            else [*rows, (self.IMU_CLONE.start, self.IMU_CLONE.start + POS.start)]
        )

    def gauge_directions(self) -> Array:
        """(n, 4): the errors that turn everything about z or shift it. With DST they are constant."""
        N = np.zeros((len(self.P), 4))
        for phi, position in self.pose_rows():
            N[phi + 2, 0], N[position : position + 3, 1:] = 1, I3
        return N

    def recentre(self) -> None:
        """Moves the origin to the IMU. Far from it, [p]× would spoil the covariance's conditioning."""
        shift = self.nav.p
        J = np.eye(len(self.P))
        for phi, position in self.pose_rows():
            J[position : position + 3, phi : phi + 3] = -skew(shift)
        self.assign(slice(None), J, slice(None))
        self._move(I3, -shift)
        self.origin_m = self.origin_m + shift

    def place(self, R_yaw: Array, position_m: Array) -> None:
        """Turns everything about z, and shifts it so that the IMU is at the given place in the world."""
        J = np.eye(len(self.P))
        for phi, position in self.pose_rows():
            for row in range(phi, position + 1, 3):
                J[row : row + 3, row : row + 3] = R_yaw
        self.assign(slice(None), J, slice(None))
        self._move(R_yaw, np.zeros(3))
        self.origin_m = position_m - self.nav.p

    def gauge_covariance(self) -> Array:
        """Of the present yaw and position."""
        return self.additive_covariance()[np.ix_(GAUGE, GAUGE)]

    def set_gauge_covariance(self, P_gauge: Array) -> None:
        self.recentre()
        N = self.gauge_directions()
        self.P += N @ (P_gauge - self.gauge_covariance()) @ N.T

    def restart_gauge(self, P_gauge: Array) -> None:
        """Makes the present yaw and position the reference, known to the given 4 x 4 covariance."""
        self.recentre()
        N, J = self.gauge_directions(), np.eye(len(self.P))
        J[:, GAUGE] -= N
        self.assign(slice(None), J, slice(None), N @ P_gauge @ N.T)

    def _move(self, R: Array, translation: Array) -> None:
        self.nav = self.nav.moved(R, translation)
        self.imu_clone = self.imu_clone and self.imu_clone.moved(R, translation)
        self.R_clones, self.p_clones = R @ self.R_clones, self.p_clones @ R.T + translation

    def in_world(self, nav: NavState | None = None) -> NavState:
        """The IMU's state, or another of this filter's, with the origin added back."""
        nav = nav or self.nav
        return replace(nav, p=nav.p + self.origin_m)

    def additive_covariance(self) -> Array:
        J = self.nav.to_additive()
        return J @ self.P[NAV, NAV] @ J.T
