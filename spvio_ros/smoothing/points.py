"""The scene's points with their tracks, after an adjustment or from given poses."""

from __future__ import annotations

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.geometry.rotations import from_quaternion, norm
from spvio_ros.geometry.trajectory import Trajectory
from spvio_ros.sensors.rig import Rig
from spvio_ros.smoothing.history import History
from spvio_ros.smoothing.parameters import SharedParameters
from spvio_ros.smoothing.preintegration import BIASES, ImuSignal
from spvio_ros.smoothing.reprojection import KeyframeTimes
from spvio_ros.smoothing.result import TrackedPoints
from spvio_ros.smoothing.segment import Segment
from spvio_ros.smoothing.state import KEYFRAME_SIZE, POSITION, VELOCITY
from spvio_ros.smoothing.tracks import KEYFRAME_INTERVAL_S, choose_keyframes, sightings_of, triangulated

_INLIER_SIGMAS, _ALWAYS_INLIER_PX = 4.0, 1.0
_MIN_PARALLAX_SIGMAS, _MIN_PARALLAX_RAD = 10.0, 0.005  # the RMS angle between a point's rays and their mean


def points_of(segment: Segment, parameters: SharedParameters, ids: Array, stamps_ns: Array) -> TrackedPoints:
    """The landmarks whose depth is known. `ids` are their features', and `stamps_ns` the keyframes'."""
    state, parts, count = segment.state, [], len(ids)
    for seen, errors_px, noise_px in zip(
        segment.sightings, segment.errors_px(state, parameters), segment.pixel_noise_px, strict=True
    ):
        good = errors_px < max(_INLIER_SIGMAS * noise_px, _ALWAYS_INLIER_PX)
        camera, (_, k, landmarks, pixels) = parameters.cameras[seen.camera], seen.of(good)
        centres_m = state.positions_m[k] + state.R_world_imu[k] @ camera.p_imu_cam_m
        parts.append(
            (landmarks, stamps_ns[k], np.full(len(k), seen.camera), pixels, errors_px[good], centres_m)
        )
    landmarks, *columns, centres_m = map(np.concatenate, zip(*parts, strict=True))
    anchors_m, sightings = (
        state.positions_m[state.anchors],
        np.maximum(np.bincount(landmarks, minlength=count), 1),
    )
    across_m = np.cross(centres_m - anchors_m[landmarks], state.directions[landmarks])
    mean_m = np.column_stack([np.bincount(landmarks, axis, count) / sightings for axis in across_m.T])
    spread_m = np.sqrt(np.bincount(landmarks, norm(across_m - mean_m[landmarks]) ** 2, count) / sightings)
    noise_rad = segment.pixel_noise_px[0] / parameters.cameras[0].lens.fx
    known = spread_m * state.inverse_depths > max(_MIN_PARALLAX_SIGMAS * noise_rad, _MIN_PARALLAX_RAD)
    rows = np.flatnonzero(known[landmarks])
    rows = rows[np.lexsort((columns[0][rows], landmarks[rows]))]
    positions_m = anchors_m[known] + state.directions[known] / state.inverse_depths[known, None]
    return TrackedPoints(
        positions_m, ids[known], (known.cumsum() - 1)[landmarks[rows]], *(c[rows] for c in columns)
    )


def tracked_points(
    history: History, trajectory: Trajectory, rig: Rig, stamps_ns: Array | None = None
) -> TrackedPoints:
    """Triangulates the tracks from these poses, in the frames with these stamps, or else in keyframes."""
    posed = set(trajectory.t_ns.tolist()) & set(
        (trajectory.t_ns if stamps_ns is None else stamps_ns).tolist()
    )
    frames = [frame for frame in history.frames if frame.t_ns in posed and not frame.skipped]
    if len(frames) < 2:
        return TrackedPoints()
    if stamps_ns is None:
        t_s = np.array([frame.t_ns - frames[0].t_ns for frame in frames]) * 1e-9
        frames = [frames[k] for k in choose_keyframes(t_s, [f.tracks for f in frames], KEYFRAME_INTERVAL_S)]
    stamps_ns = np.array([frame.t_ns for frame in frames])
    tracks, ids = sightings_of([frame.tracks for frame in frames], len(rig.cameras))
    if not len(ids):
        return TrackedPoints()
    rows, values = trajectory.t_ns.searchsorted(stamps_ns), np.zeros((len(frames), KEYFRAME_SIZE))
    velocities = np.gradient(trajectory.positions_m, (trajectory.t_ns - stamps_ns[0]) * 1e-9, axis=0)
    values[:, POSITION], values[:, VELOCITY] = trajectory.positions_m[rows], velocities[rows]
    parameters = SharedParameters.of(rig)
    parameters.imu_errors[BIASES] = np.median(
        [f.motion[3:] for f in history.frames if f.motion is not None], 0
    )
    imu = ImuSignal(history.imu(), int(stamps_ns[0]) + round(rig.time_offset_s * 1e9))
    state = triangulated(from_quaternion(trajectory.orientations_xyzw[rows]), values, tracks, parameters)
    segment = Segment(KeyframeTimes(imu, (stamps_ns - stamps_ns[0]) * 1e-9, 0.0, 9.81), state, tracks, [])
    for _ in range(3):
        segment.fit_landmarks(parameters)
    return points_of(segment, parameters, ids, stamps_ns)
