"""How each aiding sensor is read from a table and from a ROS message: one entry of `READERS` each."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spvio_ros.aiding.gnss import is_fix
from spvio_ros.arrays import Array
from spvio_ros.geometry.rotations import I3, transform
from spvio_ros.io.parsing.tables import Columns
from spvio_ros.sensors.measurements import AidingSample, GnssSample, PressureSample, WheelSample
from spvio_ros.sensors.rig import Rig, Wheels


@dataclass(frozen=True, kw_only=True)
class Mount:
    """Where a sensor sits on the rig, for those whose place matters."""

    frame_of: Callable[[Any], str]  # its TF frame, from one of its messages
    onto: Callable[[Rig, Array], Rig]  # the rig with the sensor at T_imu_sensor
    T_imu_sensor: Callable[[Rig], Array | None]  # None if the rig does not say
    required_frame: str = ""  # describes the frame if the user must give it; otherwise the IMU's serves


@dataclass(frozen=True, kw_only=True, eq=False)
class AidingReader:
    sample: type[AidingSample]
    option: str  # of `open_recording`, and with dashes of the command; so is the next
    topic_option: str
    folder: str  # in a EuRoC recording, with a data.csv and perhaps a sensor.yaml
    columns: Columns  # the sample's fields after its stamp
    optional_columns: int = 0  # so many at the end may be left out, and are then NaN
    refused_headings: str = ""  # a pattern for quantities that users mistake for ours
    is_usable: Callable[[Any], bool] = lambda sample: all(map(math.isfinite, sample[1:]))
    topic_kind: str  # for messages
    message_type: str
    values_in: Callable[[Any], tuple[float, ...]]  # the same fields, from a message
    mount: Mount | None = None

    def sample_in(self, t_ns: int, message: Any) -> AidingSample:
        return self.sample(t_ns, *self.values_in(message))


def flag(option: str) -> str:
    return "--" + option.replace("_", "-")


def _fix(message: Any) -> tuple[float, ...]:
    """Drivers go on publishing without a fix, and mark an unknown covariance by its type or by -1."""
    if message.status.status < 0:
        return (math.nan,) * 6
    variances = message.position_covariance[::4]
    known = message.position_covariance_type != 0 and variances[0] > 0
    sigmas_m = (math.sqrt(variance) if known and variance > 0 else math.nan for variance in variances)
    return float(message.latitude), float(message.longitude), float(message.altitude), *sigmas_m


_SIGMA = "(sigma|std|stddev|sd)?({0}|{0[0]})(sigma|std|stddev|sd)?m?"
_RECEIVER = "(gps|gnss|rtk|fix|pos|position)?"
WHEELS = AidingReader(
    sample=WheelSample,
    option="wheels",
    topic_option="wheel_topic",
    folder="wheel0",
    columns={
        "forward speed [m/s]": "vx?|(forward)?(speed|velocity)x?|.*linear(velocity)?x?",
        "turn rate [rad/s]": "(w|omega)z?|(turn|yaw)rate|.*angular(velocity)?z?",
    },
    refused_headings=r"left|right|rpm|tick|steer|^y\b",
    topic_kind="odometry",
    message_type="Odometry",
    values_in=lambda message: (float(message.twist.twist.linear.x), float(message.twist.twist.angular.z)),
    mount=Mount(
        frame_of=lambda message: message.child_frame_id or "base_link",  # the frame of an Odometry's twist
        onto=lambda rig, T: replace(rig, wheels=Wheels(T_imu_wheels=T)),
        T_imu_sensor=lambda rig: rig.wheels.T_imu_wheels if rig.wheels else None,
        required_frame="a frame in the middle of the driven axle, x forward and z up",
    ),
)
GNSS = AidingReader(
    sample=GnssSample,
    option="gnss",
    topic_option="gnss_topic",
    folder="gnss0",
    columns={
        "latitude [deg]": _RECEIVER + "lat(itude)?",
        "longitude [deg]": _RECEIVER + "(lo?ng?|longitude)",
        "height [m]": _RECEIVER + "(h|alt|(ellipsoid(al)?)?(height|altitude))",
        **{f"sigma_{axis} [m]": _SIGMA.format(axis) for axis in ("east", "north", "up")},
    },
    optional_columns=3,
    refused_headings="easting|northing|utm|ecef|speed|veloc|course|heading|dop|sat|accura",
    is_usable=is_fix,
    topic_kind="GNSS",
    message_type="NavSatFix",
    values_in=_fix,
    mount=Mount(
        frame_of=lambda message: message.header.frame_id,
        onto=lambda rig, T: replace(rig, antenna_imu_m=tuple(T[:3, 3])),
        T_imu_sensor=lambda rig: (
            transform(I3, np.array(rig.antenna_imu_m)) if any(rig.antenna_imu_m) else None
        ),
    ),
)
BAROMETER = AidingReader(
    sample=PressureSample,
    option="barometer",
    topic_option="barometer_topic",
    folder="baro0",
    columns={"pressure [Pa]": "p|(air|fluid|static|abs|absolute|baro)?pressure"},
    refused_headings="alt|height|temp",
    topic_kind="pressure",
    message_type="FluidPressure",
    values_in=lambda message: (float(message.fluid_pressure),),
)
READERS = (WHEELS, GNSS, BAROMETER)


def chosen(options: Mapping[str, bool | str | None]) -> dict[AidingReader, str | None]:
    """The sensors that `open_recording`'s options ask for, each with its topic if that was named."""
    known = [name for reader in READERS for name in (reader.option, reader.topic_option)]
    if unknown := set(options) - set(known):
        raise TypeError(f"There is no option {unknown.pop()!r}. Those for sensors are: {', '.join(known)}.")
    topics = {reader: str(options.get(reader.topic_option) or "") for reader in READERS}
    return {reader: topic or None for reader, topic in topics.items() if topic or options.get(reader.option)}
