"""Pixel residuals of points seen from clones, with their Jacobians, for all points and views at once.

A point is centre + direction / ρ, with the inverse depth ρ, so that it may lie at infinity.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.geometry.rotations import I3, apply, dot, inverse, skew
from spvio_ros.sensors.rig import Rig


class Observations(NamedTuple):
    """Of f points from v views, along the world's axes. A view that did not see a point has zeros."""

    bearings: Array  # (f, v, 3)
    weights: Array  # (f, v, 2, 3) ∂pixel/∂bearing, over the pixel noise
    seen: Array  # (f, v)
    centres: Array  # (v, 3)

    def of(self, points: Array) -> Observations:
        return Observations(self.bearings[points], self.weights[points], self.seen[points], self.centres)


class Points(NamedTuple):
    centres: Array  # (f, 3)
    directions: Array  # (f, 3)
    inverse_depths: Array  # (f,)
    tangents: Array  # (f, 3, 2) how the direction moves with the point's first two errors

    def of(self, points: Array) -> Points:
        return Points(*(part[points] for part in self))


class Reprojection(NamedTuple):
    residuals: Array  # (f, v, 2) measured less predicted, whitened
    J_pose: Array  # (f, v, 2, 6) by the φ and δp of the view's clone
    J_point: Array  # (f, v, 2, 3) by the direction's two errors and ρ
    in_front: Array  # (f,) of every view that saw it


class Mounts:
    """Where each camera is, relative to the first."""

    def __init__(self, rig: Rig) -> None:
        T_first_cams = np.array(
            [inverse(rig.cameras[0].T_imu_cam) @ camera.T_imu_cam for camera in rig.cameras]
        )
        self.R, self.p = T_first_cams[:, :3, :3], T_first_cams[:, :3, 3]

    def observations(self, rays: Array, R_clones: Array, p_clones: Array, noise_px: float) -> Observations:
        """From rays (f, clones, cameras, 3, 3) along the first camera's axes: a bearing over its Jacobian."""
        count, clones, cameras = rays.shape[:3]
        by_clone = rays.swapaxes(0, 1).reshape(clones, -1, 3) @ R_clones.swapaxes(1, 2)
        world = (
            by_clone.reshape(clones, count, cameras, 3, 3)
            .swapaxes(0, 1)
            .reshape(count, clones * cameras, 3, 3)
        )
        centres = (p_clones[:, None] + self.p @ R_clones.swapaxes(1, 2)).reshape(-1, 3)
        bearings = world[:, :, 0]
        return Observations(bearings, world[:, :, 1:] / noise_px, dot(bearings, bearings) > 0.5, centres)


def reproject(points: Points, observations: Observations) -> Reprojection:
    count, views = observations.seen.shape
    rho = points.inverse_depths[:, None]
    baselines = points.centres[:, None] - observations.centres
    rays = points.directions[:, None] + rho[..., None] * baselines
    ranges = dot(rays, observations.bearings)
    in_front = ((ranges > 0.05) | ~observations.seen).all(1)
    ranges = np.maximum(ranges, 0.05)[..., None]
    # The predicted ray is projected onto the plane that touches the measured bearing.
    residuals = -apply(observations.weights, rays) / ranges
    J_ray = (observations.weights + residuals[..., None] * observations.bearings[:, :, None]) / ranges[
        ..., None
    ]
    M = np.concatenate(
        [skew(points.directions + rho * points.centres), -rho[..., None] * I3, points.tangents], 2
    )
    J = (J_ray.reshape(count, 2 * views, 3) @ M).reshape(count, views, 2, 8)
    J_point = np.concatenate([J[..., 6:], apply(J_ray, baselines)[..., None]], -1)
    return Reprojection(residuals, J[..., :6], J_point, in_front)
