"""Carries the state through a window of IMU samples, all samples at once."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.config import Config
from spvio_ros.filter.earth import earth_rate_rad_s
from spvio_ros.filter.state.navigation import BIASES, NAV, PHI, POS, VEL, NavState
from spvio_ros.filter.state.state import FilterState
from spvio_ros.geometry.rotations import I3, apply, cross, exp, skew
from spvio_ros.sensors.rig import ImuNoise
from spvio_ros.sync.imu_window import EXTRA_NOISE, ImuWindow


class Path(NamedTuple):
    """The motion at each sample of a window."""

    R: Array
    v: Array
    p: Array


class Transition(NamedTuple):
    end: NavState
    Phi: Array  # 15 x 15: the error at the end, from that at the start
    Q: Array  # 15 x 15: the covariance that the IMU's noise adds


class ImuModel:
    def __init__(self, noise: ImuNoise, config: Config) -> None:
        floors = np.array([config.min_gyro_noise, config.min_accel_noise]) * (not noise.exact)
        self.white_density = np.maximum([noise.gyro_noise_density, noise.accel_noise_density], floors)
        self._walk_density = np.repeat([noise.gyro_random_walk, noise.accel_random_walk], 3)
        self.gravity = np.array([0.0, 0.0, -config.gravity_m_s2])
        self._earth_rate = earth_rate_rad_s(config) if config.earth_rotation else None

    def advance(self, state: FilterState, frame_ns: int, imu: ImuWindow) -> Array:
        """Propagates the filter to a frame's instant, and returns the angular rate there."""
        t_ns = max(frame_ns + state.calibration.time_offset_ns, state.t_ns)
        imu = imu.between(state.t_ns, t_ns)
        state.nav, Phi, Q = self.propagate(state.nav, imu)
        state.t_ns = t_ns
        state.assign(NAV, Phi, NAV, Q)
        return imu.gyro_rad_s[-1] - state.nav.gyro_bias

    def rate_variance(self, imu: ImuWindow) -> float:
        """Of one gyro sample."""
        return float(self.white_density[0] ** 2 * (len(imu.t_ns) - 1) / max(imu.t_s[-1], 1e-3))

    def integrate(self, start: NavState, imu: ImuWindow) -> Path:
        t_s = imu.t_s[:, None]
        dt_s = t_s[1:] - t_s[:-1]
        R = start.R @ imu.rotations(start.gyro_bias)
        if self._earth_rate is not None:
            R = exp(-self._earth_rate * t_s) @ R
        a = apply(R, imu.accel_m_s2 - start.accel_bias) + self.gravity
        v = _running_sum(start.v, 0.5 * (a[1:] + a[:-1]) * dt_s)
        if self._earth_rate is not None:
            a -= 2 * cross(self._earth_rate, v)
            v = _running_sum(start.v, 0.5 * (a[1:] + a[:-1]) * dt_s)
        return Path(R, v, _running_sum(start.p, (v[:-1] + (a[:-1] / 3 + a[1:] / 6) * dt_s) * dt_s))

    def propagate(self, start: NavState, imu: ImuWindow) -> Transition:
        path = self.integrate(start, imu)
        t_s = imu.t_s
        dt_s, span_s = (t_s[1:] - t_s[:-1])[:, None, None], t_s[-1]
        left_s = (span_s - 0.5 * (t_s[1:] + t_s[:-1]))[:, None]
        R, v, p = (0.5 * (x[1:] + x[:-1]) for x in path)

        # The paper's G in the middle of each interval, carried by its F to the end of the window.
        G = np.zeros((len(R), 9, 6))
        G[:, PHI, :3] = G[:, VEL, 3:] = -R
        G[:, VEL, :3] = -skew(v + self.gravity * left_s) @ R
        G[:, POS, :3] = -skew(p + (v + 0.5 * self.gravity * left_s) * left_s) @ R
        G[:, POS, 3:] = -R * left_s[..., None]
        per_bias = G * dt_s
        per_later_bias = per_bias[::-1].cumsum(0)[::-1]

        Phi = np.eye(15)
        Phi[VEL, PHI] = skew(self.gravity * span_s)
        Phi[POS, PHI] = 0.5 * span_s * Phi[VEL, PHI]
        Phi[POS, VEL] = span_s * I3
        Phi[:9, BIASES] = per_later_bias[0]
        if self._earth_rate is not None:
            turn = skew(self._earth_rate * span_s)
            Phi[PHI, PHI] -= turn
            Phi[VEL, PHI] += skew(v.mean(0)) @ turn
            Phi[VEL, VEL] -= 2 * turn
            Phi[POS, PHI] -= skew(p.mean(0)) @ turn

        noise: Array = np.zeros((len(R), 15, 12))
        noise[:, :9, :6] = G * np.hypot(self.white_density, imu.values[1:, EXTRA_NOISE]).repeat(3, 1)[:, None]
        noise[:, :9, 6:] = (per_later_bias - 0.5 * per_bias) * self._walk_density
        noise[:, BIASES, 6:] = np.diag(self._walk_density)
        noise = (noise * np.sqrt(dt_s)).swapaxes(0, 1).reshape(15, -1)
        return Transition(replace(start, R=path.R[-1], v=path.v[-1], p=path.p[-1]), Phi, noise @ noise.T)


def _running_sum(start: Array, steps: Array) -> Array:
    return np.concatenate([start[None], steps]).cumsum(0)
