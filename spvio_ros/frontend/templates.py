"""Aligns each feature to its patch as first seen, so that a track does not slide off its corner.

Inverse-compositional steps with an affine warp; gain and offset are projected out. All features at once.
"""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np

from spvio_ros.arrays import Array

RADIUS_PX = 7
_SIDE = 2 * RADIUS_PX + 1
_WEIGHT_SIGMA_PX = 5.0
_MAX_STEPS = 5
_CONVERGED_PX = 0.03
_STRAGGLERS, _ROUGHLY_CONVERGED_PX = 0.15, 0.3  # so few, so near, are not worth another step
_SHAPE_DAMPING = 0.03  # keeps the shape that a plain corner cannot determine


def _grid(radius: int) -> Array:
    v, u = np.mgrid[-radius : radius + 1, -radius : radius + 1].reshape(2, -1)
    return np.array([u, v, np.ones_like(u)], np.float32)


_GRID, _GRID_WITH_RIM = _grid(RADIUS_PX), _grid(RADIUS_PX + 1)
_WEIGHT = np.exp(-(_GRID[0] ** 2 + _GRID[1] ** 2) / (2 * _WEIGHT_SIGMA_PX**2)).astype(np.float32)
_WEIGHT /= _WEIGHT.sum()
_SHAPE = np.array([1, 1, 0, 1, 1, 0], np.float32)


def warps_at(pixels: Array) -> Array:
    """(n, 2, 3) affine maps from patch to image, that only shift."""
    warps = np.zeros((len(pixels), 2, 3), np.float32)
    warps[:, 0, 0] = warps[:, 1, 1] = 1
    warps[:, :, 2] = pixels
    return warps


def _sample(image: Array, warps: Array, grid: Array) -> Array:
    if not len(warps):
        return np.empty((0, grid.shape[1]), np.float32)
    u, v = warps[:, 0] @ grid, warps[:, 1] @ grid
    return cv2.remap(image, u, v, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE).astype(np.float32)


@dataclass(eq=False)
class Patches:
    # (n, 7, pixels): from sampled grey values to the six warp steps and the gain.
    templates: Array
    contrast_grey: Array
    sharpness: Array  # per px²: how fast the correlation falls in the patch's weakest direction

    @classmethod
    def cut(cls, image: Array, pixels: Array) -> Patches:
        count = len(pixels)
        rimmed = _sample(image, warps_at(pixels), _GRID_WITH_RIM).reshape(count, _SIDE + 2, _SIDE + 2)
        grey = rimmed[:, 1:-1, 1:-1].reshape(count, _SIDE**2)
        grey = grey - (grey @ _WEIGHT)[:, None]
        contrast = np.sqrt((grey * grey) @ _WEIGHT) + np.float32(1e-3)
        grey /= contrast[:, None]
        slopes = np.stack(
            [rimmed[:, 1:-1, 2:] - rimmed[:, 1:-1, :-2], rimmed[:, 2:, 1:-1] - rimmed[:, :-2, 1:-1]], 1
        )
        slopes = slopes.reshape(count, 2, 1, _SIDE**2) / (2 * contrast[:, None, None, None])
        descent = (slopes * _GRID).reshape(count, 6, _SIDE**2)
        weighted_grey = grey * _WEIGHT
        descent -= (descent @ _WEIGHT)[..., None] + (descent @ weighted_grey[..., None]) * grey[:, None]
        weighted = descent * _WEIGHT
        hessian = (weighted @ descent.swapaxes(1, 2)).astype(float)
        a, b, c = hessian[:, 2, 2], hessian[:, 2, 5], hessian[:, 5, 5]
        hessian += np.diag(_SHAPE) * (_SHAPE_DAMPING * RADIUS_PX**2 * (a + c))[:, None, None] + 1e-9 * np.eye(
            6
        )
        templates = np.concatenate(
            [np.linalg.inv(hessian).astype(np.float32) @ weighted, weighted_grey[:, None]], 1
        )
        return cls(templates, contrast, (a + c) / 2 - np.hypot((a - c) / 2, b))


def align(image: Array, templates: Array, warps: Array) -> tuple[Array, Array]:
    """The warps that fit the image best, from the given guesses, and each fit's correlation."""
    warps, correlation = warps.copy(), np.zeros(len(warps), np.float32)
    active = np.arange(len(warps))
    for _ in range(_MAX_STEPS):
        current = warps[active]
        grey = _sample(image, current, _GRID)
        grey -= (grey @ _WEIGHT)[:, None]
        solved = (templates @ grey[..., None])[..., 0]
        gain = np.maximum(solved[:, 6], 1e-2)
        correlation[active] = gain / (np.sqrt((grey * grey) @ _WEIGHT) + 0.02)
        step = (solved[:, :6] / gain[:, None]).reshape(-1, 2, 3)
        shift_px = np.abs(step[:, :, 2]).max(1)
        step /= np.maximum(shift_px / 1.5, 1)[:, None, None]
        warps[active] = current - current[:, :, :2] @ step
        going = np.flatnonzero(shift_px > _CONVERGED_PX)
        if len(going) <= _STRAGGLERS * len(warps) and shift_px.max() < _ROUGHLY_CONVERGED_PX:
            break
        if len(going) < 0.6 * len(active):  # with more, copying their templates costs more than it saves
            active, templates = active[going], templates[going]
    return warps, correlation


def deformation(warps: Array) -> Array:
    """How far each warp is from a rotation: the larger of its stretch and its shrinkage."""
    a, b, c, d = warps[:, 0, 0], warps[:, 0, 1], warps[:, 1, 0], warps[:, 1, 1]
    mean, skewness = np.hypot(a + d, b - c) / 2, np.hypot(a - d, b + c) / 2
    return np.maximum(mean + skewness, 1 / np.maximum(mean - skewness, 1e-3))
