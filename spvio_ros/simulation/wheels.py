"""Wheel odometry: the forward speed and the turn rate of a frame that rides on the motion."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.geometry.rotations import apply, cross, transposed
from spvio_ros.simulation.motion import Motion

_MIN_READING = 1e-3  # below it an encoder does not tick, in m/s and in rad/s


@dataclass(frozen=True, kw_only=True)
class WheelErrors:
    """The defaults fit a small differential-drive robot."""

    scale_sigma: float = 0.02  # of the speed's and of the turn rate's factor, each drawn once
    speed_noise_m_s: float = 0.01  # of one sample; at rest there is none
    turn_rate_noise_rad_s: float = 0.02
    slips: Sequence[tuple[float, float]] = ()  # (start_s, duration_s) in which the wheels spin
    slip_m_s: float = 0.25  # what they then add to the speed


def wheel_readings(
    motion: Motion, T_imu_wheels: Array, t_s: Array, errors: WheelErrors, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Speed and turn rate (n, 2) at times (n,), and the factors (2,) by which they read too high."""
    R_imu_wheels, lever_m = T_imu_wheels[:3, :3], T_imu_wheels[:3, 3]
    rate_rad_s, _ = motion.ideal_imu(t_s, 0.0, np.zeros(3))
    velocity_m_s = apply(transposed(motion.R_world_imu(t_s)), motion.velocity_m_s(t_s))
    velocity_m_s += cross(rate_rad_s, lever_m)
    ideal = np.column_stack([velocity_m_s @ R_imu_wheels[:, 0], rate_rad_s @ R_imu_wheels[:, 2]])
    scales = rng.normal(1, errors.scale_sigma, 2)
    noise = rng.normal(0, (errors.speed_noise_m_s, errors.turn_rate_noise_rad_s), ideal.shape)
    moving = (np.abs(ideal) > _MIN_READING).any(1, keepdims=True)
    readings = np.where(moving, scales * ideal + noise, 0.0)
    for start_s, duration_s in errors.slips:
        readings[(t_s >= start_s) & (t_s < start_s + duration_s), 0] += errors.slip_m_s
    return readings, scales
