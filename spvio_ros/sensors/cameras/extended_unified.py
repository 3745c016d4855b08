"""Khomutenko, Garcia and Martinet's extended unified model (RA-L 2016): alpha and beta.

It is the unified model with an ellipsoid in place of the sphere, which has beta = 1.
"""

from __future__ import annotations

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.sensors.cameras.model import (
    FIXED,
    LEADING,
    TINY,
    Coefficient,
    Coefficients,
    Linearised,
    Model,
    divided,
    divided_linearised,
)


def _distance(points: Array, beta: float) -> Array:
    x, y, z = points
    return np.sqrt(beta * (x * x + y * y) + z * z) + TINY


def _project(points: Array, coefficients: Coefficients) -> Array:
    alpha, beta = coefficients
    return divided(points, alpha * _distance(points, beta) + (1 - alpha) * points[2])


def _linearise(points: Array, coefficients: Coefficients) -> Linearised:
    alpha, beta = coefficients
    x, y, z = points
    distance = _distance(points, beta)
    gain = alpha / distance
    by_point = np.array([gain * beta * x, gain * beta * y, gain * z + (1 - alpha)])
    by_coefficients = np.array([distance - z, gain * (x * x + y * y) / 2])
    return divided_linearised(points, alpha * distance + (1 - alpha) * z, by_point, by_coefficients)


MODEL = Model(
    # Except far from the axis, only their product counts.
    coefficients=(Coefficient("alpha", LEADING, 0.0, 1.0), Coefficient("beta", FIXED, 0.01, 100.0)),
    sizes=(2,),
    project=_project,
    linearise=_linearise,
)
