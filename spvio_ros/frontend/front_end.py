"""Turns each step into features, and notices from the data alone when the camera shows nothing."""

from __future__ import annotations

import math
import time

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.config import Config
from spvio_ros.frontend.frozen_image import FROZEN, FrozenImageDetector, StuckFeatureDetector
from spvio_ros.frontend.pyramid import Pyramid
from spvio_ros.frontend.tracked_frame import NO_IMAGE, SKIPPED, Bearings, Feedback, TrackedFrame
from spvio_ros.frontend.tracker import MIN_FEATURES, FrameMotion, Tracker
from spvio_ros.frontend.views import checked_views
from spvio_ros.geometry.rotations import I3
from spvio_ros.sensors.measurements import TrackedImage, Tracks
from spvio_ros.sensors.rig import Rig
from spvio_ros.sync.faults import FaultCounts, StreamFault
from spvio_ros.sync.imu_window import ImuWindow
from spvio_ros.sync.sequencer import Step

_MAX_BRIDGE_NS = 1_000_000_000  # features are looked for again after a loss this short
_MIN_GIVEN_FEATURES = 3
_CLEAR_ROTATION_PX = 2.0  # from one frame to the next
_MAX_GYRO_BIAS_RAD_S = 0.15
_MAX_SKIP_S, _MAX_SKIP_ROTATION_PX = 0.14, 8.0  # beyond these, features get harder to find again
_NO_TRACKS = Tracks(np.empty(0, np.int64), np.empty((0, 2)))


