"""Gathers frames until one of the starts succeeds."""

from __future__ import annotations

from collections import deque
from typing import NamedTuple

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.config import Config
from spvio_ros.filter.feature_database import FeatureDatabase, FrameBearings
from spvio_ros.filter.pixel_noise import PixelNoise
from spvio_ros.filter.propagation import ImuModel
from spvio_ros.filter.state.navigation import NAV, NavState
from spvio_ros.filter.state.state import FilterState
from spvio_ros.filter.update.reprojection import Mounts
from spvio_ros.filter.update.zero_velocity import ZeroVelocityDetector
from spvio_ros.frontend.tracked_frame import TrackedFrame
from spvio_ros.geometry.rotations import I3
from spvio_ros.initialization.at_rest import start_at_rest
from spvio_ros.initialization.first_guess import Window
from spvio_ros.initialization.in_motion import start_in_motion
from spvio_ros.initialization.prior import Prior
from spvio_ros.sensors.rig import Rig
from spvio_ros.sync.imu_window import EXTRA_NOISE, ImuWindow, joined

_REST_NS = 490_000_000
_MIN_WINDOW_NS = 990_000_000
_MAX_WINDOW_NS = 3e9
_RETRY_NS = 190_000_000
_COMPLAIN_NS = 2e9
_MAX_FRAME_GAP_NS = 400_000_000
# The scale firms up fast, so at first only a fine one is taken.
_FINE_SCALE_SIGMA, _PICKY_NS, _FAIR_SCALE_SIGMA = 0.02, 1_390_000_000, 0.1
_MIN_TRACKS, _MAX_TRACKS = 8, 200
_MAX_MISFIT_PX = 1.5
_MAX_BIAS_SIGMAS = 6.0


class Start(NamedTuple):
    state: FilterState  # at the latest frame, with an earlier state pinned
    cloned_ns: int
    prior_nav: NavState  # what was assumed of the pinned state
    prior_P: Array
    at_rest: bool
    zero_velocity_detector: ZeroVelocityDetector


class _Held(NamedTuple):
    t_ns: int
    rays: FrameBearings
    imu: ImuWindow
    prior: Prior


class Initializer:
    def __init__(self, rig: Rig, config: Config, noise: PixelNoise, patience_s: float) -> None:
        """After `patience_s` a start is taken even if its scale is weak, and its covariance says so."""
        self._config, self._noise, self._patience_ns = config, noise, patience_s * 1e9
        self._mounts, self._model = Mounts(rig), ImuModel(rig.imu_noise, config)
        self._frames: deque[_Held] = deque()
        self._stillness = ZeroVelocityDetector(noise.exact_px)
        self._began_ns = self._tried_ns = 0
        self._obstacle = ""

    def complaints(self) -> list[str]:
        """Why it takes so long, if it does."""
        overdue = self._tried_ns - self._began_ns > self._patience_ns + _COMPLAIN_NS
        return [f"Tracking cannot start: {self._obstacle}."] if overdue and self._obstacle else []

    def attempt(self, frame: TrackedFrame, prior: Prior) -> Start | None:
        frames = self._frames
        if not frames or frame.t_ns - frames[-1].t_ns > _MAX_FRAME_GAP_NS:
            frames.clear()
            self._began_ns = frame.t_ns
        if frame.imu.values[:, EXTRA_NOISE].max() > 0.5:
            frames.clear()
        frames.append(_Held(frame.t_ns, FrameBearings(frame.rays, self._mounts), frame.imu, prior))
        while frame.t_ns - frames[0].t_ns > _MAX_WINDOW_NS:
            frames.popleft()
        self._stillness.by_features(frame.t_ns, frames[-1].rays, frame.imu)
        if frame.t_ns - max(self._stillness.since_ns, frames[0].t_ns) >= _REST_NS and (
            start := self._at_rest()
        ):
            return start
        retry_ns = _RETRY_NS * (3 if self.complaints() else 1)
        if frame.t_ns - frames[0].t_ns < _MIN_WINDOW_NS or frame.t_ns - self._tried_ns < retry_ns:
            return None
        self._tried_ns = frame.t_ns
        try:
            with np.errstate(all="ignore"):
                return self._in_motion()
        except np.linalg.LinAlgError:  # a degenerate window; the next may be better
            return None

    def _at_rest(self) -> Start | None:
        last = self._frames[-1]
        offset_ns = last.prior.calibration.time_offset_ns
        imu = joined([f.imu for f in self._frames]).between(
            last.t_ns - _REST_NS + offset_ns, last.t_ns + offset_ns
        )
        found = start_at_rest(imu, self._model, last.prior, self._config)
        if found is None:
            return None
        state, prior_nav = found
        return Start(state, state.t_ns, prior_nav, last.prior.covariance(I3)[NAV, NAV], True, self._stillness)

    def _in_motion(self) -> Start | None:
        count = min(self._config.max_clones, len(self._frames))
        keyframes = [
            self._frames[k] for k in np.linspace(0, len(self._frames) - 1, count).round().astype(int)
        ]
        table = FeatureDatabase(count, len(self._mounts.p))
        for slot, held in enumerate(keyframes):
            table.add(slot, held.rays.ids, held.rays.rays)
        lengths = table.seen.any(2).sum(1)
        rows = np.argsort(-lengths, kind="stable")[: min(np.count_nonzero(lengths >= 3), _MAX_TRACKS)]
        if len(rows) < _MIN_TRACKS or table.seen[rows].any(2).sum(0).min() < _MIN_TRACKS // 2:
            self._obstacle = (
                "too few features last. Give the camera more light or texture, or move it more slowly"
            )
            return None
        self._obstacle = "the images and the IMU do not fit together. Run `spvio check` on a recording"
        window = Window(
            [held.t_ns for held in keyframes], table.rays[rows], joined([f.imu for f in self._frames])
        )
        prior, noise_px = keyframes[0].prior, self._noise.sigma_px
        found = start_in_motion(window, self._mounts, self._model, prior, self._config, noise_px)
        if found is None:
            return None
        state = found.state
        fits = found.misfit * noise_px < max(_MAX_MISFIT_PX, 1.5 * noise_px)
        change = np.concatenate([state.nav.gyro_bias, state.nav.accel_bias]) - prior.biases
        plausible = (np.abs(change) < _MAX_BIAS_SIGMAS * np.sqrt(prior.P_biases.diagonal()) + 0.01).all()
        waited_ns = keyframes[-1].t_ns - self._began_ns
        good_sigma = _FAIR_SCALE_SIGMA if waited_ns >= _PICKY_NS else _FINE_SCALE_SIGMA
        if not (fits and plausible and (waited_ns >= self._patience_ns or found.scale_sigma < good_sigma)):
            return None
        cloned_ns = keyframes[0].t_ns + state.calibration.time_offset_ns
        return Start(state, cloned_ns, found.prior_nav, found.prior_P, False, self._stillness)
