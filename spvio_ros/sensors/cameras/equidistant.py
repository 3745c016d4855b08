"""Kannala and Brandt's fisheye (TPAMI 2006): k1 to k4. Unlike OpenCV's, it sees past 90° from the axis."""

from __future__ import annotations

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.sensors.cameras.model import (
    FIXED,
    LEADING,
    SECONDARY,
    Coefficient,
    Coefficients,
    Linearised,
    Model,
    length,
    radial,
    radial_linearised,
)


def _radius(angle: Array, coefficients: Coefficients) -> Array:
    k1, k2, k3, k4 = coefficients
    s = angle * angle
    return angle * (1 + s * (k1 + s * (k2 + s * (k3 + s * k4))))


def _project(points: Array, coefficients: Coefficients) -> Array:
    off_axis = length(points[:2])
    return radial(points, off_axis, _radius(np.arctan2(off_axis, points[2]), coefficients))


def _linearise(points: Array, coefficients: Coefficients) -> Linearised:
    k1, k2, k3, k4 = coefficients
    off_axis = length(points[:2])
    angle = np.arctan2(off_axis, points[2])
    s = angle * angle
    by_angle = 1 + s * (3 * k1 + s * (5 * k2 + s * (7 * k3 + s * (9 * k4))))
    odd_powers = np.cumprod([angle * s, s, s, s], 0)
    return radial_linearised(points, off_axis, _radius(angle, coefficients), by_angle, odd_powers)


MODEL = Model(
    coefficients=(
        Coefficient("k1", LEADING),
        Coefficient("k2", SECONDARY),
        Coefficient("k3", FIXED),
        Coefficient("k4", FIXED),
    ),
    sizes=(4,),
    project=_project,
    linearise=_linearise,
)
