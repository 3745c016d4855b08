"""Devernay and Faugeras's field-of-view model (MVA 2001): w, in radians. A pinhole has w = 0."""

from __future__ import annotations

import math

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.sensors.cameras.model import (
    LEADING,
    Coefficient,
    Coefficients,
    Linearised,
    Model,
    length,
    radial,
    radial_linearised,
)

_MIN_W = 1e-4  # the formula divides by w


def _project(points: Array, coefficients: Coefficients) -> Array:
    w, off_axis = max(coefficients[0], _MIN_W), length(points[:2])
    return radial(points, off_axis, np.arctan2(2 * math.tan(w / 2) * off_axis, points[2]) / w)


def _linearise(points: Array, coefficients: Coefficients) -> Linearised:
    w, off_axis, z = max(coefficients[0], _MIN_W), length(points[:2]), points[2]
    stretch = 2 * math.tan(w / 2)
    radius = np.arctan2(stretch * off_axis, z) / w
    denominator = w * ((stretch * off_axis) ** 2 + z * z)
    by_angle = stretch * (off_axis * off_axis + z * z) / denominator
    by_w = (1 + stretch**2 / 4) * off_axis * z / denominator - radius / w
    return radial_linearised(points, off_axis, radius, by_angle, by_w[None])


MODEL = Model(
    coefficients=(Coefficient("w", LEADING, 0.0, 3.0),), sizes=(1,), project=_project, linearise=_linearise
)
