"""The two places to linearise a track: the paper's pose-only point, or a triangulated one."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.filter.update.reprojection import Observations, Points, reproject
from spvio_ros.geometry.rotations import apply, basis_around, cross, dot, norm, transposed, unit

TYPICAL_DEPTH_M = 6.0
MAX_INVERSE_DEPTH = 10.0  # 1/m
_FARTHEST = 0.1  # of a prior's inverse depth
_MIN_PARALLAX_SIGMAS = 4.0
DAMPING = np.array([1e-9, 1e-9, 1e-6])  # keeps a point's normal matrix invertible with no baseline


class DepthPrior(NamedTuple):
    """What is assumed of every point's inverse depth, in 1/m."""

    mean: float
    sigma: float
    mean_sigma: float = 0.0  # how far the mean itself may be off, which no number of points averages out

    def appended(self, points: Points, J_point: Array, columns: Array) -> tuple[Array, Array]:
        """Both with one more row for each point. The last of the columns is the residual."""
        J_point, columns = (
            np.concatenate([part, np.zeros((len(part), 1, part.shape[2]))], 1) for part in (J_point, columns)
        )
        J_point[:, -1, 2] = 1 / self.sigma
        columns[:, -1, -1] = (self.mean - points.inverse_depths) / self.sigma
        return J_point, columns


def base_views(observations: Observations) -> tuple[Array, Array]:
    """For each track, the two views with the most parallax."""
    count, views = observations.seen.shape
    cosines = observations.bearings @ transposed(observations.bearings)
    cosines[~(observations.seen[:, :, None] & observations.seen[:, None])] = 2
    return np.divmod(cosines.reshape(count, views * views).argmin(1), views)


def parallaxes_rad(observations: Observations) -> Array:
    """Of each track's base views: the θ of the paper's `baseframe sel`."""
    j, k = base_views(observations)
    tracks = np.arange(len(j))
    return norm(cross(observations.bearings[tracks, j], observations.bearings[tracks, k]))


def pose_only_point(observations: Observations) -> Points:
    """The point on the first base view's ray, at the depth that the second gives it (`3Dpos PO`)."""
    j, k = base_views(observations)
    tracks = np.arange(len(j))
    ray_j, ray_k = observations.bearings[tracks, j], observations.bearings[tracks, k]
    across_k = cross(
        ray_k, np.stack([ray_j, observations.centres[tracks, k] - observations.centres[tracks, j]])
    )
    parallax, baseline = norm(across_k)
    rho = parallax / (baseline + 1e-12)
    # Bearings that diverge, or that noise alone could part, tell of rotation only.
    significant = (
        parallax * observations.calibration.lenses[0].fx > _MIN_PARALLAX_SIGMAS * observations.noise_px
    )
    rho *= significant & (dot(across_k[0], across_k[1]) > 0)
    return Points(
        observations.centres[tracks, j],
        ray_j,
        np.minimum(rho, MAX_INVERSE_DEPTH),
        basis_around(ray_j)[..., :2],
    )


def triangulated_point(observations: Observations, prior: DepthPrior | None = None) -> Points:
    """The point with the least reprojection error in all views, by Gauss-Newton."""
    points = pose_only_point(observations)
    if prior:  # with no baseline the depth formula gives noise
        start = np.where(points.inverse_depths > 0, points.inverse_depths, prior.mean)
        points = points._replace(inverse_depths=np.minimum(start, prior.mean + 3 * prior.sigma))
    finite = (points.inverse_depths > 0) | (prior is not None)
    for _ in range(2):
        fit = reproject(points, observations)
        J = fit.J_point.reshape(len(finite), 2 * observations.seen.shape[1], 3)
        residuals = fit.residuals.reshape(*J.shape[:2], 1)
        if prior:
            J, residuals = prior.appended(points, J, residuals)
        gradient = transposed(J) @ residuals
        step = np.linalg.solve(transposed(J) @ J + np.diag(DAMPING), gradient)[..., 0]
        directions = unit(points.directions + apply(points.tangents, step[:, :2]))
        least = _FARTHEST * prior.mean if prior else 0  # a point at infinity would tell nothing of the path
        rho = np.clip(points.inverse_depths + step[:, 2], least, MAX_INVERSE_DEPTH) * finite
        points = Points(points.centres, directions, rho, basis_around(directions)[..., :2])
    return points


VISUAL_UPDATES: dict[str, Callable[[Observations], Points]] = {
    "pose_only": pose_only_point,
    "triangulated": triangulated_point,
}
