"""The SP-VIO filter: one frame's propagation, cloning and update."""

from __future__ import annotations

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.config import Config
from spvio_ros.filter.clone_policy import ClonePolicy
from spvio_ros.filter.divergence import DivergenceDetector
from spvio_ros.filter.feature_database import FrameBearings
from spvio_ros.filter.pixel_noise import PixelNoise
from spvio_ros.filter.propagation import ImuModel
from spvio_ros.filter.state import kalman
from spvio_ros.filter.state.calibration import ROUGH_TRANSLATION_SIGMA_M, Calibration
from spvio_ros.filter.state.error_models import ERROR_MODELS
from spvio_ros.filter.state.kalman import Measurement
from spvio_ros.filter.state.state import CALIBRATION, FilterState
from spvio_ros.filter.update import pose_only, zero_velocity
from spvio_ros.filter.update.msckf import MsckfUpdater, Used
from spvio_ros.filter.update.reprojection import Mounts
from spvio_ros.filter.update.slam import SlamUpdater
from spvio_ros.frontend.tracked_frame import TrackedFrame
from spvio_ros.geometry.rotations import norm
from spvio_ros.sensors.rig import Rig
from spvio_ros.sync.imu_window import ImuWindow

_RECENTRE_M = 100.0
_SURELY_STILL_NS = 1_200_000_000
_HOLD_PERIOD_NS = 140_000_000
_LANDMARK_VOTE = 0.1  # one observation, against a whole track


class Filter:
    def __init__(self, state: FilterState, rig: Rig, config: Config, noise: PixelNoise) -> None:
        self.state, self._config, self.noise = state, config, noise
        self.imu_model, self._mounts = ImuModel(rig.imu_noise, config), Mounts(rig)
        self.landmarks = SlamUpdater(state, self._mounts)
        self._tracks = MsckfUpdater(state, self.landmarks, self._mounts, config, noise.exact_px is None)
        self._clone_policy = ClonePolicy(config.clone_parallax_px)
        self._correct = ERROR_MODELS[config.error_model]
        self.zero_velocity_detector = zero_velocity.ZeroVelocityDetector(noise.exact_px)
        self.agreement = DivergenceDetector(state.t_ns)
        self.angular_rate_rad_s = np.zeros(3)
        self.at_rest = False
        self._given: Calibration | None = Calibration.of(rig)  # until it proves rough
        self._held_ns = state.t_ns
        self._held: int | None = None  # the clone made when the rig came to rest

    def propagate(self, frame_ns: int, imu: ImuWindow) -> None:
        self.angular_rate_rad_s = self.imu_model.advance(self.state, frame_ns, imu)
        if norm(self.state.nav.p) > _RECENTRE_M:
            self.state.recentre()

    def update(self, frame: TrackedFrame) -> None:
        state, rays = self.state, FrameBearings(frame.rays, self._mounts)
        still = self._config.detect_standstill and self.zero_velocity_detector.by_features(
            frame.t_ns, rays, frame.imu
        )
        if still and self._hold():
            return
        self._held = None
        R_now_last = state.R_world_cam().T @ state.R_clones[state.window[-1] if state.window else 0]
        still_ns = frame.t_ns - self.zero_velocity_detector.since_ns
        resting = zero_velocity.at_rest(state, sure=still_ns > _SURELY_STILL_NS) if still else []
        # Counted from the last rest: a car pulls away well before its far features move.
        if still and not resting and min(still_ns, state.t_ns - self._held_ns) > 2 * _SURELY_STILL_NS:
            self.agreement.broken = True
        self.at_rest = bool(resting)
        if resting or self._clone_policy.due(frame.t_ns, rays, R_now_last):
            self._clone_policy.take(frame.t_ns, rays)
            self._update_keyframe(rays, resting)

    def coast(self, frame: TrackedFrame) -> None:
        """Without vision, a rig that was at rest stays there while its IMU is quiet."""
        self.at_rest = self.at_rest and self.zero_velocity_detector.by_imu(frame.imu) and self._hold()

    def end_tracks(self) -> None:
        """Uses what the open tracks hold, before a loss of vision leaves them stale."""
        if self.state.window:
            self._apply(self._tracks.measure(None, self.noise.sigma_px).measurements)

    def _update_keyframe(self, rays: FrameBearings, resting: list[Measurement]) -> None:
        state, noise_px = self.state, self.noise.sigma_px
        clone = state.add_clone(self.angular_rate_rad_s)
        sighted = self.landmarks.measure(rays, clone, noise_px)
        self._tracks.add(rays, clone)
        used = self._tracks.measure(clone, noise_px)
        error = self._apply([*resting, *sighted.measurements, *used.measurements])
        self._learn_noise(used, error)
        self.agreement.note(
            state.t_ns, used.rejected, used.passed + _LANDMARK_VOTE * sighted.passed, sighted.jolted
        )
        if self._given and state.calibration.is_far_from(self._given, state.P[CALIBRATION, CALIBRATION]):
            state.loosen_lever_arm(ROUGH_TRANSLATION_SIGMA_M, self.angular_rate_rad_s)
            self._given = None
        self._held = clone if resting else None
        if len(state.window) > self._config.max_clones:
            oldest = state.window[0]
            self.landmarks.change_anchor(oldest, clone)
            self._tracks.table.forget(slot=oldest)
            state.marginalise_clone(oldest)

    def _hold(self) -> bool:
        """Ties the pose to where the rig came to rest, unless the IMU speaks against it."""
        if self._held is None:
            return False
        if self.state.t_ns - self._held_ns < _HOLD_PERIOD_NS:
            return True
        self._held_ns = self.state.t_ns
        clone = self.state.add_clone(self.angular_rate_rad_s)
        resting = zero_velocity.at_rest(self.state, (self._held, clone))
        self._apply(resting)
        self.state.marginalise_clone(clone)
        return bool(resting)

    def _learn_noise(self, used: Used, error: Array) -> None:
        if used.tracks is not None:
            self.noise.learn(
                pose_only.misfits(used.tracks, error[self.state.CLONES])[used.tracks.degrees >= 5]
            )

    def _apply(self, measurements: list[Measurement]) -> Array:
        error = np.zeros(len(self.state.P))
        if measurements:
            try:
                error = kalman.update(self.state.P, measurements)
            except np.linalg.LinAlgError:  # only a state that has run away gets here
                self.agreement.broken = True
            self._correct(self.state, error, measurements)
        return error
