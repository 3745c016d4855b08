"""The SP-VIO filter: one frame's propagation, cloning and update."""

from __future__ import annotations

from functools import partial

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.config import Config
from spvio_ros.filter.clone_policy import ClonePolicy
from spvio_ros.filter.feature_database import FrameFeatures
from spvio_ros.filter.health import DivergenceDetector
from spvio_ros.filter.imu_noise import ImuNoiseEstimator
from spvio_ros.filter.pixel_noise import PixelNoise
from spvio_ros.filter.propagation import ImuModel
from spvio_ros.filter.state.calibration import TIME_OFFSET
from spvio_ros.filter.state.error_models import ERROR_MODELS, correct_dst
from spvio_ros.filter.state.kalman import Measurement
from spvio_ros.filter.state.navigation import VEL
from spvio_ros.filter.state.priors import widen_refuted_prior
from spvio_ros.filter.state.scale import ScaleHistory, forget_scale
from spvio_ros.filter.state.state import FilterState
from spvio_ros.filter.update import pose_only
from spvio_ros.filter.update.hold import Hold
from spvio_ros.filter.update.msckf import MsckfUpdater, TrackUpdate
from spvio_ros.filter.update.reprojection import Mounts
from spvio_ros.filter.update.slam import SlamUpdater
from spvio_ros.filter.update.wheels import PlanarUpdater, WheelUpdater
from spvio_ros.filter.update.zero_velocity import StillFeatures, at_rest
from spvio_ros.frontend.tracked_frame import TrackedFrame
from spvio_ros.geometry.rotations import I3, norm
from spvio_ros.sensors.rig import Rig
from spvio_ros.sync.imu_window import EXTRA_NOISE, ImuWindow

_RECENTRE_M = 100.0
_SURELY_STILL_NS = 1_200_000_000
_RIDE_MEMORY_NS = 10_000_000_000  # the view may stir during a ride, as the rig turns or the cabin shakes
_PRIOR_PERIOD_NS = 500_000_000
_LANDMARK_VOTE = 0.1  # one observation, against a whole track
_KNOCK_S = 2.0  # a knock may be a burst of the accelerometer's noise, worth so long of it
_MIN_ANCHORS = 10  # so many landmarks that fit bear the IMU out
_MIN_DEGREES = 5  # of a track that tells of the pixel noise
_STILL_SCATTERS = 2.5


class SensorModels:
    """What is known of the sensors. It outlasts a filter, and the initializer shares it."""

    def __init__(self, rig: Rig, config: Config) -> None:
        self.imu = ImuModel(rig.imu_noise, config)
        self.imu_noise = ImuNoiseEstimator(rig.imu_noise, config)
        self.mounts = Mounts(rig)
        self.pixel_noise = PixelNoise(rig, config)
        self.still_features = StillFeatures()
        self.wheels = WheelUpdater(config) if rig.wheels else None
        self.planar = PlanarUpdater() if config.planar else None
        self._still_px = config.still_px

    def features_of(self, frame: TrackedFrame) -> FrameFeatures:
        """Call once for each frame that has features."""
        features = FrameFeatures(frame.tracks, frame.rays)
        limit_px = max(self._still_px, _STILL_SCATTERS * self.pixel_noise.scatter_px)
        self.still_features.observe(frame.t_ns, features, limit_px)
        return features

    def warnings(self) -> list[str]:
        return [
            line for part in (self.imu_noise, self.wheels, self.planar) if part for line in part.warnings()
        ]


