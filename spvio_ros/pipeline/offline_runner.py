"""Feeds a recording to the odometry, and leaves the results in a folder however the run ends."""

from __future__ import annotations

import signal
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from spvio_ros.errors import SpvioError
from spvio_ros.io import results
from spvio_ros.io.results import PoseLog
from spvio_ros.pipeline.feeds import ForkedFeed, ThreadedFeed
from spvio_ros.pipeline.forked_runner import can_fork
from spvio_ros.pipeline.progress import frame_bar
from spvio_ros.pipeline.stages import Pipeline
from spvio_ros.sensors.measurements import Event


class Interrupted(SpvioError):
    """The user stopped the run."""


@dataclass(frozen=True)
class Outcome:
    folder: Path
    first_frame_ns: int
    summary: dict[str, Any]  # as in summary.json
    failure: Exception | None  # for the caller to raise, once it has shown what there is
    saved_keyframes: int = 0


def replay(
    pipeline: Pipeline,
    events: Iterable[Event],
    folder: Path,
    *,
    first_frame_ns: int,
    frame_count: int | None = None,
    warnings: Callable[[], list[str]] = list,
    progress: bool = True,
    save_map: Path | None = None,
    may_fork: bool = False,
) -> Outcome:
    """Runs on the main thread. `warnings` gives the recording's own, at the end.

    With `may_fork`, a child process may read `events`, of which none must have been read yet.
    """
    feed = (ForkedFeed if may_fork and can_fork() else ThreadedFeed)(pipeline, events, warnings)
    keyframes = 0
    with closing(feed), _deferred_interrupts() as interrupts, closing(PoseLog(folder)) as log:
        with frame_bar(frame_count, shown=progress) as bar:
            frames, failure = feed.run(log.add, interrupts, bar)
        failure = failure or _shortfall(log, frames, bool(interrupts))
        summary = _summary(pipeline, log, frames, first_frame_ns, feed.warnings(), failure)
        results.write_results(folder, summary, pipeline.estimation.estimator.path.corrected())
        if save_map and log.poses:
            try:
                keyframes = pipeline.estimation.mapper.save(save_map)
            except SpvioError as error:
                failure = failure or error
    return Outcome(folder, first_frame_ns, summary, failure, keyframes)


@contextmanager
def _deferred_interrupts() -> Iterator[list[int]]:
    """Notes the first Ctrl-C or SIGTERM, so that the run can end in order. A second one kills."""
    received: list[int] = []

    def note(number: int, _frame: object) -> None:
        received.append(number)
        signal.signal(number, signal.SIG_DFL)

    previous = {number: signal.signal(number, note) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield received
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def _shortfall(log: PoseLog, frames: int, interrupted: bool) -> SpvioError | None:
    if interrupted:
        return Interrupted(f"Interrupted. The {log.poses} poses so far are kept.")
    if log.first_tracked_ns is None:
        return SpvioError(
            f"Tracking never started in {frames} frames. It needs a few seconds of textured images, "
            "with IMU samples on the same clock and a right calibration. "
            "Mend what any warning names, or run `spvio check`."
        )
    return None


def _summary(
    pipeline: Pipeline,
    log: PoseLog,
    frames: int,
    first_frame_ns: int,
    warnings: list[str],
    failure: Exception | None,
) -> dict[str, Any]:
    estimation = pipeline.estimation
    rig, mapper = estimation.estimator.refined_rig(), estimation.mapper
    reasons = pipeline.reasons_for_distrust()
    status = (
        "finished" if failure is None else "interrupted" if isinstance(failure, Interrupted) else "failed"
    )
    return {
        "format_version": results.FORMAT_VERSION,
        "status": status,
        "error": failure and (str(failure) or repr(failure)),
        "frames": frames,
        "poses": log.poses,
        "first_pose_s": None
        if log.first_tracked_ns is None
        else results.seconds_after(first_frame_ns, log.first_tracked_ns),
        "ms_per_frame": log.ms_per_frame(),
        "mapping_ms_per_frame": round(1e3 * mapper.cpu_s / max(log.poses, 1), 3),
        "dropouts": [results.dropout_entry(dropout, first_frame_ns) for dropout in estimation.dropouts],
        "loops": [results.match_entry(match, first_frame_ns) for match in mapper.matches(relocalised=False)],
        "relocalisations": [
            results.match_entry(match, first_frame_ns) for match in mapper.matches(relocalised=True)
        ],
        "keyframes": len(mapper.state.keyframes),
        "time_offset_s": round(float(rig.time_offset_s), 6),
        "cameras": [results.camera_entry(camera) for camera in rig.cameras],
        "reliable": not reasons,
        "unreliable_because": reasons,
        "warnings": [*warnings, *pipeline.warnings()],
    }
