"""Checks a running filter by evidence that needs no known cause. See "The verdict" in docs/method.md.

A second opinion is a bundle adjustment of the last seconds. `add` starts one on its own thread, and `check`
waits for it at a frame that is fixed beforehand, so that the same input always gives the same output. The
filter is confirmed if their velocities agree, and else it may be replaced.
"""

from __future__ import annotations

from copy import deepcopy
from dataclasses import replace
from threading import Thread
from typing import NamedTuple

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.config import Config
from spvio_ros.estimate import Estimate, InitialState
from spvio_ros.filter.dst_ekf import Filter
from spvio_ros.filter.imu_noise import least_densities
from spvio_ros.filter.state.calibration import baseline_rows
from spvio_ros.filter.state.kalman import chi_square_limit
from spvio_ros.filter.state.navigation import BIASES, PHI, VEL
from spvio_ros.filter.state.scale import USABLE_SCALE_SIGMA
from spvio_ros.filter.state.state import FilterState
from spvio_ros.frontend.tracked_frame import TrackedFrame
from spvio_ros.geometry.rotations import I3, norm, skew, unit
from spvio_ros.initialization.replacement import Replacement, scaled_by_aid
from spvio_ros.pipeline.verdict import RunVerdict
from spvio_ros.sensors.rig import Rig
from spvio_ros.smoothing.history import History
from spvio_ros.smoothing.problem import Assumptions
from spvio_ros.smoothing.second_opinion import Opinion, second_opinion
from spvio_ros.sync.imu_window import joined

_SPAN_S = 15.0  # of the frames that an opinion adjusts
_ANSWER_S = 1.0  # from the frame at which it is asked for to that at which it is used
_SOON_S, _LATER_S = 3.0, 10.0  # between two opinions, for a weak scale and for one that is not firm
_WEAK_SIGMA, _FIRM_SIGMA = 0.1, 0.02  # of the scale, relative
_GATE_SIGMAS, _YOUNG_SIGMAS = 3.0, 2.0  # for `apart` and for `faster`
# Two sound estimates of a velocity may differ by so much, and by these shares of it along and across.
_SLACK_M_S, _SLACK_ALONG, _SLACK_ACROSS = 0.01, 0.01, 0.05
_INFLATION = 2.0  # of an opinion's covariance, which takes the tracks' errors for white
_FITTING_SHARE = 0.7  # of the filter's pixel noise: the median error of an opinion that fits
_LASTING_NOISE_S = 2.0
_BRIEFLY_S, _MISLEADING_BASELINE = 2.0, 0.1
_WRONG_BASELINE = "The path up to here has the stereo baseline's scale, which has proved wrong."
_NO_SCALE = (
    "The camera looks down and the rig does not accelerate, so the scale is a guess. Start on the ground, or "
    "add GNSS or a second camera."
)
_NOISY = (
    "The camera and the IMU disagree far more than sound ones do, so the scale may be wrong. Run "
    "`spvio check` on a recording."
)


class _VelocityCheck(NamedTuple):
    """Of an opinion's velocity with the filter's at the same frame."""

    speed_m_s: float  # the opinion's, as is the next
    sigma_m_s: float
    apart: bool  # by more than their two σ allow
    faster: bool  # the opinion, by more than its own σ allows

    @classmethod
    def of(cls, opinion: Opinion, estimate: Estimate) -> _VelocityCheck:
        velocity_m_s, P = opinion.velocity_imu_m_s, opinion.covariance[3:6, 3:6]
        difference_m_s = velocity_m_s - estimate.velocity_m_s @ estimate.R_odom_imu
        along, speed_m_s = unit(velocity_m_s), float(norm(velocity_m_s))
        slack = (_SLACK_M_S + _SLACK_ACROSS * speed_m_s) * I3
        slack -= (_SLACK_ACROSS - _SLACK_ALONG) * speed_m_s * np.outer(along, along)
        S = estimate.twist_covariance[:3, :3] + P + slack @ slack
        sigma_m_s = float(np.sqrt(along @ P @ along))
        return cls(
            speed_m_s,
            sigma_m_s,
            bool(difference_m_s @ np.linalg.solve(S, difference_m_s) > chi_square_limit(3, _GATE_SIGMAS)),
            bool(along @ difference_m_s > _YOUNG_SIGMAS * sigma_m_s + along @ slack @ along),
        )


class _Question(Thread):
    """Works out one opinion. An executor would refuse to, once the program's main thread has ended."""

    def __init__(self, history: History, assumed: Assumptions, estimate: Estimate) -> None:
        super().__init__(name="spvio-second-opinion", daemon=False)
        self._history, self._assumed = history.copy(), assumed
        self.estimate = deepcopy(estimate)  # the filter's at the last frame; its user may change the arrays
        self.opinion: Opinion | None = None
        self.error: Exception | None = None
        self.start()

    def run(self) -> None:
        try:
            self.opinion = second_opinion(self._history, self._assumed)
        except Exception as error:  # the filter can go on without this check
            self.error = error


