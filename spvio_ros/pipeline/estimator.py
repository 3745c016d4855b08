"""The state machine: at each frame, start, track, coast or resume. docs/code.md draws its states."""

from __future__ import annotations

import time
from dataclasses import replace
from enum import Enum, auto

import numpy as np

from spvio_ros.aiding import aids_of
from spvio_ros.aiding.gnss import Gnss
from spvio_ros.arrays import Array
from spvio_ros.config import Config
from spvio_ros.dropout.detection import DropoutDetector
from spvio_ros.dropout.log import DropoutLog
from spvio_ros.dropout.recovery import Recovery
from spvio_ros.estimate import Estimate, InitialState, State, TimedEvent
from spvio_ros.filter.aids import hand_out
from spvio_ros.filter.dst_ekf import Filter
from spvio_ros.filter.health import Checkpoint, Checkpoints
from spvio_ros.filter.imu_noise import odd_noise_values
from spvio_ros.filter.reporting import calibration_warnings, estimate_of, unmodelled_covariance
from spvio_ros.filter.sensor_models import SensorModels
from spvio_ros.filter.state.calibration import Calibration
from spvio_ros.filter.state.navigation import POS, VEL
from spvio_ros.filter.state.priors import widened_where_guessed
from spvio_ros.filter.state.scale import GUESSED_SCALE_SIGMA
from spvio_ros.filter.state.state import FilterState
from spvio_ros.frontend.tracked_frame import TrackedFrame
from spvio_ros.geometry.rotations import norm
from spvio_ros.initialization.initializer import Initializer, place_after, place_first
from spvio_ros.initialization.known import checked, known_state
from spvio_ros.initialization.prior import Prior
from spvio_ros.mapping.corrected_path import CorrectedPath
from spvio_ros.pipeline.review import Review
from spvio_ros.pipeline.verdict import RunVerdict
from spvio_ros.sensors.rig import Rig
from spvio_ros.sync.sequencer import MAX_IMU_GAP_NS

_RESUME_PATIENCE = 0.5  # of that at switch-on, since the coasted state knows gravity and the biases
# How unsure a coasted velocity may be and still be linearised about. At road speed a fraction of it will do,
# and it holds a scale that a fresh start would lack.
_SAME_FILTER_SIGMA_M_S, _SAME_FILTER_SPEED_FRACTION = 0.22, 0.2
_MAX_UNMEASURED_START_NS = 100_000_000
_DISAGREEMENT, _NO_IMU = "camera and IMU disagree", "no IMU"


class Mode(Enum):
    INITIALIZING = auto()  # there is no filter yet, and no pose
    TRACKING = auto()  # vision updates the filter
    COASTING = auto()  # vision is lost, and the filter only propagates
    REINITIALIZING = auto()  # vision is back, but the coasted velocity is too unsure to linearise about
    RESTARTING = auto()  # the filter diverged, and the last trusted state stands in until a fresh one starts
    WITHOUT_IMU = auto()  # the IMU fell silent, so there is no pose until a fresh filter starts


