"""Sensors and constraints that aid the filter, one to a file. docs/aiding.md says how to add one."""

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
    return [kind(rig, config) for kind in AIDS if kind.is_used(rig, config)]
