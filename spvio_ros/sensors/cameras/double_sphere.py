"""Usenko, Demmel and Cremers's double sphere (3DV 2018): xi and alpha.

A point goes to one unit sphere, then to a second that lies xi behind it, and then through a pinhole.
"""

from __future__ import annotations

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.sensors.cameras.model import (
    FIXED,
    LEADING,
    Coefficient,
    Coefficients,
    Linearised,
    Model,
    divided,
    divided_linearised,
    length,
)


def _spheres(points: Array, xi: float) -> tuple[Array, Array, Array]:
    """The distance from the first sphere's centre; the points, and their distance, from the second's."""
    first = length(points)
    shifted = np.array([points[0], points[1], points[2] + xi * first])
    return first, shifted, length(shifted)


def _project(points: Array, coefficients: Coefficients) -> Array:
    xi, alpha = coefficients
    _, shifted, second = _spheres(points, xi)
    return divided(points, alpha * second + (1 - alpha) * shifted[2])


def _linearise(points: Array, coefficients: Coefficients) -> Linearised:
    xi, alpha = coefficients
    first, shifted, second = _spheres(points, xi)
    by_shifted = shifted * (alpha / second)
    by_shifted[2] += 1 - alpha
    by_point = by_shifted + points * (by_shifted[2] * xi / first)
    by_coefficients = np.array([by_shifted[2] * first, second - shifted[2]])
    return divided_linearised(points, alpha * second + (1 - alpha) * shifted[2], by_point, by_coefficients)


MODEL = Model(
    # The focal length and alpha together do nearly all that xi does.
    coefficients=(Coefficient("xi", FIXED, -0.99, 10.0), Coefficient("alpha", LEADING, 0.0, 1.0)),
    sizes=(2,),
    project=_project,
    linearise=_linearise,
)
