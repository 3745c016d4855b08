"""The SP-VIO filter: one frame's propagation, cloning and update."""

from __future__ import annotations

from collections import deque

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.config import Config
from spvio_ros.filter.aids import MAX_PAST_NS, Instant, Past, past_of
from spvio_ros.filter.clone_policy import ClonePolicy
from spvio_ros.filter.feature_database import FrameFeatures
from spvio_ros.filter.health import DivergenceDetector
from spvio_ros.filter.rest import Rest
from spvio_ros.filter.sensor_models import SensorModels
from spvio_ros.filter.state.calibration import TIME_OFFSET
from spvio_ros.filter.state.error_models import ERROR_MODELS
from spvio_ros.filter.state.kalman import Measurement
from spvio_ros.filter.state.navigation import PHI
from spvio_ros.filter.state.priors import (
    BASELINE,
    widen_refuted_baseline,
    widen_refuted_block,
    widen_refuted_prior,
)
from spvio_ros.filter.state.scale import (
    GUESSED_SCALE_SIGMA,
    keep_scale,
    scale_is_usable,
    scale_reading,
    scale_variance,
)
from spvio_ros.filter.state.state import FilterState
from spvio_ros.filter.stillness import StillFeatures
from spvio_ros.filter.unproven_scale import UnprovenScale
from spvio_ros.filter.update.msckf import MsckfUpdater, TrackUpdate
from spvio_ros.filter.update.slam import LandmarkUpdate, SlamUpdater
from spvio_ros.frontend.tracked_frame import TrackedFrame
from spvio_ros.geometry.rotations import apply, norm
from spvio_ros.sync.imu_window import ImuWindow, joined

_RECENTRE_M = 100.0
_GUESSED_WAY_SHARE = 0.3
_ACCELERATION_SPAN_S, _ACCELERATION_M_S = 1.4, 0.2
_CREEP_M_S = 0.4
_LOOKING_DOWN = -0.8  # the upward part of the camera's axis

_RESUMING_NS = 2e9  # after a start or a dropout, updates must come soon, or they move `odom` by a large step
_MAX_STEP_RAD, _MAX_STEP_S = 1.0, 0.3  # of one correction; beyond, the linearisation means nothing
_PRIOR_PERIOD_NS = 500_000_000
_LANDMARK_VOTE = 0.1  # one observation, against a whole track
_MIN_CONFIRMING = 10  # so many landmarks that fit bear the IMU out


