"""A rig on a flat floor. The floor is taken to be level, unless the data show a slope."""

from __future__ import annotations

from spvio_ros.config import Config
from spvio_ros.filter.aids import Aid, Instant, measurement
from spvio_ros.filter.state.blocks import Block, Pose
from spvio_ros.filter.state.kalman import Measurement, chi_square
from spvio_ros.filter.state.state import FilterState
from spvio_ros.geometry.rotations import I3
from spvio_ros.sensors.rig import Rig

FLOOR = Block("floor", (0.002, 0.002, 0, 0, 0, 0), widening=30, is_frame=True)
_HEIGHT_SIGMA_M, _GATE_SIGMAS = 0.02, 5.0
_ONE_CHANGE_NS = 10_000_000_000  # changes of height that follow each other so soon are one event
_NOT_FLAT = "The rig changed its height, though planar is set. Switch it off unless the floor is flat."


def height_above_floor(state: FilterState) -> Measurement:
    position_m, parts = state.in_frame(FLOOR, state.nav.p)
    return measurement(-position_m[2:], _HEIGHT_SIGMA_M, *((rows, J[2:]) for rows, J in parts))


class Planar(Aid):
    period_ns = 500_000_000

    def __init__(self, rig: Rig, config: Config) -> None:
        super().__init__(rig, config)
        self._quiet_until_ns = 0

    @classmethod
    def is_used(cls, rig: Rig, config: Config) -> bool:
        return config.planar

    def measure(self, now: Instant) -> list[Measurement]:
        state = now.state
        if FLOOR in state.rows:
            level = height_above_floor(state)
            if chi_square(state.P, level) < _GATE_SIGMAS**2:
                return [level]
            if state.t_ns >= self._quiet_until_ns:  # a ramp or a lift has led to another floor
                self.report(state.t_ns, "floor", _NOT_FLAT)
            self._quiet_until_ns = state.t_ns + _ONE_CHANGE_NS
        state.add_block(FLOOR, Pose(I3, state.nav.p))
        return []
