"""The update from finished tracks: whitened, gated, and summed into one measurement of the clones.

The base views' noise enters every residual of a track. Whitening that is the same as projecting the
residuals off the three directions in which the point could move them, which batches over all tracks.
See "The pose-only update" in docs/method.md, and the paper's `reproject PO`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.filter.state.kalman import Measurement, from_information, normalised_innovations
from spvio_ros.filter.update.points import DAMPING, DepthPrior
from spvio_ros.filter.update.reprojection import Observations, Points, reproject
from spvio_ros.geometry.rotations import apply, dot, transposed, unit
from spvio_ros.kernels import kernel

# A pair's disparities share an error that wanders, as the mount flexes or the exposures part. It does not
# average out over points, and where all are far it would set the scale.
_TOE_IN_SIGMA_RAD = 1e-3


class Constraints(NamedTuple):
    """What each of f tracks says of the clones, once its point is taken out."""

    H: Array  # (f, 2 views, the state's VISUAL rows)
    residuals: Array  # (f, 2 views)
    degrees: Array  # (f,) 2n - 3 for n observations; 0 for a point behind a camera
    # The point's error is point_step - point_gain · (the VISUAL errors), with this covariance.
    point_step: Array
    point_gain: Array
    point_covariance: Array
    per_shared: Array  # (f, 2 views) the residuals of 1σ of the error that all tracks share


def constraints(
    points: Points, observations: Observations, clones: int, prior: DepthPrior | None = None
) -> Constraints:
    count, views = observations.seen.shape
    fit = reproject(points, observations)
    if observations.zoomed:
        fit = fit._replace(J_optics=np.concatenate([fit.J_optics, fit.J_zoom * np.eye(views)[:, None]], -1))
    last_columns: Array = np.zeros((count, views, 2, 2))
    last_columns[..., 1] = fit.residuals
    if views > clones:
        paired = (observations.seen[:, 1::2] & observations.seen[:, ::2])[..., None]
        along_baseline = unit(observations.centres[:, 1::2] - observations.centres[:, ::2]) * paired
        last_columns[:, 1::2, :, 0] = _TOE_IN_SIGMA_RAD * apply(fit.J_ray[:, 1::2], along_baseline)
    J_point, J_optics, J_pose, last_columns = (
        part.reshape(count, 2 * views, part.shape[-1])
        for part in (fit.J_point, fit.J_optics, fit.J_pose, last_columns)
    )
    if prior:
        J_point, last_columns = prior.appended(points, J_point, last_columns)
        last_columns[:, -1, 0] = prior.mean_sigma / prior.sigma
    slots = np.arange(clones).repeat(2 * views // clones)
    stacked, gain, covariance = eliminate_points(
        J_point, J_optics, J_pose, slots, clones, last_columns, DAMPING
    )
    degrees = (2 * observations.seen.sum(1) - 3) * fit.in_front
    H, per_shared, residuals = stacked[..., :-2], stacked[..., -2], stacked[..., -1]
    return Constraints(H, residuals, degrees, gain[..., -1], gain[..., :-2], covariance, per_shared)


@kernel
def eliminate_points(
    J_point: Array,
    J_optics: Array,
    J_pose: Array,
    slots: Array,
    clones: int,
    last_columns: Array,
    damping: Array,
) -> tuple[Array, Array, Array]:
    """Stacks each track's rows as [optics, clones, last columns], and projects them off `J_point`.

    `J_point` is (f, rows, 3) and `last_columns` (f, rows, 2). `J_optics` and `J_pose` hold the leading rows,
    and `slots` the clone of each. Returns the stack, and the point's gain and covariance.
    """
    count, observed, optics = J_optics.shape
    stacked = np.zeros((count, J_point.shape[1], optics + 6 * clones + 2))
    stacked[:, :observed, :optics] = J_optics
    stacked[:, np.arange(observed)[:, None], optics + 6 * slots[:, None] + np.arange(6)] = J_pose
    stacked[..., -2:] = last_columns
    covariance = np.linalg.inv(transposed(J_point) @ J_point + np.diag(damping))
    gain = (covariance @ transposed(J_point)) @ stacked
    return stacked - J_point @ gain, gain, covariance


def chi_squares(tracks: Constraints, P_visual: Array) -> Array:
    H = tracks.H
    HP = (H.reshape(-1, len(P_visual)) @ P_visual).reshape(H.shape)
    return normalised_innovations(HP @ transposed(H), tracks.residuals)


def reduced_chi_squares(tracks: Constraints, error_visual: Array) -> Array:
    """Each track's mean squared residual, once the clones are corrected."""
    left = tracks.residuals - apply(tracks.H, error_visual)
    return dot(left, left) / np.maximum(tracks.degrees, 1)


def summed(tracks: Constraints, weights: Array, columns: slice) -> Measurement:
    """The error that all tracks share is taken out, afresh in each update."""
    used = np.flatnonzero(weights)
    root = np.sqrt(weights[used])[:, None]
    H = (tracks.H[used] * root[..., None]).reshape(-1, tracks.H.shape[2])
    residuals = (tracks.residuals[used] * root).ravel()
    common = (tracks.per_shared[used] * root).ravel()
    common /= np.sqrt(1 + common @ common)
    shared = H.T @ common
    A, b = H.T @ H - np.outer(shared, shared), H.T @ residuals - shared * (common @ residuals)
    return from_information(A, b, columns)
