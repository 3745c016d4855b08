"""The receiver's clock: how far its stamps may be off, and whether earlier places allowed for that."""

from __future__ import annotations

from collections import deque

import numpy as np

from spvio_ros.aiding.gnss.fixes import DELAY, delay_of
from spvio_ros.arrays import Array
from spvio_ros.filter.aids import Instant, Past
from spvio_ros.filter.state.state import FilterState

MAX_SOUND_DELAY_S = 0.4
_SUSPECT_DELAY_S = 1.0
_HISTORY_NS = 8_000_000_000
_COVERED_SIGMAS = 3.0


class ReceiverClock:
    def __init__(self) -> None:
        self.lead_s = 0.0  # of the stamps over the fixes' arrival, if that is unusual
        self.suspect = False  # the receiver has contradicted the odometry, as one on another clock would
        self.delay_s = 0.0  # the latest estimate
        self._given_prior_s = DELAY.sigmas[0]
        self._covered_s = -np.inf, np.inf  # the delays under which all places so far were within their σ
        self._history: deque[tuple[int, Array, Array]] = deque()  # the IMU's time, rotation and velocity

    @property
    def prior_s(self) -> float:
        """The delay's σ. A fix may be slow to arrive or the IMU held up, so a lead is no measurement."""
        return max(DELAY.sigmas[0], abs(self.lead_s), self.suspect * _SUSPECT_DELAY_S)

    def reset(self, state: FilterState) -> None:
        """Puts the delay at its prior."""
        self._given_prior_s, self.delay_s = self.prior_s, 0.0
        state.add_block(DELAY)
        if self.prior_s > DELAY.sigmas[0]:
            state.add_variances(np.r_[state.rows[DELAY]], self.prior_s**2 - DELAY.sigmas[0] ** 2)
            state.widened.add(DELAY)

    def follow(self, now: Instant) -> Instant:
        """Call at each instant. Returns it with a past that reaches stamps that are seconds late."""
        state, history = now.state, self._history
        if DELAY not in state.rows:
            history.clear()
        elif 0.5 < self.prior_s / self._given_prior_s < 2:
            self.delay_s = delay_of(state)[0]
        else:
            self.reset(state)
        while history and history[-1][0] >= state.t_ns:
            history.pop()
        history.append((state.t_ns, state.nav.R, state.nav.v))
        while state.t_ns - history[0][0] > _HISTORY_NS:
            history.popleft()
        return now._replace(past=lambda span_s: self._extended(now.past(span_s), span_s, state.t_ns))

    def refutes_earlier_places(self, state: FilterState, velocity_m_s: Array, P: Array) -> bool:
        """Takes the present place's velocity (3,) and covariance (3, 3), along the same axes."""
        (delay_s, sigma_s), (low_s, high_s) = delay_of(state), self._covered_s
        if refuted := not low_s - sigma_s < delay_s < high_s + sigma_s:
            low_s, high_s = -np.inf, np.inf
        if squared_speed := velocity_m_s @ velocity_m_s:
            along_s = np.sqrt(abs(velocity_m_s @ P @ velocity_m_s)) / squared_speed
            slack_s = max(_COVERED_SIGMAS * max(along_s, sigma_s), MAX_SOUND_DELAY_S)
            low_s, high_s = max(low_s, delay_s - slack_s), min(high_s, delay_s + slack_s)
        self._covered_s = low_s, high_s
        return refuted

    def _extended(self, near: Past, span_s: float, now_ns: int) -> Past:
        """Velocities are integrated, since past positions differ by the filter's corrections too."""
        reach_s = near.t_s[0] - 1e-3
        if -span_s > reach_s:
            return near
        older = [entry for entry in self._history if (entry[0] - now_ns) * 1e-9 < reach_s]
        if not older:
            return near
        t_ns, R, v = map(np.array, zip(*older, strict=True))
        t_s, v = np.r_[(t_ns - now_ns) * 1e-9, near.t_s], np.r_[v, near.v]
        steps_m = (np.diff(t_s)[:, None] * (v[1:] + v[:-1]) / 2)[: len(older)]
        p = near.p[0] - steps_m[::-1].cumsum(0)[::-1]
        return Past(t_s, np.r_[R, near.R], v, np.r_[p, near.p], np.r_[np.zeros_like(p), near.rates_rad_s])
