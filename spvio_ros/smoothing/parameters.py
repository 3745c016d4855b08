"""The unknowns that all segments share, and their places in one vector."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.geometry.rotations import exp
from spvio_ros.sensors.cameras.lens import Lens
from spvio_ros.sensors.rig import Rig
from spvio_ros.smoothing.preintegration import IMU_ERRORS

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
class SharedParameters:
    cameras: tuple[CameraParameters, ...]
    time_offset_s: float  # beyond the rig's, which may be too large for a float to keep its microseconds
    imu_errors: Array  # (IMU_ERRORS,)
    aiding: Array = field(default_factory=lambda: np.empty(0))  # the aiding sensors', which come last

    @classmethod
    def of(cls, rig: Rig) -> SharedParameters:
        cameras = (
            CameraParameters(c.lens, c.T_imu_cam[:3, :3], c.T_imu_cam[:3, 3], c.readout_s or 0.0)
            for c in rig.cameras
        )
        return cls(tuple(cameras), 0.0, np.zeros(IMU_ERRORS))

    @cached_property
    def camera_parts(self) -> list[slice]:
        ends = np.cumsum([TIME_OFFSET + 1, *(camera.size for camera in self.cameras)]).tolist()
        return list(map(slice, ends[:-1], ends[1:]))

    @property
    def size(self) -> int:
        return self.optics.stop + len(self.aiding)

    @property
    def optics(self) -> slice:
        """The part that pixels depend on."""
        return slice(TIME_OFFSET, self.camera_parts[-1].stop)

    def moved(self, step: Array) -> SharedParameters:
        return SharedParameters(
            tuple(c.moved(step[part]) for c, part in zip(self.cameras, self.camera_parts, strict=True)),
            self.time_offset_s + float(step[TIME_OFFSET]),
            self.imu_errors + step[IMU],
            self.aiding + step[self.optics.stop :],
        )

    def within_range(self, step: Array) -> Array:
        """The step, cut short for each lens parameter that it would take out of its model's range."""
        step = step.copy()
        for camera, part in zip(self.cameras, self.camera_parts, strict=True):
            wanted = camera.lens.parameters + step[part][LENS]
            step[part][LENS] += camera.lens.with_parameters(wanted).parameters - wanted
        return step

    def with_lenses(self, lenses: list[Lens]) -> SharedParameters:
        cameras = (replace(camera, lens=lens) for camera, lens in zip(self.cameras, lenses, strict=True))
        return replace(self, cameras=tuple(cameras))
