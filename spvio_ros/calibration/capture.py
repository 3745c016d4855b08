"""Reads a recording once, into IMU samples and feature tracks. Nothing here needs a calibration."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import pairwise

import cv2
import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.config import Config
from spvio_ros.errors import InputError
from spvio_ros.frontend.front_end import FrontEnd
from spvio_ros.frontend.tracked_frame import Feedback
from spvio_ros.geometry.rotations import I3, norm
from spvio_ros.sensors.measurements import Event, Frame, ImuSample, Tracks
from spvio_ros.sensors.rig import Rig
from spvio_ros.sync.faults import FaultCounts
from spvio_ros.sync.imu_stream import ImuStream
from spvio_ros.sync.imu_window import ImuWindow, joined
from spvio_ros.sync.sequencer import Step

NO_TRACKS = Tracks(np.empty(0, np.int64), np.empty((0, 2)))
_KEYFRAME_INTERVAL_NS = 145_000_000
_IMU_BATCH = 200
_PLAIN_TRAVEL_PX, _FIXED_FRACTION = 20.0, 0.1
_MAX_ROUND_TRIP_PX = 0.5
_CRITERIA = (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 30, 0.01)


@dataclass(frozen=True, eq=False)
class Capture:
    imu: ImuWindow
    frame_t_ns: Array  # (n,) increasing, by the camera's clock
    tracks: list[Tracks]  # the first camera's, in each frame, in order of id
    keyframes: dict[int, tuple[Tracks, ...]]  # by frame index: each camera's tracks
    warnings: list[str]


def capture(events: Iterable[Event], rig: Rig) -> Capture:
    """Tracks features with no help from the gyro. Of `rig`, only the image sizes and the masks are used."""
    imu, frames = _ImuCollector(), _FrameCollector(rig)
    for event in events:
        if isinstance(event, ImuSample):
            imu.add(event)
        elif isinstance(event, Frame):
            frames.add(event)
    window = imu.finish()
    fixed = _fixed_to_camera([views[0] for views in frames.keyframes.values()])
    keyframes = {k: tuple(_without(view, fixed) for view in views) for k, views in frames.keyframes.items()}
    tracks = [_without(view, fixed) for view in frames.tracks]
    return Capture(window, np.array(frames.t_ns, np.int64), tracks, keyframes, imu.faults.lines())


def _fixed_to_camera(keyframes: list[Tracks]) -> Array:
    """The ids of features that stay put while the scene moves: a part of the robot, or dirt on the lens."""
    ids, own_px, scene_px = [NO_TRACKS.ids], [np.empty(0)], [np.empty(0)]
    for first, second in pairwise(keyframes):
        shared, here, there = np.intersect1d(first.ids, second.ids, assume_unique=True, return_indices=True)
        if len(shared):
            ids.append(shared)
            own_px.append(norm(second.pixels[there] - first.pixels[here]))
            scene_px.append(np.full(len(shared), np.percentile(own_px[-1], 80)))
    unique, rows = np.unique(np.concatenate(ids), return_inverse=True)
    own, scene = (np.bincount(rows, np.concatenate(steps), len(unique)) for steps in (own_px, scene_px))
    return unique[(scene > _PLAIN_TRAVEL_PX) & (own < _FIXED_FRACTION * scene)]


def _without(tracks: Tracks, ids: Array) -> Tracks:
    kept = ~np.isin(tracks.ids, ids)
    return Tracks(tracks.ids[kept], tracks.pixels[kept])


class _ImuCollector:
    """Passes the samples through the odometry's own repairs of stamps, gaps and clipping."""

    def __init__(self) -> None:
        self.faults = FaultCounts()
        self._stream = ImuStream(self.faults)
        self._windows: list[ImuWindow] = []

    def add(self, sample: ImuSample) -> None:
        self._stream.add(sample.t_ns, (*map(float, sample.gyro_rad_s), *map(float, sample.accel_m_s2)))
        if len(self._stream.t_ns) >= 2 * _IMU_BATCH:
            self._take()

    def finish(self) -> ImuWindow:
        if len(self._stream.t_ns) < 2:
            raise InputError("The recording has no usable IMU samples. Record the IMU with the images.")
        self._take()
        return joined(self._windows)

    def _take(self) -> None:
        since_ns = self._windows[-1].t_ns[-1] if self._windows else self._stream.t_ns[0]
        self._windows.append(self._stream.take(int(since_ns), self._stream.t_ns[-1]))


