"""The features of one frame, and the observations of each track that no update has used yet."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.frontend.tracked_frame import Bearings
from spvio_ros.geometry.rotations import apply, norm
from spvio_ros.sensors.measurements import Tracks


class FrameFeatures:
    """All cameras' features of one frame, in order of id."""

    def __init__(self, tracks: Sequence[Tracks], bearings: Sequence[Bearings]) -> None:
        self.ids = tracks[0].ids if len(tracks) == 1 else np.union1d(tracks[0].ids, tracks[1].ids)
        self.pixels = np.zeros((len(self.ids), len(tracks), 2))
        self.seen = np.zeros((len(self.ids), len(tracks)), bool)
        for camera, own in enumerate(tracks):
            rows = self.ids.searchsorted(own.ids)
            self.pixels[rows, camera] = own.pixels
            self.seen[rows, camera] = True
        self.lead = 0 if len(tracks[0].ids) else len(tracks) - 1  # the camera that disparities are taken in
        self.bearings = bearings[self.lead]


def find(sorted_ids: Array, ids: Array) -> tuple[Array, Array]:
    """Which of `ids` are among `sorted_ids`, as a mask, and where those are."""
    if not len(sorted_ids):
        return np.zeros(len(ids), bool), np.empty(0, int)
    at = np.minimum(sorted_ids.searchsorted(ids), len(sorted_ids) - 1)
    found = sorted_ids[at] == ids
    return found, at[found]


def parallaxes_px(before: Bearings, now: Bearings, R_now_before: Array) -> Array:
    """How far each feature of both frames has moved, with the camera's rotation taken out."""
    shared, rows = find(before.ids, now.ids)
    return norm(apply(now.jacobians[shared], before.bearings[rows] @ R_now_before.T))


class FeatureDatabase:
    """Raw pixels, so that each update can apply the lens and the row times as they are then known."""

    def __init__(self, slots: int, cameras: int) -> None:
        self.ids = np.empty(0, np.int64)  # sorted
        self.pixels = np.empty((0, slots, cameras, 2))
        self.seen = np.empty((0, slots, cameras), bool)

    def add(self, slot: int, features: FrameFeatures, chosen: Array | slice = slice(None)) -> None:
        alive = self.seen.any((1, 2))
        merged = np.union1d(self.ids[alive], features.ids[chosen])
        old, new = merged.searchsorted(self.ids[alive]), merged.searchsorted(features.ids[chosen])
        pixels = np.zeros((len(merged), *self.pixels.shape[1:]))
        seen = np.zeros((len(merged), *self.seen.shape[1:]), bool)
        pixels[old], seen[old] = self.pixels[alive], self.seen[alive]
        pixels[new, slot], seen[new, slot] = features.pixels[chosen], features.seen[chosen]
        self.ids, self.pixels, self.seen = merged, pixels, seen

    def forget(self, *, rows: Array | slice = slice(None), slot: int | slice = slice(None)) -> None:
        self.seen[rows, slot] = False
