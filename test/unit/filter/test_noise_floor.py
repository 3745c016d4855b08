"""The floor of the IMU's spectrum, on made-up samples."""

import numpy as np
import pytest

from spvio_ros.filter.noise_floor import NoiseFloor
from spvio_ros.sync.imu_window import ImuWindow

DENSITY = np.array([1e-3, 0.03])


def floors(rate_hz, *, shaken=False):
    """One for each of 100 windows, which overlap."""
    t_s = np.arange(10 * rate_hz) / rate_hz
    values = np.zeros((len(t_s), 8))
    values[:, :6] = np.random.default_rng(0).normal(0, DENSITY.repeat(3) * np.sqrt(rate_hz), (len(t_s), 6))
    values[:, 5] += 9.81
    if shaken:
        motion_and_rotors = np.sin(2 * np.pi * 1.3 * t_s) + np.sin(2 * np.pi * 0.37 * rate_hz * t_s)
        values[:, :6] += np.outer(motion_and_rotors, [0.3, 0.3, 0.3, 3, 3, 3])
    floor, found = NoiseFloor(), []
    for end in np.linspace(rate_hz, len(t_s), 100).astype(int):
        rows = slice(max(end - rate_hz, 0), end)
        floor.observe(ImuWindow((t_s[rows] * 1e9).astype(np.int64), values[rows]))
        found.append(floor.density)
    return np.array(found)


@pytest.mark.parametrize("rate_hz", [100, 200, 1000])
def test_white_noise_gives_its_density(rate_hz):
    assert np.median(floors(rate_hz), 0) == pytest.approx(DENSITY, rel=0.15)


def test_motion_and_resolved_vibration_hardly_raise_it():
    assert np.median(floors(200, shaken=True), 0) == pytest.approx(DENSITY, rel=0.4)


def test_a_slow_imu_has_none():
    assert not floors(50, shaken=True).any()
