"""Feature tracks: fixed points in the world, each followed for as long as it stays in view."""

from __future__ import annotations

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.sensors.cameras.lens import Lens
from spvio_ros.sensors.measurements import Tracks
from spvio_ros.simulation.scenarios import Scenario

_MARGIN_PX = 5.0


def _seen(lens: Lens, points_cam: Array, nearest_m: float) -> tuple[Array, Array]:
    pixels = lens.project(points_cam)
    return pixels, (points_cam[:, 2] > nearest_m) & lens.contains(pixels, _MARGIN_PX)


class PointField:
    """Keeps a constant number of points in the first camera's view, adding each at a random pixel."""

    def __init__(self, scenario: Scenario, rng: np.random.Generator) -> None:
        self._scenario, self._rng = scenario, rng
        self._ids, self._points_m = np.empty(0, np.int64), np.empty((0, 3))
        self._next_id = 0

    def views(self, T_world_cams: Array) -> tuple[Tracks, ...]:
        """Call once a frame, in order."""
        scenario, lens, nearest_m = self._scenario, self._scenario.lens, self._scenario.depths_m[0] / 4
        R, origin = T_world_cams[0, :3, :3], T_world_cams[0, :3, 3]
        _, kept = _seen(lens, (self._points_m - origin) @ R, nearest_m)
        count = scenario.points - int(kept.sum())
        corner = np.array([lens.width_px, lens.height_px]) - 1.0
        bearings = lens.bearings(self._rng.uniform(2 * _MARGIN_PX, corner - 2 * _MARGIN_PX, (count, 2)))
        fresh = bearings * self._rng.uniform(*scenario.depths_m, (count, 1))
        self._points_m = np.vstack([self._points_m[kept], fresh @ R.T + origin])
        self._ids = np.concatenate([self._ids[kept], self._next_id + np.arange(count)])
        self._next_id += count
        # Drawn for two cameras always, so that the first one's tracks are the same in mono and in stereo.
        noise = self._rng.normal(0, scenario.pixel_noise_px, (2, scenario.points, 2))
        views = []
        for T, errors in zip(T_world_cams, noise, strict=False):
            pixels, seen = _seen(lens, (self._points_m - T[:3, 3]) @ T[:3, :3], nearest_m)
            views.append(Tracks(self._ids[seen], (pixels + errors)[seen]))
        return tuple(views)
