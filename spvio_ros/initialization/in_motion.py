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
from spvio_ros.filter.state import kalman
from spvio_ros.filter.state.kalman import Measurement
from spvio_ros.filter.state.navigation import NAV, NavState
from spvio_ros.filter.state.state import CALIBRATION, FilterState
from spvio_ros.filter.update import pose_only
from spvio_ros.filter.update.points import DepthPrior, triangulated_point
from spvio_ros.filter.update.reprojection import Mounts
from spvio_ros.geometry.rotations import I3, cross, exp, log, norm, transposed, unit
from spvio_ros.initialization.first_guess import Window, first_guess
from spvio_ros.initialization.prior import Prior
from spvio_ros.initialization.scale_search import Scalable, likeliest_depth

_MAX_ITERATIONS = 10
_SPEED_SIGMA_M_S = 20.0
_DEPTH_SPREAD = 1.0  # of the points' inverse depths, relative to their mean
_SETTLED_SIGMAS = 0.5


class Solution(NamedTuple):
    state: FilterState  # at the last frame, pinned at the first
    prior_nav: NavState  # what was assumed of the first, so that it is not counted as news
    prior_P: Array
    misfit: float  # of the median track, in units of the pixel noise
    scale_sigma: float  # relative


class _Poses(NamedTuple):
    R: Array
    p: Array

    def plus(self, error: Array) -> _Poses:
        """The clones' errors, applied as the linear model means them, however large they are."""
        phi, shift = error.reshape(-1, 2, 3).swapaxes(0, 1)
        return _Poses(exp(phi) @ self.R, self.p + cross(phi, self.p) + shift)


def start_in_motion(
    window: Window, mounts: Mounts, model: ImuModel, prior: Prior, config: Config, noise_px: float
) -> Solution | None:
    """None if the iteration does not settle."""
    nav, centres_m, depth_m = first_guess(window, mounts, model, prior)
    calibration, P = prior.calibration, prior.covariance(_SPEED_SIGMA_M_S**2 * I3)
    level = replace(nav, gyro_bias=prior.biases[:3])
    frames, slots = len(window.stamps_ns), config.max_clones + 1
    rays = np.pad(window.rays, ((0, 0), (0, slots - frames), (0, 0), (0, 0), (0, 0)))
    seen_from, log_depth_sigma = None, 0.0
    for iteration in range(_MAX_ITERATIONS):
        state = FilterState(window.stamps_ns[0] + calibration.time_offset_ns, nav, calibration, P, config)
        state.clone_imu()
        for stamp_ns in window.stamps_ns:
            state.add_clone(model.advance(state, stamp_ns, window.imu))
        flown = _Poses(state.R_clones, state.p_clones)
        seen_from = seen_from or _Poses(
            flown.R, flown.p[0] + np.pad(centres_m, ((0, slots - frames), (0, 0)))
        )

        # The prior's mean, as an error of the state that the IMU is linearised about.
        prior_nav = replace(level, v=level.R @ nav.R.T @ nav.v)
        first = np.concatenate([prior_nav.minus(nav), prior.calibration.minus(calibration)])
        first[3:6] = 0
        expected = state.P[:, np.r_[state.IMU_CLONE, CALIBRATION]] @ (
            first / (P.diagonal() + 1e-30) * (P.diagonal() > 0)
        )

        observations = mounts.observations(rays, *seen_from, noise_px)
        depths = DepthPrior(1 / depth_m, _DEPTH_SPREAD / depth_m) if depth_m else None
        tracks = pose_only.constraints(triangulated_point(observations, depths), observations, slots, depths)
        misfits = np.where(tracks.degrees > 0, pose_only.misfits(tracks, np.zeros(6 * slots)), np.inf)
        if not np.isfinite(np.median(misfits)):
            return None
        weights = 1 / (1 + misfits / max(3 * np.median(misfits), 1)) ** 2
        seen = _carried(
            pose_only.summed(tracks, weights, state.CLONES), seen_from, flown, expected[state.CLONES]
        )

        factor = 1.0
        if depth_m:
            found_m, log_depth_sigma = likeliest_depth(seen, state.P, depth_m)
            factor, depth_m = found_m / depth_m, found_m
        P_before = state.P.copy()
        error = expected + kalman.update(state.P, [seen.enlarged(factor)])
        if log_depth_sigma:
            per_log_depth = (
                expected + kalman.update(P_before, [seen.enlarged(1.01 * factor)]) - error
            ) / 0.01
            state.P += np.outer(per_log_depth, per_log_depth) * log_depth_sigma**2

        seen_from = flown.plus(error[state.CLONES])
        state.correct(error)
        assert state.imu_clone is not None
        nav, calibration = state.imu_clone, state.calibration
        sigmas = np.sqrt(state.P.diagonal()[state.IMU_CLONE]) + 1e-9
        if iteration and (np.abs(error[state.IMU_CLONE]) < _SETTLED_SIGMAS * sigmas).all():
            return Solution(
                state, prior_nav, P[NAV, NAV], float(np.sqrt(np.median(misfits))), _scale_sigma(state)
            )
    return None


def _carried(measured: Measurement, seen_from: _Poses, flown: _Poses, expected: Array) -> Scalable:
    """A measurement of the errors of `seen_from`, as one of the errors of `flown` less those expected."""
    H_phi, H_shift = measured.H.reshape(len(measured.H), -1, 2, 3).transpose(2, 0, 1, 3)
    H_turn = H_phi + cross(H_shift, seen_from.p)  # with the positions held
    H_fixed = np.stack([H_turn, 0 * H_turn], 2).reshape(measured.H.shape)
    H_shrinking = np.stack([cross(flown.p, H_shift), H_shift], 2).reshape(measured.H.shape)
    turns = log(flown.R @ transposed(seen_from.R))
    fixed = (
        measured.residual
        + np.tensordot(H_shift, seen_from.p)
        - np.tensordot(H_turn, turns)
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
    J[state.clone_rows(far)][3:] += unit(travel[far])
    J[state.clone_rows(0)][3:] -= unit(travel[far])
    return float(np.sqrt(J @ state.P @ J) / (norm(travel[far]) + 1e-9))
