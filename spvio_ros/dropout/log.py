"""The dropouts so far, and the repairs that wait to be handed to the mapper."""

from __future__ import annotations

import threading
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from spvio_ros.dropout.gap_correction import Job, repair
from spvio_ros.estimate import BacktrackReport, Dropout
from spvio_ros.filter.propagation import ImuModel
from spvio_ros.mapping.corrected_path import CorrectedPath, PoseCorrection
from spvio_ros.mapping.mapper import Mapper


class DropoutLog:
    """`dropouts` and `backtrack` are safe on any thread."""

    def __init__(self, path: CorrectedPath, model: ImuModel) -> None:
        self._path, self._model = path, model
        self._lock = threading.Lock()
        self._dropouts: list[Dropout] = []
        self._hopeless: dict[int, str] = {}  # why DST-RTS cannot repair a dropout, by its number
        self._firsts: dict[int, int] = {}  # the pose at which each one's repair begins
        self._jobs: list[Job] = []
        self._withheld_updates: list[PoseCorrection] = []
        self._restarted = False

    @property
    def latest(self) -> int:
        return len(self._dropouts) - 1

    def open(self, start_ns: int, cause: str) -> None:
        self._dropouts.append(Dropout(start_ns=start_ns, end_ns=start_ns, cause=cause))

    def extend(self, end_ns: int, *, ended: bool) -> None:
        self._dropouts[-1] = replace(self._dropouts[-1], end_ns=end_ns, ended=ended)

    def give_up(self, reason: str) -> None:
        self._hopeless.setdefault(self.latest, reason)

    def submit(self, numbers: range, job: Job) -> None:
        """The repair of one gap, and of any restarts that followed it at once."""
        with self._lock:
            self._jobs.append(job)
            self._firsts.update(dict.fromkeys(numbers, job.first))

    def submit_withheld_update(self, update: PoseCorrection) -> None:
        self._withheld_updates.append(update)

    def note_restart(self) -> None:
        self._restarted = True

    def waiting_spans(self) -> list[range]:
        """The poses whose repairs wait for `backtrack`."""
        with self._lock:
            return [range(job.first, job.first + len(job.live)) for job in self._jobs]

    def hand_over(self, mapper: Mapper, *, repairs: bool) -> None:
        """Gives the mapper what has happened since the last call."""
        if self._restarted:
            mapper.note_restart()
        for update in self._withheld_updates:
            mapper.add_withheld_update(update)
        self._withheld_updates, self._restarted = [], False
        for job in list(self._jobs) if repairs else ():
            self._hand_over_repair(mapper, job, None)

    def dropouts(self, mapper: Mapper) -> tuple[Dropout, ...]:
        """Each with what DST-RTS, or else a relocalisation across it, has corrected so far."""
        state, dropouts = mapper.state, list(self._dropouts)
        smoothed_m = {s.first: s.moved_m for s in state.corrections.stretches if s.P is not None}
        for number, dropout in enumerate(dropouts):
            moved_m = smoothed_m.get(self._firsts.get(number, -1))
            if moved_m is None and number in self._hopeless:
                moved_m = state.bridged_by_m(dropout.start_ns, dropout.end_ns)
            if moved_m is not None:
                dropouts[number] = replace(dropout, corrected=True, correction_m=moved_m)
        return tuple(dropouts)

    def backtrack(self, mapper: Mapper) -> BacktrackReport:
        """Repairs all that can be repaired, and waits for it."""
        before = {number for number, dropout in enumerate(self.dropouts(mapper)) if dropout.corrected}
        submitted = set(self._firsts)
        for job in list(self._jobs):
            smoothed = None
            # On the caller's thread, so that the odometry cannot come to wait. The mapper reports a failure.
            with suppress(Exception), np.errstate(all="ignore"):
                smoothed = repair(job, self._model, None)
            self._hand_over_repair(mapper, job, smoothed)
        if submitted - before:
            mapper.catch_up()
        dropouts = self.dropouts(mapper)
        now = [
            number for number, dropout in enumerate(dropouts) if dropout.corrected and number not in before
        ]
        lines = [self._describe(n, dropout, n in now, n in submitted) for n, dropout in enumerate(dropouts)]
        message = " ".join(lines) or "There has been no dropout, so there is nothing to correct."
        return BacktrackReport(corrected=tuple(dropouts[number] for number in now), message=message)

    def _hand_over_repair(self, mapper: Mapper, job: Job, smoothed: PoseCorrection | None) -> None:
        with self._lock:
            if any(waiting is job for waiting in self._jobs):  # or another thread has come first
                self._jobs = [waiting for waiting in self._jobs if waiting is not job]
                mapper.repair(partial(repair, job, self._model), len(job.live), smoothed)

    def _describe(self, number: int, dropout: Dropout, just_now: bool, submitted: bool) -> str:
        if dropout.corrected:
            tense = "is now" if just_now else "was already"
            fate = f"{tense} corrected, which moved the pose {dropout.correction_m:.3f} m"
        elif submitted:
            fate = "cannot be corrected: the smoother failed"
        elif number in self._hopeless:
            fate = f"cannot be corrected: {self._hopeless[number]}"
        elif dropout.ended:
            fate = "cannot be corrected yet: the recovery has not converged; call again in a few seconds"
        else:
            fate = "cannot be corrected yet: vision has not returned"
        length_s = (dropout.end_ns - dropout.start_ns) * 1e-9
        return f"The gap of {length_s:.1f} s at {dropout.start_ns * 1e-9:.2f} ({dropout.cause}) {fate}."
