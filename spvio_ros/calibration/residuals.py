"""A segment's unknowns, its visual and inertial residuals, and their Jacobians."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.calibration.inertial import ACCEL_SCALE, BIASES, GYRO_BIAS, ImuSignal, Preintegrator
from spvio_ros.calibration.parameters import IMU, LENS, READOUT, ROTATION, TRANSLATION, Parameters
from spvio_ros.geometry.rotations import (
    I3,
    apply,
    basis_around,
    cross,
    exp,
    log,
    skew,
    transposed,
    unit,
)
from spvio_ros.sensors.cameras.projection import differentiate
from spvio_ros.sync.imu_window import GYRO

GRAVITY_M_S2 = np.array([0.0, 0.0, -9.81])  # the accelerometer's scale takes up the local difference
# A keyframe's errors. The orientation's is about the world's axes.
ORIENTATION, VELOCITY, POSITION, JITTER, KEYFRAME_SIZE = slice(0, 3), slice(3, 6), slice(6, 9), 9, 10
_CAUCHY_SIGMAS = 4.0
_MAX_INVERSE_DEPTH = 30.0  # per metre; a landmark of wrong matches would run into the camera
_BIAS_WANDER = np.repeat([1e-3, 0.03], 3)  # rad/s and m/s², of a segment's biases about the recording's


@dataclass(frozen=True, eq=False)
class State:
    """A segment's own unknowns, in a world frame of its own with z up."""

    R_world_imu: Array  # (keyframes, 3, 3)
    velocities_m_s: Array
    positions_m: Array
    jitters_s: Array  # (keyframes,): how much later than its stamp says each was taken
    biases: Array  # (6,): the gyro's and the accelerometer's, beyond the recording's
    # A landmark lies at direction / inverse depth from where the IMU was in its anchor keyframe.
    anchors: Array  # (landmarks,) indices
    directions: Array
    inverse_depths: Array  # per metre

    def moved(self, step: Array, landmark_steps: Array) -> State:
        """`step` holds each keyframe's errors and then the biases'; `landmark_steps` is (landmarks, 3).

        A landmark's step is the one that it would take if its anchor stood still. To first order that is
        what happens. Beyond, the update is exact for a change of scale, which is the largest that occurs.
        """
        keyframes = step[:-6].reshape(-1, KEYFRAME_SIZE)
        basis, inverse_depths = basis_around(self.directions), self.inverse_depths
        anchor_steps = inverse_depths[:, None] * apply(transposed(basis), keyframes[self.anchors, POSITION])
        across = apply(basis[..., :2], (landmark_steps - anchor_steps)[:, :2])
        nearer = landmark_steps[:, 2] + inverse_depths * anchor_steps[:, 2]
        growth = np.clip(np.median(-nearer * inverse_depths / (inverse_depths**2 + 1e-12)), -0.7, 3.0)
        return State(
            exp(keyframes[:, ORIENTATION]) @ self.R_world_imu,
            self.velocities_m_s + keyframes[:, VELOCITY],
            self.positions_m + keyframes[:, POSITION],
            self.jitters_s + keyframes[:, JITTER],
            self.biases + step[-6:],
            self.anchors,
            unit(self.directions + across),
            np.clip(inverse_depths + nearer / (1 + growth), -_MAX_INVERSE_DEPTH, _MAX_INVERSE_DEPTH),
        )


class Observations(NamedTuple):
    """One camera's features in a segment, in order of keyframe."""

    camera: int
    keyframes: Array  # (n,) indices
    landmarks: Array  # (n,) indices
    pixels: Array  # (n, 2)


class KeyframeTimes(NamedTuple):
    imu: ImuSignal
    t_s: Array  # of the states, by the IMU's clock
    time_offset_s: float  # that was added to the stamps to give them
    force_m_s2: Array  # the accelerometer's reading around each


