"""The calibration: one IMU, one or two cameras, and perhaps wheels and a GNSS antenna."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.errors import InputError
from spvio_ros.geometry.rotations import I3, nearest_rotation, transform
from spvio_ros.sensors.cameras.lens import Lens

_ROTATION_TOLERANCE = 0.02  # admits a matrix typed with two decimals
_MAX_READOUT_S = 0.2


def rigid(matrix: Array, name: str) -> Array:
    """The matrix as an exact rigid transform, or an error that calls it `name`."""
    try:
        T = np.array(matrix, float)
    except (TypeError, ValueError):
        T = np.empty(0)
    if T.shape != (4, 4) or not (np.abs(T) < 1e6).all():
        raise InputError(f"{name} is not a 4 x 4 matrix of finite numbers. Give [R t; 0 0 0 1], row by row.")
    if np.abs(T[3] - (0, 0, 0, 1)).max() > 1e-6:
        raise InputError(
            f"The last row of {name} is not 0 0 0 1. Write the matrix row by row, not transposed."
        )
    R = T[:3, :3]
    if np.abs(R @ R.T - I3).max() > _ROTATION_TOLERANCE or np.linalg.det(R) < 0:
        raise InputError(
            f"The upper left 3 x 3 of {name} is not a rotation (its determinant is {np.linalg.det(R):.3f}). "
            "Look for a mistyped number or a flipped axis, or calibrate again."
        )
    return transform(nearest_rotation(R), T[:3, 3])


@dataclass(frozen=True, kw_only=True)
class ImuNoise:
    """Continuous-time noise, as Kalibr states it. The defaults fit a consumer MEMS part."""

    gyro_noise_density: float = 2.5e-4  # rad/s/√Hz
    gyro_random_walk: float = 2.0e-5  # rad/s²/√Hz
    accel_noise_density: float = 2.5e-3  # m/s²/√Hz
    accel_random_walk: float = 2.0e-3  # m/s³/√Hz
    exact: bool = False  # true of a simulated IMU, whose noise must not be inflated

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if name != "exact" and not 0 <= value <= 10:
                raise InputError(f"The IMU's {name} is {value}. Give a value from 0 to 10, in SI units.")


@dataclass(frozen=True, kw_only=True, eq=False)
class Camera:
    """One camera of a rig. Its frame has x right, y down and z forward.

    Attributes:
        lens: Its intrinsics.
        T_imu_cam: 4 x 4, which maps points in the camera frame to the IMU frame, in metres.
        pixel_noise_px: The σ of a feature, known only of simulated tracks. With None, it is measured.
        readout_s: From the first row to the last; a frame's stamp is the middle row's. 0 is a global
            shutter, and None is unknown.
        mask: height x width, not zero where features may be.
    """

    lens: Lens
    T_imu_cam: Array
    pixel_noise_px: float | None = None
    readout_s: float | None = None
    mask: Array | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "T_imu_cam", rigid(self.T_imu_cam, "the camera-IMU transform"))
        if self.pixel_noise_px is not None and not 0 < self.pixel_noise_px <= 100:
            raise InputError(f"The pixel noise is {self.pixel_noise_px}. Give a value above 0 and up to 100.")
        if self.readout_s is not None and not abs(self.readout_s) <= _MAX_READOUT_S:
            raise InputError(
                f"The readout time is {self.readout_s}. Give the seconds from the first row to the last, "
                f"up to {_MAX_READOUT_S:g}."
            )
        if self.mask is not None:
            object.__setattr__(self, "mask", _checked_mask(self.mask, self.lens))

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Camera)
            and (self.lens, self.pixel_noise_px, self.readout_s)
            == (other.lens, other.pixel_noise_px, other.readout_s)
            and np.array_equal(np.asarray(self.mask), np.asarray(other.mask))
            and np.allclose(self.T_imu_cam, other.T_imu_cam, rtol=0, atol=1e-9)
        )


def _checked_mask(mask: Array, lens: Lens) -> Array:
    allowed = np.asarray(mask) != 0
    if allowed.shape != (lens.height_px, lens.width_px):
        raise InputError(
            f"The mask's shape is {allowed.shape}, but the camera's images are {lens.width_px} x "
            f"{lens.height_px}. Give a grey image of the camera's size."
        )
    if not allowed.any():
        raise InputError("The mask is black all over. Make it white where features may be.")
    return allowed


@dataclass(frozen=True, kw_only=True, eq=False)
class Wheels:
    """Wheel odometry. Its frame has x forward and z up, and lies in the middle of the driven axle."""

    T_imu_wheels: Array  # 4 x 4: maps points in the wheel frame to the IMU frame, in metres

    def __post_init__(self) -> None:
        object.__setattr__(self, "T_imu_wheels", rigid(self.T_imu_wheels, "the wheel-IMU transform"))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Wheels) and np.allclose(
            self.T_imu_wheels, other.T_imu_wheels, rtol=0, atol=1e-9
        )


@dataclass(frozen=True, kw_only=True)
class Rig:
    """The calibration of all sensors, with the IMU's frame as the body's.

    Attributes:
        cameras: One, or a stereo pair. The first is the one that is used alone.
        imu_noise: The IMU's noise densities and random walks.
        time_offset_s: t_imu = t_camera + time_offset_s.
        wheels: Where the wheel odometry is mounted, if there is any.
        antenna_imu_m: The GNSS antenna's position in the IMU's frame.
    """

    cameras: tuple[Camera, ...]
    imu_noise: ImuNoise = field(default_factory=ImuNoise)
    time_offset_s: float = 0.0
    wheels: Wheels | None = None
    antenna_imu_m: tuple[float, float, float] = (0.0, 0.0, 0.0)

    def __post_init__(self) -> None:
        cameras = tuple(self.cameras) if isinstance(self.cameras, Iterable) else (None,)
        if not all(isinstance(camera, Camera) for camera in cameras):
            raise InputError("A rig needs a list of cameras. Give cameras=[Camera(lens=..., T_imu_cam=...)].")
        object.__setattr__(self, "cameras", cameras)
        if len(self.cameras) not in (1, 2):
            raise InputError(f"A rig has {len(self.cameras)} cameras here. Give one, or a stereo pair.")
        antenna_m = np.array(self.antenna_imu_m, float)
        if antenna_m.shape != (3,) or not (np.abs(antenna_m) < 1e3).all():
            raise InputError(f"The antenna's place is {self.antenna_imu_m}. Give x, y and z in metres.")
        object.__setattr__(self, "antenna_imu_m", tuple(antenna_m.tolist()))
        if not abs(self.time_offset_s) < 4e9:
            raise InputError(f"The time offset is {self.time_offset_s}. Give a finite number of seconds.")

    def rounded(self) -> Rig:
        """Without its transforms' last digits: they differ between a file and TF, and grow to millimetres."""
        cameras = (replace(c, T_imu_cam=np.round(c.T_imu_cam * 2**24) / 2**24) for c in self.cameras)
        wheels = self.wheels and Wheels(T_imu_wheels=np.round(self.wheels.T_imu_wheels * 2**24) / 2**24)
        return replace(self, cameras=tuple(cameras), wheels=wheels)
