"""The model of a fix: its error, its time, and what it measures."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.filter.aids import Instant, measurement
from spvio_ros.filter.state.blocks import Block
from spvio_ros.filter.state.kalman import Measurement
from spvio_ros.filter.state.navigation import NAV, VEL
from spvio_ros.filter.state.state import FilterState
from spvio_ros.geometry.rotations import apply, norm
from spvio_ros.sensors.measurements import GnssSample

_CORRELATION_S = 60.0
_HEADING_SIGMA_RAD = 0.15  # that an EKF can linearise about
# Its origin is where the rig was when the heading was found. A narrower prior would bear on the delay.
ENU = Block("east-north-up", (0, 0, 2 * _HEADING_SIGMA_RAD, 300, 300, 30), is_frame=True)
WANDER = Block("receiver's error", (1, 1, 1), correlation_s=_CORRELATION_S)  # in units of the reported σ
DELAY = Block("receiver's delay", (0.1,), widening=5)  # of the stamps, in s

WHITE_SHARE, LEAST_NOISE_M, _STAMP_NOISE_S = 0.25, 0.02, 0.01  # the share is of the reported σ
UNKNOWN_SIGMAS_M, SIGMA_LIMITS_M = np.array([3.0, 3.0, 6.0]), (0.005, 1000.0)
_MIN_HEADING_PAIRS = 4


class Fix(NamedTuple):
    t_ns: int
    enu_m: Array  # (3,) of the antenna; up is NaN if unknown
    sigmas_m: Array


class Antenna(NamedTuple):
    """At the time of a fix, along the world's axes."""

    position_m: Array  # (3,)
    velocity_m_s: Array  # (3,)
    age_s: float  # of that time
    off_line_m: float  # how far the path departs from this velocity within the σ of that time

    def noise_m(self, fix: Fix) -> Array:
        return np.hypot(white_noise_m(fix.sigmas_m, norm(self.velocity_m_s)), self.off_line_m)


def is_fix(sample: GnssSample) -> bool:
    """Receivers without a fix give NaN, or 0° 0°."""
    latitude, longitude = abs(sample.latitude_deg), abs(sample.longitude_deg)
    return bool(latitude <= 90 and longitude <= 360 and latitude + longitude > 1e-6)


def sigmas_of(sample: GnssSample, otherwise_m: Array = UNKNOWN_SIGMAS_M) -> Array:
    """East, north and up. Where the sample has none, the default is that of a common receiver."""
    given = np.array(sample[-3:], float)
    return np.clip(np.where(np.isfinite(given) & (given > 0), given, otherwise_m), *SIGMA_LIMITS_M)


def white_noise_m(sigmas_m: Array, speed_m_s: Array) -> Array:
    """The σ of a fix's error beyond that which wanders."""
    return np.hypot(WHITE_SHARE * sigmas_m, LEAST_NOISE_M + _STAMP_NOISE_S * speed_m_s)


def delay_of(state: FilterState) -> tuple[float, float]:
    """The stamps' delay and its σ, in s."""
    return float(state.values[DELAY][0]), float(np.sqrt(abs(state.covariance_of(DELAY)[0, 0])))


def antenna_at(now: Instant, t_ns: int, antenna_imu_m: Array) -> Antenna:
    """When a fix with this stamp was taken."""
    delay_s, sigma_s = delay_of(now.state)
    age_s = (now.state.t_ns - t_ns) * 1e-9 + delay_s
    reach_s = 2 * sigma_s * (DELAY in now.state.widened)
    past = now.past(age_s + reach_s)
    known_s = float(np.clip(-age_s, past.t_s[0], 0))
    velocities_m_s = apply(past.R, past.velocities_m_s(antenna_imu_m))
    velocity_m_s = past.at(known_s, velocities_m_s)
    position_m = past.at(known_s, past.p + apply(past.R, antenna_imu_m)) - (age_s + known_s) * velocity_m_s
    if not reach_s:
        return Antenna(position_m, velocity_m_s, age_s, 0.0)
    # Statistical linearisation over a wide delay. The tangent would take a gait's sway for news of it.
    t_s = np.linspace(max(known_s - reach_s, past.t_s[0]), min(known_s + reach_s, 0), 41)
    weights = np.exp(-0.5 * ((t_s - known_s) / sigma_s) ** 2)
    near_m_s = np.column_stack([np.interp(t_s, past.t_s, axis) for axis in velocities_m_s.T])
    mean_m_s = np.average(near_m_s, 0, weights)
    spread_m_s = np.sqrt(np.average(norm(near_m_s - mean_m_s) ** 2, weights=weights))
    return Antenna(position_m, mean_m_s, age_s, float(sigma_s * spread_m_s))


def fix_measurement(state: FilterState, fix: Fix, antenna: Antenna) -> Measurement:
    """East, north and up, with `fix` taken from the origin of the frame `ENU`."""
    predicted_m, parts = state.in_frame(ENU, antenna.position_m)
    R_enu_world = state.frames[ENU].R.T
    return measurement(
        fix.enu_m - predicted_m - fix.sigmas_m * state.values[WANDER],
        antenna.noise_m(fix),
        *parts,
        (VEL, -antenna.age_s * R_enu_world),
        (state.rows[WANDER], np.diag(fix.sigmas_m)),
        (state.rows[DELAY], -(R_enu_world @ antenna.velocity_m_s)[:, None]),
    )


def fit_heading(fixes: Sequence[Fix], positions_m: Array) -> tuple[float | None, float]:
    """The angle from `odom` to east-north-up, if the fixes and the positions (n, 3) show one.

    If their shapes differ, there is no angle, and the second value says by how many metres.
    """
    spans_s = np.array([fixes[-1].t_ns - fix.t_ns for fix in fixes]) * 1e-9
    seen, driven = (
        (p[-1, :2] - p[:, :2]) @ (1, 1j) for p in (np.array([f.enu_m for f in fixes]), positions_m)
    )
    sigmas_m = np.array([fix.sigmas_m[:2].max() for fix in fixes])
    noise_m = np.maximum(sigmas_m, sigmas_m[-1]) * np.sqrt(
        2 * (WHITE_SHARE**2 + 1 - np.exp(-spans_s / _CORRELATION_S))
    )
    noise_m += LEAST_NOISE_M
    far = np.minimum(np.abs(seen), 3 * np.abs(driven)) * _HEADING_SIGMA_RAD > noise_m
    if np.count_nonzero(far) < _MIN_HEADING_PAIRS:
        return None, 0.0
    similarity = (seen * driven.conj()).sum() / (np.abs(driven) ** 2).sum()
    apart_m = np.abs(seen - similarity * driven)
    if (apart_m < 4 * noise_m + 0.1 * np.abs(seen)).mean() > 0.9:
        return float(np.angle(similarity)), 0.0
    return None, float(apart_m.max())


def update_place_alone(state: FilterState, measurements: Sequence[Measurement]) -> None:
    """A Schmidt update: the odometry stays as it is, and the frame `ENU` takes its step instead."""
    pose_of_imu = state.shared_with_imu()

    def withheld(errors: Array) -> Array:
        errors = errors.copy()
        errors[state.rows[ENU]] = pose_of_imu @ errors[NAV]
        errors[state.rows[WANDER]] = errors[state.rows[DELAY]] = 0
        return errors

    P_before = state.P.copy()
    error = state.update(measurements)
    state.P += withheld(withheld(P_before - state.P).T)
    state.correct(error - withheld(error))