class Reprojection:
    """Each pixel is predicted at its own row's time (docs/calibration.md, "The bundle adjustment")."""

    def __init__(
        self, seen: Observations, times: KeyframeTimes, state: State, parameters: Parameters
    ) -> None:
        self._seen, self._times, self._state = seen, times, state
        self._camera = camera = parameters.cameras[seen.camera]
        self._gyro_bias_rad_s = parameters.imu_errors[GYRO_BIAS]
        k, height_px = seen.keyframes, camera.lens.height_px
        self._row = (seen.pixels[:, 1] - (height_px - 1) / 2) / (height_px - 1)
        late_s = (
            parameters.time_offset_s - times.time_offset_s + state.jitters_s[k] + camera.readout_s * self._row
        )
        self._t_s = times.t_s[k] + late_s
        self._late_s = dt = late_s[:, None]
        rotation = times.imu.integral(times.t_s[k], self._t_s)[:, GYRO] - self._gyro_bias_rad_s * dt
        self._R_world_imu = state.R_world_imu[k] @ exp(rotation)
        self._force = apply(state.R_world_imu, times.force_m_s2)[k]
        self._lever_m = self._R_world_imu @ camera.p_imu_cam_m
        travel_m = dt * (state.velocities_m_s[k] + dt / 2 * (self._force + GRAVITY_M_S2))
        anchors_m = state.positions_m[state.anchors[seen.landmarks]]
        self._baseline_m = anchors_m - state.positions_m[k] - travel_m - self._lever_m
        self._inverse_depth = state.inverse_depths[seen.landmarks, None]
        self._ray_world = state.directions[seen.landmarks] + self._inverse_depth * self._baseline_m
        self._rays_cam = apply(transposed(self._R_world_imu), self._ray_world) @ camera.R_imu_cam
        self.residuals_px = np.clip(camera.lens.project(self._rays_cam) - seen.pixels, -1e4, 1e4)

    def jacobians(self) -> tuple[Array, Array, Array]:
        """By the keyframe (n, 2, 10), the landmark (n, 2, 3) and the camera's parameters (n, 2, size).

        That by the time offset equals that by the keyframe's jitter.
        """
        seen, state, camera = self._seen, self._state, self._camera
        dt, inverse_depth = self._late_s, self._inverse_depth
        by_ray_cam, by_lens = differentiate(camera.lens.model, camera.lens.parameters, self._rays_cam)
        by_ray = (by_ray_cam @ camera.R_imu_cam.T) @ transposed(self._R_world_imu)
        by_position = -by_ray * inverse_depth[..., None]
        from_imu = self._ray_world + inverse_depth * self._lever_m
        rate = apply(self._R_world_imu, self._times.imu.at(self._t_s)[:, GYRO] - self._gyro_bias_rad_s)
        velocity = state.velocities_m_s[seen.keyframes] + dt * (self._force + GRAVITY_M_S2)

        by_keyframe = np.empty((len(dt), 2, KEYFRAME_SIZE))
        by_keyframe[..., ORIENTATION] = by_ray @ skew(from_imu + inverse_depth * dt**2 / 2 * self._force)
        by_keyframe[..., VELOCITY] = by_position * dt[..., None]
        by_keyframe[..., POSITION] = by_position
        by_keyframe[..., JITTER] = apply(by_ray, cross(from_imu, rate) - inverse_depth * velocity)

        across = basis_around(state.directions)[seen.landmarks]
        across[..., 2] = self._baseline_m

        by_camera = np.empty((len(dt), 2, camera.size))
        by_camera[..., ROTATION] = by_ray_cam @ skew(self._rays_cam) @ camera.R_imu_cam.T
        by_camera[..., TRANSLATION] = by_position @ self._R_world_imu
        by_camera[..., READOUT] = by_keyframe[..., JITTER] * self._row[:, None]
        by_camera[..., LENS] = by_lens
        return by_keyframe, by_ray @ across, by_camera