class Review:
    def __init__(self, rig: Rig, config: Config, verdict: RunVerdict) -> None:
        self._rig, self._config, self._verdict = rig, config, verdict
        self.failure: str | None = None  # a warning
        self.noisy_ns: int | None = None  # when the IMU was first noisy for long
        self.begin(forget=True)

    def begin(self, *, forget: bool) -> None:
        """With each fresh filter. After a divergence, the poses so far are no first guess."""
        if forget:
            self._history = History(_SPAN_S)
        self._question: _Question | None = None
        # The stamp and position of the filter's first pose, or of the last at rest or confirmed.
        self._since: tuple[int, Array] | None = None
        self.confirmed = False  # by any opinion so far
        self._suspect = False  # the last opinion was apart from it
        self._asked_ns = 0
        self._noisy_since_ns: int | None = None

    def add(self, frame: TrackedFrame, estimate: Estimate | None, tracking: Filter | None) -> None:
        """After each frame. `tracking` is the filter, if it has seen the frame's features."""
        if not self._config.second_opinion:
            return
        self._history.add(frame, estimate)
        if self._question and self._question.estimate.t_ns < self._history.frames[0].t_ns:
            self._question = None  # after a long dropout, the samples that lead on from it are gone
        if not (estimate and tracking) or self._question:
            return
        if not self._since or estimate.at_rest:
            self._since, self._asked_ns = (estimate.t_ns, estimate.position_m.copy()), frame.t_ns
        waited_s = (frame.t_ns - self._asked_ns) * 1e-9
        if waited_s < _SOON_S:
            return
        sigma = tracking.scale_sigma
        weak = self._suspect or not self.confirmed or sigma > _WEAK_SIGMA or tracking.sensors.imu_noise.high
        if weak or (sigma > _FIRM_SIGMA and waited_s >= _LATER_S):
            calibration = tracking.state.calibration
            refined, densities = calibration.refined_rig(), least_densities(self._rig.imu_noise, self._config)
            given = refined if calibration.rough else self._rig  # a refuted calibration is no prior
            assumed = Assumptions(given, refined, self._config, *densities)
            # An opinion is set against the filter's own σ, and not the wider one that is published.
            R, twist_covariance = estimate.R_odom_imu, estimate.twist_covariance.copy()
            twist_covariance[:3, :3] -= (
                R.T @ tracking.unproven_scale.covariance(estimate.velocity_m_s)[VEL, VEL] @ R
            )
            self._question = _Question(
                self._history, assumed, replace(estimate, twist_covariance=twist_covariance)
            )
            self._asked_ns = frame.t_ns

    def check(self, frame: TrackedFrame, source: Filter) -> Replacement | None:
        """After the filter's update. Tells the verdict of any doubt, and may give a better state."""
        t_ns = frame.t_ns
        for aid in source.sensors.aids:
            if aid.misled:
                self._verdict.doubt(t_ns, "misled", "an aiding sensor misled it", aid.misled)
                aid.misled = None
        stereo = len(self._rig.cameras) > 1
        if stereo and source.moved_on_baseline_s > _BRIEFLY_S and _baseline_was_far_off(source.state):
            source.moved_on_baseline_s = 0.0
            self._verdict.doubt(t_ns, "misled", "the stereo baseline misled it", _WRONG_BASELINE)
        # From the air, the ground may be further than any σ about a usual depth admits.
        if (
            source.scale_guessed
            and source.looks_down
            and not source.at_rest
            and source.age_s > 2 * _SOON_S + 2 * _ANSWER_S
        ):
            self._verdict.doubt(t_ns, "no_scale", "the scale is a guess", _NO_SCALE, for_s=1.0)
        # A wrong guess explains the noise, and at rest no opinion is asked for.
        if source.scale_guessed or source.at_rest or not source.sensors.imu_noise.high:
            self._noisy_since_ns = None
        elif self._noisy_since_ns is None:
            self._noisy_since_ns = t_ns
        elif (t_ns - self._noisy_since_ns) * 1e-9 > _SOON_S + 1.5 * _ANSWER_S:  # no opinion has cleared it
            self._verdict.doubt(t_ns, "disagreement", "camera and IMU disagree", _NOISY, for_s=1.0)
        if self._noisy_since_ns is not None and (t_ns - self._noisy_since_ns) * 1e-9 > _LASTING_NOISE_S:
            self.noisy_ns = self.noisy_ns or self._noisy_since_ns
        if (t_ns - self._asked_ns) * 1e-9 >= _ANSWER_S and (better := self._answer(t_ns, source)):
            return Replacement(better[0], joined([self._history.imu(), frame.imu]), better[1])
        return scaled_by_aid(source, frame) if source.scale_guessed else None

    def finish(self, source: Filter) -> None:
        """After the last frame. No later opinion can clear the filter, so one is enough to refute it."""
        self._suspect = True
        self._answer(self._asked_ns, source)

    def _answer(self, t_ns: int, source: Filter) -> tuple[InitialState, Array] | None:
        """Waits for any opinion. If its state is the better, that and the error in position so far."""
        question, self._question = self._question, None
        if not (question and self._since):
            return None
        question.join()
        if question.error:
            self.failure = (
                f"A second opinion failed with an internal error ({question.error!r}), so the filter went "
                "unchecked there. Please report it."
            )
        if not (opinion := question.opinion):
            return None
        estimate, (since_ns, since_m) = question.estimate, self._since
        # One that fits the features worse than the filter's short tracks do has not found a rigid scene.
        excess = max(opinion.error_px / (_FITTING_SHARE * source.sensors.pixel_noise.sigma_px), 1)
        opinion = replace(opinion, covariance=_INFLATION * excess**2 * opinion.covariance)
        found, noise = _VelocityCheck.of(opinion, estimate), source.sensors.imu_noise
        # Traffic can mislead one opinion, so it takes two in a row to refute a filter that was confirmed.
        refuted, self._suspect = found.apart and (self._suspect or not self.confirmed), found.apart
        if refuted:
            text = (
                f"A bundle adjustment refutes the filter's speed since {self._verdict.seconds(since_ns)}. "
                "`spvio run --refine` may mend the path."
            )
            self._verdict.doubt(t_ns, "second_opinion", "a second opinion refuted the filter", text)
        # Of a young filter, the opinion has all the data and none of the early linearisations.
        # Those make a filter too slow, whereas traffic makes an opinion so.
        young = not self.confirmed and (t_ns - since_ns) * 1e-9 < _SPAN_S
        wanted = source.scale_guessed or (not source.aided and (refuted or (young and found.faster)))
        if wanted and found.sigma_m_s < USABLE_SCALE_SIGMA * found.speed_m_s:
            noise.start_afresh(opinion.densities)
            return _state_of(opinion), _scale_error_m(since_ns, since_m, estimate, found.speed_m_s)
        if found.apart:  # until the next opinion
            self._verdict.suspend(t_ns, _SOON_S + 0.5 * _ANSWER_S)
        elif (opinion.densities > _INFLATION * noise.white_density).any():  # the filter learns it slowly
            noise.start_afresh(np.maximum(noise.white_density, opinion.densities))
        elif noise.high:
            noise.start_afresh(np.minimum(noise.white_density, _INFLATION * opinion.densities))
        if not found.apart and found.sigma_m_s < _WEAK_SIGMA * found.speed_m_s + _SLACK_M_S:
            self._since, self.confirmed = (estimate.t_ns, estimate.position_m), True
        return None


