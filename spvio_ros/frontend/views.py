"""Checks what a caller gave as a frame."""

from __future__ import annotations

from collections.abc import Sequence
from copy import deepcopy

import cv2
import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.errors import InputError
from spvio_ros.sensors.cameras.lens import Lens
from spvio_ros.sensors.measurements import Tracks
from spvio_ros.sensors.rig import Rig
from spvio_ros.sync.sequencer import View


def copied(given: View | Sequence[View]) -> View | Sequence[View]:
    """A frame waits for its IMU samples and is compared with the next, while a driver refills its buffer."""
    return deepcopy(given) if isinstance(given, (np.ndarray, list, tuple)) else given


def checked_views(given: View | Sequence[View], rig: Rig) -> list[View]:
    """One view for each camera of the rig."""
    views: list[View] = [given] if given is None or isinstance(given, (np.ndarray, Tracks)) else list(given)
    if len(views) > len(rig.cameras):
        raise InputError(
            f"A frame has {len(views)} images, but the calibration has {len(rig.cameras)} camera(s). "
            "Give one image a camera, or a stereo calibration."
        )
    views += [None] * (len(rig.cameras) - len(views))
    return [
        None
        if view is None
        else _tracks(view, camera.lens)
        if isinstance(view, Tracks)
        else _image(view, camera.lens)
        for view, camera in zip(views, rig.cameras, strict=True)
    ]


def _image(image: Array, lens: Lens) -> Array:
    if (
        not isinstance(image, np.ndarray)
        or image.dtype != np.uint8
        or image.shape[2:] not in ((), (1,), (3,), (4,))
        or image.ndim < 2
    ):
        raise InputError("An image is not an 8-bit array. Give uint8 grey or BGR values, as height x width.")
    if image.shape[:2] != (lens.height_px, lens.width_px):
        raise InputError(
            f"An image is {image.shape[1]} x {image.shape[0]}, but the intrinsics are for another "
            f"resolution, {lens.width_px} x {lens.height_px}. Use the calibration made at this resolution, "
            "or scale fx, fy, cx, cy and the resolution to it."
        )
    if image.ndim == 3 and image.shape[2] > 1:
        return cv2.cvtColor(image, cv2.COLOR_BGR2GRAY)
    return np.ascontiguousarray(image.reshape(image.shape[:2]))


def _tracks(tracks: Tracks, lens: Lens) -> Tracks:
    """In order of id, each id once, and nothing far outside the image."""
    ids, pixels = np.asarray(tracks.ids, np.int64), np.asarray(tracks.pixels, float)
    if not ids.size:
        return Tracks(ids, np.empty((0, 2)))
    if ids.ndim != 1 or pixels.shape != (len(ids), 2):
        raise InputError("The features of a frame have the wrong shape. Give n ids and n x 2 pixels.")
    first = np.unique(ids, return_index=True)[1]
    first = first[lens.contains(pixels[first], -0.05 * lens.width_px)]
    return Tracks(ids[first], pixels[first])
