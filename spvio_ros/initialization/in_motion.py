"""A start while moving: the filter's own update over a whole window, iterated from a closed-form guess.

The tracks are linearised at the camera's path, and the IMU at its own, so the two need not agree at first.
With one camera each point is loosely tied to the scene's depth, which is searched in every iteration.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.config import Config
from spvio_ros.filter.propagation import ImuModel
from spvio_ros.filter.sensor_models import SensorModels
from spvio_ros.filter.state import kalman
from spvio_ros.filter.state.calibration import Calibration
from spvio_ros.filter.state.kalman import Measurement
from spvio_ros.filter.state.navigation import CLONE_POS, NAV, NavState
from spvio_ros.filter.state.state import FilterState
from spvio_ros.filter.update import pose_only
from spvio_ros.filter.update.points import DepthPrior, triangulated_point
from spvio_ros.filter.update.reprojection import observations_of
from spvio_ros.geometry.rotations import I3, cross, exp, log, norm, transposed, unit
from spvio_ros.initialization.first_guess import Window, first_guess
from spvio_ros.initialization.prior import Prior
from spvio_ros.initialization.scale_search import Scalable, likeliest_depth
from spvio_ros.sync.imu_window import GYRO

_MAX_ITERATIONS = 10
_DEPTH_SPREAD = 1.0  # of the points' inverse depths, relative to their mean
_SETTLED_SIGMAS = 0.5


class Solution(NamedTuple):
    state: FilterState  # at the last frame, with a clone of the IMU's state at the first
    prior_nav: NavState  # what was assumed of the first, so that it is not counted as news
    prior_P: Array
    settled: bool
    reprojection_px: float  # of the median track
    nis: float  # per degree of freedom: how far the camera's path is from any that the IMU allows
    scale_sigma: float  # relative
    depth_m: float | None  # of the scene, with one camera


class _Poses(NamedTuple):
    R: Array
    p: Array

    def plus(self, error: Array) -> _Poses:
        """The clones' errors, applied as the linear model means them, however large they are."""
        phi, shift = error.reshape(-1, 2, 3).swapaxes(0, 1)
        return _Poses(exp(phi) @ self.R, self.p + cross(phi, self.p) + shift)


def start_in_motion(window: Window, sensors: SensorModels, prior: Prior, config: Config) -> Solution | None:
    """None if most points lie behind the cameras."""
    nav, centres_m, depth_m = first_guess(window, sensors.imu, prior)
    calibration, noise_px = prior.calibration, sensors.pixel_noise.sigma_px
    aided = window.velocity if depth_m else None  # wrong wheels would refute a pair's baseline
    velocity_imu, speed_sigma_m_s = aided or (prior.velocity_imu_m_s, prior.speed_sigma_m_s)
    P = prior.covariance(speed_sigma_m_s**2 * I3)
    level = replace(nav, gyro_bias=prior.biases[GYRO])
    free_slots = config.max_clones + 1 - len(window.stamps_ns)
    pixels = np.pad(window.pixels, ((0, 0), (0, free_slots), (0, 0), (0, 0)))
    seen = np.pad(window.seen, ((0, 0), (0, free_slots), (0, 0)))
    seen_from, log_depth_sigma = None, 0.0
    for iteration in range(_MAX_ITERATIONS):
        state = _propagated(window, sensors.imu, nav, calibration, P, config)
        flown = _Poses(state.R_clones, state.p_clones)
        seen_from = seen_from or _Poses(flown.R, flown.p[0] + np.pad(centres_m, ((0, free_slots), (0, 0))))
        prior_nav = replace(level, v=level.R @ (nav.R.T @ nav.v if velocity_imu is None else velocity_imu))
        expected = _prior_mean(state, P, prior_nav, prior.calibration)

        clones = state.clones._replace(R=seen_from.R, p=seen_from.p)
        if not iteration:  # the IMU's velocities do not belong to this path yet
            clones = clones._replace(velocities_m_s=0 * clones.velocities_m_s)
        observations = observations_of(pixels, seen, clones, calibration, noise_px)
        depths = DepthPrior(1 / depth_m, _DEPTH_SPREAD / depth_m) if depth_m else None
        tracks = pose_only.constraints(
            triangulated_point(observations, depths), observations, len(flown.p), depths
        )
        chi_squares = pose_only.reduced_chi_squares(tracks, np.zeros(tracks.H.shape[2]))
        chi_squares[tracks.degrees <= 0] = np.inf
        typical = np.median(chi_squares)
        if not np.isfinite(typical):
            return None
        weights = 1 / (1 + chi_squares / max(3 * typical, 1)) ** 2
        summed = pose_only.summed(tracks, weights, state.VISUAL)
        scalable = _carried(summed, seen_from, flown, expected[state.VISUAL])

        factor = 1.0
        if depth_m:
            found_m, log_depth_sigma = likeliest_depth(scalable, state.P, depth_m, prior.depth_m)
            factor, depth_m = found_m / depth_m, found_m
        measurement, P_before = scalable.enlarged(factor), state.P.copy()
        nis = kalman.chi_square(state.P, measurement) / max(len(measurement.H), 1)
        error = expected + state.update([measurement])
        if log_depth_sigma:
            deeper = expected + kalman.update(P_before, [scalable.enlarged(1.01 * factor)])
            per_log_depth = (deeper - error) / 0.01
            state.add_noise(slice(None), np.outer(per_log_depth, per_log_depth) * log_depth_sigma**2)

        seen_from = flown.plus(error[state.CLONES])
        state.correct(error)
        assert state.imu_clone is not None
        nav, calibration = state.imu_clone, state.calibration
        sigmas = np.sqrt(state.P.diagonal()[state.IMU_CLONE]) + 1e-9
        settled = bool(iteration and (np.abs(error[state.IMU_CLONE]) < _SETTLED_SIGMAS * sigmas).all())
        if settled:
            break
    reprojection_px = noise_px * float(np.sqrt(typical))
    return Solution(
        state, prior_nav, P[NAV, NAV], settled, reprojection_px, nis, _scale_sigma(state), depth_m
    )


