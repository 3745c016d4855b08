"""What is known before a start: little at switch-on, more after a dropout."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.config import Config
from spvio_ros.filter.state.calibration import Calibration
from spvio_ros.filter.state.navigation import BIASES, NavState
from spvio_ros.filter.state.state import CALIBRATION, CORE, FilterState
from spvio_ros.geometry.rotations import basis_around, unit
from spvio_ros.sensors.rig import Rig

_TURN_ON_SIGMAS = np.repeat([0.05, 0.1], 3)  # rad/s and m/s², of a MEMS part
_COASTING_DOUBT = 2.0


@dataclass(frozen=True, eq=False)
class Prior:
    calibration: Calibration
    P_calibration: Array
    biases: Array = field(default_factory=lambda: np.zeros(6))
    P_biases: Array = field(default_factory=lambda: np.diag(_TURN_ON_SIGMAS**2))
    up_imu: Array | None = None  # the direction against gravity
    tilt_sigma_rad: float = 0.2  # with no `up_imu`: how far acceleration may tilt the accelerometer's mean

    @classmethod
    def at_switch_on(cls, rig: Rig, config: Config) -> Prior:
        return cls(Calibration.of(rig), Calibration.prior_covariance(config))

    @classmethod
    def after_coasting(cls, state: FilterState) -> Prior:
        """Widened, because a real IMU does worse in a long gap than its noise model says."""
        P, nav = state.P, state.nav
        tilt_sigma_rad = _COASTING_DOUBT * float(np.sqrt(P[0, 0] + P[1, 1])) + 0.005
        biases = np.concatenate([nav.gyro_bias, nav.accel_bias])
        P_biases = _COASTING_DOUBT**2 * P[BIASES, BIASES] + 1e-6 * np.diag(_TURN_ON_SIGMAS**2)
        return cls(
            state.calibration, P[CALIBRATION, CALIBRATION].copy(), biases, P_biases, nav.R[2], tilt_sigma_rad
        )

    def state(self, up_imu: Array, velocity_imu: Array) -> NavState:
        R = basis_around(unit(up_imu)).T
        return NavState(R, R @ velocity_imu, np.zeros(3), self.biases[:3], self.biases[3:])

    def covariance(self, P_velocity: Array) -> Array:
        P = np.zeros((CORE.stop, CORE.stop))
        P[0, 0] = P[1, 1] = self.tilt_sigma_rad**2
        P[3:6, 3:6], P[BIASES, BIASES], P[CALIBRATION, CALIBRATION] = (
            P_velocity,
            self.P_biases,
            self.P_calibration,
        )
        return P
