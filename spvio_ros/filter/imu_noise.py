"""How far to trust the IMU. A calibration's noise values are hints, and the white noise is learnt.

A noise probe is six extra errors in the state, which add up the white noise of a short interval. Later
updates estimate them, and their size against their variance is the likelihood's gradient by the noise's
variance. See "Learning the IMU's noise" in docs/method.md.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.config import Config
from spvio_ros.filter.state.calibration import NOISE_PROBES
from spvio_ros.filter.state.state import FilterState
from spvio_ros.sensors.rig import ImuNoise
from spvio_ros.sync.imu_window import ACCEL, EXTRA_NOISE, ImuWindow

# What real IMUs have, from tactical grade to the cheapest, with room for the customary padding.
_PLAUSIBLE = {
    "gyro_noise_density": (5e-6, 5e-3),
    "gyro_random_walk": (3e-7, 1e-3),
    "accel_noise_density": (5e-5, 5e-2),
    "accel_random_walk": (1e-5, 1.5e-2),
}
# Temperature moves a bias faster than an Allan curve from a still room shows.
_LEAST_WALK_DENSITY = np.array([1e-5, 4e-4])
# Gyro and accelerometer. On a moving rig, an IMU misses the truth by several times its Allan figure.
_FIRST_DENSITY = np.array([1e-3, 2e-2])
_MAX_DENSITY = np.array([0.1, 2.0])
_SHAKEN_DENSITY = np.array([0.02, 0.1])
_PROBE_NS = 250_000_000
_LOG_VARIANCE_DRIFT = 0.02  # variance a probe: how fast the noise may change
_FIRST_LOG_VARIANCE_SPREAD = 1.0
_ALLAN_SPAN_S, _REST_GAIN = 0.095, 0.2
_MAX_RATIO = 30.0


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
    """Outlasts a filter, so that a fresh start knows what was learnt."""

    def __init__(self, noise: ImuNoise, config: Config) -> None:
        self._learning = config.estimate_imu_noise and not noise.exact
        self._least = least_densities(noise, config)[0]
        self.white_density = np.max(
            [self._least, _white_density(_plausible(noise, config)), _FIRST_DENSITY * self._learning], 0
        )
        self._spread = np.full(2, _FIRST_LOG_VARIANCE_SPREAD)  # the variance of each log variance
        self._probe_variances = np.zeros((2, 6))  # as they would be with no update
        self._probe = 0  # the one that is adding up; the other waits for updates
        self._probe_began_ns = 0
        self._rest_mean: Array | None = None
        self._rest_sum, self._rest_s, self._rest_variance = np.zeros(6), 0.0, np.zeros(6)
        self._shaken_probes = 0
        self._most_density = self.white_density

    def added_to(self, imu: ImuWindow) -> ImuWindow:
        """The samples, with the learnt noise beyond the least among their extra noise."""
        values = imu.values.copy()
        values[:, EXTRA_NOISE] = np.sqrt(values[:, EXTRA_NOISE] ** 2 + self.white_density**2 - self._least**2)
        return ImuWindow(imu.t_ns, values)

    def probe(self, span_s: float) -> tuple[slice, Array]:
        """The rows that add up the noise of the next span, and the squared density (6,) that they get."""
        squared_density = self._learning * self.white_density.repeat(3) ** 2
        self._probe_variances[self._probe] += squared_density * span_s
        return _rows(self._probe), squared_density

    def learn(self, state: FilterState) -> None:
        """After an update: reads the older probe if it is due, and lets it begin again."""
        if state.t_ns - self._probe_began_ns < _PROBE_NS:
            return
        self._probe, self._probe_began_ns = 1 - self._probe, state.t_ns
        rows, variances = _rows(self._probe), self._probe_variances[self._probe]
        if variances.all():
            seen = np.clip(1 - state.P.diagonal()[rows] / variances, 0, 1).reshape(2, 3)
            squares = (state.noise_probes[self._probe] ** 2 / variances).reshape(2, 3)
            self._step(0.5 * (squares - seen).sum(1), 0.5 * (seen**2).sum(1))
        state.clear(rows)
        state.noise_probes[self._probe] = variances[:] = 0

    def raise_to(self, density: Array) -> None:
        """The gyro and the accelerometer have just proved at least so noisy."""
        if self._learning and density.any():
            self.white_density = np.maximum(self.white_density, np.minimum(0.5 * density, _MAX_DENSITY))
            self._spread[density > 0] = _FIRST_LOG_VARIANCE_SPREAD

    def learn_at_rest(self, imu: ImuWindow) -> None:
        """From the samples since the last frame, by the Allan variance of successive short spans.

        Rest says how poor the IMU is at least, but not how good it is in motion. A lift pushes along one axis
        and rotors shake all three, so the middle axis counts.
        """
        self._rest_sum += (
            np.diff(imu.t_s) @ (imu.values[1:, : ACCEL.stop] + imu.values[:-1, : ACCEL.stop]) / 2
        )
        self._rest_s += imu.t_s[-1]
        if self._rest_s < _ALLAN_SPAN_S or not self._learning:
            return
        before, self._rest_mean = self._rest_mean, self._rest_sum / self._rest_s
        if before is not None:
            self._rest_variance += _REST_GAIN * (
                0.5 * self._rest_s * (self._rest_mean - before) ** 2 - self._rest_variance
            )
            at_rest = np.sqrt(np.median(self._rest_variance.reshape(2, 3), 1))
            self.white_density = np.maximum(self.white_density, np.minimum(at_rest, _MAX_DENSITY))
        self._rest_sum, self._rest_s = np.zeros(6), 0.0

    def begin_rest(self, state: FilterState) -> None:
        self.forget_probes(state)
        self._rest_mean, self._rest_sum, self._rest_s = None, np.zeros(6), 0.0
        self._spread[:] = _FIRST_LOG_VARIANCE_SPREAD

    def forget_probes(self, state: FilterState) -> None:
        """For a fresh filter, and at rest, which says nothing of the noise in motion."""
        if self._probe_variances.any():
            state.clear(NOISE_PROBES)
            state.noise_probes[:] = self._probe_variances[:] = 0

    def warnings(self) -> list[str]:
        if self._shaken_probes * _PROBE_NS < 3e9:
            return []
        gyro, accel = self._most_density
        return [
            f"Vibration or aliasing: the IMU disagrees with the camera as if its noise were up to {gyro:.2g} "
            f"rad/s/√Hz and {accel:.2g} m/s²/√Hz, so it is trusted less. Damp its mount, and use its own "
            "low-pass filter or a higher rate, with no samples left out."
        ]

    def _step(self, gradient: Array, information: Array) -> None:
        """One Fisher scoring step, weighed against what is known already."""
        self._spread = np.minimum(self._spread + _LOG_VARIANCE_DRIFT, _FIRST_LOG_VARIANCE_SPREAD)
        self._spread /= 1 + self._spread * information
        ratio = 1 + self._spread * np.minimum(gradient, _MAX_RATIO * information)
        density = self.white_density * np.sqrt(np.maximum(ratio, 0.5))
        self.white_density = np.clip(density, self._least, np.maximum(_MAX_DENSITY, self._least))
        self._shaken_probes += bool((self.white_density > np.maximum(_SHAKEN_DENSITY, self._least)).any())
        self._most_density = np.maximum(self._most_density, self.white_density)


def _rows(probe: int) -> slice:
    return slice(NOISE_PROBES.start + 6 * probe, NOISE_PROBES.start + 6 * probe + 6)
