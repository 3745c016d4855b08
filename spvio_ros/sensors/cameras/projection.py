"""Projecting and unprojecting with any model, and the field within which a model is one to one.

`model` is a key of MODELS, and `parameters` are fx, fy, cx and cy, then the model's coefficients.
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.kernels import kernel
from spvio_ros.sensors.cameras import (
    double_sphere,
    equidistant,
    extended_unified,
    field_of_view,
    radial_tangential,
    unified,
)
from spvio_ros.sensors.cameras.model import TINY, length

MODELS = {
    "radial-tangential": radial_tangential.MODEL,
    "equidistant": equidistant.MODEL,
    "unified": unified.MODEL,
    "double-sphere": double_sphere.MODEL,
    "extended-unified": extended_unified.MODEL,
    "fov": field_of_view.MODEL,
}

_ANGLES_RAD = np.arange(256) * (np.pi / 256)
_MERIDIAN = np.array([np.sin(_ANGLES_RAD), np.zeros_like(_ANGLES_RAD), np.cos(_ANGLES_RAD)])
_AZIMUTHS_RAD = np.arange(16) * (np.pi / 8)
_RING = np.array([np.cos(_AZIMUTHS_RAD), np.sin(_AZIMUTHS_RAD), np.ones_like(_AZIMUTHS_RAD)])
# The field ends where the image all but stops growing with the angle, or runs off to infinity, as a pinhole's
# does at 88°. Both limits are in units of the growth at the centre.
_MIN_SLOPE, _MAX_RADIUS = 0.05, 30.0
# Growth is measured over this many steps, since a rational fit may have a pole that a zero nearly cancels.
_SLOPE_STEPS = 4
_MAX_ITERATIONS = 10
_MAX_STEP_RAD = 0.05
_LAST_STEP_RAD = 1e-5  # what remains after it is about its square


class Field(NamedTuple):
    """The cone around the axis within which a lens is one to one."""

    radii: Array  # in the image plane and without tangential terms, at angles of 0, π/256, ... up to the rim
    max_radius: float  # whatever lies nearer to the centre of the image plane is within the cone
    max_angle_rad: float


@lru_cache(maxsize=16)
def field_of(model: str, distortion: tuple[float, ...]) -> Field:
    form = MODELS[model]
    symmetric = [
        k * coefficient.is_radial for k, coefficient in zip(distortion, form.coefficients, strict=False)
    ]
    radii = form.project(_MERIDIAN, symmetric)[0]
    growth = (radii[_SLOPE_STEPS:] - radii[:-_SLOPE_STEPS]) / _SLOPE_STEPS
    ends = (growth < _MIN_SLOPE * radii[1]) | (
        radii[1 : 1 - _SLOPE_STEPS] > _MAX_RADIUS * radii[1] / _ANGLES_RAD[1]
    )
    rim = max(int(ends.argmax()) if ends.any() else len(ends), 1)
    ring = _RING * _MERIDIAN[[0, 0, 2], rim, None]
    max_radius = min(length(form.project(ring, distortion)).min(), abs(radii[rim]))
    return Field(np.maximum.accumulate(radii[: rim + 1]), float(max_radius), float(_ANGLES_RAD[rim]))


@kernel
def project(model: str, parameters: Array, points_cam: Array) -> Array:
    """Pixels (n, 2) of points (n, 3)."""
    plane = MODELS[model].project(np.ascontiguousarray(points_cam.T), parameters[4:].tolist())
    return np.ascontiguousarray((plane * parameters[:2, None] + parameters[2:4, None]).T)


@kernel
def unproject(model: str, parameters: Array, radii: Array, max_radius: float, pixels: Array) -> Array:
    """Unit bearings (n, 3) of pixels (n, 2), by Newton's method from a look-up in the `Field`'s radii.

    A pixel beyond `max_radius` is moved in to it.
    """
    target = (np.ascontiguousarray(pixels.T) - parameters[2:4, None]) / parameters[:2, None]
    radius = length(target)
    direction, radius = target / radius, np.minimum(radius, max_radius)
    target = direction * radius
    angle = np.interp(radius, radii, _ANGLES_RAD[: len(radii)])
    bearings = np.vstack([direction * np.sin(angle), np.cos(angle)])
    for _ in range(_MAX_ITERATIONS):
        plane, (by_u, by_v), _ = MODELS[model].linearise(bearings, parameters[4:].tolist())
        # The shortest step that removes the error, Jᵀ(J Jᵀ)⁻¹ e, is at right angles to the bearing.
        error_u, error_v = target - plane
        uu, uv, vv = (by_u * by_u).sum(0), (by_u * by_v).sum(0), (by_v * by_v).sum(0)
        determinant = np.maximum(uu * vv - uv * uv, TINY)
        step = (by_u * (vv * error_u - uv * error_v) + by_v * (uu * error_v - uv * error_u)) / determinant
        step_rad = length(step)
        bearings += step * np.minimum(1, _MAX_STEP_RAD / step_rad)
        bearings /= length(bearings)
        if not (step_rad > _LAST_STEP_RAD).any():
            break
    return np.ascontiguousarray(bearings.T)


@kernel
def differentiate(model: str, parameters: Array, points_cam: Array) -> tuple[Array, Array]:
    """At points (n, 3): ∂pixel/∂point (n, 2, 3) and ∂pixel/∂parameters (n, 2, k)."""
    plane, J_point, J_coefficients = MODELS[model].linearise(
        np.ascontiguousarray(points_cam.T), parameters[4:].tolist()
    )
    focal_px = parameters[:2, None, None]
    J = np.zeros((2, len(parameters), len(points_cam)))
    J[0, 0], J[1, 1] = plane
    J[0, 2] = J[1, 3] = 1
    J[:, 4:] = focal_px * J_coefficients
    return (focal_px * J_point).transpose(2, 0, 1).copy(), J.transpose(2, 0, 1).copy()
