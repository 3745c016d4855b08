"""The state machine: at each frame, start, track, coast or resume. docs/code.md draws its states."""

from __future__ import annotations

import time
from enum import Enum, auto

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.config import Config
from spvio_ros.dropout.detection import DropoutDetector
from spvio_ros.dropout.log import DropoutLog
from spvio_ros.dropout.recovery import Recovery
from spvio_ros.estimate import Estimate, InitialState, State
from spvio_ros.filter.distrust import RecentViews, widen
from spvio_ros.filter.dst_ekf import Filter
from spvio_ros.filter.pixel_noise import PixelNoise
from spvio_ros.filter.propagation import ImuModel
from spvio_ros.filter.reporting import estimate_of
from spvio_ros.filter.state.navigation import VEL
from spvio_ros.filter.unmodelled import Unmodelled
from spvio_ros.frontend.tracked_frame import TrackedFrame
from spvio_ros.geometry.rotations import norm
from spvio_ros.initialization.initializer import Initializer, Start
from spvio_ros.initialization.known import known_state
from spvio_ros.initialization.placing import place_after, place_first
from spvio_ros.initialization.prior import Prior
from spvio_ros.mapping.corrected_path import CorrectedPath
from spvio_ros.sensors.rig import Rig
from spvio_ros.sync.sequencer import MAX_IMU_GAP_NS

_FIRST_PATIENCE_S, _RESUME_PATIENCE_S = 2.8, 1.4
# How unsure a coasted velocity may be and still be linearised about. A real IMU's σ is padded, an exact one's
# is not. At road speed a share of it will do, and it holds a scale that a fresh start would lack.
_SAME_FILTER_SIGMA_M_S, _SAME_FILTER_EXACT_SIGMA_M_S = 0.15, 0.06
_ROAD_SPEED_M_S, _ROAD_SPEED_SHARE = 3.0, 0.2
_UNNOTICED_S = 3.0  # how long a filter may have been wrong before it is abandoned


class Mode(Enum):
    INITIALIZING = auto()  # there is no filter yet, and no pose
    TRACKING = auto()  # vision updates the filter
    COASTING = auto()  # vision is lost, and the filter only propagates
    REINITIALIZING = auto()  # vision is back, but the coasted velocity is too unsure to linearise about
    RESTARTING = auto()  # the filter diverged, and coasts until a fresh one takes over
    WITHOUT_IMU = auto()  # the IMU fell silent, so there is no pose until a fresh filter starts