class Filter:
    def __init__(self, state: FilterState, sensors: SensorModels, config: Config) -> None:
        self.state, self.sensors, self._config = state, sensors, config
        self.landmarks = SlamUpdater(state, sensors.mounts, config.gate_sigmas)
        self._tracks = MsckfUpdater(state, self.landmarks, sensors.mounts, config)
        self._clone_policy = ClonePolicy(config)
        self._correct = ERROR_MODELS[config.error_model]
        self.divergence = DivergenceDetector(state.t_ns)
        self.angular_rate_rad_s = np.zeros(3)
        self.imu: ImuWindow | None = None  # the corrected samples since the last frame
        self.was_carried = False  # the view has stood still while the rig moved
        self._scale_history = ScaleHistory()
        self._hold: Hold | None = None
        self._cloned_ns = self._rested_ns = self._priors_ns = state.t_ns
        self._riding_until_ns = 0
        sensors.imu_noise.forget_probes(state)

    @property
    def at_rest(self) -> bool:
        return bool(self._hold and self._hold.resting)

    @property
    def rolling(self) -> bool:
        """Whether the wheels held the velocity in the latest frame."""
        return bool(self.sensors.wheels and self.sensors.wheels.reading)

    def propagate(self, frame: TrackedFrame) -> None:
        state, sensors = self.state, self.sensors
        t_ns = state.calibration.exposure_ns(frame.t_ns, frame.stamp_jitter_ns)
        noise = None if self._hold else sensors.imu_noise
        self.imu = sensors.imu.advance(state, t_ns, sensors.imu_noise.added_to(frame.imu), noise)
        self.angular_rate_rad_s = self.imu.gyro_rad_s[-1] - state.nav.gyro_bias
        if self._config.estimate_time_offset:
            state.add_noise(TIME_OFFSET, self._config.time_offset_walk**2 * self.imu.t_s[-1])
        if norm(state.nav.p) > _RECENTRE_M:
            state.recentre()

    def update(self, frame: TrackedFrame) -> None:
        """With a frame that has features."""
        state, features = self.state, self.sensors.features_of(frame)
        still = self._config.detect_standstill and self.sensors.still_features.still
        if self.imu:
            self.sensors.imu_noise.learn_at_rest(self.imu if still else None)
        if still and self._keep_holding():
            return
        self._release()
        ground = self._ground_measurements(frame)
        resting = self._resting(frame.t_ns) if still else []
        riding = still and not resting and state.t_ns < self._riding_until_ns
        if resting or riding or self._clone_policy.due(frame.t_ns, features, state.R_world_cam()):
            clone = self._update_with_clone(frame, features, [*ground, *resting])
            self._clone_policy.take(frame.t_ns, features, state.R_clones[clone].copy())
            if resting or riding:
                self._begin_hold(frame, clone, bool(resting))
        else:
            self._apply(ground)

    def coast(self, frame: TrackedFrame) -> None:
        """Without vision, a rig that was at rest stays there while its IMU is quiet, and wheels go on."""
        if not (self.at_rest and self._keep_holding() and self.at_rest):
            self._release()
            self._apply(self._ground_measurements(frame))
        self.sensors.imu_noise.forget_probes(self.state)

    def begin(self, frame: TrackedFrame, resting: bool, depth_m: float | None) -> None:
        """Call with the frame at which the filter was started, and the scene's depth if that is known."""
        if depth_m:
            self._tracks.scene_inverse_depth = 1 / depth_m
        self.angular_rate_rad_s = frame.imu.gyro_rad_s[-1] - self.state.nav.gyro_bias
        if resting:
            self._begin_hold(frame, self.state.add_clone(np.zeros(3)), True)

    def abandon(self) -> None:
        """It will not be updated again."""
        self._hold = None
        self.landmarks.clear()

    def _begin_hold(self, frame: TrackedFrame, clone: int, resting: bool) -> None:
        self._hold = Hold(self.state, clone, self.state.calibration.corrected(frame.imu), resting)
        if resting:
            self._riding_until_ns = 0
        self.sensors.imu_noise.forget_probes(self.state)

    def end_tracks(self) -> None:
        """Uses what the open tracks hold, before a loss of vision leaves them stale."""
        if self.state.window:
            self._update_with_tracks(None, [], anchored=True)

    def _update_with_clone(
        self, frame: TrackedFrame, features: FrameFeatures, others: list[Measurement]
    ) -> int:
        state, pixel_noise = self.state, self.sensors.pixel_noise
        clone = state.add_clone(
            self.angular_rate_rad_s, frame.stamp_jitter_ns * 1e-9, frame.stamp_sigma_ns * 1e-9
        )
        self.sensors.imu_noise.add_mount_noise(state, clone)
        since_s = min((state.t_ns - self._cloned_ns) * 1e-9, self._config.max_clone_interval_s)
        self._cloned_ns = state.t_ns
        self.landmarks.add_slide(
            self._config.landmark_slide
            * pixel_noise.sigma_px
            * np.sqrt(since_s)
            / state.calibration.lenses[0].fx
        )
        slam = self.landmarks.measure(features, clone, pixel_noise.sigma_px)
        if slam.inflated:
            self.sensors.imu_noise.note_knock()
            state.add_noise(VEL, self._imu_density()[1] ** 2 * _KNOCK_S * I3)
        self._tracks.add(features, clone)
        msckf, error = self._update_with_tracks(
            clone, [*others, *slam.measurements], slam.passed >= _MIN_ANCHORS
        )

        if msckf.tracks is not None:
            left = pose_only.reduced_chi_squares(msckf.tracks, error[state.VISUAL])
            pixel_noise.learn(left[msckf.tracks.degrees >= _MIN_DEGREES])
        density = self._imu_density()[1]
        self.sensors.imu_noise.learn(state)
        self._scale_history.note(state, self._imu_density()[1] / density)
        self.divergence.note(
            state.t_ns, msckf.rejected, msckf.passed + _LANDMARK_VOTE * slam.passed, slam.inflated
        )
        if state.t_ns - self._priors_ns > _PRIOR_PERIOD_NS:
            self._priors_ns = state.t_ns
            if (correction := widen_refuted_prior(state)) is not None:
                self._correct(state, correction, [])

        if len(state.window) > self._config.max_clones:
            oldest = state.window[0]
            self.landmarks.change_anchor(oldest, clone)
            self._tracks.database.forget(slot=oldest)
            state.marginalise_clone(oldest)
        return clone

    def _update_with_tracks(
        self, clone: int | None, others: list[Measurement], anchored: bool
    ) -> tuple[TrackUpdate, Array]:
        """`anchored` says that enough landmarks bear the IMU out."""
        tracks, noise_px = self._tracks, self.sensors.pixel_noise.sigma_px
        lacking = tracks.lacks_baseline()
        may_refuse = self._config.iterate_updates and not anchored
        update = None if lacking else tracks.measure(clone, noise_px, may_refuse=may_refuse)
        if update is not None:
            return update, self._apply([*others, *update.measurements])

        error = self._apply(others)
        if not anchored:
            update = tracks.measure_iterated(clone, noise_px, self._imu_density(), wait=lacking)
            if update.added_density is None:
                return update, error
            self.sensors.imu_noise.note_noisy_window(update.added_density)
            P_before = self.state.P[: self.state.CLONES.stop, : self.state.CLONES.stop].copy()
            error = self._apply(update.measurements, follow_scale=False)
            forget_scale(self.state, P_before)
        if not tracks.lacks_baseline() and (kept := tracks.measure(clone, noise_px)):
            error_kept = self._apply(kept.measurements)
            if anchored:
                return kept, error_kept
        return update or TrackUpdate([]), error

    def _imu_density(self) -> Array:
        """The white noise of the gyro and the accelerometer, with what faulty samples add."""
        extra = self.imu.values[:, EXTRA_NOISE].mean(0) if self.imu else 0.0
        return np.maximum(
            np.hypot(self.sensors.imu.white_density, extra), self.sensors.imu_noise.white_density
        )

    def _ground_measurements(self, frame: TrackedFrame) -> list[Measurement]:
        wheels, planar = self.sensors.wheels, self.sensors.planar
        rolling = wheels.measure(self.state, self.imu, frame.wheels) if wheels and self.imu else []
        return [*rolling, *(planar.measure(self.state) if planar else [])]

    def _resting(self, t_ns: int) -> list[Measurement]:
        """The features stand still. The zero-velocity measurement, unless the state speaks against it."""
        still_ns = t_ns - self.sensors.still_features.since_ns
        resting = at_rest(self.state, sure=still_ns > _SURELY_STILL_NS)
        # Counted from the last rest: a car pulls away well before its far features move.
        overdue = min(still_ns, self.state.t_ns - self._rested_ns) > 2 * _SURELY_STILL_NS
        if (
            not resting
            and overdue
            and self.state.t_ns > self._riding_until_ns
            and self.sensors.still_features.all_still
        ):
            self.divergence.diverged = True
        return resting

    def _keep_holding(self) -> bool:
        hold = self._hold
        if not hold or not self.imu:
            return False
        hold.step(self.imu, self.angular_rate_rad_s, partial(self._apply, follow_scale=False))
        self._rested_ns = self.state.t_ns
        self.divergence.diverged |= hold.impossible
        if hold.resting:
            return True
        # The IMU alone says that the rig moves. That needs a view to bear it out, and ends with the ride.
        arrived = hold.imu.quiet and bool(at_rest(self.state))
        return self.sensors.still_features.all_still and not arrived

    def _release(self) -> None:
        if self._hold and self._hold.carried:
            self.landmarks.clear()  # they came along
            self._tracks.database.forget()
            self.was_carried = True
            self._riding_until_ns = self.state.t_ns + _RIDE_MEMORY_NS
        self._hold = None

    def _apply(self, measurements: list[Measurement], *, follow_scale: bool = True) -> Array:
        error = np.zeros(len(self.state.P))
        if measurements:
            try:
                error = self.state.update(measurements)
            except np.linalg.LinAlgError:  # only a state that has run away gets here
                self.divergence.diverged = True
            (self._correct if follow_scale else correct_dst)(self.state, error, measurements)
        return error
