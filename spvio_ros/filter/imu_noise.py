"""How far to trust the IMU. A calibration's noise values are hints, and the white noise is learnt.

A noise probe is a few extra errors in the state, which record the noise of a short interval. Later updates
estimate them, and their size against their variance is the likelihood's gradient by the noise's variance.
See "Learning the IMU's noise" in docs/method.md.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.config import Config
from spvio_ros.filter.noise_floor import HIGH_DENSITY, NoiseFloor
from spvio_ros.filter.state.calibration import MOUNT_PROBE, NOISE_PROBES, PROBES
from spvio_ros.filter.state.state import FilterState
from spvio_ros.sensors.rig import ImuNoise
from spvio_ros.sync.imu_window import EXTRA_NOISE, ImuWindow

# What real IMUs have, from tactical grade to the cheapest, with room for the customary padding.
_PLAUSIBLE = {
    "gyro_noise_density": (5e-6, 5e-3),
    "gyro_random_walk": (3e-7, 1e-3),
    "accel_noise_density": (5e-5, 5e-2),
    "accel_random_walk": (1e-5, 1.5e-2),
}
# Each pair below is for the gyro and the accelerometer.
_LEAST_WALK_DENSITY = np.array([1e-5, 4e-4])
_ACCEL_WALK_FACTOR, _MAX_RAISED_WALK = 3.0, 1e-2  # in use, a bias wanders more than in a still room
_FIRST_DENSITY = np.array([1e-3, 2e-2])  # in motion, an IMU misses by several times its Allan figure
_MAX_DENSITY = np.array([0.1, 2.0])
_MOUNT_LIMITS_RAD = 1e-4, 0.02

_PROBE_NS = 250_000_000
# Of the logarithm of a noise's variance: the variance at first, and that gained with each probe.
_FIRST_SPREAD, _SPREAD_DRIFT = 1.0, 0.02
_MAX_RATIO = 30.0  # of the variance that one probe may claim, over the present one


def _odd_names(noise: ImuNoise) -> list[str]:
    return [name for name, (low, high) in _PLAUSIBLE.items() if not low <= getattr(noise, name) <= high]


def odd_noise_values(noise: ImuNoise) -> str | None:
    """A warning that names the values which no real IMU has, if there are any."""
    if noise.exact or not (names := _odd_names(noise)):
        return None
    values = "; ".join(
        f"{name} is {getattr(noise, name):.3g}, where real IMUs have {_PLAUSIBLE[name][0]:g} to "
        f"{_PLAUSIBLE[name][1]:g}"
        for name in names
    )
    return f"Odd IMU noise values: {values}. Usual values are taken instead. Mend them, or leave them out."


def _plausible(noise: ImuNoise, config: Config) -> ImuNoise:
    if noise.exact or config.earth_rotation:  # a navigation-grade IMU is outside the usual range
        return noise
    usual = replace(noise, **{name: getattr(ImuNoise(), name) for name in _odd_names(noise)})
    gyro, accel = np.maximum([usual.gyro_random_walk, usual.accel_random_walk], _LEAST_WALK_DENSITY)
    accel = max(accel, min(_ACCEL_WALK_FACTOR * accel, _MAX_RAISED_WALK))
    return replace(usual, gyro_random_walk=gyro, accel_random_walk=accel)


def _white_density(noise: ImuNoise) -> Array:
    return np.array([noise.gyro_noise_density, noise.accel_noise_density])


def least_densities(noise: ImuNoise, config: Config) -> tuple[Array, Array]:
    """The white noise and the bias walk, each of the gyro and the accelerometer, that are always assumed."""
    noise = _plausible(noise, config)
    white = _white_density(noise)
    if not noise.exact:
        if config.estimate_imu_noise:  # users pad their figures, so the data may show less
            white = np.minimum(white, _white_density(ImuNoise()))
        white = np.maximum(white, [config.min_gyro_noise, config.min_accel_noise])
    return white, np.array([noise.gyro_random_walk, noise.accel_random_walk])


class ImuNoiseEstimator:
    """Learns the gyro's and the accelerometer's white noise, and the mount's.

    The mount's noise is a rotation of the camera against the IMU that is new in each frame, as from a flexing
    mount or a stabilised lens. Without it, the gyro would be blamed, and its errors add up.
    """

    def __init__(self, noise: ImuNoise, config: Config) -> None:
        self._learning = config.estimate_imu_noise and not noise.exact
        self._least = least_densities(noise, config)[0]
        given = _white_density(_plausible(noise, config))
        self.white_density = np.max([self._least, given, _FIRST_DENSITY * self._learning], 0)
        self.mount_sigma_rad = _MOUNT_LIMITS_RAD[0] * self._learning
        self._spreads = np.full(3, _FIRST_SPREAD)  # gyro, accelerometer, mount
        self._variances = np.zeros(PROBES.stop)  # by row of the error vector, as they would be with no update
        self._adding, self._waiting = NOISE_PROBES
        self._probe_began_ns = 0
        self.floor = NoiseFloor()

    def observe(self, imu: ImuWindow) -> None:
        """With each frame's samples."""
        if self._learning:
            self.floor.observe(imu)

    @property
    def density(self) -> Array:
        """The white noise that is assumed now."""
        return np.maximum(self.white_density, self.floor.density)

    def added_to(self, imu: ImuWindow) -> ImuWindow:
        """The samples, with the learnt noise beyond the least among their extra noise."""
        values = imu.values.copy()
        variances = np.maximum(values[:, EXTRA_NOISE] ** 2 + self.white_density**2, self.floor.density**2)
        values[:, EXTRA_NOISE] = np.sqrt(variances - self._least**2)
        return ImuWindow(imu.t_ns, values)

    def probe(self, span_s: float) -> tuple[slice, Array]:
        """The rows that add up the noise of the next span, and the squared density (6,) that they get."""
        squared_density = self._learning * self.white_density.repeat(3) ** 2
        self._variances[self._adding] += squared_density * span_s
        return self._adding, squared_density

    def add_mount_noise(self, state: FilterState, clone: int) -> None:
        if self._learning:
            probing = not self._variances[MOUNT_PROBE].any()
            state.add_rotation_noise(clone, self.mount_sigma_rad, MOUNT_PROBE if probing else None)
            if probing:
                self._variances[MOUNT_PROBE] = self.mount_sigma_rad**2

    def learn(self, state: FilterState) -> None:
        """After an update: reads the probes if they are due, and lets them begin again."""
        if state.t_ns - self._probe_began_ns < _PROBE_NS:
            return
        rows = np.r_[self._waiting, MOUNT_PROBE]
        if self._variances[rows].all():
            factors = self._scoring_step(state, rows)
            self._set_density(self.white_density * factors[:2])
            self.mount_sigma_rad = float(np.clip(self.mount_sigma_rad * factors[2], *_MOUNT_LIMITS_RAD))
        self._forget(state, rows)
        self._adding, self._waiting = self._waiting, self._adding
        self._probe_began_ns = state.t_ns

    def expect_change(self) -> None:
        """At rest, since the motion that follows may bring any noise."""
        self._spreads[:] = _FIRST_SPREAD

    def forget_probes(self, state: FilterState) -> None:
        """For a fresh filter, and whenever no visual updates will follow."""
        if self._variances.any():
            self._forget(state, PROBES)

    def start_afresh(self, density: Array) -> None:
        """What a wrong state has taught does not count."""
        if self._learning:
            self._set_density(density)
            self._spreads[:] = _FIRST_SPREAD

    @property
    def high(self) -> bool:
        """Whether the IMU disagrees with the camera by more than a sound one does."""
        return bool((self.white_density > np.maximum(HIGH_DENSITY, self._least)).any())

    def _scoring_step(self, state: FilterState, rows: Array) -> Array:
        """The factors on the three σ, by one Fisher scoring step that is weighed against what is known."""
        variances = self._variances[rows]
        seen = np.clip(1 - state.P.diagonal()[rows] / variances, 0, 1).reshape(3, 3)
        squares = (state.probes[rows] ** 2 / variances).reshape(3, 3)
        gradient, information = 0.5 * (squares - seen).sum(1), 0.5 * (seen**2).sum(1)
        self._spreads = np.minimum(self._spreads + _SPREAD_DRIFT, _FIRST_SPREAD)
        self._spreads /= 1 + self._spreads * information
        return np.sqrt(np.maximum(1 + self._spreads * np.minimum(gradient, _MAX_RATIO * information), 0.5))

    def _set_density(self, density: Array) -> None:
        self.white_density = np.maximum(np.minimum(density, _MAX_DENSITY), self._least)

    def _forget(self, state: FilterState, rows: Array | slice) -> None:
        state.clear(rows)
        state.probes[rows] = self._variances[rows] = 0
