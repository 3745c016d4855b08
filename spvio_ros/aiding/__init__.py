"""Sensors and constraints that aid the filter, one to a file. docs/aiding.md says how to add one.

An aid with samples must see to these itself, as `barometer.py` does:

- `observe` is called also while there is no filter, so it must drop the samples that have grown old.
- Samples come in order of time and without duplicates, but a reading may be NaN or absurd.
- The error state is that of `filter/state/navigation.py`. A velocity along the IMU's axes depends on `VEL`
  alone, and one along the world's axes on `PHI` too.

An aid that bounds the velocity sets `holds_velocity`. Without that, the repair of a dropout ignores it.
"""

from __future__ import annotations

from spvio_ros.aiding.barometer import BarometricHeight
from spvio_ros.aiding.gnss import Gnss
from spvio_ros.aiding.no_side_slip import NoSideSlip
from spvio_ros.aiding.planar import Planar
from spvio_ros.aiding.wheels import WheelOdometry
from spvio_ros.aiding.zero_velocity import ZeroVelocity
from spvio_ros.config import Config
from spvio_ros.filter.aids import Aid
from spvio_ros.sensors.rig import Rig

AIDS: tuple[type[Aid], ...] = (
    ZeroVelocity,
    WheelOdometry,
    NoSideSlip,
    Planar,
    BarometricHeight,
    Gnss,
)


def aids_of(rig: Rig, config: Config) -> list[Aid]:
    """The aids that this rig and these settings use. One with samples is idle until some come."""
    return [kind(rig, config) for kind in AIDS if kind.is_used(rig, config)]
