"""What the IMU alone shows: over seconds, an accelerometer reads gravity and little else."""

from __future__ import annotations

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.checks.history import Integral
from spvio_ros.checks.verdicts import Check, Verdicts, fault, ok
from spvio_ros.geometry.rotations import norm

_BLOCK_S = 0.2  # averages vibration out
_MIN_BLOCKS, _MAX_BLOCKS = 12, 60
_ONE_G = 9.81
_MAX_SCALE_ERROR = 0.06
_STRAIGHT_RAD_S = 0.12


def judge_imu(gyro: Integral, accel: Integral, gravity_m_s2: float) -> Verdicts:
    """Nothing while the samples are too few, or could be those of a hard manoeuvre."""
    spans_s = accel.t_s[-1] + _BLOCK_S * (np.arange(-_MAX_BLOCKS, 0)[:, None] + (0, 1))
    forces, covered = accel.means(spans_s)
    if covered.sum() < _MIN_BLOCKS:
        return {}
    forces, rates = forces[covered], gyro.means(spans_s)[0][covered]
    force, rate = np.median(norm(forces)), np.median(norm(rates))
    reads = f"the accelerometer reads {force:.2f} where gravity is {gravity_m_s2:g} m/s²"
    in_order = {Check.COLUMNS: ok("the gyro does not read gravity")}
    if abs(force / gravity_m_s2 - 1) < _MAX_SCALE_ERROR:
        return in_order | {Check.ACCEL_UNIT: ok(reads), Check.GRAVITY: ok("the accelerometer reads it")}
    in_g = _is_gravity(forces, gravity_m_s2 / _ONE_G)
    if not in_g and (_is_gravity(rates, gravity_m_s2) or _is_gravity(rates, gravity_m_s2 / _ONE_G)):
        return {
            Check.COLUMNS: fault(
                f"Gyro and accelerometer swapped: the gyro reads {rate:.2f}, which is gravity, and the "
                f"accelerometer {force:.2f}. Give the three angular rates first, then the accelerations."
            )
        }
    if in_g:
        cause, text = Check.ACCEL_UNIT, f"Acceleration in g: {reads}. Multiply it by 9.81, to give m/s²."
    elif force < 0.4 * gravity_m_s2:
        cause = Check.GRAVITY
        text = f"Gravity removed from the acceleration: {reads}. Give the raw reading, with gravity in it."
    elif force > 5 * gravity_m_s2 or _is_no_manoeuvre(forces, rates, gravity_m_s2):
        cause = Check.ACCEL_UNIT
        text = f"Acceleration at a wrong scale: {reads}. Give m/s², and check the range set in the driver."
    else:
        return {}
    return in_order | {cause: fault(text)}


def _is_no_manoeuvre(forces: Array, rates: Array, gravity_m_s2: float) -> bool:
    """Nothing falls for ten seconds, and only circling pulls more than gravity for so long."""
    force = np.median(norm(forces))
    circling = force > gravity_m_s2 and norm(rates.mean(0)) > _STRAIGHT_RAD_S
    return len(forces) > 0.8 * _MAX_BLOCKS and not circling and _is_gravity(forces, force)


def _is_gravity(readings: Array, size: float) -> bool:
    """Whether they stay near that size, and keep their direction for a second or so, as swaying does not."""
    low, middle, high = np.percentile(norm(readings) / size, (15, 50, 85))
    lasting = np.median(norm(readings[5:] + readings[3:-2] + readings[:-5])) / (3 * size)
    return bool(low > 0.7 and 0.88 < middle < 1.15 and high < 1.4 and lasting > 0.75)
