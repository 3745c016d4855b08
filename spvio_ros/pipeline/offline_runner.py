"""Feeds a recording to the odometry, and leaves the results in a folder however the run ends."""

from __future__ import annotations

import json
import signal
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

from spvio_ros.errors import InputError, SpvioError
from spvio_ros.io.results import PoseLog
from spvio_ros.io.trajectories import write_tum
from spvio_ros.pipeline.progress import with_progress
from spvio_ros.pipeline.stages import Pipeline
from spvio_ros.pipeline.threaded_runner import ThreadedRunner
from spvio_ros.sensors.measurements import Event, Frame, WheelSample

FORMAT_VERSION = 1
CORRECTED, SUMMARY, REPORT = "trajectory.tum", "summary.json", "report.png"


class Interrupted(SpvioError):
    """The user stopped the run."""


@dataclass(frozen=True)
class Outcome:
    folder: Path
    first_frame_ns: int
    summary: dict[str, Any]  # as in summary.json
    failure: Exception | None  # for the caller to raise, once it has shown what there is


def replay(
    pipeline: Pipeline,
    events: Iterable[Event],
    folder: Path,
    *,
    first_frame_ns: int,
    frame_count: int | None = None,
    warnings: Callable[[], list[str]] = list,
    progress: bool = True,
) -> Outcome:
    """Runs on the main thread, which decodes the images. `warnings` gives the recording's own, at the end."""
    # Reading up to the first frame finds most bad input before an earlier run's results are overwritten.
    events, head = iter(events), []
    for event in events:
        head.append(event)
        if isinstance(event, Frame):
            break
    events = with_progress(chain(head, events), frame_count, shown=progress)
    frames = 0
    failure: Exception | None = None
    with _deferred_interrupts() as interrupts, closing(_open_log(folder)) as log, closing(events):
        runner = ThreadedRunner(pipeline, log.add)
        try:
            for event in events:
                if interrupts:
                    break
                if isinstance(event, Frame):
                    frames += 1
                    runner.add_frame(*event)
                elif isinstance(event, WheelSample):
                    runner.add_wheels(*event)
                else:
                    runner.add_imu(*event)
        except Exception as error:
            failure = error
        try:
            runner.finish()  # after a fault in the recording too: what came before it is good
        except Exception as error:
            failure = failure or error
            runner.stop()
        failure = failure or _shortfall(log, frames, bool(interrupts))
        summary = _summary(pipeline, log, frames, first_frame_ns, warnings(), failure)
        (folder / SUMMARY).write_text(json.dumps(summary, indent=2) + "\n", "utf-8")
        write_tum(folder / CORRECTED, pipeline.estimation.estimator.path.corrected())
    return Outcome(folder, first_frame_ns, summary, failure)


def _open_log(folder: Path) -> PoseLog:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name in (CORRECTED, SUMMARY, REPORT):  # an earlier run's must not pass for this one's
            (folder / name).unlink(missing_ok=True)
        return PoseLog(folder)
    except OSError as error:
        raise InputError(
            f"Cannot write in {folder}: {error.strerror}. Give another folder with --out."
        ) from error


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
    def seconds(t_ns: int) -> float:
        return round(int(t_ns - first_frame_ns) * 1e-9, 3)

    estimator = pipeline.estimation.estimator
    rig = estimator.refined_rig()
    reasons = pipeline.reasons_for_distrust()
    status = (
        "finished" if failure is None else "interrupted" if isinstance(failure, Interrupted) else "failed"
    )
    return {
        "format_version": FORMAT_VERSION,
        "status": status,
        "error": failure and (str(failure) or repr(failure)),
        "frames": frames,
        "poses": log.poses,
        "first_pose_s": None if log.first_tracked_ns is None else seconds(log.first_tracked_ns),
        "ms_per_frame": log.ms_per_frame(),
        "dropouts": [
            {
                "start_s": seconds(dropout.start_ns),
                "end_s": seconds(dropout.end_ns),
                "cause": dropout.cause,
                "ended": bool(dropout.ended),
                "corrected": bool(dropout.corrected),
                "correction_m": round(float(dropout.correction_m), 4),
            }
            for dropout in estimator.dropout_log.dropouts
        ],
        "time_offset_s": round(float(rig.time_offset_s), 6),
        "cameras": [
            {
                "T_imu_cam": camera.T_imu_cam.round(9).tolist(),
                "intrinsics": [round(value, 4) for value in camera.lens.parameters[:4].tolist()],
                "distortion": [round(value, 7) for value in camera.lens.distortion],
                "readout_s": round(camera.readout_s or 0.0, 6),
            }
            for camera in rig.cameras
        ],
        "reliable": not reasons,
        "unreliable_because": reasons,
        "warnings": [*warnings, *pipeline.warnings()],
    }
