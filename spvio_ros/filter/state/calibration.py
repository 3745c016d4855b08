"""The calibration that is refined while running, as offsets from the given rig."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.config import Config
from spvio_ros.filter.state.navigation import NAV
from spvio_ros.geometry.rotations import I3, exp, inverse, transform
from spvio_ros.sensors.cameras.lens import Lens
from spvio_ros.sensors.rig import Rig
from spvio_ros.sync.imu_window import ACCEL, GYRO, ImuWindow


def _after(block: slice, size: int) -> slice:
    return slice(block.stop, block.stop + size)


# Rows of the error vector. Those that propagation needs come first, and those that pixels depend on last.
NOISE_PROBES = _after(NAV, 6), _after(_after(NAV, 6), 6)  # the probes are filter/imu_noise.py's
MOUNT_PROBE = _after(NOISE_PROBES[1], 3)
GYRO_SCALE = _after(MOUNT_PROBE, 9)  # scale and misalignment, a 3 x 3 matrix row by row
ACCEL_SCALE = _after(GYRO_SCALE, 6)  # the same, symmetric: the accelerometer defines the IMU's axes
TIME_OFFSET = _after(ACCEL_SCALE, 1)
STAMP_JITTER = _after(TIME_OFFSET, 1)  # the fraction of the stamps' jitter that is error
CAMERA_ROTATION = _after(STAMP_JITTER, 3)  # of the first camera; a second one moves with it
LEVER_ARM = _after(CAMERA_ROTATION, 3)
READOUT = _after(LEVER_ARM, 1)  # of every camera whose readout time is not given
# Each camera's lens follows: the relative focal length and aspect ratio, the centre, and the distortion.
# A stereo pair's baseline comes last.
PROBES = slice(NAV.stop, MOUNT_PROBE.stop)
IMU_SCALE = slice(GYRO_SCALE.start, ACCEL_SCALE.stop)

_FIRST_JITTER_FRACTION = 0.5
_DISPARITY_WALK_RAD = 1e-4  # a pair's mount flexes, and its error then lasts for many seconds
_UPPER = np.triu_indices(3)
SYMMETRIC_BASIS = np.zeros((6, 3, 3))
SYMMETRIC_BASIS[np.arange(6), _UPPER[0], _UPPER[1]] = SYMMETRIC_BASIS[np.arange(6), _UPPER[1], _UPPER[0]] = 1


def lens_blocks(rig: Rig) -> list[slice]:
    blocks = [READOUT]
    for camera in rig.cameras:
        blocks.append(_after(blocks[-1], len(camera.lens.parameters)))
    return blocks[1:]


def baseline_rows(rig: Rig) -> slice:
    """The baseline's relative error. One camera has no such row."""
    return _after(lens_blocks(rig)[-1], len(rig.cameras) - 1)


def prior_sigmas(rig: Rig, config: Config) -> Array:
    """Of a decent calibration, by row of the error vector. `priors.py` widens those that prove too tight."""
    sigmas = np.zeros(baseline_rows(rig).stop)
    sigmas[baseline_rows(rig)] = 0.002 * config.estimate_extrinsics
    sigmas[IMU_SCALE] = config.imu_scale_sigma
    sigmas[TIME_OFFSET] = 0.03 * config.estimate_time_offset
    sigmas[STAMP_JITTER] = 0.5
    sigmas[CAMERA_ROTATION] = 0.015 * config.estimate_extrinsics
    sigmas[LEVER_ARM] = 0.002 * config.estimate_extrinsics
    sigmas[READOUT] = 0.015 * (config.estimate_readout and any(c.readout_s is None for c in rig.cameras))
    for block, camera in zip(lens_blocks(rig), rig.cameras, strict=True):
        focal, centre_px = config.lens_sigma, config.lens_sigma * camera.lens.fx
        distortion = camera.lens.distortion_sigmas
        if len(rig.cameras) > 1:  # what differs between two lenses passes for disparity, and so for scale
            focal, distortion = focal / 4, distortion / 16
        sigmas[block] = np.r_[focal, focal / 4, centre_px, centre_px, distortion] * config.estimate_intrinsics
    return sigmas


