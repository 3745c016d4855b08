"""Checks and compares what a caller gave as frames."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any

import cv2
import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.errors import InputError
from spvio_ros.frontend.matching import median
from spvio_ros.frontend.pyramid import Pyramid
from spvio_ros.sensors.cameras.lens import Lens
from spvio_ros.sensors.measurements import TrackedImage, Tracks, View, Views
from spvio_ros.sensors.rig import Rig


def as_list(given: View | Sequence[View]) -> list[View]:
    """One view or several, still unchecked."""
    if isinstance(given, Iterable) and not isinstance(given, (np.ndarray, Tracks, TrackedImage, str, bytes)):
        return list(given)
    return [given]


def checked_views(given: View | Sequence[View], rig: Rig) -> list[View]:
    """One view for each camera of the rig, with images in grey. They may share the caller's memory."""
    views = as_list(given)
    if len(views) > len(rig.cameras):
        raise InputError(
            f"A frame has {len(views)} images, but the calibration has {len(rig.cameras)} camera(s). "
            "Give one image a camera, or a stereo calibration."
        )
    views += [None] * (len(rig.cameras) - len(views))
    return [_view(view, camera.lens) for view, camera in zip(views, rig.cameras, strict=True)]


def with_tracks(views: list[View], tracks: Tracks | Sequence[Tracks | None], rig: Rig) -> list[View]:
    """Checked images, each with the features that the caller has tracked in it."""
    given = as_list(tracks)
    if any(isinstance(view, Tracks) for view in views) or not all(
        each is None or isinstance(each, Tracks) for each in given
    ):
        raise InputError("With `tracks`, give images in `images`, and one `Tracks` a camera in `tracks`.")
    return [
        TrackedImage(view, each)
        if isinstance(view, np.ndarray) and isinstance(each, Tracks)
        else view
        if each is None
        else each
        for view, each in zip(views, checked_views(given, rig), strict=True)
    ]


def view_motion_px(rig: Rig, before: Views, after: Views) -> float:
    """How far the first camera's features typically move between two frames. Infinite if most are lost."""
    try:
        old, new = (checked_views(views() if callable(views) else views, rig)[0] for views in (before, after))
    except InputError:  # the front end will say so, when it gets to that frame
        return math.inf
    old, new = (view.tracks if isinstance(view, TrackedImage) else view for view in (old, new))
    distances_px = np.empty(0)
    if isinstance(old, Tracks) and isinstance(new, Tracks):
        _, here, there = np.intersect1d(old.ids, new.ids, return_indices=True)
        distances_px = np.full(len(old.ids), math.inf)
        distances_px[here] = np.hypot(*(new.pixels[there] - old.pixels[here]).T)
    elif isinstance(old, np.ndarray) and isinstance(new, np.ndarray) and not Pyramid(old).flaw:
        corners: Any = cv2.goodFeaturesToTrack(old, 100, 0.01, old.shape[1] / 40)
        if corners is not None:
            ahead = cv2.calcOpticalFlowPyrLK(old, new, corners, corners.copy(), maxLevel=4)[0]
            back = cv2.calcOpticalFlowPyrLK(new, old, ahead, corners.copy(), maxLevel=4)[0]
            returned = np.hypot(*(back - corners)[:, 0].T) < 1
            distances_px = np.where(returned, np.hypot(*(ahead - corners)[:, 0].T), math.inf)
    return float(median(distances_px)) if len(distances_px) else math.inf


def require_size(image: Array, lens: Lens) -> None:
    if image.shape[:2] != (lens.height_px, lens.width_px):
        raise InputError(
            f"An image is {image.shape[1]} x {image.shape[0]}, but the intrinsics are for another "
            f"resolution, {lens.width_px} x {lens.height_px}. Use the calibration made at this resolution, "
            "or scale fx, fy, cx, cy and the resolution to it."
        )


def _view(view: View, lens: Lens) -> View:
    if isinstance(view, TrackedImage):
        return TrackedImage(_image(view.image, lens), _tracks(view.tracks, lens))
    return None if view is None else _tracks(view, lens) if isinstance(view, Tracks) else _image(view, lens)


def _image(image: Array, lens: Lens) -> Array:
    if (
        not isinstance(image, np.ndarray)
        or image.dtype != np.uint8
        or image.shape[2:] not in ((), (1,), (3,), (4,))
        or image.ndim < 2
    ):
        raise InputError("An image is not an 8-bit array. Give uint8 grey or BGR values, as height x width.")
    require_size(image, lens)
    if image.ndim == 3 and image.shape[2] > 1:
        return cv2.cvtColor(image, cv2.COLOR_BGR2GRAY)
    return np.ascontiguousarray(image.reshape(image.shape[:2]))


def _tracks(tracks: Tracks, lens: Lens) -> Tracks:
    """In order of id, each id once, and nothing far outside the image."""
    try:
        ids, pixels = np.asarray(tracks.ids), np.asarray(tracks.pixels, float)
        if ids.dtype.kind == "f" and not (np.isfinite(ids) & (ids == ids.round())).all():
            raise ValueError  # the cast would give several features one id
        ids = ids.astype(np.int64)
    except (TypeError, ValueError, OverflowError):
        raise InputError(
            "The features of a frame cannot be read. Give n whole numbers as ids, and n x 2 pixels."
        ) from None
    if not ids.size:
        return Tracks(ids, np.empty((0, 2)))
    if ids.ndim != 1 or pixels.shape != (len(ids), 2):
        raise InputError("The features of a frame have the wrong shape. Give n ids and n x 2 pixels.")
    first = np.unique(ids, return_index=True)[1]
    first = first[lens.contains(pixels[first], -0.05 * lens.width_px)]
    return Tracks(ids[first], pixels[first])
