"""A picture of what the front end follows."""

from __future__ import annotations

from collections.abc import Sequence

import cv2
import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.sensors.measurements import Tracks

_GREEN = (0, 255, 0)


def draw_tracks(images: Sequence[Array | None], tracks: Sequence[Tracks]) -> Array | None:
    """The cameras side by side, in BGR, with a dot on each feature. None if there is no image."""
    panels = []
    for image, features in zip(images, tracks, strict=False):
        if image is not None:
            panels.append(panel := cv2.cvtColor(image, cv2.COLOR_GRAY2BGR))
            # A thick line of no length is a dot, and polylines draws them all in one call.
            cv2.polylines(panel, list(features.pixels.round().astype(np.int32)[:, None]), True, _GREEN, 5)
    if not panels:
        return None
    height = max(len(panel) for panel in panels)
    return np.hstack([np.pad(panel, ((0, height - len(panel)), (0, 0), (0, 0))) for panel in panels])
