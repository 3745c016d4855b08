"""From frames with feature tracks to keyframes, landmarks and their sightings."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.geometry.rotations import apply, norm, unit
from spvio_ros.sensors.measurements import Tracks
from spvio_ros.smoothing.parameters import SharedParameters
from spvio_ros.smoothing.reprojection import Sightings
from spvio_ros.smoothing.segment import FRONT_KEYFRAMES
from spvio_ros.smoothing.state import POSITION, SegmentState
from spvio_ros.smoothing.triangulation import triangulate

KEYFRAME_INTERVAL_S = 0.4
MIN_TRACK_SIGHTINGS = 3
_TRACK_KEYFRAMES = 24  # a longer track is cut, for speed, and since a feature slides off its point
_MAX_AWAITED = 120  # landmarks that await a revisit at one time
_SURVIVING = 0.7  # of a keyframe's features; with fewer left, the next is due early
_TYPICAL_ERROR_RAD, _FALLBACK_INVERSE_DEPTH = 0.003, 0.3

Views = Sequence[Sequence[Tracks]]  # by frame and camera; a frame without vision has none


def choose_keyframes(t_s: Array, views: Views, interval_s: float) -> Array:
    """Indices of frames about `interval_s` apart: half that where tracks end fast, and around each gap."""
    ids = [max((tracks.ids for tracks in view), key=len, default=np.empty(0, int)) for view in views]
    chosen = [0]
    for k in range(1, len(t_s) - 1):
        last, waited = chosen[-1], (t_s[k] - t_s[chosen[-1]]) / interval_s
        before_pause = t_s[k + 1] - t_s[k] > 4 * interval_s  # as when the IMU falls silent
        first_seen, last_seen = (len(ids[k]) and not len(ids[other]) for other in (last, k + 1))
        if waited > 0.95 or before_pause or first_seen or (last_seen and waited > 0.45):
            chosen.append(k)
        elif waited > 0.45 and len(ids[k]):
            surviving = len(np.intersect1d(ids[last], ids[k + 1], assume_unique=True))
            if surviving < _SURVIVING * len(ids[last]):
                chosen.append(k)
    return np.array([*chosen, len(t_s) - 1])


def sightings_of(
    views: Views, cameras: int, max_landmarks: int | None = None, *, cut: bool = True
) -> tuple[list[Sightings], Array]:
    """Each camera's sightings in these keyframes, and each landmark's feature id.

    With `max_landmarks`, a track is kept only if it is among so many longest in most of its keyframes.
    """
    parts = [(k, camera, t) for k, view in enumerate(views) for camera, t in enumerate(view) if len(t.ids)]
    counts = [len(t.ids) for _, _, t in parts]
    keyframes, seen_by = (np.repeat(np.array([part[i] for part in parts], int), counts) for i in (0, 1))
    pixels = np.concatenate([np.empty((0, 2)), *(t.pixels for _, _, t in parts)])
    ids, tracks = np.unique(
        np.concatenate([np.empty(0, int), *(t.ids for _, _, t in parts)]), return_inverse=True
    )
    first, last = np.full(len(ids), len(views)), np.zeros(len(ids), int)
    np.minimum.at(first, tracks, keyframes)
    np.maximum.at(last, tracks, keyframes)
    # Each track is cut at other keyframes than its neighbours, so that no keyframe is the end of all.
    long = (last - first >= _TRACK_KEYFRAMES) & cut
    pieces = long[tracks] * (
        (keyframes + tracks) // _TRACK_KEYFRAMES - (first[tracks] + tracks) // _TRACK_KEYFRAMES
    )
    labels, landmarks, sizes = np.unique(
        tracks * len(views) + pieces, return_inverse=True, return_counts=True
    )
    lasting = sizes >= MIN_TRACK_SIGHTINGS
    if max_landmarks:
        order = np.lexsort((-sizes[landmarks], keyframes))
        ranks = np.arange(len(order)) - keyframes.searchsorted(keyframes)
        lasting &= np.bincount(landmarks[order], ranks < cameras * max_landmarks, len(sizes)) >= sizes / 2
    kept, landmarks = lasting[landmarks], (lasting.cumsum() - 1)[landmarks]
    every = Sightings(0, keyframes, landmarks, pixels)
    by_camera = [every.of(kept & (seen_by == camera))._replace(camera=camera) for camera in range(cameras)]
    return by_camera, ids[labels[lasting] // len(views)]


def middle_sightings(keyframes: Array, landmarks: Array) -> Array:
    """For each landmark, the index of the sighting in the middle of its track."""
    counts = np.bincount(landmarks)
    return np.lexsort((keyframes, landmarks))[counts.cumsum() - (counts + 1) // 2]


def triangulated(
    R_world_imu: Array, values: Array, tracks: list[Sightings], parameters: SharedParameters
) -> SegmentState:
    """The state of these keyframes, with a first guess of each landmark from its middle sighting."""
    parts = []
    for seen, camera in zip(tracks, parameters.cameras, strict=False):
        R = R_world_imu[seen.keyframes]
        bearings = apply(R, camera.lens.bearings(seen.pixels) @ camera.R_imu_cam.T)
        parts.append((seen.keyframes, seen.landmarks, bearings, R @ camera.p_imu_cam_m))
    keyframes, landmarks, bearings, levers_m = map(np.concatenate, zip(*parts, strict=True))
    middle, centres_m = middle_sightings(keyframes, landmarks), values[keyframes, POSITION] + levers_m
    inverse_depths, baselines_m, errors_rad = triangulate(
        bearings[middle], landmarks, bearings, centres_m - centres_m[middle][landmarks]
    )
    # One without parallax starts at the usual depth.
    variances = (np.maximum(errors_rad, _TYPICAL_ERROR_RAD) / baselines_m) ** 2
    known = inverse_depths > 3 * np.sqrt(variances)
    usual = np.median(inverse_depths[known]) if known.any() else _FALLBACK_INVERSE_DEPTH
    inverse_depths = np.maximum(usual + (inverse_depths - usual) * usual**2 / (usual**2 + variances), 0)
    rays = bearings[middle] + inverse_depths[:, None] * levers_m[middle]
    return SegmentState(R_world_imu, values, keyframes[middle], unit(rays), inverse_depths / norm(rays))


def revisits_of(
    matches: Iterable[tuple[int, Array]], views: Views, tracks: list[Sightings], ids: Array
) -> list[Sightings]:
    """Later pixels of earlier landmarks, from each match's keyframe and its pairs of ids, the older first.

    Only so many landmarks may await a revisit at one time, and the matches take turns to name theirs.
    """
    counts = np.bincount(np.concatenate([seen.landmarks for seen in tracks]))
    first, last = np.full(len(ids), len(views)), np.zeros(len(ids), int)
    for seen in tracks:
        np.minimum.at(first, seen.landmarks, seen.keyframes)
        np.maximum.at(last, seen.landmarks, seen.keyframes)
    by_count = np.argsort(counts, kind="stable")
    longest = dict(zip(ids[by_count].tolist(), by_count.tolist(), strict=True))  # of each track's pieces
    found = []
    for keyframe, pairs in matches:
        view = views[keyframe]
        camera = int(np.argmax([len(t.ids) for t in view] or [0]))
        pixels = dict(zip(view[camera].ids.tolist(), view[camera].pixels, strict=True)) if view else {}
        usable = [(longest[old], new) for old, new in pairs.tolist() if old in longest and new in pixels]
        usable = sorted(
            (pair for pair in usable if last[pair[0]] < keyframe), key=lambda pair: -counts[pair[0]]
        )
        found += [
            (rank, landmark, keyframe, camera, pixels[new]) for rank, (landmark, new) in enumerate(usable)
        ]
    awaited, until = np.zeros(len(views) // FRONT_KEYFRAMES + 1, int), first // FRONT_KEYFRAMES
    chosen: list[dict[tuple[int, int], Array]] = [{} for _ in tracks]
    for _, landmark, keyframe, camera, pixel in sorted(found, key=lambda entry: entry[0]):
        span = awaited[until[landmark] : keyframe // FRONT_KEYFRAMES]
        if span.max(initial=0) < _MAX_AWAITED:
            span += 1
            until[landmark] += len(span)
            chosen[camera][keyframe, landmark] = pixel
    keys = [np.array(list(own), int).reshape(-1, 2) for own in chosen]
    return [
        Sightings(k, keys[k][:, 0], keys[k][:, 1], np.array([*own.values()], float))
        for k, own in enumerate(chosen)
        if own
    ]
