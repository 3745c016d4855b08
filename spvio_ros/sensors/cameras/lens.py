"""A lens: between raw pixels and unit bearings in the camera frame (x right, y down, z forward)."""

from __future__ import annotations

import math
from copy import copy
from dataclasses import dataclass

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.errors import InputError
from spvio_ros.geometry.rotations import norm
from spvio_ros.sensors.cameras import projection
from spvio_ros.sensors.cameras.model import TINY, Coefficient
from spvio_ros.sensors.cameras.projection import MODELS, field_of

MAX_IMAGE_SIDE_PX = 16384
_MIN_FOCAL_PX = 1.0
_MAX_PARAMETER = 1e12  # beyond any calibration, and short of an overflow


@dataclass(frozen=True, kw_only=True)
class Lens:
    """One camera's intrinsics. Pixel (0, 0) is the centre of the top left pixel.

    `distortion` holds all of the model's own parameters:

        radial-tangential   k1, k2, p1, p2[, k3[, k4, k5, k6]]
        equidistant         k1, k2, k3, k4
        unified             xi, k1, k2, p1, p2
        double-sphere       xi, alpha
        extended-unified    alpha, beta
        fov                 w

    Outside the model's valid field every result is finite but means nothing: ask `valid` and `sees`.
    """

    width_px: int
    height_px: int
    fx: float
    fy: float
    cx: float
    cy: float
    model: str = "radial-tangential"
    distortion: tuple[float, ...] = (0.0, 0.0, 0.0, 0.0)

    def __post_init__(self) -> None:
        if self.model not in MODELS:
            raise InputError(f"Lens model {self.model!r} is not supported. Give one of: {', '.join(MODELS)}.")
        object.__setattr__(self, "distortion", self._checked_distortion())
        if not (32 <= self.width_px <= MAX_IMAGE_SIDE_PX and 32 <= self.height_px <= MAX_IMAGE_SIDE_PX):
            raise InputError(
                f"The resolution {self.width_px} x {self.height_px} cannot be used. "
                f"Give a width and a height from 32 to {MAX_IMAGE_SIDE_PX} pixels."
            )
        if not (np.abs(self.parameters) <= _MAX_PARAMETER).all() or min(self.fx, self.fy) < _MIN_FOCAL_PX:
            raise InputError(
                f"The intrinsics fx={self.fx}, fy={self.fy}, cx={self.cx}, cy={self.cy} with distortion "
                f"{self.distortion} cannot be used. Calibrate the camera, and give finite values in pixels."
            )
        for value, (name, _, low, high, _) in zip(self.distortion, self._coefficients, strict=True):
            if not low <= value <= high:
                raise InputError(
                    f"The {self.model} lens has {name} = {value:g}. Give a value from {low:g} to {high:g}; "
                    f"the order is {', '.join(self.distortion_names)}."
                )

    def _checked_distortion(self) -> tuple[float, ...]:
        model = MODELS[self.model]
        distortion = tuple(float(k) for k in self.distortion)
        if not distortion and 4 in model.sizes:
            return (0.0,) * 4
        if len(distortion) not in model.sizes:
            raise InputError(
                f"The {self.model} lens has {len(distortion)} coefficients here. "
                f"Give {' or '.join(map(str, model.sizes))}: {', '.join(c.name for c in model.coefficients)}."
            )
        # Without trailing zeros, one lens has one form whichever file it came from.
        return distortion[: next(n for n in model.sizes if not any(distortion[n:]))]

    @property
    def _coefficients(self) -> tuple[Coefficient, ...]:
        return MODELS[self.model].coefficients[: len(self.distortion)]

    @property
    def distortion_names(self) -> tuple[str, ...]:
        return tuple(coefficient.name for coefficient in self._coefficients)

    @property
    def distortion_sigmas(self) -> Array:
        """How far each of `distortion` may be off in a decent calibration (1σ); 0 if it is best kept.

        Each σ moves the image's edge by a set fraction, so that it fits any field of view.
        """
        rim_px = self.fx * field_of(self.model, self.distortion).max_radius
        edge_px = min(max(self.width_px, self.height_px) / 2, 0.9 * rim_px)
        by_distortion = self.linearise(np.array([[self.cx + edge_px, self.cy]]))[2][0, :, 4:]
        fractions, ranges = np.array([(c.edge_sigma, c.high - c.low) for c in self._coefficients]).T
        return np.minimum(fractions * edge_px / (norm(by_distortion.T) + TINY), ranges / 20)

    @property
    def parameters(self) -> Array:
        """fx, fy, cx and cy, then the distortion."""
        return np.array([self.fx, self.fy, self.cx, self.cy, *self.distortion], float)

    def with_parameters(self, parameters: Array) -> Lens:
        """The lens with as many refined `parameters`.

        A value outside its range is moved to the nearest end, and one that is not finite stays as it was.
        """
        ranges = [(_MIN_FOCAL_PX, math.inf)] * 2 + [(-math.inf, math.inf)] * 2
        ranges += [(coefficient.low, coefficient.high) for coefficient in self._coefficients]
        usable = np.where(np.abs(parameters) <= _MAX_PARAMETER, parameters, self.parameters).tolist()
        fx, fy, cx, cy, *distortion = (
            min(max(v, low), high) for v, (low, high) in zip(usable, ranges, strict=True)
        )
        lens = copy(self)  # the constructor would drop trailing zeros
        vars(lens).update(fx=fx, fy=fy, cx=cx, cy=cy, distortion=tuple(distortion))
        return lens

    def project(self, points_cam: Array) -> Array:
        """Pixels (..., 2) of points (..., 3). `sees` tells which of them are in view."""
        points = np.asarray(points_cam, float)
        pixels = projection.project(self.model, self.parameters, points.reshape(-1, 3))
        return pixels.reshape(*points.shape[:-1], 2)

    def bearings(self, pixels: Array) -> Array:
        """Unit rays (n, 3) through pixels (n, 2). One that is not `valid` gets a ray at the field's rim."""
        radii, max_radius, _ = field_of(self.model, self.distortion)
        pixels = np.asarray(pixels, float).reshape(-1, 2)
        return projection.unproject(self.model, self.parameters, radii, max_radius, pixels)

    def jacobian(self, bearings: Array) -> Array:
        """∂pixel/∂bearing (n, 2, 3), at bearings or points (n, 3)."""
        return projection.differentiate(self.model, self.parameters, np.asarray(bearings, float))[0]

    def linearise(self, pixels: Array) -> tuple[Array, Array, Array]:
        """At pixels (n, 2): bearings (n, 3), ∂pixel/∂bearing (n, 2, 3) and ∂pixel/∂parameters (n, 2, k)."""
        bearings = self.bearings(pixels)
        return bearings, *projection.differentiate(self.model, self.parameters, bearings)

    def contains(self, pixels: Array, margin_px: float = 0.0) -> Array:
        """Whether pixels (..., 2) lie in the image, at least `margin_px` from its edges."""
        u, v = pixels[..., 0], pixels[..., 1]
        right, bottom = self.width_px - 1 - margin_px, self.height_px - 1 - margin_px
        return (u >= margin_px) & (v >= margin_px) & (u <= right) & (v <= bottom)

    def valid(self, pixels: Array) -> Array:
        """Whether the model has a ray for pixels (..., 2). It has none for the corners of many a fisheye."""
        x, y = (pixels[..., 0] - self.cx) / self.fx, (pixels[..., 1] - self.cy) / self.fy
        return x * x + y * y <= field_of(self.model, self.distortion).max_radius ** 2

    def sees(self, points_cam: Array, margin_px: float = 0.0) -> Array:
        """Whether points (..., 3) are in the valid field, and at least `margin_px` inside the image."""
        min_cosine = math.cos(field_of(self.model, self.distortion).max_angle_rad)
        pixels = self.project(points_cam)
        within_field = points_cam[..., 2] > min_cosine * norm(points_cam)
        return within_field & self.valid(pixels) & self.contains(pixels, margin_px)
