"""A barometer. Its heights have an offset that drifts, and a scale that follows the air's temperature."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from spvio_ros.config import Config
from spvio_ros.filter.aids import Aid, Gate, Instant, measurement
from spvio_ros.filter.state.blocks import Block, Pose
from spvio_ros.filter.state.kalman import Measurement
from spvio_ros.filter.state.navigation import VEL
from spvio_ros.geometry.rotations import I3
from spvio_ros.sensors.measurements import PressureSample
from spvio_ros.sensors.rig import Rig

# The place at which the barometer would read its reference height.
DATUM = Block("barometer's datum", (0, 0, 0, 0, 0, 3.0), walk=(0, 0, 0, 0, 0, 0.05), is_frame=True)
SCALE = Block("barometer's scale", (0.03,))
DISTURBANCE = Block("barometer's disturbance", (0.4,), correlation_s=10.0)  # in m: airspeed, rotors, doors
_NOISE_M = 0.15
_GATE_MEMORY_S = 1.0  # a new datum costs little, while a step that is waited out would enter the height
PLAUSIBLE_PA = 5e3, 1.2e5


def standard_height_m(pressure_pa: float) -> float:
    """In the troposphere of the standard atmosphere."""
    return 44330.8 * (1 - (pressure_pa / 101325) ** 0.190263)


def height_measurement(now: Instant, age_s: float, height_m: float) -> Measurement:
    """`height_m` is the reading of `age_s` ago, less the reference height.

    `in_frame` gives the position above the datum with its Jacobians, which frees it of `odom`'s origin.
    """
    state, past = now.state, now.past(age_s)
    position_m, parts = state.in_frame(DATUM, past.at(-age_s, past.p))
    read_m = height_m * (1 + state.values[SCALE]) - state.values[DISTURBANCE]
    return measurement(
        read_m - position_m[2],
        _NOISE_M,
        *((rows, J[2:]) for rows, J in parts),
        (VEL, -age_s * I3[2:]),
        (state.rows[SCALE], np.array([[-height_m]])),
        (state.rows[DISTURBANCE], np.eye(1)),
    )


class BarometricHeight(Aid):
    """Measures the median of each period's samples, as a height above where the first was taken."""

    sample_type = PressureSample
    period_ns = 450_000_000

    def __init__(self, rig: Rig, config: Config) -> None:
        super().__init__(rig, config)
        self._samples: list[PressureSample] = []
        self._reference_m = 0.0  # the standard height that was read at the datum
        self._gate = Gate(sigmas=4.0, memory_s=_GATE_MEMORY_S)
        self._warned_of_units = False

    def observe(self, samples: Sequence[PressureSample], t_ns: int) -> None:
        self._samples = [sample for sample in self._samples if t_ns - sample.t_ns < 2 * self.period_ns]
        for sample in samples:
            if PLAUSIBLE_PA[0] < sample.pressure_pa < PLAUSIBLE_PA[1]:
                self._samples.append(sample)
            elif np.isfinite(sample.pressure_pa) and not self._warned_of_units:
                self._warned_of_units = True
                self.report(
                    sample.t_ns,
                    "pressure_units",
                    f"The barometer reads {sample.pressure_pa:.6g} Pa, where the air has about 100,000. Such "
                    "samples are left out. Give the absolute pressure in Pa, not in hPa.",
                )

    def measure(self, now: Instant) -> list[Measurement]:
        state, samples, self._samples = now.state, self._samples, []
        if not samples:
            return []
        age_s = float(np.mean([state.t_ns - sample.t_ns for sample in samples])) * 1e-9
        height_m = standard_height_m(float(np.median([sample.pressure_pa for sample in samples])))
        if DATUM not in state.rows:
            self._reference_m = height_m
            state.add_block(DATUM, Pose(I3, state.nav.p))
            state.add_block(SCALE)
            state.add_block(DISTURBANCE)
        height = height_measurement(now, age_s, height_m - self._reference_m)
        if self._gate.passes(now, height):
            return [height]
        if self._gate.just_closed:
            self.report(
                state.t_ns,
                "pressure_disagrees",
                "The barometer disagrees with the odometry, and its offset is found afresh. Shield it from "
                "wind and light.",
            )
            state.remove_block(DATUM)
        return []
