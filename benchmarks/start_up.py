"""Start-up from many start times and at several image sizes, on every recording with images."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from math import inf, nan
from pathlib import Path
from typing import NamedTuple

import click
import cv2
import numpy as np

from benchmarks import common
from benchmarks.accuracy import named_recordings
from spvio_ros import Config, Estimate, Odometry, Rig, Trajectory
from spvio_ros.cli import options
from spvio_ros.evaluation.metrics import resampled
from spvio_ros.geometry.rotations import norm
from spvio_ros.io.opening import open_recording
from spvio_ros.sensors.measurements import Event, Frame
from spvio_ros.threads import use_one_thread_a_library

_SHRINKS = {"full": 1, "half": 2, "quarter": 4}
_GIVE_UP_NS, _IMU_LEAD_NS = 6_000_000_000, 300_000_000
_HEADER = (
    *("recording", "size", "starts", "not within 6 s", "median wait, s", "fastest, m/s"),
    *("median error, m/s", "outside 3σ"),
)


class Start(NamedTuple):
    wait_s: float = inf
    speed_m_s: float = nan
    error_m_s: float = nan
    sigma_m_s: float = nan


def _shrunk_rig(rig: Rig, factor: int) -> Rig:
    camera = rig.cameras[0]
    lens = camera.lens
    fx, fy, cx, cy = (lens.parameters[:4] + np.array([0, 0, 0.5, 0.5])) / factor
    size = {"width_px": lens.width_px // factor, "height_px": lens.height_px // factor}
    return replace(
        rig, cameras=(replace(camera, lens=replace(lens, fx=fx, fy=fy, cx=cx - 0.5, cy=cy - 0.5, **size)),)
    )


def _shrunk(event: Event, factor: int) -> Event:
    if factor == 1 or not isinstance(event, Frame) or (image := event.views[0]) is None:
        return event
    height, width = (side // factor for side in image.shape)
    whole = image[: height * factor, : width * factor]
    return Frame(event.t_ns, (cv2.resize(whole, (width, height), interpolation=cv2.INTER_AREA),))


def _first_estimate(rig: Rig, events: Iterator[Event], start_ns: int) -> Estimate | None:
    odometry = Odometry(rig, Config(loop_closure=False))
    for event in events:
        if not isinstance(event, Frame):
            estimates = odometry.add_imu(*event)
        else:
            estimates = odometry.add_frame(*event) if event.t_ns >= start_ns else []
        if estimates:
            return estimates[0]
    return None


def _judged(estimate: Estimate | None, start_ns: int, truth: Trajectory | None) -> Start:
    if estimate is None:
        return Start()
    speed_m_s, error_m_s = float(norm(estimate.velocity_m_s)), nan
    if truth is not None:
        around = resampled(truth, estimate.t_ns + np.array([-40_000_000, 40_000_000]))[1].positions_m
        error_m_s = abs(speed_m_s - norm(around[1] - around[0]) / 0.08) if len(around) == 2 else nan
    sigma_m_s = np.sqrt(estimate.twist_covariance[:3, :3].trace())
    return Start((estimate.t_ns - start_ns) * 1e-9, speed_m_s, error_m_s, sigma_m_s)


def _sweep(path: Path, every_s: float) -> dict[str, list[Start]]:
    """Reads the recording once, and keeps the last seconds of it."""
    use_one_thread_a_library()
    recording, starts = open_recording(path), {size: [] for size in _SHRINKS}
    start_ns, truth, recent = recording.first_frame_ns, recording.truth(), deque()
    for event in recording.events():
        recent.append(event)
        if event.t_ns > start_ns + _GIVE_UP_NS:
            while recent[0].t_ns < start_ns - _IMU_LEAD_NS:
                recent.popleft()
            for size, factor in _SHRINKS.items():
                events = (_shrunk(each, factor) for each in recent)
                first = _first_estimate(_shrunk_rig(recording.rig, factor), events, start_ns)
                starts[size].append(_judged(first, start_ns, truth))
            start_ns += round(every_s * 1e9)
    return starts


def _row(starts: list[Start]) -> list[object]:
    wait_s, speed_m_s, error_m_s, sigma_m_s = np.array(starts).T
    known = np.isfinite(error_m_s)
    outside = np.count_nonzero(error_m_s[known] > 3 * sigma_m_s[known] + 0.01)
    errors = [f"{np.median(error_m_s[known]):.3f}", outside] if known.any() else ["", ""]
    fastest_m_s = np.max(speed_m_s, where=np.isfinite(speed_m_s), initial=0)
    return [len(starts), np.isinf(wait_s).sum(), f"{np.median(wait_s):.1f}", f"{fastest_m_s:.1f}", *errors]


@click.command()
@click.argument("folder", type=common.FOLDER)
@click.option("--only", multiple=True, metavar="TEXT", help="Only recordings whose path holds this text.")
@click.option("--every", type=options.DURATION, default=2.0, show_default=True, help="From start to start.")
@common.processes
@click.option("--write", is_flag=True, help="Put the table into docs/results.md.")
def main(folder: Path, only: tuple[str, ...], every: float, processes: int, write: bool) -> None:
    """Start again and again on each recording under FOLDER, and judge the first pose's speed."""
    names = named_recordings(folder, only)
    chosen = [path for path in names if open_recording(path).has_images]
    sweeps = common.in_parallel(_sweep, [(path, every) for path in chosen], processes)
    rows = [
        [f"`{names[path]}`", size, *_row(starts)]
        for path, sweep in zip(chosen, sweeps, strict=True)
        for size, starts in sweep.items()
        if starts
    ]
    common.publish(common.table(_HEADER, rows), "results.md", "start-up" if write else None)


if __name__ == "__main__":
    main()
