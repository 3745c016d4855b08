"""The tracks' update for when the IMU's path is too poor to linearise about.

That is so while the baseline is no longer than its error, as when the camera only turns or has just left a
rest, and after the IMU has done far worse than its noise says. The scene's usual depth then stands in for
the points', and the update is iterated. See "Without a baseline" in docs/method.md.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.filter.state import kalman
from spvio_ros.filter.state.state import Clones, FilterState
from spvio_ros.filter.update import pose_only
from spvio_ros.filter.update.points import DepthPrior, pose_only_point, triangulated_point
from spvio_ros.filter.update.reprojection import Observations
from spvio_ros.geometry.rotations import apply, norm

MIN_PARALLAX_RAD = 0.01
_LINEAR_PARALLAX_RAD = 0.003  # below this, depths do not matter and one pass is enough
_ITERATIONS = 3
_SCENE_DEPTH_SIGMA = 0.5  # relative, of the mean of the points' inverse depths
_NOISE_FACTORS = (0.0, 4.0, 16.0)  # what may be added to the IMU's noise over the window
_INFLATION_COST = 10.0  # in χ², for each step up those


class IteratedUpdate(NamedTuple):
    tracks: pose_only.Constraints  # linearised at the solution, with the residuals of the state as it is
    weights: Array
    added_density: Array  # gyro and accelerometer: the noise that the window needs beyond its own


def iterate(
    state: FilterState,
    observe: Callable[[Clones], Observations],
    inverse_depth: float,
    density: Array,
    gate_sigmas: float,
) -> IteratedUpdate:
    """`observe` gives the tracks as seen from given clones, and `density` is the IMU's present noise."""
    visual = state.VISUAL
    per_variance = [part[visual, visual] for part in state.window_noise()]
    levels = list(product(range(len(_NOISE_FACTORS)), repeat=2))
    added = [density * np.take(_NOISE_FACTORS, level) for level in levels]
    covariances = [state.P[visual, visual] + np.tensordot(each**2, per_variance, 1) for each in added]

    error, clones = np.zeros(visual.stop - visual.start), state.clones
    for iteration in range(_ITERATIONS):
        observations = observe(clones)
        if iteration:
            prior = DepthPrior(inverse_depth, inverse_depth, _SCENE_DEPTH_SIGMA * inverse_depth)
            points = triangulated_point(observations, prior)
        else:  # with the depths fixed the residuals are linear in the path, and cannot mirror it
            prior = DepthPrior(inverse_depth, inverse_depth)
            points = pose_only_point(observations)
            points = points._replace(inverse_depths=np.full(len(points.centres), inverse_depth))
        tracks = pose_only.constraints(points, observations, len(clones.p), prior)
        tracks = tracks._replace(residuals=tracks.residuals + apply(tracks.H, error))
        limits = kalman.chi_square_limit(tracks.degrees, gate_sigmas)
        if not iteration:
            weights = 1.0 * (pose_only.chi_squares(tracks, covariances[0]) < limits)
            if weights.mean() < 0.5:
                weights = 1.0 * (pose_only.chi_squares(tracks, covariances[-1]) < limits)
            error = _solved(tracks, weights, covariances[-1])
        left = pose_only.reduced_chi_squares(tracks, error)
        weights = (left * tracks.degrees < limits) / (1 + left**2)
        if not weights.any():
            return IteratedUpdate(tracks, weights, added[0])
        summed = pose_only.summed(tracks, weights, slice(None))
        costs = [kalman.negative_log_likelihood(P, summed) for P in covariances]
        best = int(np.argmin(costs + _INFLATION_COST * np.sum(levels, 1)))
        if iteration:
            error = kalman.update(covariances[best].copy(), [summed])
        error[: -2 * clones.p.size] = 0  # the lens is linearised as it is
        clones = state.clones.plus(error[-2 * clones.p.size :])
        if (
            norm(clones.p[state.window] - clones.p[state.window[-1]]).max() * inverse_depth
            < _LINEAR_PARALLAX_RAD
        ):
            break
    return IteratedUpdate(tracks, weights, added[best])


def _solved(tracks: pose_only.Constraints, weights: Array, P: Array) -> Array:
    if not weights.any():
        return np.zeros(len(P))
    return kalman.update(P.copy(), [pose_only.summed(tracks, weights, slice(None))])
