"""What a lens model provides, and the two forms that the models' projections take.

A model maps points in the camera frame to the image plane: pixels, less the centre, over the focal length.
It needs no inverse. Within the models the points are along the last axis, where NumPy is fastest.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from spvio_ros.arrays import Array

Coefficients = Sequence[float]
Linearised = tuple[
    Array, Array, Array
]  # plane (2, n), ∂plane/∂point (2, 3, n), ∂plane/∂coefficients (2, k, n)
_MIN_DEPTH = 1e-6  # what lies behind a lens goes far outside its image, but not to infinity
TINY = 1e-30  # keeps a length from being zero

# How far the error of a coefficient moves the edge of the image in a decent calibration: 1σ, as a fraction
# of the edge's distance from the centre.
LEADING, SECONDARY, TANGENTIAL, FIXED = 0.01, 0.005, 0.001, 0.0


class Coefficient(NamedTuple):
    """One of a model's own parameters, with its range. `edge_sigma` is one of the four values above."""

    name: str
    edge_sigma: float
    low: float = -np.inf
    high: float = np.inf
    is_radial: bool = True


class Model(NamedTuple):
    coefficients: tuple[Coefficient, ...]
    sizes: tuple[int, ...]  # how many of them a lens may have
    project: Callable[[Array, Coefficients], Array]  # points (3, n) -> plane (2, n)
    linearise: Callable[[Array, Coefficients], Linearised]


def length(points: Array) -> Array:
    return np.sqrt((points * points).sum(0)) + TINY


def divided(points: Array, depth: Array) -> Array:
    """The first form: x and y over a generalised depth (n,)."""
    return points[:2] / np.maximum(depth, _MIN_DEPTH)


def divided_linearised(points: Array, depth: Array, by_point: Array, by_coefficients: Array) -> Linearised:
    """`by_point` (3, n) and `by_coefficients` (k, n) are the depth's derivatives."""
    inverse_depth = 1 / np.maximum(depth, _MIN_DEPTH)
    plane = points[:2] * inverse_depth
    by_depth = -(plane * inverse_depth)[:, None]
    J_point = by_depth * by_point
    J_point[0, 0] += inverse_depth
    J_point[1, 1] += inverse_depth
    return plane, J_point, by_depth * by_coefficients


def radial(points: Array, off_axis: Array, radius: Array) -> Array:
    """The second form: a radius (n,) that depends on the angle from the axis. `off_axis` is √(x² + y²)."""
    return points[:2] * (radius / off_axis)


def radial_linearised(
    points: Array, off_axis: Array, radius: Array, by_angle: Array, by_coefficients: Array
) -> Linearised:
    """`by_angle` (n,) and `by_coefficients` (k, n) are the radius's derivatives."""
    direction, z, gain = points[:2] / off_axis, points[2], radius / off_axis
    slope = by_angle / (off_axis * off_axis + z * z)
    J_point = direction[:, None] * np.vstack([direction * (slope * z - gain), -slope * off_axis])
    J_point[0, 0] += gain
    J_point[1, 1] += gain
    return direction * radius, J_point, direction[:, None] * by_coefficients
