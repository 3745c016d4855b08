"""The observations of each track that no update has used yet."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.filter.update.reprojection import Mounts
from spvio_ros.frontend.tracked_frame import Bearings


class FrameBearings:
    """All cameras' rays of one frame, along the first camera's axes."""

    def __init__(self, rays: Sequence[Bearings], mounts: Mounts) -> None:
        self.ids = rays[0].ids if len(rays) == 1 else np.union1d(rays[0].ids, rays[1].ids)
        # (n, cameras, 3, 3): the bearing over its pixel Jacobian, or zeros.
        self.rays = np.zeros((len(self.ids), len(rays), 3, 3))
        for camera, own in enumerate(rays):
            stacked = np.concatenate([own.bearings[:, None], own.jacobians], 1).reshape(-1, 3)
            self.rays[self.ids.searchsorted(own.ids), camera] = (stacked @ mounts.R[camera].T).reshape(
                -1, 3, 3
            )


def find(sorted_ids: Array, ids: Array) -> tuple[Array, Array]:
    """Which of `ids` are among `sorted_ids`, as a mask, and where those are."""
    if not len(sorted_ids):
        return np.zeros(len(ids), bool), np.empty(0, int)
    at = np.minimum(sorted_ids.searchsorted(ids), len(sorted_ids) - 1)
    found = sorted_ids[at] == ids
    return found, at[found]


class FeatureDatabase:
    def __init__(self, slots: int, cameras: int) -> None:
        self.ids = np.empty(0, np.int64)  # sorted
        self.rays = np.empty((0, slots, cameras, 3, 3))
        self.seen = np.empty((0, slots, cameras), bool)

    def add(self, slot: int, ids: Array, rays: Array) -> None:
        alive = self.seen.any((1, 2))
        merged = np.union1d(self.ids[alive], ids)
        old, new = merged.searchsorted(self.ids[alive]), merged.searchsorted(ids)
        table, seen = (
            np.zeros((len(merged), *self.rays.shape[1:])),
            np.zeros((len(merged), *self.seen.shape[1:]), bool),
        )
        table[old], seen[old] = self.rays[alive], self.seen[alive]
        table[new, slot], seen[new, slot] = rays, rays[:, :, 0].any(-1)
        self.ids, self.rays, self.seen = merged, table, seen

    def forget(self, *, rows: Array | slice = slice(None), slot: int | slice = slice(None)) -> None:
        self.rays[rows, slot], self.seen[rows, slot] = 0, False
