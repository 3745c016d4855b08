"""The dropouts so far, and their repairs. Safe to use from any thread."""

from __future__ import annotations

import threading
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace

from spvio_ros.dropout.gap_correction import Job, Repair, repair
from spvio_ros.estimate import BacktrackReport, Dropout
from spvio_ros.filter.propagation import ImuModel
from spvio_ros.mapping.corrected_path import CorrectedPath

# A repair is computed aside, and takes effect so many frames later, however soon it is ready.
_DELAY_FRAMES = 10
_GAP_POSES_PER_DELAY_FRAME = 50


class DropoutLog:
    def __init__(self, path: CorrectedPath, model: ImuModel) -> None:
        self._path, self._model = path, model
        self._lock = threading.Lock()
        self._dropouts: list[Dropout] = []
        self._hopeless: dict[int, str] = {}
        # Each with the pose count at which it is due.
        self._waiting: dict[int, tuple[int, Future[Repair]]] = {}

    @property
    def dropouts(self) -> tuple[Dropout, ...]:
        return tuple(self._dropouts)

    @property
    def latest(self) -> int:
        return len(self._dropouts) - 1

    def open(self, start_ns: int, cause: str) -> None:
        self._dropouts.append(Dropout(start_ns=start_ns, end_ns=start_ns, cause=cause))

    def extend(self, end_ns: int, *, ended: bool) -> None:
        with self._lock:
            self._dropouts[-1] = replace(self._dropouts[-1], end_ns=end_ns, ended=ended)

    def give_up(self, reason: str) -> None:
        self._hopeless.setdefault(self.latest, reason)

    def submit(self, number: int, job: Job) -> None:
        worker = ThreadPoolExecutor(1, "spvio-backtrack")
        due = len(self._path) + _DELAY_FRAMES + len(job.live) // _GAP_POSES_PER_DELAY_FRAME
        with self._lock:
            self._waiting[number] = due, worker.submit(repair, job, self._model)
        worker.shutdown(wait=False)

    def apply(self, *, only_due: bool = False) -> list[int]:
        """Applies the repairs that wait, and returns their numbers."""
        with self._lock:
            ready = {
                n: work for n, (due, work) in self._waiting.items() if not only_due or due <= len(self._path)
            }
        for number, work in ready.items():
            edit, moved_m = work.result()
            with self._lock:
                self._waiting.pop(number, None)
                self._path.edit(number, edit)
                self._dropouts[number] = replace(self._dropouts[number], corrected=True, correction_m=moved_m)
        return list(ready)

    def backtrack(self) -> BacktrackReport:
        applied = self.apply()
        dropouts = self.dropouts
        lines = [
            self._describe(number, dropout, number in applied) for number, dropout in enumerate(dropouts)
        ]
        message = " ".join(lines) or "There has been no dropout, so there is nothing to correct."
        return BacktrackReport(corrected=tuple(dropouts[number] for number in applied), message=message)

    def _describe(self, number: int, dropout: Dropout, just_now: bool) -> str:
        if dropout.corrected:
            tense = "is now" if just_now else "was already"
            fate = f"{tense} corrected, which moved the pose {dropout.correction_m:.3f} m"
        elif number in self._hopeless:
            fate = f"cannot be corrected: {self._hopeless[number]}"
        elif dropout.ended:
            fate = "cannot be corrected yet: the recovery has not converged; call again in a few seconds"
        else:
            fate = "cannot be corrected yet: vision has not returned"
        length_s = (dropout.end_ns - dropout.start_ns) * 1e-9
        return f"The gap of {length_s:.1f} s at {dropout.start_ns * 1e-9:.2f} ({dropout.cause}) {fate}."