class Estimator:
    def __init__(self, rig: Rig, config: Config, initial_state: InitialState | None) -> None:
        self._rig, self._config, self._initial_state = rig, config, initial_state
        self._noise, self._switch_on = PixelNoise(rig), Prior.at_switch_on(rig, config)
        self._unmodelled = None if rig.imu_noise.exact and self._noise.exact_px else Unmodelled()
        self.mode = Mode.INITIALIZING
        self.filter: Filter | None = None
        self.path = CorrectedPath()
        self.dropout_log = DropoutLog(self.path, ImuModel(rig.imu_noise, config))
        self._dropout_detector = DropoutDetector(self.dropout_log)
        self._recovery = Recovery(self.path, self.dropout_log, config)
        self._initializer = Initializer(rig, config, self._noise, _FIRST_PATIENCE_S)
        self._views = RecentViews()
        self._warnings: dict[str, str] = {}

    def step(self, frame: TrackedFrame) -> Estimate | None:
        """The paper's Algorithm 1: SP-VIO while there is vision, the IMU without, and DST-RTS afterwards."""
        began_s = time.thread_time()
        self._check_health(frame)
        self._detect_dropout(frame)
        if self.filter and self.mode is not Mode.WITHOUT_IMU:
            self.filter.propagate(frame.t_ns, frame.imu)

        if not frame.loss:
            if self.mode is Mode.COASTING:
                self._resume()
            if self.mode is Mode.TRACKING:
                self._update(frame)
            else:
                self._initialize(frame)

        if not self.filter or self.mode is Mode.WITHOUT_IMU:
            return None
        tracking = self.mode is Mode.TRACKING and not frame.loss
        if not tracking:
            self.filter.coast(frame)
        self._record(self.filter, frame)
        if self._config.auto_backtrack:
            self.dropout_log.apply(only_due=True)
        return estimate_of(
            self.filter,
            frame,
            self._unmodelled.sigma_m(self.filter.state.in_world().p) if self._unmodelled else 0.0,
            state=State.TRACKING if tracking else State.COASTING,
            T_map_odom=self.path.T_map_odom.copy(),
            estimation_ms=(time.thread_time() - began_s) * 1e3,
        )

    def finish(self) -> None:
        """After the last frame: repairs what can be repaired."""
        if self.filter:
            self._recovery.close(self.filter.state)
        if self._config.auto_backtrack:
            self.dropout_log.apply()

    def warnings(self) -> list[str]:
        starting = self.mode not in (Mode.TRACKING, Mode.COASTING)
        return [*self._warnings.values(), *(self._initializer.complaints() if starting else [])]

    def reasons_for_distrust(self) -> list[str]:
        return [f"it restarted ({cause})" for cause in self._warnings if cause != "gap"]

    def landmarks_m(self) -> Array:
        return self.filter.landmarks.positions_m() if self.filter else np.empty((0, 3))

    def refined_rig(self) -> Rig:
        return self.filter.state.calibration.applied_to(self._rig) if self.filter else self._rig

    def _check_health(self, frame: TrackedFrame) -> None:
        if self._initial_state and not self.filter and frame.t_ns >= self._initial_state.t_ns:
            state = known_state(self._initial_state, self._switch_on, self._config)
            self.filter, self.mode = Filter(state, self._rig, self._config, self._noise), Mode.TRACKING
        if not self.filter or self.mode is Mode.WITHOUT_IMU:
            return
        state = self.filter.state
        last_ns = state.t_ns - state.calibration.time_offset_ns
        if frame.t_ns - last_ns > MAX_IMU_GAP_NS and frame.imu.longest_gap_ns > MAX_IMU_GAP_NS:
            self._recovery.close(state)
            self._abandon(self.filter, Mode.WITHOUT_IMU, last_ns, "no IMU")
        elif self.filter.agreement.broken and self.mode in (Mode.TRACKING, Mode.COASTING):
            self._abandon(self.filter, Mode.RESTARTING, frame.t_ns, "camera and IMU disagree")
            widen(state, _UNNOTICED_S)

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
                with recovery.smoothly(self.filter.state):
                    self.filter.end_tracks()
                recovery.suspect(self.filter.state)
            if detector.in_dropout:
                recovery.confirm(self.filter.state)
                self.mode = Mode.COASTING

    def _resume(self) -> None:
        """A short gap is carried on in the same filter. After a long one, a fresh filter must start."""
        assert self.filter
        state = self.filter.state
        floor_m_s = _SAME_FILTER_EXACT_SIGMA_M_S if self._rig.imu_noise.exact else _SAME_FILTER_SIGMA_M_S
        limit_m_s = max(floor_m_s, _ROAD_SPEED_SHARE * (float(norm(state.nav.v)) - _ROAD_SPEED_M_S))
        if state.P[VEL, VEL].trace() > 3 * limit_m_s**2:
            self._initializer = Initializer(self._rig, self._config, self._noise, _RESUME_PATIENCE_S)
            self.mode = Mode.REINITIALIZING
        else:
            self._dropout_detector.resolve()
            self._recovery.resume_same_filter(state)
            self.mode = Mode.TRACKING

    def _update(self, frame: TrackedFrame) -> None:
        assert self.filter
        with self._recovery.smoothly(self.filter.state):
            self.filter.update(frame)

    def _initialize(self, frame: TrackedFrame) -> None:
        if self._initial_state and not self.filter:
            return
        self._views.add(frame)
        prior = self._switch_on
        if self.filter and self.mode is Mode.REINITIALIZING:
            prior = Prior.after_coasting(self.filter.state)
        start = self._initializer.attempt(frame, prior)
        if start and not self._views.belie(start.state):
            self._take_over(start)

    def _take_over(self, start: Start) -> None:
        if self.filter:
            if self.mode is Mode.WITHOUT_IMU:
                widen(self.filter.state, (start.state.t_ns - self.filter.state.t_ns) * 1e-9)
            place_after(start.state, self.filter.state)
        else:
            place_first(start.state)
        self._recovery.resume_afresh(start)
        self.filter = Filter(start.state, self._rig, self._config, self._noise)
        self.filter.zero_velocity_detector, self.filter.at_rest = start.zero_velocity_detector, start.at_rest
        self._dropout_detector.resolve()
        self.mode = Mode.TRACKING

    def _abandon(self, failed: Filter, mode: Mode, t_ns: int, cause: str) -> None:
        """Starts a new segment, trusting nothing of the old filter but its place."""
        self._recovery.fail()
        self._dropout_detector.declare(t_ns, cause)
        self.dropout_log.give_up("the odometry had to start afresh")
        self._warnings[cause] = (
            f"The odometry restarted ({cause}): the path has a break there. Run `spvio check` on a recording."
        )
        failed.at_rest = False
        self._initializer = Initializer(self._rig, self._config, self._noise, _RESUME_PATIENCE_S)
        self.mode = mode

    def _record(self, live: Filter, frame: TrackedFrame) -> None:
        """Logs the pose, and hands a dropout to the smoother once its recovery has converged."""
        self.path.append(frame.t_ns, live.state.nav.R, live.state.in_world().p)
        self._recovery.record(live.state, frame.imu, live.at_rest)
        if self._recovery.any_too_long:
            self._warnings["gap"] = (
                f"A dropout is longer than max_gap_s, {self._config.max_gap_s:g} s: "
                "it is left uncorrected, and a new segment starts. Raise the setting to repair such gaps."
            )
