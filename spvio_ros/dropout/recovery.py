"""Follows each dropout from the loss of vision until it is handed to the smoother."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.config import Config
from spvio_ros.dropout.gap_buffer import GapBuffer
from spvio_ros.dropout.gap_correction import Job
from spvio_ros.dropout.log import DropoutLog
from spvio_ros.dropout.measurements import StateWithCovariance
from spvio_ros.filter.state.navigation import NAV, NavState
from spvio_ros.filter.state.state import FilterState
from spvio_ros.initialization.initializer import Start
from spvio_ros.mapping.corrected_path import CorrectedPath, PoseCorrection
from spvio_ros.sync.imu_window import ImuWindow

_SETTLING_NS = 1_500_000_000


class Settling:
    """The first updates after a short gap pull the pose back. `odom` must not jump, so `map` does."""

    def __init__(self, t_ns: int) -> None:
        self._until_ns = t_ns + _SETTLING_NS
        self.T_step = np.eye(4)  # all that was taken out

    def undo_step(self, state: FilterState, before: NavState, P_gauge: Array) -> bool:
        """Puts position, yaw and their covariance back as before the update. True once settling is over."""
        self.T_step = self.T_step @ state.undo_gauge_step(before, P_gauge)
        if state.t_ns >= self._until_ns:
            state.restart_gauge(P_gauge)  # so that later updates leave the gap's error alone
        return state.t_ns >= self._until_ns


class Recovery:
    """The estimator reports each stage of a dropout here, in this order.

    `suspect` at a loss of vision; `dismiss` if it was short, or else `confirm`; `resume_same_filter` or
    `resume_afresh` when vision is back; and `close`, which `record` calls once the recovery has converged.
    """

    def __init__(self, path: CorrectedPath, dropout_log: DropoutLog, config: Config) -> None:
        self._path, self._dropout_log, self._config = path, dropout_log, config
        self._gap_buffer: GapBuffer | None = None
        self._first_number = self._last_number = 0  # the dropouts in the log that the gap buffer covers
        self._settling: Settling | None = None
        # A loss that may yet prove to be no dropout, and the gap before it as it stood at that loss.
        self._suspected: GapBuffer | None = None
        self._interrupted: Job | None = None
        self.any_too_long = False

    def suspect(self, state: FilterState) -> None:
        self._interrupted = self._job(state)
        self._suspected = GapBuffer(state, len(self._path), self._config)

    def dismiss(self) -> None:
        self._suspected = self._interrupted = None

    def confirm(self, state: FilterState) -> None:
        """The loss is in the log. An earlier dropout must do with the recovery that it has had."""
        if suspected := self._suspected:
            self.close(state)
            self._gap_buffer = suspected
            self._first_number = self._last_number = self._dropout_log.latest

    def resume_same_filter(self, state: FilterState) -> None:
        self._settling = Settling(state.t_ns)
        if self._gap_buffer:
            state.clone_imu()
            self._gap_buffer.begin_recovery(
                state.t_ns, StateWithCovariance(state.nav, state.P[NAV, NAV].copy())
            )

    def resume_afresh(self, start: Start) -> None:
        if self._gap_buffer:
            self._gap_buffer.begin_recovery(
                start.cloned_ns, StateWithCovariance(start.prior_nav, start.prior_P)
            )
            self._gap_buffer.mark_steady()
            self._last_number = self._dropout_log.latest
        else:
            start.state.marginalise_imu_clone()

    @contextmanager
    def keeping_odom_continuous(self, state: FilterState) -> Iterator[None]:
        """Around an update: just after a gap, its step goes to `map` and not to `odom`."""
        if not self._settling:
            yield
            return
        before = state.in_world(), state.gauge_covariance()
        yield
        if self._settling.undo_step(state, *before):
            withheld = PoseCorrection(len(self._path), np.empty((0, 7)), self._settling.T_step)
            self._dropout_log.submit_withheld_update(withheld)
            self._settling = None
            if self._gap_buffer:
                self._gap_buffer.mark_steady()

    def record(self, state: FilterState, imu: ImuWindow, at_rest: bool, aided: bool = False) -> None:
        """Call once for each pose. `aided` says that an aid, such as the wheels, holds the velocity."""
        for gap_buffer in filter(None, (self._gap_buffer, self._suspected)):
            gap_buffer.record(state, imu, at_rest, aided)
        if self._gap_buffer and self._gap_buffer.too_long(state):
            self._dropout_log.give_up("it is longer than max_gap_s")
            self._gap_buffer, self.any_too_long = None, True
        elif self._gap_buffer and not self._suspected and self._gap_buffer.converged(state):
            self.close(state)

    def close(self, state: FilterState) -> None:
        """Hands the recovery, as far as it has got, to the smoother."""
        if job := self._interrupted or self._job(state):
            self._dropout_log.submit(range(self._first_number, self._last_number + 1), job)
            state.marginalise_imu_clone()
        self._forget()

    def fail(self) -> None:
        """The filter is abandoned. A gap that it was recovering from now lasts until the next one starts."""
        self._dropout_log.note_restart()
        if self._gap_buffer:
            self._gap_buffer.discard_recovery()
        self._settling = self._suspected = self._interrupted = None

    def _job(self, state: FilterState) -> Job | None:
        return (
            self._gap_buffer.job(state, self._path)
            if self._gap_buffer and self._gap_buffer.recovering
            else None
        )

    def _forget(self) -> None:
        self._gap_buffer = self._settling = self._suspected = self._interrupted = None
