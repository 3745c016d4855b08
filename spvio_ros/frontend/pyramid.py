"""An image made ready for tracking, once."""

from __future__ import annotations

import cv2
import numpy as np

from spvio_ros.arrays import Array

_MAX_PIXELS = 1_200_000  # past this, a patch would see too little of the scene
_MIN_CONTRAST_GREY = 1.5
# Detail at a quarter of the size, over that at the full: 0.7 for sensor noise, 2 to 4 for a scene.
_MIN_COARSE_DETAIL = 1.1


class Pyramid:
    def __init__(self, image: Array) -> None:
        self.scale = 1  # raw pixels in one pixel of `fine`
        while image.size > _MAX_PIXELS:
            image, self.scale = cv2.pyrDown(image), self.scale * 2
        self.fine = image  # for patch alignment
        half = cv2.pyrDown(image)
        mean, contrast = (float(x[0, 0]) for x in cv2.meanStdDev(half))
        self.flaw = _flaw(half, mean, contrast)
        # Lucas-Kanade assumes constant brightness, so take the exposure out.
        gain = 50 / max(contrast, 5)
        self.coarse = cv2.addWeighted(half, gain, half, 0, 110 - gain * mean)  # for corners and first guesses

    def repeats(self, other: Pyramid) -> bool:
        return bool(cv2.norm(self.coarse, other.coarse, cv2.NORM_INF) == 0) and np.array_equal(
            self.fine, other.fine
        )


def _flaw(half: Array, mean: float, contrast: float) -> str | None:
    if contrast >= _MIN_CONTRAST_GREY:
        rows, columns = (side // 4 for side in half.shape)
        blocks = cv2.resize(half[: 4 * rows, : 4 * columns], (columns, rows), interpolation=cv2.INTER_AREA)
        return None if _detail(blocks) > _MIN_COARSE_DETAIL * _detail(half) else "only sensor noise"
    return "black image" if mean < 30 else "saturated image" if mean > 225 else "blank image"


def _detail(image: Array) -> float:
    """The RMS mixed difference, which is blind to vignetting and to a sensor's rows and columns."""
    across = cv2.subtract(image[:, 1:], image[:, :-1], dtype=cv2.CV_16S)
    return float(cv2.norm(across[1:], across[:-1]) / np.sqrt(image.size))
