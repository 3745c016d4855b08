"""Mei and Rives's unified model (ICRA 2007): xi, then the radial-tangential k1, k2, p1 and p2.

A point goes to the unit sphere, and from there through a pinhole that lies xi behind the sphere's centre.
"""

from __future__ import annotations

from spvio_ros.arrays import Array
from spvio_ros.sensors.cameras import radial_tangential
from spvio_ros.sensors.cameras.model import (
    FIXED,
    Coefficient,
    Coefficients,
    Linearised,
    Model,
    divided,
    divided_linearised,
    length,
)


def _project(points: Array, coefficients: Coefficients) -> Array:
    xi, *distortion = coefficients
    return radial_tangential.distort(divided(points, points[2] + xi * length(points)), distortion)


def _linearise(points: Array, coefficients: Coefficients) -> Linearised:
    xi, *distortion = coefficients
    distance = length(points)
    by_point = points * (xi / distance)
    by_point[2] += 1
    undistorted = divided_linearised(points, points[2] + xi * distance, by_point, distance[None])
    return radial_tangential.distort_linearised(undistorted, distortion)


MODEL = Model(
    # The focal length and k1 together do nearly all that xi does.
    coefficients=(Coefficient("xi", FIXED, -0.9, 100.0), *radial_tangential.MODEL.coefficients[:4]),
    sizes=(5,),
    project=_project,
    linearise=_linearise,
)
