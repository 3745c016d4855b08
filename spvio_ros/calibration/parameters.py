"""The unknowns that all segments share, and their places in one vector."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.calibration.inertial import ACCEL_BIAS, ACCEL_SCALE, GYRO_BIAS, GYRO_SCALE, IMU_ERRORS
from spvio_ros.calibration.lenses import centre_focal_lengths, distortion_prior
from spvio_ros.geometry.rotations import exp, log
from spvio_ros.sensors.cameras.lens import Lens

IMU, TIME_OFFSET = slice(0, IMU_ERRORS), IMU_ERRORS
# Within a camera's part. A rotation's error is about the IMU's axes.
ROTATION, TRANSLATION, READOUT, LENS = slice(0, 3), slice(3, 6), 6, slice(7, None)


@dataclass(frozen=True, eq=False)
class CameraParameters:
    lens: Lens
    R_imu_cam: Array
    p_imu_cam_m: Array
    readout_s: float = 0.0

    @property
    def size(self) -> int:
        return LENS.start + len(self.lens.parameters)

    def moved(self, step: Array) -> CameraParameters:
        return CameraParameters(
            self.lens.with_parameters(self.lens.parameters + step[LENS]),
            exp(step[ROTATION]) @ self.R_imu_cam,
            self.p_imu_cam_m + step[TRANSLATION],
            self.readout_s + float(step[READOUT]),
        )


@dataclass(frozen=True, eq=False)
class Parameters:
    cameras: tuple[CameraParameters, ...]
    time_offset_s: float
    imu_errors: Array  # (IMU_ERRORS,)

    @cached_property
    def camera_parts(self) -> list[slice]:
        ends = np.cumsum([TIME_OFFSET + 1, *(camera.size for camera in self.cameras)]).tolist()
        return list(map(slice, ends[:-1], ends[1:]))

    @property
    def size(self) -> int:
        return self.camera_parts[-1].stop

    def moved(self, step: Array) -> Parameters:
        return Parameters(
            tuple(c.moved(step[part]) for c, part in zip(self.cameras, self.camera_parts, strict=True)),
            self.time_offset_s + float(step[TIME_OFFSET]),
            self.imu_errors + step[IMU],
        )

    def within_range(self, step: Array) -> Array:
        """The step, cut short for each lens parameter that it would take out of its model's range."""
        step = step.copy()
        for camera, part in zip(self.cameras, self.camera_parts, strict=True):
            wanted = camera.lens.parameters + step[part][LENS]
            step[part][LENS] += camera.lens.with_parameters(wanted).parameters - wanted
        return step

    def difference(self, other: Parameters) -> Array:
        """The step to parameters whose lenses may be of another model. It leaves the distortion out."""
        step = np.zeros(self.size)
        step[IMU], step[TIME_OFFSET] = (
            other.imu_errors - self.imu_errors,
            other.time_offset_s - self.time_offset_s,
        )
        for here, there, part in zip(self.cameras, other.cameras, self.camera_parts, strict=True):
            own = step[part]
            own[ROTATION] = log(there.R_imu_cam @ here.R_imu_cam.T)
            own[TRANSLATION] = there.p_imu_cam_m - here.p_imu_cam_m
            own[READOUT] = there.readout_s - here.readout_s
            zoom = centre_focal_lengths(there.lens)[0] / centre_focal_lengths(here.lens)[0]
            own[LENS][:2] = (zoom - 1) * here.lens.parameters[:2]
            own[LENS][2:4] = there.lens.parameters[2:4] - here.lens.parameters[2:4]
        return step

    def with_lenses(self, lenses: list[Lens]) -> Parameters:
        cameras = (replace(camera, lens=lens) for camera, lens in zip(self.cameras, lenses, strict=True))
        return replace(self, cameras=tuple(cameras))

    def prior(self) -> tuple[Array, Array]:
        """Residuals and their Jacobian, in units of σ, for what holds of any rig.

        These are too wide to pass for a result, and owe nothing to a rough calibration.
        """
        residuals, sigmas = np.zeros(self.size), np.ones(self.size)
        residuals[IMU] = self.imu_errors
        sigmas[GYRO_BIAS], sigmas[ACCEL_BIAS] = 0.1, 0.3
        sigmas[GYRO_SCALE] = sigmas[ACCEL_SCALE] = 0.01
        aspects = np.zeros((len(self.cameras), self.size))
        for camera, part, aspect in zip(self.cameras, self.camera_parts, aspects, strict=True):
            lens, residual, sigma = camera.lens, residuals[part], sigmas[part]
            residual[TRANSLATION], sigma[TRANSLATION] = camera.p_imu_cam_m, 1.0
            residual[READOUT], sigma[READOUT] = camera.readout_s, 0.03
            centre = (lens.width_px - 1) / 2, (lens.height_px - 1) / 2
            means, spreads = distortion_prior(lens)
            residual[LENS] = lens.parameters - (lens.fx, lens.fy, *centre, *means)
            sigma[LENS] = lens.fx, lens.fy, 0.1 * lens.width_px, 0.1 * lens.height_px, *spreads
            aspect[part][LENS][:2] = 10 / lens.fx, -10 / lens.fy  # pixels are square, to a tenth
        squareness = [10 * np.log(camera.lens.fx / camera.lens.fy) for camera in self.cameras]
        return np.concatenate([residuals / sigmas, squareness]), np.vstack([np.diag(1 / sigmas), aspects])
