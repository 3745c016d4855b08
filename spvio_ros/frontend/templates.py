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

RADIUS_PX = 7
_WEIGHT_SIGMA_RADII = 5 / 7
_MAX_STEPS = 6
_MAX_STEP_PX = 1.5
_CONVERGED_PX = 0.03
_SHAPE_DAMPING = 0.03  # keeps the shape that a plain corner cannot determine


@cache
def _grid(radius_px: int) -> tuple[Array, Array]:
    """A patch's pixels, row by row: (u, v, 1) as (3, pixels), and their weights."""
    v, u = np.mgrid[-radius_px : radius_px + 1, -radius_px : radius_px + 1].reshape(2, -1)
    weight = np.exp(-(u**2 + v**2) / (2 * (_WEIGHT_SIGMA_RADII * radius_px) ** 2))
    return np.array([u, v, np.ones_like(u)], np.float32), (weight / weight.sum()).astype(np.float32)


def warps_at(pixels: Array) -> Array:
    """Warps (n, 2, 3) that only shift, to pixels (n, 2)."""
    warps = np.zeros((len(pixels), 2, 3), np.float32)
    warps[:, 0, 0] = warps[:, 1, 1] = 1
    warps[:, :, 2] = pixels
    return warps


def _sample(image: Array, warps: Array, grid: Array) -> Array:
    if not len(warps):
        return np.empty((0, grid.shape[1]), np.float32)
    u, v = warps[:, 0] @ grid, warps[:, 1] @ grid
    return cv2.remap(image, u, v, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)


@kernel
def cut_patches(image: Array, pixels: Array, radius_px: int) -> tuple[Array, Array, Array]:
    """The patches around pixels (n, 2) of a uint8 image.

    Returns their templates (n, 7, patch pixels), which map sampled grey values to the warp's six steps and the
    gain; their contrast in grey levels; and their sharpness per px², which is how fast the correlation falls
    in the weakest direction.
    """
    count, side = len(pixels), 2 * radius_px + 1
    grid, weight = _grid(radius_px)
    rimmed = _sample(image.astype(np.float32), warps_at(pixels), _grid(radius_px + 1)[0])
    rimmed = rimmed.reshape(count, side + 2, side + 2)
    grey = rimmed[:, 1:-1, 1:-1].reshape(count, side**2)
    grey = grey - (grey @ weight)[:, None]
    contrast = np.sqrt((grey * grey) @ weight) + np.float32(1e-3)
    grey /= contrast[:, None]
    slopes = np.stack(
        [rimmed[:, 1:-1, 2:] - rimmed[:, 1:-1, :-2], rimmed[:, 2:, 1:-1] - rimmed[:, :-2, 1:-1]], 1
    )
    slopes = slopes.reshape(count, 2, 1, side**2) / (2 * contrast[:, None, None, None])
    descent = (slopes * grid).reshape(count, 6, side**2)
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
    grid, weight = _grid(isqrt(templates.shape[2]) // 2)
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


def deformation(warps: Array) -> Array:
    """How far each warp (n, 2, 3) is from a rotation: the larger of its stretch and its shrinkage."""
    a, b, c, d = warps[:, 0, 0], warps[:, 0, 1], warps[:, 1, 0], warps[:, 1, 1]
    mean, skewness = np.hypot(a + d, b - c) / 2, np.hypot(a - d, b + c) / 2
    return np.maximum(mean + skewness, 1 / np.maximum(mean - skewness, 1e-3))
