"""Where a segment's landmarks should appear, and the Jacobians of that."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.geometry.rotations import apply, basis_around, cross, exp, skew, transposed
from spvio_ros.sensors.cameras.projection import differentiate
from spvio_ros.smoothing.parameters import LENS, READOUT, ROTATION, TRANSLATION, SharedParameters
from spvio_ros.smoothing.preintegration import GYRO_BIAS, ImuSignal
from spvio_ros.smoothing.state import BIAS, DELAY, ORIENTATION, POSITION, VELOCITY, SegmentState
from spvio_ros.sync.imu_window import ACCEL, GYRO

_FORCE_SPAN_S = 0.02  # either side of a keyframe, to average vibration out


class Sightings(NamedTuple):
    """Pixels of one camera that share one noise."""

    camera: int
    keyframes: Array  # (n,) indices
    landmarks: Array  # (n,) indices
    pixels: Array  # (n, 2) raw

    def of(self, rows: Array | slice) -> Sightings:
        return Sightings(self.camera, self.keyframes[rows], self.landmarks[rows], self.pixels[rows])


class KeyframeTimes:
    """When the keyframes' states hold: `t_s` by the IMU's clock, their stamps plus `time_offset_s`."""

    def __init__(self, imu: ImuSignal, t_s: Array, time_offset_s: float, gravity_m_s2: float) -> None:
        self.imu, self.t_s, self.time_offset_s = imu, t_s, time_offset_s
        self.gravity = np.array([0.0, 0.0, -gravity_m_s2])
        self.force_m_s2 = imu.mean(t_s - _FORCE_SPAN_S, t_s + _FORCE_SPAN_S)[:, ACCEL]


class Exposures:
    """The IMU's motion while one camera's rows were exposed, at each keyframe."""

    def __init__(
        self, times: KeyframeTimes, state: SegmentState, parameters: SharedParameters, index: int
    ) -> None:
        self.state, self.camera = state, parameters.cameras[index]
        self.late_s = parameters.time_offset_s - times.time_offset_s + state.values[:, DELAY]
        bias = parameters.imu_errors[GYRO_BIAS] + state.values[:, BIAS][:, :3]
        t_s, half_s = times.t_s + self.late_s, max(abs(self.camera.readout_s) / 2, 1e-4)
        rotation = times.imu.integral(times.t_s, t_s)[:, GYRO] - bias * self.late_s[:, None]
        self.R_world_imu = state.R_world_imu @ exp(rotation)
        # During the readout, the angular rate is a straight line through the means of its two halves.
        before, after = times.imu.mean(np.array([t_s - half_s, t_s]), np.array([t_s, t_s + half_s]))[
            ..., GYRO
        ]
        self.rate_rad_s, self.rate_slope = (before + after) / 2 - bias, (after - before) / half_s
        self.force = apply(state.R_world_imu, times.force_m_s2)
        self.acceleration = self.force + times.gravity


class Projection:
    """Each pixel is predicted at its own row's time (docs/adjustment.md, "The adjustment")."""

    def __init__(self, seen: Sightings, exposures: Exposures) -> None:
        self._seen, self._exposures = seen, exposures
        state, camera, k = exposures.state, exposures.camera, seen.keyframes
        self._row = seen.pixels[:, 1:] / (camera.lens.height_px - 1) - 0.5
        row_s = camera.readout_s * self._row
        self._late_s = dt = exposures.late_s[k, None] + row_s
        R, self._rate = exposures.R_world_imu[k], exposures.rate_rad_s[k]
        if camera.readout_s:
            change = row_s * exposures.rate_slope[k]
            R, self._rate = R @ exp(row_s * (self._rate + change / 2)), self._rate + change
        self._R_world_imu, self._lever_m = R, (R.reshape(-1, 3) @ camera.p_imu_cam_m).reshape(-1, 3)
        gained = dt * exposures.acceleration[k]
        self._velocity = state.velocities_m_s[k] + gained
        centres_m = state.positions_m[k] + dt * (self._velocity - gained / 2) + self._lever_m
        self._baseline_m = state.positions_m[state.anchors[seen.landmarks]] - centres_m
        self._inverse_depth = state.inverse_depths[seen.landmarks, None]
        self._directions = state.directions[seen.landmarks]
        self._ray_world = self._directions + self._inverse_depth * self._baseline_m
        self._rays_cam = apply(transposed(R), self._ray_world) @ camera.R_imu_cam
        self.residuals_px = np.clip(camera.lens.project(self._rays_cam) - seen.pixels, -1e4, 1e4)

    def jacobians(self, width: int = VELOCITY.stop) -> tuple[Array, Array, Array]:
        """By the keyframe's first errors (n, 2, width), the landmark (n, 2, 3) and the camera (n, 2, size).

        That by the time offset equals that by the keyframe's delay.
        """
        camera, dt, inverse_depth = self._exposures.camera, self._late_s, self._inverse_depth
        count, R = len(dt), self._R_world_imu
        by_ray_cam, by_lens = differentiate(camera.lens.model, camera.lens.parameters, self._rays_cam)
        by_ray_imu = (by_ray_cam.reshape(-1, 3) @ camera.R_imu_cam.T).reshape(count, 2, 3)
        by_ray = by_ray_imu @ np.ascontiguousarray(transposed(R))
        from_imu = self._ray_world + inverse_depth * self._lever_m
        force = self._exposures.force[self._seen.keyframes]

        by_keyframe = np.empty((count, 2, width))
        by_keyframe[..., ORIENTATION] = by_ray @ skew(from_imu + inverse_depth * dt**2 / 2 * force)
        by_keyframe[..., POSITION] = by_ray * -inverse_depth[..., None]
        sweep = cross(from_imu, apply(R, self._rate)) - inverse_depth * self._velocity
        by_keyframe[..., DELAY] = apply(by_ray, sweep)
        if width > VELOCITY.start:
            by_keyframe[..., VELOCITY] = by_keyframe[..., POSITION] * dt[..., None]

        across = basis_around(self._directions)
        across[..., 2] = self._baseline_m

        by_camera = np.empty((count, 2, camera.size))
        by_camera[..., ROTATION] = by_ray_imu @ skew(self._rays_cam @ camera.R_imu_cam.T)
        by_camera[..., TRANSLATION] = by_ray_imu * -inverse_depth[..., None]
        by_camera[..., READOUT] = by_keyframe[..., DELAY] * self._row
        by_camera[..., LENS] = by_lens
        return by_keyframe, by_ray @ across, by_camera