class InertialResiduals:
    """In units of σ: nine for each interval, then each keyframe's jitter, and then the biases' prior.

    `noise` holds the gyro's and the accelerometer's noise density, and the jitter's σ in seconds.
    If `robust`, an interval that fits badly, as after a knock, gets the weight of a Cauchy loss.
    """

    def __init__(
        self, imu: Preintegrator, noise: Array, state: State, parameters: Parameters, robust: bool
    ) -> None:
        self._imu, self._parameter_count = imu, parameters.size
        self._errors = parameters.imu_errors.copy()
        self._errors[BIASES] += state.biases
        increments, dt = imu.increments(self._errors), imu.dt_s[:, None]
        R, v, p = state.R_world_imu, state.velocities_m_s, state.positions_m
        self._R_start = R[:-1]
        # What the accelerometer should have measured, in the IMU's frame at the start of each interval.
        self._gained_m_s = apply(transposed(R[:-1]), v[1:] - v[:-1] - GRAVITY_M_S2 * dt)
        self._travelled_m = apply(transposed(R[:-1]), p[1:] - p[:-1] - (v[:-1] + v[1:]) * dt / 2)
        # The noise is the readings', so the residuals are taken back through the accelerometer's scale.
        # Otherwise a smaller scale would shrink them, and the whole scene would come out too small.
        self._unscale = np.linalg.inv(I3 + self._errors[ACCEL_SCALE].reshape(3, 3))
        self._intervals = np.hstack(
            [
                log(R[:-1] @ increments.R_start_end @ transposed(R[1:])),
                (increments.velocity_m_s - self._gained_m_s) @ self._unscale.T,
                (increments.position_m - self._travelled_m) @ self._unscale.T,
            ]
        )
        gyro, accel = ((noise[:2] ** 2 + imu.extra_variance) * dt).T
        variances = np.column_stack([gyro, accel, accel * imu.dt_s**2 / 12]).repeat(3, 1)
        self._sigmas = np.concatenate([np.sqrt(variances).ravel(), np.full(len(R), noise[2]), _BIAS_WANDER])
        residuals = np.concatenate([self._intervals.ravel(), state.jitters_s, state.biases])
        squares = (residuals / self._sigmas) ** 2
        if robust:
            rows = slice(self._intervals.size)
            excess = squares[rows].reshape(-1, 3).sum(1).repeat(3) / _CAUCHY_SIGMAS**2
            self._sigmas[rows] *= np.sqrt(1 + excess)
            squares[rows] = _CAUCHY_SIGMAS**2 * np.log1p(excess) / 3
        self.residuals, self.cost = residuals / self._sigmas, float(squares.sum())

    def jacobian(self) -> Array:
        """By the keyframes, the segment's biases, and the parameters."""
        by_start, by_end, by_errors = self._interval_jacobians()
        count, index = len(by_start), np.arange(len(by_start))
        rows, biases = (
            9 * count,
            slice(KEYFRAME_SIZE * (count + 1), KEYFRAME_SIZE * (count + 1) + len(BIASES)),
        )
        by_keyframes = np.zeros((count, 9, count + 1, KEYFRAME_SIZE))
        by_keyframes[index, :, index], by_keyframes[index, :, index + 1] = by_start, by_end
        J = np.zeros((len(self._sigmas), biases.stop + self._parameter_count))
        J[:rows, : biases.start] = by_keyframes.reshape(rows, -1)
        J[:rows, biases] = by_errors[..., BIASES].reshape(rows, -1)
        J[:rows, biases.stop :][:, IMU] = by_errors.reshape(rows, -1)
        J[rows + np.arange(count + 1), JITTER + KEYFRAME_SIZE * np.arange(count + 1)] = 1
        J[-len(BIASES) :, biases] = np.eye(len(BIASES))
        return J / self._sigmas[:, None]

    def _interval_jacobians(self) -> tuple[Array, Array, Array]:
        """By the keyframes at the start and at the end (n, 9, 10), and by the IMU's errors (n, 9, 21)."""
        by_errors = self._imu.jacobian(self._errors)
        by_errors[:, ORIENTATION] = self._R_start @ by_errors[:, ORIENTATION]
        by_start, by_end = np.zeros((2, len(by_errors), 9, KEYFRAME_SIZE))
        by_start[:, ORIENTATION, ORIENTATION], by_end[:, ORIENTATION, ORIENTATION] = I3, -I3
        from_world = self._unscale @ transposed(self._R_start)
        for part, expected in (VELOCITY, self._gained_m_s), (POSITION, self._travelled_m):
            by_start[:, part, part], by_end[:, part, part] = from_world, -from_world
            by_start[:, part, ORIENTATION] = -from_world @ skew(apply(self._R_start, expected))
            by_errors[:, part] = self._unscale @ by_errors[:, part]
            by_scale = np.einsum("ij,nk->nijk", self._unscale, self._intervals[:, part])
            by_errors[:, part, ACCEL_SCALE] -= by_scale.reshape(-1, 3, 9)
        by_start[:, POSITION, VELOCITY] = from_world * self._imu.dt_s[:, None, None] / 2
        by_end[:, POSITION, VELOCITY] = by_start[:, POSITION, VELOCITY]
        return by_start, by_end, by_errors
