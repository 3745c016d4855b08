"""The record of one loss of vision, from the last good frame until the recovery has converged."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from spvio_ros.config import Config
from spvio_ros.dropout.gap_correction import Job
from spvio_ros.dropout.measurements import StateWithCovariance
from spvio_ros.dropout.smoother import Gap
from spvio_ros.filter.state.navigation import GAUGE, NAV, VEL
from spvio_ros.filter.state.state import FilterState
from spvio_ros.mapping.corrected_path import CorrectedPath
from spvio_ros.sync.imu_window import ImuWindow, joined

_MIN_RECOVERY_NS, _MAX_RECOVERY_NS = 4e9, 10e9
_START_NS = 3e9  # what a fresh start may add to a gap
_CONVERGED_M_S = 0.05
_VELOCITY_SPACING_NS = 500_000_000


class GapBuffer:
    def __init__(self, state: FilterState, first: int, config: Config) -> None:
        """Begins at the filter's present state; `first` is the number of poses up to there."""
        self._config = config
        self.first = first
        self._start_ns = self._at_rest_until_ns = self._latest_ns = state.t_ns
        self._origin_m = state.in_world().p
        P = state.P[NAV, NAV].copy()
        P[GAUGE], P[:, GAUGE] = 0, 0  # the path up to here stays as it is
        self._start = StateWithCovariance(replace(state.nav, p=np.zeros(3)), P)
        self._imu: list[ImuWindow] = []
        self._stamps_ns: list[int] = []
        self._velocities: list[tuple[int, StateWithCovariance]] = []
        self._aided_velocities: list[tuple[int, StateWithCovariance]] = []
        self._before: StateWithCovariance | None = None
        self._cloned_ns = 0
        self._resumed: int | None = None

    @property
    def recovering(self) -> bool:
        return self._before is not None

    def too_long(self, state: FilterState) -> bool:
        return not self.recovering and state.t_ns - self._start_ns > self._config.max_gap_s * 1e9 + _START_NS

    def record(self, state: FilterState, imu: ImuWindow, at_rest: bool, aided: bool) -> None:
        """Call once for each pose."""
        self._imu.append(imu.between(self._latest_ns, state.t_ns))
        self._stamps_ns.append(state.t_ns)
        if at_rest and not self.recovering and self._at_rest_until_ns == self._latest_ns:
            self._at_rest_until_ns = state.t_ns
        self._latest_ns = state.t_ns
        if aided and not self.recovering:
            _note_velocity(self._aided_velocities, state)
        if self._resumed is not None and self._config.backtrack_measurement == "velocity":
            _note_velocity(self._velocities, state)

    def begin_recovery(self, cloned_ns: int, before: StateWithCovariance) -> None:
        """The filter has cloned its state at that instant, and `before` is what it assumed of it."""
        self._cloned_ns, self._before = max(cloned_ns, self._start_ns), before

    def discard_recovery(self) -> None:
        """The recovered filter has diverged. The gap goes on until the next one starts."""
        self._before = self._resumed = None
        self._velocities = []

    def mark_steady(self) -> None:
        """From the next pose on, the odometry's own steps can be trusted."""
        self._resumed = len(self._stamps_ns)

    def converged(self, state: FilterState) -> bool:
        if self._resumed is None or len(self._stamps_ns) <= self._resumed:
            return False
        age_ns = state.t_ns - self._stamps_ns[self._resumed]
        speed_sigma = np.sqrt(state.P[state.IMU_CLONE, state.IMU_CLONE][VEL, VEL].trace())
        return age_ns >= _MAX_RECOVERY_NS or (age_ns >= _MIN_RECOVERY_NS and speed_sigma < _CONVERGED_M_S)

    def job(self, state: FilterState, path: CorrectedPath) -> Job:
        """The gap with its recovery as far as that has got. Call it only while `recovering`."""
        assert self._before is not None and state.imu_clone is not None
        imu = joined(self._imu)
        stamps_ns = self._stamps_ns[: None if self._resumed is None else self._resumed + 1]
        return Job(
            Gap(self._start_ns, self._start, imu, self._latest_ns, self._at_rest_until_ns, self._cloned_ns),
            self._origin_m,
            self.first,
            np.array(stamps_ns),
            path.live(self.first)[: len(stamps_ns)],
            self._before,
            StateWithCovariance(state.imu_clone, state.P[state.IMU_CLONE, state.IMU_CLONE].copy()),
            state.in_world(state.imu_clone),
            list(self._velocities),
            list(self._aided_velocities),
        )


def _note_velocity(velocities: list[tuple[int, StateWithCovariance]], state: FilterState) -> None:
    if not velocities or state.t_ns - velocities[-1][0] >= _VELOCITY_SPACING_NS:
        velocities.append((state.t_ns, StateWithCovariance(state.nav, state.P[NAV, NAV].copy())))
