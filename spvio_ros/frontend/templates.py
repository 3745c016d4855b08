"""Aligns each feature to its patch as first seen, so that a track does not slide off its corner.

Inverse-compositional steps with an affine warp; gain and offset are projected out. A warp (2, 3) maps a
pixel's offset from the patch's centre, (u, v, 1), into the image. The kernels are in cpp/patches.cpp.
"""

from __future__ import annotations

from functools import cache
from math import isqrt

import cv2
import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.kernels import kernel

_WEIGHT_SIGMA_RADII = 5 / 7
_MAX_STEPS = 6
_MAX_STEP_PX = 1.5
_CONVERGED_PX = 0.08  # of the last step; the error that it leaves is several times smaller
_SHAPE_DAMPING = 0.03  # keeps the shape that a plain corner cannot determine

_FLOW_SIDE_PX = 8
_FLOW_MEAN = np.full((_FLOW_SIDE_PX**2, 1), _FLOW_SIDE_PX**-2, np.float32)
_FLOW_CONVERGED_PX = 0.1
_FLOW_DAMPING = 0.01  # keeps a window from running along an edge
_MIN_FLOW_CORRELATION = 0.5  # a level that fits worse leaves the guess as it was


@cache
def _grid(side_px: int) -> tuple[Array, Array]:
    """A patch's pixels, row by row: (u, v, 1) as (3, pixels), and their weights."""
    radius_px = (side_px - 1) / 2
    v, u = np.indices((side_px, side_px)).reshape(2, -1) - radius_px
    weight = np.exp(-(u**2 + v**2) / (2 * (_WEIGHT_SIGMA_RADII * radius_px) ** 2))
    return np.array([u, v, np.ones_like(u)], np.float32), (weight / weight.sum()).astype(np.float32)


def warps_at(pixels: Array) -> Array:
    """Warps (n, 2, 3) that only shift, to pixels (n, 2)."""
    warps = np.zeros((len(pixels), 2, 3), np.float32)
    warps[:, 0, 0] = warps[:, 1, 1] = 1
    warps[:, :, 2] = pixels
    return warps


def _bilinear(image: Array, u: Array, v: Array) -> Array:
    return cv2.remap(image, u, v, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE) if u.size else u


def _sample(image: Array, warps: Array, grid: Array) -> Array:
    return _bilinear(image, warps[:, 0] @ grid, warps[:, 1] @ grid)


def _grey_and_slopes(image: Array, warps: Array, side_px: int) -> tuple[Array, Array]:
    """Patches (n, pixels), and their gradients along u and v, (n, 2, pixels)."""
    count, size = len(warps), side_px**2
    wide = _sample(image, warps, _grid(side_px + 2)[0]).reshape(count, side_px + 2, side_px + 2)
    slopes = np.stack([wide[:, 1:-1, 2:] - wide[:, 1:-1, :-2], wide[:, 2:, 1:-1] - wide[:, :-2, 1:-1]], 1)
    return wide[:, 1:-1, 1:-1].reshape(count, size), slopes.reshape(count, 2, size) / 2


@kernel
def cut_patches(image: Array, pixels: Array, radius_px: int) -> tuple[Array, Array, Array]:
    """The patches around pixels (n, 2) of a uint8 image.

    Returns their templates (n, 7, patch pixels), which map sampled grey values to the warp's six steps and
    the gain; their contrast in grey levels; and their sharpness per px², which is how fast the correlation
    falls in the weakest direction.
    """
    count, side = len(pixels), 2 * radius_px + 1
    grid, weight = _grid(side)
    grey, slopes = _grey_and_slopes(image.astype(np.float32), warps_at(pixels), side)
    grey = grey - (grey @ weight)[:, None]
    contrast = np.sqrt((grey * grey) @ weight) + np.float32(1e-3)
    grey /= contrast[:, None]
    descent = ((slopes / contrast[:, None, None])[:, :, None] * grid).reshape(count, 6, side**2)
    weighted_grey = grey * weight
    descent -= (descent @ weight)[..., None] + (descent @ weighted_grey[..., None]) * grey[:, None]
    weighted = descent * weight
    hessian = (weighted @ descent.swapaxes(1, 2)).astype(float)
    a, b, c = hessian[:, 2, 2], hessian[:, 2, 5], hessian[:, 5, 5]
    damping = np.where([True, True, False] * 2, _SHAPE_DAMPING * radius_px**2, 1e-5)
    damped = hessian + np.diag(damping) * (a + c)[:, None, None] + 1e-9 * np.eye(6)
    steps = np.linalg.inv(damped).astype(np.float32) @ weighted
    return (
        np.concatenate([steps, weighted_grey[:, None]], 1),
        contrast,
        (a + c) / 2 - np.hypot((a - c) / 2, b),
    )


