"""The visual residuals of a segment, with each pixel seen at its own row's time."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.calibration.inertial import GYRO_BIAS, ImuSignal
from spvio_ros.calibration.parameters import LENS, READOUT, ROTATION, TRANSLATION, Parameters
from spvio_ros.geometry.rotations import apply, basis_around, cross, exp, norm, skew, transposed
from spvio_ros.sensors.cameras.projection import differentiate
from spvio_ros.sync.imu_window import GYRO

GRAVITY_M_S2 = np.array([0.0, 0.0, -9.81])  # the accelerometer's scale takes up the local difference
# A keyframe's errors. The orientation's is about the world's axes.
ORIENTATION, VELOCITY, POSITION, JITTER, KEYFRAME_SIZE = slice(0, 3), slice(3, 6), slice(6, 9), 9, 10


@dataclass(frozen=True, eq=False)
class State:
    """A segment's own unknowns, in a world frame of its own with z up."""

    R_world_imu: Array  # (keyframes, 3, 3)
    velocities_m_s: Array
    positions_m: Array
    jitters_s: Array  # (keyframes,): how much later than its stamp says each was taken
    biases: Array  # (6,): the gyro's and the accelerometer's, beyond the recording's
    # A landmark lies at anchor + direction / inverse depth. The anchor is a constant near the cameras.
    anchors_m: Array  # (landmarks, 3)
    directions: Array
    inverse_depths: Array  # per metre

    def moved(self, step: Array, landmark_steps: Array) -> State:
        """`step` holds each keyframe's errors and then the biases'; `landmark_steps` is (landmarks, 3)."""
        keyframes = step[:-6].reshape(-1, KEYFRAME_SIZE)
        directions = self.directions + apply(basis_around(self.directions)[..., :2], landmark_steps[:, :2])
        length = norm(directions)
        return State(
            exp(keyframes[:, ORIENTATION]) @ self.R_world_imu,
            self.velocities_m_s + keyframes[:, VELOCITY],
            self.positions_m + keyframes[:, POSITION],
            self.jitters_s + keyframes[:, JITTER],
            self.biases + step[-6:],
            self.anchors_m,
            directions / length[:, None],
            (self.inverse_depths + landmark_steps[:, 2]) / length,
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
    """Predicts one camera's pixels (docs/calibration.md, "The bundle adjustment")."""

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
        self._baseline_m = state.anchors_m[seen.landmarks] - state.positions_m[k] - travel_m - self._lever_m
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
