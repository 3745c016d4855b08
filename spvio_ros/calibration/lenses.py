"""What the calibration needs of lens models: derivatives, priors, and a way from one model to another."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.optimize import least_squares

from spvio_ros.arrays import Array
from spvio_ros.errors import InputError
from spvio_ros.geometry.rotations import norm
from spvio_ros.sensors.cameras.lens import Lens

# The search uses this model whatever is asked for: it fits any lens, and has a bearing for every pixel.
GENERIC_MODEL = "equidistant"
_USUAL_MODEL = "radial-tangential"
# For each model: the distortion of an ordinary lens, and how far that of any lens lies from it.
_DISTORTIONS = {
    "radial-tangential": ((0.0, 0.0, 0.0, 0.0), (0.5, 0.3, 0.002, 0.002)),
    "equidistant": ((0.0, 0.0, 0.0, 0.0), (0.5, 0.2, 0.1, 0.05)),
    "unified": ((1.0, 0.0, 0.0, 0.0, 0.0), (1.0, 0.5, 0.5, 0.004, 0.004)),
    "double-sphere": ((0.0, 0.5), (0.5, 0.5)),
    "extended-unified": ((0.5, 1.0), (0.5, 1.0)),
    "fov": ((0.7,), (1.0,)),
}
_MAX_MISFIT = 3e-3  # RMS, as a fraction of the focal length, of a model that is good enough
_STEP = 1e-6


def distortion_prior(lens: Lens) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """The mean and the σ of each coefficient."""
    return _DISTORTIONS[lens.model]


def generic_lens(like: Lens, focal_px: float) -> Lens:
    """An ideal fisheye, for images of the size of `like`'s."""
    cx, cy = (like.width_px - 1) / 2, (like.height_px - 1) / 2
    return replace(like, fx=focal_px, fy=focal_px, cx=cx, cy=cy, model=GENERIC_MODEL, distortion=(0.0,) * 4)


def resized(lens: Lens, like: Lens) -> Lens:
    """The same field of view, on images of the size of `like`'s."""
    zoom = like.width_px / lens.width_px
    return replace(generic_lens(like, lens.fx * zoom), model=lens.model, distortion=lens.distortion)


def projection_jacobians(lens: Lens, rays: Array) -> tuple[Array, Array]:
    """At rays (n, 3) of any length: ∂pixel/∂ray (n, 2, 3), and ∂pixel/∂parameters (n, 2, k).

    `Lens.linearise` starts from pixels, and a lens that is still far off may have no ray for some.
    """
    pixels = lens.project(rays)
    by_ray = np.stack([lens.project(rays + step) - pixels for step in _STEP * np.eye(3)], -1) / _STEP
    by_lens = np.zeros((len(rays), 2, len(lens.parameters)))
    by_lens[:, 0, 0], by_lens[:, 1, 1] = ((pixels - (lens.cx, lens.cy)) / (lens.fx, lens.fy)).T
    by_lens[:, 0, 2] = by_lens[:, 1, 3] = 1
    for k, step in enumerate(_STEP * np.eye(len(lens.parameters))[4:], 4):
        by_lens[..., k] = (lens.with_parameters(lens.parameters + step).project(rays) - pixels) / _STEP
    return by_ray, by_lens


def centre_focal_lengths(lens: Lens) -> tuple[Array, Array]:
    """Pixels per radian at the principal point, along x and y, and their Jacobian (2, k) by the parameters."""
    angle = 0.01
    ray = np.array([[angle, angle, 1.0]])
    J = projection_jacobians(lens, ray)[1][0]
    J[:, 2:4] = 0
    return (lens.project(ray)[0] - (lens.cx, lens.cy)) / angle, J / angle


def converted(lens: Lens, pixels: Array, model: str) -> tuple[Lens, float]:
    """The lens of another model that is closest at `pixels` (n, 2), and the RMS difference there in pixels."""
    if model == lens.model:
        return lens, 0.0
    rays = lens.bearings(pixels)
    means, spreads = _DISTORTIONS[model]
    start = replace(lens, model=model, distortion=means)

    def differences(parameters: Array) -> Array:
        try:
            moved = start.with_parameters(parameters).project(rays) - pixels
        except InputError:
            moved = np.full(pixels.shape, np.inf)
        return np.concatenate([np.clip(moved, -1e4, 1e4).ravel(), (parameters[4:] - means) / spreads])

    fit = least_squares(differences, start.parameters, x_scale=[*[lens.fx] * 4, *spreads], max_nfev=100)
    found = start.with_parameters(fit.x)
    return found, float(np.sqrt(np.mean(np.minimum(norm(found.project(rays) - pixels), 1e4) ** 2)))


def fits(lens: Lens, model: str, pixels: Array) -> bool:
    return converted(lens, pixels, model)[1] < _MAX_MISFIT * lens.fx


def choose_model(lenses: list[Lens], pixels: list[Array], preferred: str | None) -> str:
    """The first that describes every lens well: the preferred model, the usual one, or the generic one."""
    for model in filter(None, [preferred, _USUAL_MODEL]):
        if all(fits(lens, model, seen) for lens, seen in zip(lenses, pixels, strict=True)):
            return model
    return GENERIC_MODEL
