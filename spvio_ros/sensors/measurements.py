"""What the sensors deliver. Stamps are integer nanoseconds."""

from __future__ import annotations

from typing import NamedTuple

from spvio_ros.arrays import Array


class ImuSample(NamedTuple):
    t_ns: int
    gyro_rad_s: Array
    accel_m_s2: Array


class WheelSample(NamedTuple):
    """The motion of the wheel frame: x forward, z up, and its origin in the middle of the driven axle."""

    t_ns: int  # on the IMU's clock
    speed_m_s: float  # along x
    turn_rate_rad_s: float  # about z


class Tracks(NamedTuple):
    """One camera's features in one frame. An id names the same point in every frame and camera."""

    ids: Array  # (n,) int64
    pixels: Array  # (n, 2) raw, distorted u and v


class Frame(NamedTuple):
    """One view a camera: a grey uint8 image, features tracked elsewhere, or None if it gave nothing."""

    t_ns: int
    views: tuple[Array | Tracks | None, ...]


Event = ImuSample | WheelSample | Frame