class Estimator:
    def __init__(self, rig: Rig, config: Config, initial_state: InitialState | None) -> None:
        self._rig, self._config = rig, config
        self._initial_state = initial_state and checked(initial_state)
        self.mode = Mode.INITIALIZING
        self.filter: Filter | None = None
        self.path = CorrectedPath()
        self._sensors = SensorModels(rig, config, aids_of(rig, config))
        self.dropout_log = DropoutLog(self.path, self._sensors.imu)
        self._dropout_detector = DropoutDetector(self.dropout_log)
        self._recovery = Recovery(self.path, self.dropout_log, config)
        self._initializer = Initializer(self._sensors, config, config.start_patience_s)
        self._switch_on: Prior | None = None
        self._seen_speed_m_s = 0.0  # when vision was last lost
        self._checkpoints = Checkpoints()
        self._fallback: Checkpoint | None = None  # the state that a restart went back to
        self.verdict = RunVerdict()
        self._review = Review(rig, config, self.verdict)
        self._warnings: dict[str, str] = {}

    def step(self, frame: TrackedFrame) -> Estimate | None:
        """The paper's Algorithm 1: SP-VIO while there is vision, the IMU without, and DST-RTS afterwards."""
        began_s = time.thread_time()
        self._begin(frame)
        offset_s = self.filter.state.calibration.time_offset_s if self.filter else self._rig.time_offset_s
        hand_out(self._sensors.aids, frame.aiding, frame.t_ns + round(offset_s * 1e9))
        self._sensors.imu_noise.observe(frame.imu)
        self._check_health(frame)
        if not frame.skipped:
            self._detect_dropout(frame)
        self._propagate(frame)

        if not frame.loss:
            if self.mode is Mode.COASTING:
                self._resume()
            if self.mode is Mode.TRACKING:
                self._update(frame)
            else:
                self._initialize(frame)
            if self.mode is Mode.TRACKING:
                self._review_filter(frame)
        elif frame.skipped and self.mode is Mode.TRACKING:  # no features, but rest and the aids go on
            self._update(frame)

        estimate = self._make_estimate(frame, began_s)
        updated = self.filter if self.mode is Mode.TRACKING and not frame.loss else None
        self._review.add(frame, estimate, updated)
        return estimate

    def _make_estimate(self, frame: TrackedFrame, began_s: float) -> Estimate | None:
        if not self.filter or self.mode is Mode.WITHOUT_IMU:
            return None
        tracking = self.mode is Mode.TRACKING and not frame.lost
        if not tracking and self.mode is not Mode.RESTARTING:
            self.filter.coast()
        self._record(self.filter, frame)
        return estimate_of(
            self.filter,
            frame,
            state=State.TRACKING if tracking else State.COASTING,
            reliable=self.mode is not Mode.RESTARTING and self.verdict.trusts(frame.t_ns),
            T_map_odom=self.path.T_map_odom.copy(),
            estimation_ms=(time.thread_time() - began_s) * 1e3,
        )

    def finish(self) -> None:
        """After the last frame: hands over the recovery as far as it has got."""
        if self.filter:
            self._recovery.close(self.filter.state)
            self._review.finish(self.filter)

    def warnings(self, *, set_up_is_faulty: bool = False) -> list[str]:
        """Any thread may ask. What the filter learns under a faulty set-up would blame the wrong part."""
        lines = [
            odd_noise_values(self._rig.imu_noise),
            *self._warnings.values(),
            *self.verdict.warnings.values(),
            self._review.failure,
        ]
        if not set_up_is_faulty:
            lines += self._sensors.warnings()
            if (noisy_ns := self._review.noisy_ns) is not None:
                lines.append(
                    f"The camera and the IMU disagree from {self.verdict.seconds(noisy_ns)} on, so the IMU "
                    "is trusted less there. Run `spvio check` on a recording."
                )
            if self.filter:
                lines += calibration_warnings(self.filter.state, self._sensors.focus.largest_change)
        if self.mode not in (Mode.TRACKING, Mode.COASTING):
            lines += self._initializer.complaints()
        return [line for line in lines if line]

    @property
    def events(self) -> list[TimedEvent]:
        return [*self.verdict.events, *(event for aid in self._sensors.aids for event in list(aid.events))]

    def reasons_unreliable(self) -> list[str]:
        reasons = self.verdict.reasons
        if self.mode is not Mode.TRACKING and self._initializer.complaints():
            reasons.append("tracking cannot start")
        return reasons

    def place_antenna(self, antenna_imu_m: Array) -> None:
        """For a node, which may learn it only with the first fix. Any thread may call, before that fix."""
        for aid in self._sensors.aids:
            if isinstance(aid, Gnss):
                aid.antenna_imu_m = np.array(antenna_imu_m, float)

    @property
    def confirmed(self) -> bool:
        """Whether a second opinion has agreed with the present filter."""
        return self._review.confirmed

    def landmarks_m(self) -> Array:
        return self.filter.landmarks.positions_m() if self.filter else np.empty((0, 3))

    def refined_rig(self) -> Rig:
        return self.filter.state.calibration.refined_rig() if self.filter else self._rig

    def _begin(self, frame: TrackedFrame) -> None:
        """Makes the first prior, and the first filter if the user gave its state."""
        self.verdict.begin(frame.t_ns)
        if not self._switch_on:
            usual_accel_m_s2 = frame.imu.accel_m_s2.mean(0)
            calibration = Calibration.of(self._rig, self._config, usual_accel_m_s2)
            self._switch_on = Prior.at_switch_on(widened_where_guessed(calibration))
        given = self._initial_state
        if given and frame.t_ns >= given.t_ns:
            self._initial_state = None
            given_ns = given.t_ns + self._switch_on.calibration.time_offset_ns
            if frame.imu.t_ns[0] - given_ns > _MAX_UNMEASURED_START_NS:
                self._warnings["initial state"] = (
                    f"The initial state is {(frame.t_ns - given.t_ns) * 1e-9:.3g} s older than the first "
                    "frame, with no IMU samples to carry it there, so it is taken to be that frame's. Give "
                    "it the first frame's stamp."
                )
                given = replace(given, t_ns=frame.t_ns)
            self._adopt(known_state(given, self._switch_on, self._config), frame)

    def _check_health(self, frame: TrackedFrame) -> None:
        if not self.filter or self.mode is Mode.WITHOUT_IMU:
            return
        state = self.filter.state
        last_ns = state.t_ns - state.calibration.time_offset_ns
        if frame.t_ns - last_ns > MAX_IMU_GAP_NS and frame.imu.longest_gap_ns > MAX_IMU_GAP_NS:
            self._recovery.close(state)
            self._fallback = Checkpoint.of(state)
            self._restart(Mode.WITHOUT_IMU, last_ns, _NO_IMU)
        elif self.filter.diverged and self.mode in (Mode.TRACKING, Mode.COASTING):
            self._fallback = self._checkpoints.fall_back(state)
            self._restart(Mode.RESTARTING, frame.t_ns, _DISAGREEMENT)

    def _detect_dropout(self, frame: TrackedFrame) -> None:
        detector, recovery = self._dropout_detector, self._recovery
        detector.observe(frame)
        if not self.filter:
            if detector.in_dropout:
                self.dropout_log.give_up("it came before the first pose")
                if not frame.loss:
                    detector.resolve()
        elif not frame.loss:
            recovery.dismiss()
        elif self.mode in (Mode.TRACKING, Mode.COASTING):
            if detector.lost_frames == 2:  # tracks outlast one bad frame
                with recovery.keeping_odom_continuous(self.filter.state):
                    self.filter.end_tracks()
                recovery.suspect(self.filter.state)
                self._seen_speed_m_s = float(norm(self.filter.state.nav.v))
            if detector.in_dropout:
                recovery.confirm(self.filter.state)
                self.mode = Mode.COASTING

    def _propagate(self, frame: TrackedFrame) -> None:
        if self.filter and self.mode is not Mode.WITHOUT_IMU:
            self.filter.propagate(frame)
            if self._fallback:
                self._fallback.restore(self.filter.state, self.filter.state.t_ns, self._config.road_speed_m_s)

    def _resume(self) -> None:
        """A short gap is carried on in the same filter. After a long one, a fresh filter must start."""
        assert self.filter
        state = self.filter.state
        # A speed that only the coasting has built up is no sign of a road.
        beyond_m_s = min(float(norm(state.nav.v)), self._seen_speed_m_s) - 0.75 * self._config.road_speed_m_s
        limit_m_s = max(_SAME_FILTER_SIGMA_M_S, _SAME_FILTER_SPEED_FRACTION * beyond_m_s)
        if state.P[VEL, VEL].trace() > 3 * limit_m_s**2:
            self._await_start(Mode.REINITIALIZING)
        else:
            self._dropout_detector.resolve()
            self._recovery.resume_same_filter(state)
            self.mode = Mode.TRACKING

    def _update(self, frame: TrackedFrame) -> None:
        assert self.filter
        with self._recovery.keeping_odom_continuous(self.filter.state):
            self.filter.update(frame)
        self._checkpoints.note(self.filter.state, self.filter.agreed_ns)
        if self.filter.rest.left_lift:
            self._warnings["carried"] = (
                "The view stood still while the IMU felt motion, as in a lift. The path follows the IMU "
                "there. If the rig did not move, check the accelerometer."
            )

    def _review_filter(self, frame: TrackedFrame) -> None:
        """Goes on from a better state, if the review has one."""
        assert self.filter
        running = self.filter
        if replacement := self._review.check(frame, running):
            self._recovery.close(running.state)
            fresh = self._adopt(replacement.state_after(running, self._config), frame)
            fresh.unproven_scale = running.unproven_scale  # traffic misleads an opinion too
            shrinkage = (norm(running.state.nav.v) + 1e-3) / (norm(fresh.state.nav.v) + 1e-3)
            fresh.tracks.scene_inverse_depth = running.tracks.scene_inverse_depth * float(shrinkage)

    def _initialize(self, frame: TrackedFrame) -> None:
        if self._initial_state:
            return
        start = self._initializer.attempt(frame, self._prior())
        if not start:
            return
        if not self.filter:
            place_first(start.state)
        else:
            if self._fallback:
                self._fallback.restore(self.filter.state, start.state.t_ns, self._config.road_speed_m_s)
            else:
                self.filter.state.add_position_noise(unmodelled_covariance(self.filter)[POS, POS])
            place_after(start.state, self.filter.state)
        self._recovery.resume_afresh(start)
        self._dropout_detector.resolve()
        fresh = self._adopt(start.state, frame)
        if start.at_rest:
            fresh.rest.begin(fresh.imu)
        if self._config.error_model == "dst_scale":
            fresh.scale_guessed = start.scale_sigma > GUESSED_SCALE_SIGMA
            fresh.unproven_scale.begin(start.scale_sigma, start.state.nav.v, self._config)
        if start.depth_m:
            fresh.tracks.scene_inverse_depth = 1 / start.depth_m

    def _prior(self) -> Prior:
        assert self._switch_on
        if self.filter and self.mode is Mode.REINITIALIZING:
            coasted = Prior.after_coasting(self.filter.state, knows_velocity=not self.filter.scale_guessed)
            return replace(coasted, depth_m=1 / self.filter.tracks.scene_inverse_depth)
        if trusted := self._checkpoints.trusted:  # its biases may be what went wrong
            rows = trusted.calibration.rows
            return replace(
                self._switch_on, calibration=trusted.calibration, P_calibration=trusted.P_core[rows, rows]
            )
        return self._switch_on

    def _adopt(self, state: FilterState, frame: TrackedFrame) -> Filter:
        self.filter = Filter(state, self._sensors, self._config, frame)
        self._review.begin(forget=self._fallback is not None)
        self._fallback = None
        self._checkpoints.begin(state)
        self.mode = Mode.TRACKING
        return self.filter

    def _restart(self, mode: Mode, t_ns: int, cause: str) -> None:
        """Starts a new segment from `_fallback`."""
        assert self.filter
        self._recovery.fail()
        self._dropout_detector.declare(t_ns, cause)
        self.dropout_log.give_up("the odometry had to start afresh")
        text = f"The odometry restarted ({cause}): the path has a break there. Run `spvio check`."
        self.verdict.doubt(t_ns, "restart", f"it restarted ({cause})", text)
        self.filter.rest.end()
        self.filter.landmarks.clear()
        self._await_start(mode)

    def _await_start(self, mode: Mode) -> None:
        patience_s = _RESUME_PATIENCE * self._config.start_patience_s
        self._initializer = Initializer(self._sensors, self._config, patience_s)
        self.mode = mode

    def _record(self, live: Filter, frame: TrackedFrame) -> None:
        """Logs the pose, and hands a dropout to the smoother once its recovery has converged."""
        self.path.append(frame.t_ns, live.state.nav.R, live.state.in_world().p)
        imu = live.state.calibration.corrected(self._sensors.imu_noise.added_to(frame.imu))
        self._recovery.record(live.state, imu, live.at_rest, live.aided)
        if self._recovery.any_too_long:
            self._warnings["gap"] = (
                f"A dropout is longer than max_gap_s, {self._config.max_gap_s:g} s: "
                "it is left uncorrected, and a new segment starts. Raise the setting to repair such gaps."
            )