@dataclass(frozen=True, eq=False)
class Calibration:
    given: Rig
    # The accelerometer's scale acts on its change from this reading, which keeps it apart from the bias.
    usual_accel_m_s2: Array
    offsets: Array  # by row of the error vector, and zero in the rows before `rows`
    sigmas: Array  # of the offsets' prior
    rough: tuple[str, ...] = ()  # the parts whose prior had to be widened, once for each time

    @classmethod
    def of(cls, rig: Rig, config: Config, usual_accel_m_s2: Array) -> Calibration:
        sigmas = prior_sigmas(rig, config)
        return cls(rig, usual_accel_m_s2, np.zeros(len(sigmas)), sigmas)

    @property
    def rows(self) -> slice:
        return slice(IMU_SCALE.start, len(self.offsets))

    def plus(self, error: Array) -> Calibration:
        """`error` holds the rows of `rows` alone."""
        offsets = self.offsets.copy()
        offsets[self.rows] += error
        return Calibration(self.given, self.usual_accel_m_s2, offsets, self.sigmas, self.rough)

    def minus(self, other: Calibration) -> Array:
        return (self.offsets - other.offsets)[self.rows]

    @property
    def time_offset_s(self) -> float:
        return self.given.time_offset_s + float(self.offsets[TIME_OFFSET.start])

    @property
    def time_offset_ns(self) -> int:
        return round(self.time_offset_s * 1e9)

    def exposure_ns(self, stamp_ns: int, jitter_ns: int) -> int:
        """When a frame was taken, on the IMU's clock."""
        fraction = _FIRST_JITTER_FRACTION + self.offsets[STAMP_JITTER.start]
        return stamp_ns + self.time_offset_ns - round(fraction * jitter_ns)

    @property
    def readouts_s(self) -> list[float]:
        """Of each camera."""
        estimated_s = float(self.offsets[READOUT.start])
        return [
            estimated_s if camera.readout_s is None else camera.readout_s for camera in self.given.cameras
        ]

    @cached_property
    def R_imu_cam(self) -> Array:
        return exp(self.offsets[CAMERA_ROTATION]) @ self.given.cameras[0].T_imu_cam[:3, :3]

    @property
    def p_imu_cam(self) -> Array:
        return self.given.cameras[0].T_imu_cam[:3, 3] + self.offsets[LEVER_ARM]

    @cached_property
    def T_first_cams(self) -> Array:
        """(cameras, 4, 4): where each camera is, relative to the first."""
        cameras = self.given.cameras
        T = np.array([np.eye(4), *(inverse(cameras[0].T_imu_cam) @ other.T_imu_cam for other in cameras[1:])])
        T[1:, :3, 3] *= 1 + self.offsets[baseline_rows(self.given), None]
        return T

    @cached_property
    def lenses(self) -> tuple[Lens, ...]:
        return tuple(
            camera.lens.with_parameters(
                camera.lens.parameters + lens_basis(camera.lens) @ self.offsets[block]
            )
            if self.offsets[block].any()
            else camera.lens
            for camera, block in zip(self.given.cameras, lens_blocks(self.given), strict=True)
        )

    def disparity_walk(self) -> tuple[Array, float]:
        """The rows of a second camera's centre, and the variance that they gain with each clone."""
        rows = np.array([block.start + k for block in lens_blocks(self.given)[1:] for k in (2, 3)], int)
        return rows[self.sigmas[rows] > 0], (_DISPARITY_WALK_RAD * self.given.cameras[-1].lens.fx) ** 2

    def corrected(self, imu: ImuWindow) -> ImuWindow:
        """The samples with scale and misalignment taken out. The biases are still in them."""
        values = imu.values.copy()
        values[:, GYRO] = imu.gyro_rad_s @ (I3 + self.offsets[GYRO_SCALE].reshape(3, 3)).T
        accel_scale = (self.offsets[ACCEL_SCALE] @ SYMMETRIC_BASIS.reshape(6, 9)).reshape(3, 3)
        values[:, ACCEL] += (imu.accel_m_s2 - self.usual_accel_m_s2) @ accel_scale
        return ImuWindow(imu.t_ns, values)

    def refined_rig(self) -> Rig:
        given = self.given
        T_imu_cams = transform(self.R_imu_cam, self.p_imu_cam) @ self.T_first_cams
        known = self.sigmas[READOUT.start] > 0
        readouts_s = [
            float(np.clip(readout_s, -0.2, 0.2)) if known else camera.readout_s
            for camera, readout_s in zip(given.cameras, self.readouts_s, strict=True)
        ]
        cameras = tuple(
            replace(camera, lens=lens, T_imu_cam=T, readout_s=readout_s)
            for camera, lens, T, readout_s in zip(
                given.cameras, self.lenses, T_imu_cams, readouts_s, strict=True
            )
        )
        return replace(given, cameras=cameras, time_offset_s=self.time_offset_s)


def lens_basis(lens: Lens) -> Array:
    """∂`Lens.parameters`/∂offsets. The two focal lengths err together far more than apart."""
    basis = np.eye(4 + len(lens.distortion))
    basis[:2, :2] = [[lens.fx, lens.fx], [lens.fy, -lens.fy]]
    return basis
