"""The part of the calibration that is refined while running."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.config import Config
from spvio_ros.geometry.rotations import exp, inverse, log, norm, transform
from spvio_ros.sensors.rig import Rig

_TIME_SIGMA_S = 0.03
_ROTATION_SIGMA_RAD = 0.015
# A loose translation soaks up other errors, so it is held tight until the calibration proves to be rough.
_TRANSLATION_SIGMA_M, ROUGH_TRANSLATION_SIGMA_M = 0.0015, 0.015
_ROUGH_RAD, _ROUGH_M = 0.012, 0.006


@dataclass(frozen=True, eq=False)
class Calibration:
    """Of the first camera; a second one moves with it. The error is time, rotation, translation."""

    time_offset_s: float
    R_imu_cam: Array
    p_imu_cam: Array

    @classmethod
    def of(cls, rig: Rig) -> Calibration:
        T_imu_cam = rig.cameras[0].T_imu_cam
        return cls(rig.time_offset_s, T_imu_cam[:3, :3], T_imu_cam[:3, 3])

    @staticmethod
    def prior_covariance(config: Config) -> Array:
        extrinsics = np.repeat([_ROTATION_SIGMA_RAD, _TRANSLATION_SIGMA_M], 3) * config.estimate_extrinsics
        return np.diag(np.square([_TIME_SIGMA_S * config.estimate_time_offset, *extrinsics]))

    @property
    def time_offset_ns(self) -> int:
        return round(self.time_offset_s * 1e9)

    def plus(self, error: Array) -> Calibration:
        return Calibration(
            self.time_offset_s + error[0], exp(error[1:4]) @ self.R_imu_cam, self.p_imu_cam + error[4:]
        )

    def minus(self, other: Calibration) -> Array:
        turn = log(self.R_imu_cam @ other.R_imu_cam.T)
        return np.array(
            [self.time_offset_s - other.time_offset_s, *turn, *(self.p_imu_cam - other.p_imu_cam)]
        )

    def is_far_from(self, given: Calibration, P: Array) -> bool:
        """The rotation swings widely in the first turns, so it must be far by more than its own σ."""
        change, sigma_rad = self.minus(given), np.sqrt(P[1:4, 1:4].trace())
        return bool(norm(change[1:4]) > _ROUGH_RAD + 2 * sigma_rad or norm(change[4:]) > _ROUGH_M)

    def applied_to(self, rig: Rig) -> Rig:
        change = transform(self.R_imu_cam, self.p_imu_cam) @ inverse(rig.cameras[0].T_imu_cam)
        cameras = tuple(replace(camera, T_imu_cam=change @ camera.T_imu_cam) for camera in rig.cameras)
        return replace(rig, cameras=cameras, time_offset_s=float(self.time_offset_s))
