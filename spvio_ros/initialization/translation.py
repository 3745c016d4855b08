"""With the rotations known, the cameras' positions follow from one small linear system, and no landmarks."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.filter.update.points import parallaxes_rad
from spvio_ros.filter.update.reprojection import Observations
from spvio_ros.geometry.rotations import I3, apply, cross, dot, norm, transposed

_NOISE_RAD = 3e-3
_DEGREE = 3


class Structure(NamedTuple):
    centres: Array  # (frames, 3) of the first camera, from its first: in metres, or else in scene depths
    metric: bool
    parallax_rad: float  # of the median track


def fit_structure(observations: Observations, offsets: Array, frames: int) -> Structure:
    """`offsets` (views, 3) holds each view's offset from the first camera of its frame."""
    rays, seen = observations.bearings, observations.seen
    count, views = seen.shape
    parallax = parallaxes_rad(observations)
    metric = views > frames and (seen[:, ::2] & seen[:, 1::2]).any(1).sum() >= 10
    across = seen[..., None, None] * I3 - rays[..., None] * rays[..., None, :]
    inverse = np.linalg.inv(across.sum(1) + 1e-9 * I3)
    stacked = across.reshape(count, 3 * views, 3)
    # A polynomial in time: were each frame free, one that shares few tracks would take up all the motion.
    curves = np.linalg.qr(np.linspace(0, 1, frames)[:, None] ** np.arange(1, min(_DEGREE + 1, frames)))[0]
    spread = np.kron(curves.repeat(views // frames, 0), I3)
    weights = (np.minimum(parallax, np.median(parallax)) ** 2) * (parallax > 0)
    for _ in range(5):
        # The squared distances of each track's best point from its rays, as a quadratic form in the centres.
        weighted = stacked * weights[:, None, None]
        form = -np.tensordot(weighted @ inverse, stacked, ((0, 2), (0, 2)))
        form.reshape(views, 3, views, 3)[np.arange(views), :, np.arange(views)] += weighted.sum(0).reshape(
            views, 3, 3
        )
        reduced = spread.T @ form @ spread
        if metric:
            solution = -np.linalg.solve(
                reduced + 1e-12 * np.eye(len(reduced)), spread.T @ form @ offsets.ravel()
            )
        else:
            solution = np.linalg.eigh(reduced)[1][:, 0]
        centres = (spread @ solution).reshape(views, 3) + metric * offsets
        to_points = apply(inverse, transposed(stacked) @ centres.ravel())[:, None] - centres
        depths = (dot(to_points, rays)).sum(1) / seen.sum(1)
        misses = (norm(cross(rays, to_points)) ** 2).sum(1) / seen.sum(1)
        typical = np.median(depths[parallax >= np.median(parallax)])
        ranges = np.maximum(np.abs(depths), 0.5 * abs(typical)) ** 2 + 1e-20
        angles = misses / (depths**2 + 1e-20)
        weights = (
            (depths * typical > 0) / ranges / (1 + angles / max(_NOISE_RAD**2 / 9, 2 * np.median(angles)))
        )
        weights /= weights.sum() + 1e-30
    first = curves @ solution.reshape(-1, 3)
    return Structure(first if metric else first / (typical + 1e-20), bool(metric), float(np.median(parallax)))