def _baseline_was_far_off(state: FilterState) -> bool:
    rows = baseline_rows(state.calibration.given)
    errors = np.abs(state.calibration.offsets[rows])
    sigmas = np.sqrt(state.P[rows, rows].diagonal())
    return bool((errors > _MISLEADING_BASELINE + _GATE_SIGMAS * sigmas).any())


def _scale_error_m(since_ns: int, since_m: Array, estimate: Estimate, true_speed_m_s: float) -> Array:
    """The error in position since an earlier pose, if the speed was as wrong all along as at `estimate`."""
    way_m, speed_m_s = estimate.position_m - since_m, float(norm(estimate.velocity_m_s))
    mean_speed_m_s = norm(way_m) / max((estimate.t_ns - since_ns) * 1e-9, 1e-9)
    return way_m * (true_speed_m_s - speed_m_s) / max(speed_m_s, mean_speed_m_s, 1e-9)


def _state_of(opinion: Opinion) -> InitialState:
    """With the velocity along odom's axes, and no position."""
    R = opinion.R_odom_imu
    velocity_m_s, J = R @ opinion.velocity_imu_m_s, np.zeros((15, 12))
    J[PHI, :3], J[VEL, :3], J[VEL, 3:6], J[BIASES, 6:] = I3, -skew(velocity_m_s), R, np.eye(6)
    return InitialState(
        t_ns=opinion.t_ns,
        position_m=np.zeros(3),
        R_odom_imu=R,
        velocity_m_s=velocity_m_s,
        gyro_bias_rad_s=opinion.gyro_bias_rad_s,
        accel_bias_m_s2=opinion.accel_bias_m_s2,
        covariance=J @ opinion.covariance @ J.T,
    )