@kernel
def align_patches(image: Array, templates: Array, slots: Array, guesses: Array) -> tuple[Array, Array]:
    """The warps (n, 2, 3) of `templates[slots]` that fit a uint8 image best, and each fit's correlation."""
    grid, weight = _grid(isqrt(templates.shape[2]))
    image = image.astype(np.float32)
    warps, correlation = guesses.astype(np.float32), np.zeros(len(slots), np.float32)
    active = np.arange(len(slots))
    for _ in range(_MAX_STEPS):
        current = warps[active]
        grey = _sample(image, current, grid)
        grey -= (grey @ weight)[:, None]
        solved = (templates[slots[active]] @ grey[..., None])[..., 0]
        gain = np.maximum(solved[:, 6], 1e-2)
        correlation[active] = gain / (np.sqrt((grey * grey) @ weight) + 0.02)
        step = (solved[:, :6] / gain[:, None]).reshape(-1, 2, 3)
        shift_px = np.abs(step[:, :, 2]).max(1)
        step /= np.maximum(shift_px / _MAX_STEP_PX, 1)[:, None, None]
        warps[active] = current - current[:, :, :2] @ step
        active = active[shift_px > _CONVERGED_PX]
        if not len(active):
            break
    return warps, correlation


@kernel
def flow_patches(sources: list[Array], targets: list[Array], pixels: Array, guesses: Array) -> Array:
    """Coarse-to-fine Lucas-Kanade, on images at a half, a quarter and so on of the size that pixels refer to.

    `guesses` (n, 2, 3) map offsets from `pixels` (n, 2) in the source into the target, and come back with
    better centres. Unlike OpenCV's, this flow uses the predicted change of shape, and ignores exposure.
    """
    warps = guesses.astype(np.float32)
    (a, b), (c, d) = warps[:, :, :2].transpose(1, 2, 0)
    back = warps_at(pixels)
    back[:, :, :2] = (np.array([[d, -b], [-c, a]]) / np.maximum(a * d - b * c, 1e-2)).transpose(2, 0, 1)
    for level in reversed(range(len(sources))):
        scale = 2 << level
        back[:, :, 2] = pixels / scale
        source, target = sources[level].astype(np.float32), targets[level].astype(np.float32)
        centres, correlation = _flow(source, back, target, warps[:, :, 2] / scale)
        fits = correlation > _MIN_FLOW_CORRELATION
        warps[fits, :, 2] = centres[fits] * scale
    return warps


def _flow(source: Array, source_warps: Array, target: Array, centres: Array) -> tuple[Array, Array]:
    expected, slopes = _grey_and_slopes(source, source_warps, _FLOW_SIDE_PX)
    rows, norms = _centred(np.concatenate([slopes, expected[:, None]], 1))
    products = rows @ rows.swapaxes(1, 2)
    squares, uv = norms[:, :2] ** 2, products[:, :1, 1]
    diagonal = squares + _FLOW_DAMPING * (squares[:, :1] + squares[:, 1:])
    determinant = diagonal[:, :1] * diagonal[:, 1:] - uv * uv
    offsets = _grid(_FLOW_SIDE_PX)[0]
    correlation = np.zeros(len(centres), np.float32)
    going = np.ones(len(centres), bool)  # all are computed to the end, since leaving some out costs more
    for _ in range(_MAX_STEPS):
        if not going.any():
            break
        grey, norm = _centred(_bilinear(target, centres[:, :1] + offsets[0], centres[:, 1:] + offsets[1]))
        along = (rows @ grey[..., None])[..., 0] / norm[:, None]
        np.copyto(correlation, along[:, 2] / norms[:, 2], where=going)
        error = along[:, :2] * norms[:, 2:] - products[:, :2, 2]
        step = (diagonal[:, ::-1] * error - uv * error[:, ::-1]) / determinant
        shift_px = np.maximum(*np.abs(step).T)
        centres -= step * (going / np.maximum(shift_px / _MAX_STEP_PX, 1))[:, None]
        going &= shift_px > _FLOW_CONVERGED_PX
    return centres, correlation


def _centred(windows: Array) -> tuple[Array, Array]:
    windows = windows - windows @ _FLOW_MEAN
    return windows, np.sqrt(np.einsum("...i,...i->...", windows, windows)) + np.float32(1e-2)


def deformation(warps: Array) -> Array:
    """How far each warp (n, 2, 3) is from a rotation: the larger of its stretch and its shrinkage."""
    a, b, c, d = warps[:, 0, 0], warps[:, 0, 1], warps[:, 1, 0], warps[:, 1, 1]
    mean, skewness = np.hypot(a + d, b - c) / 2, np.hypot(a - d, b + c) / 2
    return np.maximum(mean + skewness, 1 / np.maximum(mean - skewness, 1e-3))