class _FrameCollector:
    def __init__(self, rig: Rig) -> None:
        self.t_ns: list[int] = []
        self.tracks: list[Tracks] = []
        self.keyframes: dict[int, tuple[Tracks, ...]] = {}
        self._cameras = rig.cameras
        lens = rig.cameras[0].lens
        # A rough lens may not be invertible, and with no rotation to predict, any lens will do.
        plain = replace(lens, fx=lens.width_px, fy=lens.width_px, model="radial-tangential", distortion=())
        self._front_end = FrontEnd(Rig(cameras=(replace(rig.cameras[0], lens=plain),)), Config())

    def add(self, frame: Frame) -> None:
        if self.t_ns and frame.t_ns <= self.t_ns[-1]:
            if frame.t_ns == self.t_ns[-1] or (len(self.t_ns) > 1 and frame.t_ns <= self.t_ns[-2]):
                return
            # The frame before was stamped too late, and would hold up all that follow.
            del self.t_ns[-1], self.tracks[-1]
            self.keyframes.pop(len(self.t_ns), None)
        no_rotation = ImuWindow(np.array([frame.t_ns]), np.zeros((1, 8)))
        tracked = self._front_end.process(
            Step(frame.t_ns, frame.views[:1], no_rotation), Feedback(0, np.zeros(3), I3, moving=False)
        )
        first = tracked.tracks[0]
        first = Tracks(first.ids, np.asarray(first.pixels, float))
        last = next(reversed(self.keyframes), None)
        due = last is None or frame.t_ns - self.t_ns[last] >= _KEYFRAME_INTERVAL_NS
        if due and len(first.ids):
            others = [self._second_view(tracked.images[0], first, view) for view in frame.views[1:]]
            self.keyframes[len(self.t_ns)] = (first, *others[: len(self._cameras) - 1])
        self.t_ns.append(frame.t_ns)
        self.tracks.append(first)

    def _second_view(self, image: Array | None, first: Tracks, view: Array | Tracks | None) -> Tracks:
        if isinstance(view, Tracks):
            return view
        if image is None or view is None:
            return NO_TRACKS
        found = _match_across(
            image, first, view if view.ndim == 2 else cv2.cvtColor(view, cv2.COLOR_BGR2GRAY)
        )
        mask = self._cameras[-1].mask
        if mask is None:
            return found
        u, v = np.rint(found.pixels).astype(int).T
        return Tracks(found.ids[mask[v, u]], found.pixels[mask[v, u]])


def _match_across(image: Array, tracks: Tracks, other: Array) -> Tracks:
    """Finds the features in the second camera's image. There is no epipolar line yet to check them by."""
    zoom = np.array(other.shape[::-1]) / image.shape[::-1]
    other = cv2.resize(other, image.shape[::-1], interpolation=cv2.INTER_AREA)
    # The two cameras may differ in exposure, and Lucas-Kanade assumes that they do not.
    gain = image.std() / max(other.std(), 1.0)
    other = cv2.addWeighted(other, gain, other, 0, image.mean() - gain * other.mean())
    pixels = tracks.pixels.astype(np.float32)
    there, found = _flow(image, other, pixels, pixels, 21, 4)
    # Near the answer, a small window on the fine detail suffers less from perspective and vignetting.
    image, other = _detail(image), _detail(other)
    there, refined = _flow(image, other, pixels, there, 13, 0)
    back, returned = _flow(other, image, there, pixels, 13, 1)
    good = found & refined & returned & (norm(back - pixels) < _MAX_ROUND_TRIP_PX)
    good &= ((there >= 6) & (there < np.array(image.shape[::-1]) - 7)).all(1)
    return Tracks(tracks.ids[good], (there[good] + 0.5) * zoom - 0.5)


def _detail(image: Array) -> Array:
    return cv2.addWeighted(image, 2, cv2.blur(image, (15, 15)), -2, 128)


def _flow(
    source: Array, target: Array, pixels: Array, guesses: Array, window_px: int, levels: int
) -> tuple[Array, Array]:
    moved, found, _ = cv2.calcOpticalFlowPyrLK(
        source,
        target,
        pixels,
        guesses.copy(),
        winSize=(window_px, window_px),
        maxLevel=levels,
        criteria=_CRITERIA,
        flags=cv2.OPTFLOW_USE_INITIAL_FLOW,
    )
    return moved, found[:, 0] > 0
