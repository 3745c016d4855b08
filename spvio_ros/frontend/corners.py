"""Finds new corners where the image has none."""

from __future__ import annotations

import cv2
import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.baton import aside
from spvio_ros.frontend.pyramid import Pyramid
from spvio_ros.frontend.templates import RADIUS_PX, cut_patches

_SPACING = 0.45  # of the distance between features on an even grid
_MIN_QUALITY = 0.003  # of the best corner
_MIN_SHARPNESS = 0.015  # edges and blur fall below this
_MIN_SLOPE_GREY_PER_PX = 1.0


def find_corners(pyramid: Pyramid, taken: Array, total: int) -> tuple[Array, Array]:
    """Pixels of `pyramid.fine` that bring the features at `taken` up to `total`, and their templates."""
    coarse = pyramid.coarse
    spacing = max(round(_SPACING * np.sqrt(coarse.size / total)), 2)
    rim = RADIUS_PX // 2 + 2
    free = np.zeros_like(coarse)
    free[rim:-rim, rim:-rim] = 255
    u, v = np.clip(np.rint(taken / 2).astype(int), 0, np.array(coarse.shape[::-1]) - 1).T
    free = _clear(free, u, v, spacing)
    with aside():
        found = cv2.goodFeaturesToTrack(coarse, total - len(taken), _MIN_QUALITY, spacing, mask=free)
    pixels = np.empty((0, 2), np.float32) if found is None else 2 * found.reshape(-1, 2)
    templates, contrast_grey, sharpness = cut_patches(pyramid.fine, pixels, RADIUS_PX)
    good = trackable(contrast_grey, sharpness)
    return pixels[good], templates[good]


def _clear(free: Array, u: Array, v: Array, spacing: int) -> Array:
    marks = np.zeros_like(free)
    marks[v, u] = 255
    return cv2.subtract(free, cv2.dilate(marks, np.ones((2 * int(0.85 * spacing) + 1,) * 2, np.uint8)))


def trackable(contrast_grey: Array, sharpness: Array) -> Array:
    slope = contrast_grey * np.sqrt(np.maximum(sharpness, 0))
    return (sharpness > _MIN_SHARPNESS) & (slope > _MIN_SLOPE_GREY_PER_PX)