class FrontEnd:
    """Uses the caller's tracks if a step has any, and else has `Tracker` follow features in the images."""

    def __init__(self, rig: Rig, config: Config, faults: FaultCounts | None = None) -> None:
        self._rig, self._faults = rig, faults or FaultCounts()
        self._lenses = tuple(camera.lens for camera in rig.cameras)
        self._R_first_cams = [rig.cameras[0].T_imu_cam[:3, :3].T @ c.T_imu_cam[:3, :3] for c in rig.cameras]
        self._clone_parallax_px = config.clone_parallax_px
        self._max_skip_s = min(_MAX_SKIP_S, config.max_clone_interval_s)
        self._tracker = Tracker(rig, config)
        self._last: TrackedFrame | None = None  # the last frame that was not skipped
        self._skipped = 0  # frames since then
        self._pyramids: dict[int, Pyramid] = {}
        self._repeated_images = [FrozenImageDetector() for _ in rig.cameras]
        self._stuck_features = StuckFeatureDetector()
        self._last_ns: int | None = None  # the exposure up to which the gyro is integrated
        self._tracked_ns: int | None = None  # that of the last frame that had features
        self._R_tracked_imu = I3  # the IMU's rotation since the last frame that had features

    def process(self, step: Step, feedback: Feedback) -> TrackedFrame:
        """The features of one step, in raw pixels. Call it for each step in turn."""
        views = checked_views(step.views() if callable(step.views) else step.views, self._rig)
        began_s = time.thread_time()
        self._lenses = feedback.lenses or tuple(camera.lens for camera in self._rig.cameras)
        parts = [view if isinstance(view, TrackedImage) else (view, view) for view in views]
        images = tuple(image if isinstance(image, np.ndarray) else None for image, _ in parts)
        given = {camera: tracks for camera, (_, tracks) in enumerate(parts) if isinstance(tracks, Tracks)}
        if given:
            found = given
            count = sum(len(tracks.ids) for tracks in given.values())
            loss = None if count >= _MIN_GIVEN_FEATURES else "too few features"
        else:
            pyramids = {camera: Pyramid(image) for camera, image in enumerate(images) if image is not None}
            found, loss = self._track(step, pyramids, feedback)
        if loss == SKIPPED and self._last:
            tracks, rays = self._last.tracks, self._last.rays
        else:
            tracks = tuple(found.get(camera, _NO_TRACKS) for camera in range(len(views)))
            rays = tuple(map(Bearings.through, self._lenses, tracks))
        frame = TrackedFrame(
            t_ns=step.t_ns,
            imu=step.imu,
            images=images,
            tracks=tracks,
            rays=rays,
            loss=loss,
            tracking_ms=(time.thread_time() - began_s) * 1e3,
            aiding=step.aiding,
            stamp_jitter_ns=step.stamp_jitter_ns,
            stamp_sigma_ns=step.stamp_sigma_ns,
            clock_step_ns=step.clock_step_ns,
        )
        self._last, self._skipped = (self._last, self._skipped + 1) if frame.skipped else (frame, 0)
        return frame

    def _track(
        self, step: Step, pyramids: dict[int, Pyramid], feedback: Feedback
    ) -> tuple[dict[int, Tracks], str | None]:
        """The features by camera, and the frame's `loss`."""
        exposed_ns = step.t_ns - step.stamp_jitter_ns
        turning = self._integrate_gyro(exposed_ns, step.imu, feedback)
        repeats = {c: c in self._pyramids and p.repeats(self._pyramids[c]) for c, p in pyramids.items()}
        before, self._pyramids = self._pyramids, self._pyramids | pyramids
        if len(set(repeats.values())) == 2:
            self._tracker.stereo_lag.note_repeat(int(repeats[1]))
        frozen = [
            c for c in pyramids if self._repeated_images[c].observe(repeats[c], turning, feedback.moving)
        ]
        dt_s = min(max((exposed_ns - (self._tracked_ns or 0)) * 1e-9, 1e-3), 1.0)
        last = self._last if self._last and not self._last.loss else None
        # An image that is like the last, which had features, needs no search for flaws.
        unchanged = [
            c
            for c, p in pyramids.items()
            if last and len(last.tracks[c].ids) and c in before and p.resembles(before[c])
        ]
        if (
            feedback.tracking
            and len(unchanged) == len(self._lenses)
            and not frozen
            and self._too_little_motion(dt_s)
        ):
            return {}, SKIPPED
        flaws = {
            c: (None if c in unchanged else p.flaw) or (FROZEN if c in frozen else None)
            for c, p in pyramids.items()
        }
        usable = {camera: pyramid for camera, pyramid in pyramids.items() if flaws[camera] is None}
        if self._tracked_ns is None or exposed_ns - self._tracked_ns > _MAX_BRIDGE_NS:
            self._tracker.forget()
        R_imu_cams = [feedback.R_imu_cam @ R for R in self._R_first_cams]
        motion = FrameMotion(
            [R.T @ self._R_tracked_imu.T @ R for R in R_imu_cams], dt_s, self._skipped + 1, turning
        )
        while usable:
            lead = self._tracker.lead_among(usable)
            tracks, followed = self._tracker.track(usable, self._lenses, motion)
            if tracks:
                if len(usable) > 1 and (lag := self._tracker.stereo_lag).proven:
                    fault = StreamFault.RIGHT_IMAGE_STALE if lag.frames > 0 else StreamFault.LEFT_IMAGE_STALE
                    self._faults.add(fault, step.t_ns)
                rotated = (
                    turning and _angle_rad(self._R_tracked_imu) * self._lenses[0].fx > _CLEAR_ROTATION_PX
                )
                self._tracked_ns = exposed_ns
                self._R_tracked_imu = I3
                return tracks, self._loss_of(tracks, followed, rotated)
            flaws[lead] = "fog, blur or no texture"
            del usable[lead]
        return {}, flaws[min(flaws)] if flaws else NO_IMAGE

    def _too_little_motion(self, dt_s: float) -> bool:
        """Whether the filter would pass over a frame so long after the last that was tracked."""
        return (
            dt_s <= self._max_skip_s
            and self._tracker.parallax_px_s * dt_s < self._clone_parallax_px
            and _angle_rad(self._R_tracked_imu) * self._lenses[0].fx < _MAX_SKIP_ROTATION_PX
        )

    def _loss_of(self, found: dict[int, Tracks], followed: int, turning: bool) -> str | None:
        """What is wrong with the features, if anything."""
        was_stuck = self._stuck_features.proven
        if self._stuck_features.observe(found, turning) and followed >= MIN_FEATURES:
            return FROZEN
        if was_stuck:  # the scene has moved on unseen, so what seems to match does not
            self._tracker.forget()
        return "features cannot be followed" if was_stuck or followed < MIN_FEATURES else None

    def _integrate_gyro(self, exposed_ns: int, imu: ImuWindow, feedback: Feedback) -> bool:
        """Adds this step's rotation, and tells whether the rig is clearly turning."""
        last_ns, self._last_ns = self._last_ns, exposed_ns
        if last_ns is None or exposed_ns <= last_ns:
            return False
        imu = imu.between(last_ns + feedback.time_offset_ns, exposed_ns + feedback.time_offset_ns)
        R_before_now = imu.rotations(feedback.gyro_bias_rad_s)[-1]
        self._R_tracked_imu = self._R_tracked_imu @ R_before_now
        unknown_bias_rad_s = 0 if feedback.gyro_bias_rad_s.any() else _MAX_GYRO_BIAS_RAD_S
        rotation_rad = _angle_rad(R_before_now)
        rotation_rad -= unknown_bias_rad_s * (exposed_ns - last_ns) * 1e-9
        return bool(rotation_rad * self._lenses[0].fx > _CLEAR_ROTATION_PX)


def _angle_rad(R: Array) -> float:
    """Of a small rotation."""
    return math.sqrt(max(3 - R[0, 0] - R[1, 1] - R[2, 2], 0))
