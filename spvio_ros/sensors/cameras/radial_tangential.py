"""A pinhole with Brown and Conrady's distortion, in OpenCV's order: k1, k2, p1, p2, k3, then k4, k5, k6."""

from __future__ import annotations

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.sensors.cameras.model import (
    FIXED,
    LEADING,
    SECONDARY,
    TANGENTIAL,
    TINY,
    Coefficient,
    Coefficients,
    Linearised,
    Model,
    divided,
    divided_linearised,
)


def _gain(s: Array, coefficients: Coefficients) -> tuple[Array, Array | float]:
    """The radial factor at squared radii `s`, and its denominator, which only the rational form has."""
    k1, k2, _, _, k3, k4, k5, k6 = (*coefficients, 0, 0, 0, 0)[:8]
    gain = 1 + s * (k1 + s * (k2 + s * k3))
    if len(coefficients) < 8:
        return gain, 1.0
    denominator = 1 + s * (k4 + s * (k5 + s * k6)) + TINY
    return gain / denominator, denominator


def distort(plane: Array, coefficients: Coefficients) -> Array:
    (x, y), (p1, p2) = plane, coefficients[2:4]
    s = x * x + y * y
    gain = _gain(s, coefficients)[0] + 2 * (p1 * y + p2 * x)
    return np.array([x * gain + p2 * s, y * gain + p1 * s])


def distort_linearised(undistorted: Linearised, coefficients: Coefficients) -> Linearised:
    """Carries a projection and its derivatives through the distortion, whose coefficients come last."""
    plane, J_point, J_leading = undistorted
    k1, k2, p1, p2, k3, k4, k5, k6 = (*coefficients, 0, 0, 0, 0)[:8]
    x, y = plane
    s = x * x + y * y
    gain, denominator = _gain(s, coefficients)
    by_s = k1 + s * (2 * k2 + s * (3 * k3))
    first = plane * (s / denominator)
    second = first * s
    xy = 2 * x * y
    columns = [first, second, np.array([xy, s + 2 * y * y]), np.array([s + 2 * x * x, xy])]
    if len(coefficients) > 4:
        columns.append(second * s)
    if len(coefficients) > 5:
        columns += [-gain * columns[i] for i in (0, 1, 4)]
        by_s = (by_s - gain * (k4 + s * (2 * k5 + s * (3 * k6)))) / denominator
    gain = gain + 2 * (p1 * y + p2 * x)
    across = by_s * xy + 2 * (p1 * x + p2 * y)
    by_x = np.array([gain + 2 * x * (by_s * x + 2 * p2), across])[:, None]
    by_y = np.array([across, gain + 2 * y * (by_s * y + 2 * p1)])[:, None]
    return (
        np.array([x * gain + p2 * s, y * gain + p1 * s]),
        by_x * J_point[0] + by_y * J_point[1],
        np.hstack([by_x * J_leading[0] + by_y * J_leading[1], np.stack(columns, 1)]),
    )


def _project(points: Array, coefficients: Coefficients) -> Array:
    return distort(divided(points, points[2]), coefficients)


def _linearise(points: Array, coefficients: Coefficients) -> Linearised:
    pinhole = divided_linearised(points, points[2], np.array([[0.0], [0.0], [1.0]]), points[:0])
    return distort_linearised(pinhole, coefficients)


MODEL = Model(
    coefficients=(
        Coefficient("k1", LEADING),
        Coefficient("k2", SECONDARY),
        *(Coefficient(name, TANGENTIAL, is_radial=False) for name in ("p1", "p2")),
        *(Coefficient(name, FIXED) for name in ("k3", "k4", "k5", "k6")),
    ),
    sizes=(4, 5, 8),
    project=_project,
    linearise=_linearise,
)