class Filter:
    def __init__(
        self, state: FilterState, sensors: SensorModels, config: Config, frame: TrackedFrame
    ) -> None:
        """`frame` is the one at which the filter starts."""
        self.state, self.sensors, self._config = state, sensors, config
        self.landmarks = SlamUpdater(state, sensors.pixel_noise, sensors.focus, config)
        self.tracks = MsckfUpdater(state, self.landmarks, config)
        self.rest = Rest(state)
        self.divergence = DivergenceDetector(state.t_ns)
        self._clone_policy = ClonePolicy(config)
        self.scale_guessed = False  # it comes from the usual depth of a scene, and not from the motion
        self._guessed_way_m = np.zeros(3)  # travelled meanwhile
        self.moved_on_baseline_s = 0.0  # while a stereo baseline was trusted
        self.unproven_scale = UnprovenScale()
        self._priors_ns = self._began_ns = self._blind_ns = state.t_ns
        self.imu: ImuWindow = state.calibration.corrected(frame.imu)  # the samples since the last frame
        self.angular_rate_rad_s = self.imu.gyro_rad_s[-1] - state.nav.gyro_bias
        self._windows = deque([self.imu.between(min(int(self.imu.t_ns[0]), state.t_ns), state.t_ns)])
        sensors.imu_noise.forget_probes(state)

    @property
    def at_rest(self) -> bool:
        return self.rest.at_rest

    @property
    def aided(self) -> bool:
        """Whether an aid holds the velocity of a rig that moves."""
        return not self.rest.holding and any(aid.holds_velocity for aid in self.sensors.aids)

    @property
    def looks_down(self) -> bool:
        return bool(self.state.R_world_cam()[2, 2] < _LOOKING_DOWN)

    @property
    def age_s(self) -> float:
        return (self.state.t_ns - self._began_ns) * 1e-9

    @property
    def scale_sigma(self) -> float:
        """Relative."""
        return float(np.sqrt(max(scale_variance(self.state), 0)))

    @property
    def diverged(self) -> bool:
        return self.divergence.diverged or self.rest.refuted

    @property
    def agreed_ns(self) -> int:
        """When the images and the estimate last agreed."""
        return self.state.t_ns if self.at_rest else self.divergence.agreed_ns

    def propagate(self, frame: TrackedFrame) -> None:
        state, sensors = self.state, self.sensors
        t_ns = state.calibration.exposure_ns(frame.t_ns, frame.stamp_jitter_ns)
        probing = None if self.rest.holding else sensors.imu_noise
        self.imu = sensors.imu.advance(state, t_ns, sensors.imu_noise.added_to(frame.imu), probing)
        self.angular_rate_rad_s = self.imu.gyro_rad_s[-1] - state.nav.gyro_bias
        self._windows.append(self.imu)
        while state.t_ns - self._windows[0].t_ns[-1] > MAX_PAST_NS:
            self._windows.popleft()
        self._guessed_way_m = self.scale_guessed * (self._guessed_way_m + state.nav.v * self.imu.t_s[-1])
        self.unproven_scale.advance(
            state.nav.v, self.imu.t_s[-1], self._past, proven=self.aided or self.at_rest
        )
        if not self.at_rest and BASELINE not in state.calibration.rough:
            self.moved_on_baseline_s += self.imu.t_s[-1]
        state.propagate_blocks(self.imu.t_s[-1])
        if self._config.estimate_time_offset:
            state.add_noise(TIME_OFFSET, self._config.time_offset_walk**2 * self.imu.t_s[-1])
        if norm(state.nav.p) > _RECENTRE_M:
            state.recentre()

    def update(self, frame: TrackedFrame) -> None:
        """With a frame that has features, or that was skipped for want of parallax."""
        features = None if frame.skipped else self.sensors.features_of(frame)
        if (correction := widen_refuted_baseline(self.state, self._accelerates)) is not None:
            self._correct(correction, [])
        self._decide_rest(self.sensors.still_features)
        self._apply(self._run_aids(), follow_scale=not self.rest.holding)
        often = self.tracks.on_road or self.state.t_ns - self._blind_ns < _RESUMING_NS
        if features and not self.rest.holding and self._clone_policy.due(self.state, features, often=often):
            self._update_with_clone(frame, features)

    def coast(self) -> None:
        """Without vision, the aids go on."""
        self._blind_ns = self.state.t_ns
        self._decide_rest(None)
        self._apply(self._run_aids(), follow_scale=not self.rest.holding)
        self.sensors.imu_noise.forget_probes(self.state)

    def end_tracks(self) -> None:
        """Uses what the open tracks hold, before a loss of vision leaves them stale."""
        if self.state.window:
            self._update_with_tracks(None, [], imu_confirmed=True)

    def _update_with_clone(self, frame: TrackedFrame, features: FrameFeatures) -> None:
        """Clones the pose, updates with landmarks and tracks, and marginalises the oldest clone."""
        state, sensors = self.state, self.sensors
        jitter_s, stamp_sigma_s = frame.stamp_jitter_ns * 1e-9, frame.stamp_sigma_ns * 1e-9
        clone = state.add_clone(self.angular_rate_rad_s, jitter_s, stamp_sigma_s)
        sensors.imu_noise.add_mount_noise(state, clone)
        state.add_variances(*state.calibration.disparity_walk())

        slam = self.landmarks.measure(features, clone, sensors.pixel_noise.sigma_px)
        if sensors.focus.moves and not state.clones.zooms.size:
            state.free_zoom()
            slam = self.landmarks.measure(features, clone, sensors.pixel_noise.sigma_px)
        self.tracks.add(features, clone)
        msckf, error = self._update_with_tracks(
            clone, slam.measurements, imu_confirmed=slam.passed >= _MIN_CONFIRMING
        )
        self._learn(slam, msckf, error)

        if len(state.window) > self._config.max_clones:
            oldest = state.window[0]
            self.landmarks.change_anchor(oldest, clone)
            self.tracks.database.forget(slot=oldest)
            state.marginalise_clone(oldest)
        self._clone_policy.take(state, features)

    def _update_with_tracks(
        self, clone: int | None, others: list[Measurement], *, imu_confirmed: bool
    ) -> tuple[TrackUpdate, Array]:
        """Usually one update, of the tracks and the others together. Also returns the error it found."""
        tracks, noise_px = self.tracks, self.sensors.pixel_noise.sigma_px
        lacking = tracks.lacks_baseline()
        may_refuse = self._config.iterate_updates and not imu_confirmed
        if not lacking and (update := tracks.measure(clone, noise_px, may_refuse=may_refuse)):
            return update, self._apply([*others, *update.measurements])

        # The clones are too poor to triangulate on. Landmarks mend them, or else an iterated update does.
        update, error = TrackUpdate([]), self._apply(others)
        if not imu_confirmed:
            update = tracks.measure_iterated(
                clone, noise_px, self.sensors.imu_density(self.imu), wait=lacking
            )
            if not update.measurements:
                return update, error
            error = self._apply(update.measurements, follow_scale=False)
            if self._config.error_model == "dst_scale" and not tracks.lacks_baseline():
                self.scale_guessed |= self.scale_sigma > GUESSED_SCALE_SIGMA
        if not tracks.lacks_baseline() and (kept := tracks.measure(clone, noise_px)):
            kept_error = self._apply(kept.measurements)
            if imu_confirmed:
                return kept, kept_error
        return update, error

    def _learn(self, slam: LandmarkUpdate, msckf: TrackUpdate, error: Array) -> None:
        """What an update says of the sensors' noise, the calibration's prior and the filter's health."""
        state, sensors = self.state, self.sensors
        if msckf.tracks is not None:
            left = msckf.tracks.residuals - apply(msckf.tracks.H, error[state.VISUAL])
            views = len(state.p_clones), len(state.calibration.lenses), 2
            left = left[msckf.tracks.degrees > 0, : np.prod(views)].reshape(
                -1, *views
            )  # less any depth prior
            sensors.pixel_noise.learn(left[:, state.window])
        sensors.imu_noise.learn(state)
        sensors.focus.note(state)
        if state.t_ns - self._priors_ns > _PRIOR_PERIOD_NS:
            self._priors_ns = state.t_ns
            if (correction := widen_refuted_prior(state)) is not None:
                self._correct(correction, [])
        self.divergence.note(
            state.t_ns, msckf.rejected, msckf.passed + _LANDMARK_VOTE * slam.passed, slam.inflated
        )

    def _decide_rest(self, view: StillFeatures | None) -> None:
        if not self._config.detect_standstill:
            return
        sensors, rest = self.sensors, self.rest
        vetoed = any(aid.refutes_rest for aid in sensors.aids)
        if view and view.still and not vetoed:
            sensors.imu_noise.expect_change()
        suggested = any(aid.suggests_rest for aid in sensors.aids)
        rest.decide(view, self.imu, self._recent_imu, suggested=suggested, vetoed=vetoed)
        if rest.holding:
            sensors.imu_noise.forget_probes(self.state)
        if rest.left_lift:
            self.landmarks.clear()
            self.tracks.database.forget()

    def _run_aids(self) -> list[Measurement]:
        """Of those that are due: applies the measurements that must not move `odom`, and returns the rest."""
        state = self.state
        measurements: list[Measurement] = []
        if (correction := widen_refuted_block(state)) is not None:
            self._correct(correction, [])
        due = [aid for aid in self.sensors.aids if abs(state.t_ns - aid.measured_ns) >= aid.period_ns]
        for aid in sorted(due, key=lambda aid: aid.moves_odom):
            span_ns = min(state.t_ns - max(aid.measured_ns, self._began_ns), MAX_PAST_NS // 3)
            aid.measured_ns, layout = state.t_ns, dict(state.rows)
            if span_ns <= 0:
                continue
            own = aid.measure(Instant(state, span_ns * 1e-9, self._past, self.rest))
            if any(state.rows.get(block) != rows for block, rows in layout.items()):
                measurements = []  # their columns have moved
            if aid.moves_odom:
                measurements += own
            elif own:
                before = state.in_world(), state.gauge_covariance()
                self._apply(own, follow_scale=not self.rest.holding)
                state.undo_gauge_step(*before)
        return measurements

    def _recent_imu(self, span_s: float) -> ImuWindow:
        """The corrected samples of so many seconds up to now, as far as this filter has seen them."""
        start_ns = self.state.t_ns - max(round(span_s * 1e9), 1)
        imu = joined([window for window in self._windows if window.t_ns[-1] >= start_ns])
        return imu.between(max(start_ns, min(int(imu.t_ns[0]), self.state.t_ns - 1)), self.state.t_ns)

    def _past(self, span_s: float) -> Past:
        return past_of(self.state.nav, self._recent_imu(span_s), self.sensors.imu)

    def _accelerates(self) -> bool:
        v = self._past(_ACCELERATION_SPAN_S).v
        return bool(norm(v - v[-1]).max() > _ACCELERATION_M_S)

    def _apply(self, measurements: list[Measurement], *, follow_scale: bool = True) -> Array:
        """The Kalman update and its correction. Returns the error that it found."""
        state = self.state
        if not measurements:
            return np.zeros(len(state.P))
        # Noise passes for a little news of the scale in every update, and would shrink a guess to nothing.
        guessed = self.scale_guessed and measurements[0].visual and len(state.window) > 1
        variance = scale_variance(state) if guessed else 0.0
        try:
            error = state.update(measurements)
        except np.linalg.LinAlgError:  # only a state that has run away gets here
            self.divergence.diverged = True
            return np.zeros(len(state.P))
        if guessed:
            self.scale_guessed = not scale_is_usable(state)
            if not self.scale_guessed:  # so large a correction mends the way so far only roughly
                way_m = self._guessed_way_m * max(1 + scale_reading(state) @ error, 1)
                state.add_position_noise(_GUESSED_WAY_SHARE**2 * np.outer(way_m, way_m))
            elif self._keeps_guess():
                error, measurements = keep_scale(state, error, variance), []
        self._correct(error, measurements, follow_scale=follow_scale)
        return error

    def _keeps_guess(self) -> bool:
        """In a creep or from the air, updates find only noise. Elsewhere they mend a guess by degrees."""
        return self.looks_down or bool(norm(self.state.nav.v) < _CREEP_M_S)

    def _correct(self, error: Array, measurements: list[Measurement], *, follow_scale: bool = True) -> None:
        if not (norm(error[PHI]) < _MAX_STEP_RAD and abs(error[TIME_OFFSET.start]) < _MAX_STEP_S):
            self.divergence.diverged = True
        elif self._config.error_model == "dst_scale" and not follow_scale:
            self.state.correct(error)
        else:
            ERROR_MODELS[self._config.error_model](self.state, error, measurements)
