"""Follows features through the images of one or two cameras.

One camera leads: it is tracked from frame to frame and gets the new corners. The other is matched to it
with the same patches, and takes the lead when it fails.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.frontend.corners import find_corners, trackable
from spvio_ros.frontend.matching import match
from spvio_ros.frontend.pyramid import Pyramid
from spvio_ros.frontend.templates import RADIUS_PX, cut_patches, deformation, warps_at
from spvio_ros.geometry.rotations import cross, dot, inverse, nearest_yaw, unit
from spvio_ros.sensors.measurements import Tracks
from spvio_ros.sensors.rig import Rig

MIN_FEATURES = 8
_REFILL_BELOW = 0.85
_WORN_CORRELATION = 0.9
_RENEW_BATCH, _FRAYED_CORRELATION = 10, 0.82  # renewal waits for so many, unless one is this bad
_WORN_DEFORMATION = 1.5
_MAX_EPIPOLAR_PX = 2.0


@dataclass(eq=False)
class _CameraTracks:
    """Where one camera last saw the features."""

    pyramid: Pyramid
    rows: Array  # which features
    warps: Array
    drift_px_s: Array  # how they moved beyond what the gyro explains

    @property
    def pixels(self) -> Array:
        return self.warps[:, :, 2]


class Tracker:
    def __init__(self, rig: Rig, max_features: int) -> None:
        self._rig, self._max_features = rig, max_features
        self._ids = np.empty(0, np.int64)
        self._next_id = 0
        self._templates = cut_patches(np.zeros((2, 2), np.uint8), np.empty((0, 2)), RADIUS_PX)[0]
        self._sights: dict[int, _CameraTracks] = {}
        self._refill_below = 0.0

    def forget(self) -> None:
        self._sights = {}

    def track(
        self, pyramids: dict[int, Pyramid], turns: Sequence[Array], dt_s: float
    ) -> tuple[dict[int, Tracks], int]:
        """The features in each usable pyramid, and how many of them were followed from before.

        `turns` holds each camera's R_now_before since the last call that returned features. A frame that
        gives too few returns none, and leaves the tracker ready to pick up from the frame before it.
        """
        lead = min(pyramids, key=lambda camera: (camera not in self._sights, camera))
        pyramid = pyramids[lead]
        sight, correlation = self._follow(lead, pyramid, turns[lead], dt_s)
        followed = len(sight.rows)
        ids, templates = self._ids[sight.rows], self._templates_of(sight.rows)
        _renew_worn(sight, templates, correlation)
        warps, drift = sight.warps, sight.drift_px_s
        if followed < min(max(self._refill_below, 4 * MIN_FEATURES), self._max_features):
            pixels, new_templates = find_corners(pyramid, sight.pixels, self._max_features)
            ids = np.concatenate([ids, np.arange(self._next_id, self._next_id + len(pixels))])
            self._next_id += len(pixels)
            templates, warps = (
                np.concatenate([templates, new_templates]),
                np.concatenate([warps, warps_at(pixels)]),
            )
            drift = np.concatenate([drift, _nearest(pixels, sight.pixels, drift)])
            self._refill_below = _REFILL_BELOW * len(ids)
        else:
            # A scene that was poor in corners is searched again now and then.
            self._refill_below += dt_s * (_REFILL_BELOW * self._max_features - self._refill_below)
        if len(ids) < MIN_FEATURES:
            return {}, 0
        sights = {lead: _CameraTracks(pyramid, np.arange(len(ids)), warps, drift)}
        for camera in pyramids.keys() - {lead}:
            sights[camera] = self._match_across(lead, sights[lead], camera, pyramids[camera], ids, templates)
        self._ids, self._templates = ids, templates
        self._sights = {camera: s for camera, s in sights.items() if len(s.rows) >= MIN_FEATURES}
        return {
            c: Tracks(ids[s.rows], s.pixels * float(s.pyramid.scale)) for c, s in self._sights.items()
        }, followed

    def _templates_of(self, rows: Array) -> Array:
        return self._templates if len(rows) == len(self._ids) else self._templates[rows]

    def _follow(self, camera: int, pyramid: Pyramid, turn: Array, dt_s: float) -> tuple[_CameraTracks, Array]:
        before = self._sights.get(camera)
        if before is None:
            return _CameraTracks(
                pyramid, np.empty(0, int), warps_at(np.empty((0, 2))), np.empty((0, 2))
            ), np.empty(0)
        templates = self._templates_of(before.rows)
        turned = self._transfer(before, camera, turn, camera)
        guesses = turned.copy()
        guesses[:, :, 2] += before.drift_px_s * min(dt_s, 0.15)
        warps, correlation = match(before.pyramid, before.pixels, pyramid, guesses, templates)
        if np.count_nonzero(correlation) < 0.5 * len(correlation):
            # The gyro may mislead: a gap in its stream, or a wrong calibration that we want to name.
            plain = match(before.pyramid, before.pixels, pyramid, before.warps, templates)
            if np.count_nonzero(plain[1]) > np.count_nonzero(correlation):
                warps, correlation = plain
        kept = correlation > 0
        drift = (warps[kept, :, 2] - turned[kept, :, 2]) / dt_s
        return _CameraTracks(pyramid, before.rows[kept], warps[kept], drift), correlation[kept]

    def _transfer(self, sight: _CameraTracks, source: int, R_target_source: Array, target: int) -> Array:
        """The warps that the features would have after a rotation alone."""
        scale = sight.pyramid.scale
        bearings = self._rig.cameras[source].lens.bearings(sight.pixels * scale)
        moved = self._rig.cameras[target].lens.project(bearings @ R_target_source.T) / scale
        # Of the change in shape, only the roll is too quick for the alignment to follow.
        warps = nearest_yaw(R_target_source)[:2, :2].astype(np.float32) @ sight.warps
        warps[:, :, 2] = np.clip(moved, -1e5, 1e5)
        return warps

    def _match_across(
        self, lead: int, led: _CameraTracks, camera: int, pyramid: Pyramid, ids: Array, templates: Array
    ) -> _CameraTracks:
        own, other = self._rig.cameras[lead], self._rig.cameras[camera]
        T_other_lead = inverse(other.T_imu_cam) @ own.T_imu_cam
        R, baseline = T_other_lead[:3, :3], T_other_lead[:3, 3]
        guesses = self._transfer(led, lead, R, camera)
        before, led_before = self._sights.get(camera), self._sights.get(lead)
        if before is not None and led_before is not None:
            _, here, there = np.intersect1d(
                before.rows, led_before.rows, assume_unique=True, return_indices=True
            )
            offsets = before.pixels[here] - led_before.pixels[there]
            if len(offsets):
                guesses[:, :, 2] = led.pixels + _nearest(led.pixels, led_before.pixels[there], offsets)
        warps, correlation = match(led.pyramid, led.pixels, pyramid, guesses, templates)
        normals = unit(cross(baseline, own.lens.bearings(led.pixels * led.pyramid.scale) @ R.T))
        off_plane = dot(normals, other.lens.bearings(warps[:, :, 2] * pyramid.scale))
        kept = (correlation > 0) & (np.abs(off_plane) * other.lens.fx < _MAX_EPIPOLAR_PX * pyramid.scale)
        return _CameraTracks(pyramid, np.flatnonzero(kept), warps[kept], led.drift_px_s[kept])


def _renew_worn(sight: _CameraTracks, templates: Array, correlation: Array) -> None:
    """A patch that no longer looks like the scene is cut again, rather than lose a good track."""
    worn = np.flatnonzero((correlation < _WORN_CORRELATION) | (deformation(sight.warps) > _WORN_DEFORMATION))
    if len(worn) >= _RENEW_BATCH or (correlation < _FRAYED_CORRELATION).any():
        fresh, contrast_grey, sharpness = cut_patches(sight.pyramid.fine, sight.pixels[worn], RADIUS_PX)
        good = trackable(contrast_grey, sharpness)
        templates[worn[good]] = fresh[good]
        sight.warps[worn[good], :, :2] = np.eye(2)


def _nearest(pixels: Array, known_pixels: Array, known_values: Array) -> Array:
    """For each pixel, the value at the nearest known one."""
    if not len(known_pixels):
        return np.zeros((len(pixels), 2))
    return known_values[((known_pixels**2).sum(1) - 2 * pixels @ known_pixels.T).argmin(1)]
