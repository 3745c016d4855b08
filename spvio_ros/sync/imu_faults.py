"""Finds IMU samples that do not tell what the rig did, so that the filter leans on the camera there."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.sync.faults import Fault
from spvio_ros.sync.imu_window import EXTRA_NOISE, ImuWindow

_GAP_S = 0.035
_UNMEASURED_FOR_S = 0.3  # a longer gap is no worse from one moment to the next
_DENSITY_PER_GAP_S = np.array([0.5, 3.0])  # gyro and accelerometer: what brisk motion hides in a gap
_LOWEST_RANGE_M_S2, _USUAL_RANGE_M_S2 = 10.3, 15.0  # a range below the second needs more evidence
_SHOCK_M_S2 = 30.0  # a step this large between two samples was not resolved
_FILL_SAMPLES, _FILL_S = 8, 0.06  # a shorter line is a driver's resampling, which is harmless


def mark_faults(window: ImuWindow, usual_accel_m_s2: Array) -> Iterator[tuple[Fault, Array]]:
    """Mends the window in place, and yields each fault with a mask of its samples."""
    doubt, accel = window.values[:, EXTRA_NOISE], window.accel_m_s2
    dt_s = np.zeros(len(accel))
    dt_s[1:] = (window.t_ns[1:] - window.t_ns[:-1]) * 1e-9
    if dt_s.max() > _GAP_S:
        gaps = dt_s > _GAP_S
        doubt[gaps] = np.minimum(dt_s[gaps], _UNMEASURED_FOR_S)[:, None] * _DENSITY_PER_GAP_S
        yield Fault.IMU_GAP, gaps
    if (filled := _filled(accel, dt_s)).any():
        doubt[filled] = _UNMEASURED_FOR_S * _DENSITY_PER_GAP_S
        yield Fault.IMU_FILL, filled
    if np.abs(accel).max() > _LOWEST_RANGE_M_S2:
        if (clipped := _clipped(accel, dt_s)).any():
            good = accel[~clipped]
            accel[clipped] = np.median(good, 0) if len(good) > len(accel) / 4 else usual_accel_m_s2
            doubt[clipped, 1] = _UNMEASURED_FOR_S * _DENSITY_PER_GAP_S[1]
            yield Fault.IMU_SATURATED, clipped
        step = np.abs(np.diff(accel, axis=0, prepend=accel[:1])).max(1)
        step[1:] = np.maximum(step[1:], step[:-1])  # clipping shows only at its third sample
        doubt[:, 1] += np.where(step > _SHOCK_M_S2, step * np.sqrt(dt_s), 0)


def _clipped(accel: Array, dt_s: Array) -> Array:
    """Samples at an axis's extreme value, if that stands for longer than chance or a round peak allows."""
    size = np.abs(accel)
    peaks = size.max(0)
    extreme = (size == peaks) & (peaks > _LOWEST_RANGE_M_S2)
    clipped = np.zeros(len(accel), bool)
    for axis in np.flatnonzero(extreme.sum(0) >= 3):
        usual_range = peaks[axis] > _USUAL_RANGE_M_S2
        if not usual_range and np.ptp(accel[:, axis]) < 1:
            continue  # gravity, on a coarse sensor
        length = max(3, round(0.01 / np.median(dt_s))) * (1 if usual_range else 2)
        in_run = _runs(extreme[:, axis], length)
        # A driver that repeats whole samples holds the other axes too.
        others_move = (np.diff(accel, axis=0).any(1) & in_run[1:] & in_run[:-1]).any()
        if others_move or extreme[in_run].all(1).any():
            clipped |= extreme[:, axis]
    return clipped


def _filled(accel: Array, dt_s: Array) -> Array:
    """Samples on a sloping line, as they lie where a tool has papered over a gap."""
    slopes = accel[1:] - accel[:-1]
    straight = (np.abs(slopes[1:] - slopes[:-1]) < 0.02 * np.abs(slopes[1:])).all(1)
    if np.count_nonzero(straight) < _FILL_SAMPLES:
        return np.zeros(len(accel), bool)
    in_run = _runs(straight, max(_FILL_SAMPLES, round(_FILL_S / np.median(dt_s))))
    return np.convolve(in_run, np.ones(3)) > 0


def _runs(flags: Array, length: int) -> Array:
    """The flags that stand at least so many times running."""
    if len(flags) < length:
        return np.zeros(len(flags), bool)
    return np.convolve(np.convolve(flags, np.ones(length), "valid") == length, np.ones(length)) > 0
