"""Lens models: between raw pixels and unit bearings in the camera frame (x right, y down, z forward)."""

from __future__ import annotations

from dataclasses import dataclass, replace

import cv2
import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.errors import InputError
from spvio_ros.geometry.rotations import basis_around, transposed, unit

MAX_IMAGE_SIDE_PX = 16384
_UNDISTORT_CRITERIA = (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 100, 1e-7)


class _RadialTangential:
    """OpenCV's k1, k2, p1, p2, then k3, then the rational model's k4, k5, k6."""

    sizes = (4, 5, 8)

    @staticmethod
    def distort(points: Array, coefficients: tuple[float, ...]) -> Array:
        k1, k2, p1, p2, k3, k4, k5, k6 = (*coefficients, 0, 0, 0, 0)[:8]
        z = np.maximum(points[..., 2], 1e-6)
        x, y = points[..., 0] / z, points[..., 1] / z
        s = x * x + y * y
        gain = 1 + s * (k1 + s * (k2 + s * k3))
        if len(coefficients) == 8:
            gain = gain / (1 + s * (k4 + s * (k5 + s * k6)))
        gain += 2 * (p1 * y + p2 * x)
        return np.stack([x * gain + p2 * s, y * gain + p1 * s], -1)

    @staticmethod
    def undistort(plane: Array, coefficients: tuple[float, ...]) -> Array:
        rays = np.ones((len(plane), 3))
        arguments = plane[:, None], np.eye(3), np.array(coefficients)
        # OpenCV 5 folded the iterating form into undistortPoints.
        undistort = getattr(cv2, "undistortPointsIter", cv2.undistortPoints)
        rays[:, :2] = undistort(*arguments, R=None, P=None, criteria=_UNDISTORT_CRITERIA)[:, 0]
        return unit(rays)


class _Equidistant:
    """Kannala and Brandt's fisheye, k1 to k4. Unlike OpenCV's, it sees past 90°."""

    sizes = (4,)

    @staticmethod
    def distort(points: Array, coefficients: tuple[float, ...]) -> Array:
        k1, k2, k3, k4 = coefficients
        radius = np.hypot(points[..., 0], points[..., 1]) + 1e-30
        angle = np.arctan2(radius, points[..., 2])
        s = angle * angle
        return points[..., :2] * (angle * (1 + s * (k1 + s * (k2 + s * (k3 + s * k4)))) / radius)[..., None]

    @staticmethod
    def undistort(plane: Array, coefficients: tuple[float, ...]) -> Array:
        k1, k2, k3, k4 = coefficients
        angle = radius = np.hypot(plane[:, 0], plane[:, 1]) + 1e-30
        for _ in range(20):
            s = angle * angle
            slope = 1 + s * (3 * k1 + s * (5 * k2 + s * (7 * k3 + s * 9 * k4)))
            step = (angle * (1 + s * (k1 + s * (k2 + s * (k3 + s * k4)))) - radius) / np.maximum(slope, 0.1)
            angle = np.clip(angle - step, 0, np.pi)
            if np.abs(step).max() < 1e-6:
                break
        return np.column_stack([plane * (np.sin(angle) / radius)[:, None], np.cos(angle)])


MODELS: dict[str, type[_RadialTangential | _Equidistant]] = {
    "radial-tangential": _RadialTangential,
    "equidistant": _Equidistant,
}


@dataclass(frozen=True, kw_only=True)
class Lens:
    """One camera's intrinsics. Pixel (0, 0) is the centre of the top left pixel."""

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
            raise InputError(
                f"Lens model {self.model!r} is not supported. Calibrate as {' or '.join(MODELS)}."
            )
        distortion = tuple(float(k) for k in self.distortion) or (0.0,) * 4
        sizes = MODELS[self.model].sizes
        if len(distortion) not in sizes:
            counts = " or ".join(map(str, sizes))
            raise InputError(f"A {self.model} lens has {len(distortion)} coefficients here. Give {counts}.")
        # Without trailing zeros, one lens has one form whichever file it came from.
        shortest = next(n for n in sizes if not any(distortion[n:]))
        object.__setattr__(self, "distortion", distortion[:shortest])
        if not (32 <= self.width_px <= MAX_IMAGE_SIDE_PX and 32 <= self.height_px <= MAX_IMAGE_SIDE_PX):
            raise InputError(
                f"The resolution {self.width_px} x {self.height_px} cannot be used. "
                f"Give a width and a height from 32 to {MAX_IMAGE_SIDE_PX} pixels."
            )
        if (
            not np.isfinite([self.fx, self.fy, self.cx, self.cy, *distortion]).all()
            or min(self.fx, self.fy) < 1
        ):
            raise InputError(
                f"The intrinsics fx={self.fx}, fy={self.fy}, cx={self.cx}, cy={self.cy} with distortion "
                f"{distortion} cannot be used. Calibrate the camera, and give finite values in pixels."
            )

    @property
    def parameters(self) -> Array:
        """fx, fy, cx and cy, then the distortion."""
        return np.array([self.fx, self.fy, self.cx, self.cy, *self.distortion])

    def with_parameters(self, parameters: Array) -> Lens:
        fx, fy, cx, cy, *distortion = parameters.tolist()
        return replace(self, fx=fx, fy=fy, cx=cx, cy=cy, distortion=tuple(distortion))

    def linearise(self, pixels: Array) -> tuple[Array, Array, Array]:
        """At pixels (n, 2): bearings (n, 3), ∂pixel/∂bearing (n, 2, 3) and ∂pixel/∂parameters (n, 2, k)."""
        bearings, step = self.bearings(pixels), 1e-6
        plane = MODELS[self.model].distort(bearings, self.distortion)
        J = np.zeros((len(pixels), 2, 4 + len(self.distortion)))
        J[:, 0, 0], J[:, 1, 1] = plane.T
        J[:, 0, 2] = J[:, 1, 3] = 1
        for k, moved in enumerate(self.distortion + step * np.eye(len(self.distortion))):
            J[..., 4 + k] = (
                (MODELS[self.model].distort(bearings, tuple(moved)) - plane) / step * (self.fx, self.fy)
            )
        return bearings, self.jacobian(bearings), J

    def project(self, points_cam: Array) -> Array:
        """Pixels of points (..., 3). The caller decides whether they are in view."""
        plane = MODELS[self.model].distort(points_cam, self.distortion)
        return plane * (self.fx, self.fy) + (self.cx, self.cy)

    def bearings(self, pixels: Array) -> Array:
        """Unit rays (n, 3) through pixels (n, 2)."""
        if not len(pixels):
            return np.empty((0, 3))
        plane = (np.asarray(pixels, float) - (self.cx, self.cy)) / (self.fx, self.fy)
        return MODELS[self.model].undistort(plane, self.distortion)

    def jacobian(self, bearings: Array) -> Array:
        """∂pixel/∂bearing, (n, 2, 3). By differences, so that a model needs no derivatives of its own."""
        step = 1e-6
        across = transposed(basis_around(bearings))[:, :2]
        moved = self.project(bearings[:, None] + step * np.concatenate([across, -across], 1))
        return transposed(moved[:, :2] - moved[:, 2:]) @ across / (2 * step)

    def contains(self, pixels: Array, margin_px: float = 0.0) -> Array:
        u, v = pixels[..., 0], pixels[..., 1]
        right, bottom = self.width_px - 1 - margin_px, self.height_px - 1 - margin_px
        return (u >= margin_px) & (v >= margin_px) & (u <= right) & (v <= bottom)