def _propagated(
    window: Window, model: ImuModel, nav: NavState, calibration: Calibration, P: Array, config: Config
) -> FilterState:
    """From the first frame to the last on the IMU alone, with a clone at each."""
    state = FilterState(calibration.exposure_ns(*window.stamps_ns[0]), nav, calibration, P, config)
    state.clone_imu()
    for stamp_ns, jitter_ns in window.stamps_ns:
        imu = model.advance(state, calibration.exposure_ns(stamp_ns, jitter_ns), window.imu)
        state.add_clone(imu.gyro_rad_s[-1] - nav.gyro_bias, jitter_ns * 1e-9)
    return state


def _prior_mean(state: FilterState, P_prior: Array, nav: NavState, calibration: Calibration) -> Array:
    """The prior's mean, as an error of the whole state that the IMU was linearised about."""
    assert state.imu_clone is not None
    first = np.concatenate([nav.minus(state.imu_clone), calibration.minus(state.calibration)])
    prior_rows, rows = np.r_[NAV, state.CALIBRATION], np.r_[state.IMU_CLONE, state.CALIBRATION]
    free = P_prior.diagonal()[prior_rows] > 0
    return state.P[:, rows[free]] @ np.linalg.solve(
        P_prior[np.ix_(prior_rows[free], prior_rows[free])], first[free]
    )


def _carried(measured: Measurement, seen_from: _Poses, flown: _Poses, expected: Array) -> Scalable:
    """A measurement of the errors of `seen_from`, as one of the errors of `flown` less those expected."""
    H_optics, H_clones = np.split(measured.H, [-2 * flown.p.size], 1)
    H_phi, H_shift = H_clones.reshape(len(H_clones), -1, 2, 3).transpose(2, 0, 1, 3)
    H_rotation = H_phi + cross(H_shift, seen_from.p)  # with the positions held
    H_fixed = np.hstack([H_optics, np.stack([H_rotation, 0 * H_rotation], 2).reshape(H_clones.shape)])
    H_shrinking = np.hstack(
        [0 * H_optics, np.stack([cross(flown.p, H_shift), H_shift], 2).reshape(H_clones.shape)]
    )
    rotations = log(flown.R @ transposed(seen_from.R))
    fixed = (
        measured.residual
        + np.tensordot(H_shift, seen_from.p)
        - np.tensordot(H_rotation, rotations)
        - H_fixed @ expected
    )
    shrinking = -np.tensordot(H_shift, flown.p) - H_shrinking @ expected
    return Scalable(
        Measurement(H_fixed, fixed, measured.columns), Measurement(H_shrinking, shrinking, measured.columns)
    )


def _scale_sigma(state: FilterState) -> float:
    travel = state.p_clones[state.window] - state.p_clones[0]
    far = int(norm(travel).argmax())
    J = np.zeros(len(state.P))
    J[state.clone_rows(far)][CLONE_POS] += unit(travel[far])
    J[state.clone_rows(0)][CLONE_POS] -= unit(travel[far])
    return float(np.sqrt(J @ state.P @ J) / (norm(travel[far]) + 1e-9))
