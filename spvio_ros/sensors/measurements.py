"""What the sensors deliver. Stamps are integer nanoseconds."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

from spvio_ros.arrays import Array


class ImuSample(NamedTuple):
    """Both readings are (3,), along the IMU's axes. The acceleration is about 9.81 upwards at rest."""

    t_ns: int
    gyro_rad_s: Array
    accel_m_s2: Array


class WheelSample(NamedTuple):
    """The motion of the wheel frame: x forward, z up, and its origin in the middle of the driven axle."""

    t_ns: int  # on the IMU's clock
    speed_m_s: float  # along x
    turn_rate_rad_s: float  # about z


class GnssSample(NamedTuple):
    """A receiver's fix of its antenna, on the WGS 84 ellipsoid. NaN stands for what it does not know."""

    t_ns: int  # on the IMU's clock
    latitude_deg: float
    longitude_deg: float
    height_m: float  # above the ellipsoid
    sigma_east_m: float
    sigma_north_m: float
    sigma_up_m: float


class PressureSample(NamedTuple):
    """A barometer's reading of the absolute pressure."""

    t_ns: int  # on the IMU's clock
    pressure_pa: float  # absolute


class Tracks(NamedTuple):
    """One camera's features in one frame. An id names the same point in every frame and camera."""

    ids: Array  # (n,) int64
    pixels: Array  # (n, 2) raw, distorted u and v


class TrackedImage(NamedTuple):
    """A view whose features were tracked elsewhere, with the image that the map needs."""

    image: Array
    tracks: Tracks


View = Array | Tracks | TrackedImage | None  # what one camera gives in one frame
# A function in their place is called only when the frame is tracked, so a dropped frame is never decoded.
Views = View | Sequence[View] | Callable[[], Sequence[View]]


class Frame(NamedTuple):
    """One view a camera: a grey uint8 image, features tracked elsewhere, or None if it gave nothing."""

    t_ns: int
    views: tuple[Array | Tracks | None, ...]


class SampleKind(NamedTuple):
    """How the sequencer treats the samples of one aiding sensor."""

    sensor: str  # for messages
    awaited: bool  # a frame waits for a sample past its own stamp, so that the readings can be interpolated


# Each has `t_ns` first, and then one float a field: give a vector as three fields.
AidingSample = WheelSample | GnssSample | PressureSample
SAMPLE_KINDS: dict[type[AidingSample], SampleKind] = {
    WheelSample: SampleKind("wheel", awaited=True),
    GnssSample: SampleKind("GNSS", awaited=False),
    PressureSample: SampleKind("barometer", awaited=False),
}
Event = ImuSample | AidingSample | Frame
