"""Finds features again in another pyramid: Lucas-Kanade for the guess, their patches for the answer."""

from __future__ import annotations

import cv2
import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.baton import aside
from spvio_ros.frontend.pyramid import Pyramid
from spvio_ros.frontend.templates import RADIUS_PX, align_patches

MIN_CORRELATION = 0.75
_MAX_DISAGREEMENT_PX = 3.0
_WINDOW_PX, _LEVELS = (11, 11), 2
_CRITERIA = (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 10, 0.05)


def match(
    source: Pyramid, pixels: Array, target: Pyramid, guesses: Array, templates: Array
) -> tuple[Array, Array]:
    """Warps into the target of the features at `pixels`, and their correlations: 0 for those not found."""
    if not len(pixels):
        return guesses, np.zeros(0, np.float32)
    with aside():
        flowed, found, _ = cv2.calcOpticalFlowPyrLK(
            source.coarse,
            target.coarse,
            pixels / 2,
            guesses[:, :, 2] / 2,
            winSize=_WINDOW_PX,
            maxLevel=_LEVELS,
            criteria=_CRITERIA,
            flags=cv2.OPTFLOW_USE_INITIAL_FLOW | cv2.OPTFLOW_LK_GET_MIN_EIGENVALS,
        )
    guesses = guesses.copy()
    guesses[:, :, 2] = 2 * flowed
    warps, correlation = align_patches(target.fine, templates, np.arange(len(pixels)), guesses)
    centres = warps[:, :, 2]
    height, width = target.fine.shape
    rim = RADIUS_PX - 1
    good = (found[:, 0] > 0) & (np.abs(centres - 2 * flowed).max(1) < _MAX_DISAGREEMENT_PX)
    good &= ((centres >= rim) & (centres <= (width - 1 - rim, height - 1 - rim))).all(1)
    return warps, np.where(good & (correlation > MIN_CORRELATION), correlation, 0)
