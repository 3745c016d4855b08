"""The filter's whole state and covariance.

The error vector is: the IMU, the noise probes, the calibration, any zooms (1 a clone), the clones (6 each),
the landmarks (3 each), the aids' blocks, and at times a clone of the whole IMU state. Clones and landmarks
live in fixed slots, and a free slot's rows are zero. A clone is a pose of the first camera, so the extrinsics
enter only there.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.config import Config
from spvio_ros.filter.state import kalman
from spvio_ros.filter.state.blocks import Block, Pose, decay
from spvio_ros.filter.state.calibration import (
    CAMERA_ROTATION,
    LEVER_ARM,
    PROBES,
    READOUT,
    STAMP_JITTER,
    TIME_OFFSET,
    Calibration,
)
from spvio_ros.filter.state.navigation import CLONE_PHI, CLONE_POS, GAUGE, NAV, PHI, POS, VEL, YAW, NavState
from spvio_ros.geometry.rotations import I3, apply, exp, inverse, left_jacobian, nearest_yaw, skew, transform

_LASTING_SHIFT = 0.5  # of a clone's inflation: the part by which the IMU has moved too
_ZOOM_SIGMA, ZOOM_STEP = 0.015, 0.003  # about the lens's focal length, and from one clone to the next


class Clones(NamedTuple):
    """The first camera's pose and motion in each slot, along the world's axes."""

    R: Array  # (slots, 3, 3) camera to world
    p: Array  # (slots, 3)
    rates_rad_s: Array  # (slots, 3)
    velocities_m_s: Array  # (slots, 3)
    zooms: Array  # (slots, 1) the focal length's relative excess; (slots, 0) while the focus is fixed

    def of(self, slots: Array | list[int]) -> Clones:
        return Clones(*(part[slots] for part in self))

    def plus(self, error: Array) -> Clones:
        phi, shift = error.reshape(-1, 2, 3).swapaxes(0, 1)
        rotations = exp(phi)
        return self._replace(
            R=rotations @ self.R, p=apply(rotations, self.p) + apply(left_jacobian(phi), shift)
        )


class FilterState:
    def __init__(
        self, t_ns: int, nav: NavState, calibration: Calibration, P_core: Array, config: Config
    ) -> None:
        """`P_core` is the covariance of all rows before the clones."""
        self.t_ns = t_ns  # on the IMU's clock
        self.nav = nav
        self.probes = np.zeros(PROBES.stop)  # by row of the error vector
        self.calibration = calibration
        self.origin_m = np.zeros(3)  # positions are relative to this point of the world
        slots = config.max_clones + 1  # one more for the frame at hand
        self.R_clones = np.tile(I3, (slots, 1, 1))
        self.p_clones = np.zeros((slots, 3))
        self._clone_motions = np.zeros((2, slots, 3))  # rates and velocities, for the rows' times
        self._zooms = np.zeros((slots, 0))
        self._clone_ns = np.zeros(slots, np.int64)
        self.window: list[int] = []  # the slots in use, oldest first
        self.landmarks = np.zeros((config.max_landmarks, 3))  # see update/slam.py
        self.imu_clone: NavState | None = None  # a past state that later updates keep refining
        self.CALIBRATION = calibration.rows
        self.CORE = slice(0, self.CALIBRATION.stop)
        self.OPTICS = slice(READOUT.start, self.CORE.stop)  # the readout time and the lenses
        self.rows: dict[Block, slice] = {}
        self.values: dict[Block, Array] = {}  # of the blocks that are vectors
        self.frames: dict[Block, Pose] = {}  # and of the others
        self.widened: set[Block] = set()  # see priors.py
        self._lay_out()
        self.P = np.zeros((self.LANDMARKS.stop,) * 2)
        self.P[self.CORE, self.CORE] = P_core

    @property
    def clones(self) -> Clones:
        return Clones(
            self.R_clones, self.p_clones, self._clone_motions[0], self._clone_motions[1], self._zooms
        )

    def clone_rows(self, slot: int) -> slice:
        return slice(self.CLONES.start + 6 * slot, self.CLONES.start + 6 * slot + 6)

    def zoom_rows(self, slots: Array | int) -> Array:
        """Empty while the focus is fixed."""
        return np.r_[self.ZOOMS].reshape(self._zooms.shape)[slots].ravel()

    def free_zoom(self) -> None:
        """Gives the newest clone a zoom of its own, and each later one."""
        self._zooms = np.zeros((len(self._zooms), 1))
        self._insert_rows(self.ZOOMS.start, self._zooms.size)
        self._lay_out()
        self.add_variances(self.zoom_rows(self.window[-1]), _ZOOM_SIGMA**2)

    def R_world_cam(self) -> Array:
        return self.nav.R @ self.calibration.R_imu_cam

    def add_clone(self, angular_rate_rad_s: Array, jitter_s: float = 0.0, stamp_sigma_s: float = 0.0) -> int:
        """Stochastic cloning of the camera's pose. The last two arguments are those of the frame's stamp."""
        slot = next(slot for slot in range(len(self.p_clones)) if slot not in self.window)
        if self._zooms.size and self.window:
            kept, last = np.sqrt(1 - (ZOOM_STEP / _ZOOM_SIGMA) ** 2), self.window[-1]
            self._zooms[slot] = kept * self._zooms[last]
            self.assign(
                self.zoom_rows(slot), kept * np.eye(len(self._zooms))[[last]], self.ZOOMS, ZOOM_STEP**2
            )
        self.window.append(slot)
        self._clone_ns[slot] = self.t_ns
        R, p = self.nav.R, self.nav.p
        rate, arm = R @ angular_rate_rad_s, R @ self.calibration.p_imu_cam
        rate_cross = skew(rate)
        self.R_clones[slot] = self.R_world_cam()
        self.p_clones[slot] = p + arm
        self._clone_motions[:, slot] = rate, self.nav.v + rate_cross @ arm
        per_second = np.concatenate([rate, self.nav.v - rate_cross @ p])
        J = np.zeros((6, LEVER_ARM.stop))
        J[CLONE_PHI, PHI] = J[CLONE_POS, POS] = I3
        J[:, TIME_OFFSET.start] = per_second
        J[:, STAMP_JITTER.start] = -jitter_s * per_second
        J[CLONE_PHI, CAMERA_ROTATION] = R @ left_jacobian(self.calibration.offsets[CAMERA_ROTATION])
        J[CLONE_POS, CAMERA_ROTATION] = skew(p + arm) @ J[CLONE_PHI, CAMERA_ROTATION]
        J[CLONE_POS, LEVER_ARM] = R
        noise = stamp_sigma_s**2 * np.outer(per_second, per_second)
        self.assign(self.clone_rows(slot), J, slice(0, LEVER_ARM.stop), noise)
        return slot

    def marginalise_clone(self, slot: int) -> None:
        self.window.remove(slot)
        self.clear(self.clone_rows(slot))
        if self._zooms.size:
            self.clear(self.zoom_rows(slot))

    def inflated(self, clone: int, rotation_rad: float, shift_m: float) -> Array:
        """The covariance, with more noise between a clone and the IMU."""
        G, P = np.eye(6), self.P.copy()
        G[CLONE_POS, CLONE_PHI] = skew(self.p_clones[clone])
        G *= np.repeat([rotation_rad, shift_m], 3)
        P[self.clone_rows(clone), self.clone_rows(clone)] += G @ G.T
        lasting = np.r_[POS, self.clone_rows(clone).start + np.r_[CLONE_POS]]
        P[np.ix_(lasting, lasting)] += (_LASTING_SHIFT * shift_m) ** 2 * np.tile(I3, (2, 2))
        return P

    def inflate(self, clone: int, rotation_rad: float, shift_m: float) -> None:
        self.P = self.inflated(clone, rotation_rad, shift_m)

    def window_noise(self) -> tuple[Array, Array]:
        """What white noise of unit density over the window would have added to the rows up to the clones.

        The first is the gyro's, less its effect through gravity, and the second the accelerometer's.
        """
        rows = np.array([*(self.clone_rows(slot).start for slot in self.window), PHI.start])[
            :, None
        ] + np.arange(3)
        shifts = rows + CLONE_POS.start
        shifts[-1] = np.r_[POS]
        t_s = (np.append(self._clone_ns[self.window], self.t_ns) - self.t_ns) * 1e-9
        steps_s, middles_s = np.diff(t_s), 0.5 * (t_s[1:] + t_s[:-1])
        since_s = np.maximum(t_s[:, None] - middles_s, 0)  # (poses, steps)
        G_gyro, G_accel = np.zeros((2, self.CLONES.stop, len(steps_s), 3))
        G_gyro[rows] = (since_s > 0)[:, None, :, None] * I3[:, None]
        places = skew(np.vstack([self.p_clones[self.window], self.nav.p]))
        G_gyro[shifts] = (since_s > 0)[:, None, :, None] * places[:, :, None]
        G_gyro[VEL] = skew(self.nav.v)[:, None]
        G_accel[shifts] = since_s[:, None, :, None] * I3[:, None]
        G_accel[VEL] = I3[:, None]
        gyro, accel = ((G * np.sqrt(steps_s)[:, None]).reshape(len(G), -1) for G in (G_gyro, G_accel))
        return gyro @ gyro.T, accel @ accel.T

    def add_rotation_noise(self, clone: int, sigma_rad: float, probe: slice | None) -> None:
        """Lets a clone be off the IMU by a rotation about its own centre, which a probe may record."""
        G, rows = np.vstack([I3, skew(self.p_clones[clone])]), self.clone_rows(clone)
        self.P[rows, rows] += sigma_rad**2 * G @ G.T
        if probe:
            self.P[probe, probe] = sigma_rad**2 * I3
            self.P[rows, probe] = sigma_rad**2 * G
            self.P[probe, rows] = sigma_rad**2 * G.T

    def add_variances(self, rows: Array, variance: float) -> None:
        self.P[rows, rows] += variance

    def add_noise(self, rows: slice, covariance: Array) -> None:
        self.P[rows, rows] += covariance

    def add_position_noise(self, covariance: Array) -> None:
        """An error in position that all poses share."""
        N = self.gauge_directions()[:, 1:]
        self.P += N @ covariance @ N.T

    def add_block(self, block: Block, pose: Pose | None = None, *, tilts_with_imu: bool = False) -> None:
        """Adds a block at its prior, or puts it back there.

        A frame needs its `pose`. It shares the IMU's error in position and yaw, and if so told in tilt.
        """
        self.remove_block(block)
        at, size = self.IMU_CLONE.start, len(block.sigmas)
        self._insert_rows(at, size)
        self.rows[block] = slice(at, at + size)
        self._lay_out()
        if pose is None:
            self.values[block] = np.zeros(size)
        else:
            self.frames[block] = pose
            self.assign(self.rows[block], self.shared_with_imu(tilt=tilts_with_imu), NAV)
        self._add_block_noise(block, np.square(block.sigmas))

    def widen(self, block: Block) -> None:
        """Gives a vector that has just been added its wide prior."""
        self.widened.add(block)
        self._add_block_noise(block, (block.widening**2 - 1) * np.square(block.sigmas))

    def shared_with_imu(self, *, tilt: bool = False) -> Array:
        """(6, 15): the error of a frame that shares the IMU's in position and yaw, and if so told in tilt."""
        J, ignored = np.eye(NAV.stop)[np.r_[PHI, POS]], np.diag([1.0, 1, 0]) * (not tilt)
        J[:, PHI] -= np.vstack([I3, skew(self.nav.p)]) @ ignored
        return J

    def remove_block(self, block: Block) -> None:
        if rows := self.rows.pop(block, None):
            self.P = np.delete(np.delete(self.P, rows, 0), rows, 1)
            self.values.pop(block, None)
            self.frames.pop(block, None)
            self.widened.discard(block)
            self._lay_out()

    def propagate_blocks(self, span_s: float) -> None:
        for block, rows in self.rows.items():
            if block.walk or np.isfinite(block.correlation_s):
                kept, variances = decay(block, span_s)
                if kept < 1:
                    self.values[block] = kept * self.values[block]
                    self.P[rows] *= kept
                    self.P[:, rows] *= kept
                self._add_block_noise(block, variances)

    def take_blocks(self, other: FilterState) -> None:
        """From another filter whose IMU is at the same place, with their errors against that IMU's."""
        other.restart_gauge(np.zeros((4, 4)))
        for block in other.rows:
            self.add_block(block, other.frames.get(block))
        self.values, self.widened = dict(other.values), set(other.widened)
        own, others = (slice(state.LANDMARKS.stop, state.IMU_CLONE.start) for state in (self, other))
        self.P[own, own] += other.P[others, others]
        for block in other.rows:
            self._add_block_noise(block, -np.square(block.sigmas))

    def covariance_of(self, block: Block) -> Array:
        return self.P[self.rows[block], self.rows[block]]

    def in_frame(self, block: Block, point_m: Array) -> tuple[Array, list[tuple[slice, Array]]]:
        """A point that moves with the IMU, in a block's frame, and its Jacobians (3, k) by state rows."""
        pose = self.frames[block]
        J = pose.R.T @ np.hstack([-skew(point_m), I3])
        return pose.local(point_m), [(PHI, J[:, CLONE_PHI]), (POS, J[:, CLONE_POS]), (self.rows[block], -J)]

    def _add_block_noise(self, block: Block, variances: Array) -> None:
        covariance = np.diag(variances)
        if block.is_frame and variances[CLONE_PHI].any():
            G = np.eye(6)
            G[CLONE_POS, CLONE_PHI] = skew(self.frames[block].p)
            covariance = G @ covariance @ G.T
        self.add_noise(self.rows[block], covariance)

    def _insert_rows(self, at: int, size: int) -> None:
        self.P = np.insert(np.insert(self.P, [at] * size, 0, 0), [at] * size, 0, 1)

    def _lay_out(self) -> None:
        self.ZOOMS = slice(self.CORE.stop, self.CORE.stop + self._zooms.size)
        self.CLONES = slice(self.ZOOMS.stop, self.ZOOMS.stop + 6 * len(self.p_clones))
        self.LANDMARKS = slice(self.CLONES.stop, self.CLONES.stop + self.landmarks.size)
        self.VISUAL = slice(READOUT.start, self.CLONES.stop)  # all that a track's pixels depend on
        stop = self.LANDMARKS.stop
        for block in self.rows:
            self.rows[block] = slice(stop, stop := stop + len(block.sigmas))
        self.IMU_CLONE = slice(stop, stop + NAV.stop)

    def update(self, measurements: Sequence[kalman.Measurement]) -> Array:
        """The Kalman update of the covariance. Returns the error, for an error model to correct by."""
        return kalman.update(self.P, measurements)

    def reset(self, nav: NavState, calibration: Calibration, P_core: Array) -> None:
        """Replaces the core, and forgets all else."""
        self.nav, self.calibration = nav, calibration
        for block in list(self.rows):
            self.remove_block(block)
        self.P[:] = 0
        self.P[self.CORE, self.CORE] = P_core

    def clone_imu(self) -> None:
        self.marginalise_imu_clone()
        self.imu_clone, self.P = self.nav, np.pad(self.P, (0, NAV.stop))
        self.assign(self.IMU_CLONE, np.eye(NAV.stop), NAV)

    def marginalise_imu_clone(self) -> None:
        self.imu_clone, self.P = None, self.P[: self.IMU_CLONE.start, : self.IMU_CLONE.start].copy()

    def assign(self, rows: slice | Array, J: Array, source: slice, noise: Array | float = 0.0) -> None:
        """Redefines the errors at `rows` as J times those at `source`, plus noise of the given covariance."""
        cross = kalman.product(J, self.P[source])
        own = cross[:, source] @ J.T + noise
        cross[:, rows] = 0.5 * (own + own.T)
        self.P[rows] = cross
        self.P[:, rows] = cross.T

    def clear(self, rows: slice | Array) -> None:
        self.P[rows] = 0
        self.P[:, rows] = 0

    def correct(self, error: Array) -> None:
        self.nav = self.nav.plus(error[NAV])
        self.probes[PROBES] += error[PROBES]
        self.calibration = self.calibration.plus(error[self.CALIBRATION])
        self.R_clones, self.p_clones, *_ = self.clones.plus(error[self.CLONES])
        self._zooms = self._zooms + error[self.ZOOMS].reshape(self._zooms.shape)
        self.landmarks += error[self.LANDMARKS].reshape(-1, 3)
        self.values = {block: value + error[self.rows[block]] for block, value in self.values.items()}
        self.frames = {block: pose.plus(error[self.rows[block]]) for block, pose in self.frames.items()}
        if self.imu_clone is not None:
            self.imu_clone = self.imu_clone.plus(error[self.IMU_CLONE])

    def pose_rows(self) -> list[tuple[int, int]]:
        """Where φ and δp begin, for every pose in the state."""
        poses = [*map(self.clone_rows, self.window), *(self.rows[block] for block in self.frames)]
        imus = [NAV, self.IMU_CLONE] if self.imu_clone else [NAV]
        return [(rows.start, rows.start + POS.start) for rows in imus] + [
            (rows.start, rows.start + CLONE_POS.start) for rows in poses
        ]

    def gauge_directions(self) -> Array:
        """(n, 4): the errors that rotate everything about z or shift it. With DST they are constant."""
        N = np.zeros((len(self.P), 4))
        for phi, position in self.pose_rows():
            N[phi + YAW, 0], N[position : position + 3, 1:] = 1, I3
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
        """Rotates everything about z, and shifts it so that the IMU is at the given place in the world."""
        x = np.array([row for phi, position in self.pose_rows() for row in range(phi, position + 1, 3)])
        cos, sin = R_yaw[:2, 0]
        for P in self.P, self.P.T:
            P[x], P[x + 1] = cos * P[x] - sin * P[x + 1], sin * P[x] + cos * P[x + 1]
        self._move(R_yaw, np.zeros(3))
        self.origin_m = position_m - self.nav.p

    def gauge_covariance(self) -> Array:
        """Of the present yaw and position."""
        return self.additive_covariance()[np.ix_(GAUGE, GAUGE)]

    def set_gauge_covariance(self, P_gauge: Array) -> None:
        N = self.gauge_directions()
        N[:, 0] += N[:, 1:] @ skew(self.nav.p)[:, YAW]  # about the IMU
        self.P += N @ (P_gauge - self.gauge_covariance()) @ N.T

    def undo_gauge_step(self, before: NavState, P_gauge: Array) -> Array:
        """After an update: puts position, yaw and their covariance back, and moves all else along.

        `before` is in the world. Returns the 4 x 4 step that was undone.
        """
        yaw = nearest_yaw(before.R @ self.nav.R.T)
        T_step = inverse(transform(yaw, before.p - yaw @ self.in_world().p))
        self.place(yaw, before.p)
        self.set_gauge_covariance(P_gauge)
        return T_step

    def restart_gauge(self, P_gauge: Array) -> None:
        """Makes the present yaw and position the reference, known to the given 4 x 4 covariance."""
        self.recentre()
        N, J = self.gauge_directions(), np.eye(len(self.P))
        J[:, GAUGE] -= N
        self.assign(slice(None), J, slice(None), N @ P_gauge @ N.T)

    def _move(self, R: Array, translation: Array) -> None:
        self.nav = self.nav.moved(R, translation)
        self.imu_clone = self.imu_clone and self.imu_clone.moved(R, translation)
        self.frames = {
            block: Pose(R @ pose.R, R @ pose.p + translation) for block, pose in self.frames.items()
        }
        self.R_clones = R @ self.R_clones
        self.p_clones = self.p_clones @ R.T + translation
        self._clone_motions = self._clone_motions @ R.T

    def in_world(self, nav: NavState | None = None) -> NavState:
        """The IMU's state, or another of this filter's, with the origin added back."""
        nav = nav or self.nav
        return replace(nav, p=nav.p + self.origin_m)

    def additive_covariance(self) -> Array:
        J = self.nav.to_additive()
        return J @ self.P[NAV, NAV] @ J.T
