"""Time and memory. Run it on a machine that is otherwise idle."""

from __future__ import annotations

import json
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import click
import numpy as np

from benchmarks import common
from spvio_ros.arrays import Array
from spvio_ros.config import Config
from spvio_ros.evaluation.consistency import estimates_of
from spvio_ros.io.datasets.euroc_writer import write_euroc
from spvio_ros.io.opening import open_recording
from spvio_ros.odometry import Odometry
from spvio_ros.pipeline.threaded_runner import ThreadedRunner
from spvio_ros.sensors.measurements import Frame, ImuSample
from spvio_ros.sensors.rig import Rig
from spvio_ros.simulation.scenarios import LENS, SCENARIOS
from spvio_ros.simulation.simulate import simulate

Rows = Iterator[tuple[str, str]]
Loaded = tuple[Rig, list[ImuSample | Frame]]
_SCALED = {"max_features": (60, 100, 300), "max_clones": (6, 20), "max_landmarks": (0, 15, 100)}
_LIGHT = {"max_features": 80, "max_clones": 8, "max_landmarks": 20}  # for a small computer
_SIZES = ((376, 240), (752, 480), (1280, 720), (1620, 1220))
# A child's ru_maxrss would include its parent's, so the command reports its own peak.
_SPVIO = """
import atexit, pathlib
atexit.register(lambda: print(pathlib.Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]))
from spvio_ros.cli.main import main
main()
"""


def _cpu_ms(rig: Rig, events: list[ImuSample | Frame], config: Config) -> tuple[float, Array]:
    """CPU time a frame over all threads; and each pose's tracking and estimation times, (n, 2)."""
    times_ms: list[tuple[float, float]] = []
    odometry, start_s = Odometry(rig, config), time.process_time()
    runner = ThreadedRunner(odometry.pipeline, lambda e: times_ms.append((e.tracking_ms, e.estimation_ms)))
    for event in events:
        if isinstance(event, Frame):
            runner.add_frame(*event)
        else:
            runner.add_imu(*event)
    runner.finish()
    if not times_ms:
        raise click.ClickException("Tracking never started, so its cost cannot be measured.")
    frames = sum(isinstance(event, Frame) for event in events)
    return (time.process_time() - start_s) * 1e3 / frames, np.array(times_ms)


def _rendered(width_px: int, height_px: int) -> Loaded:
    focal = LENS.fx * width_px / LENS.width_px
    lens = replace(
        LENS, width_px=width_px, height_px=height_px, fx=focal, fy=focal, cx=width_px / 2, cy=height_px / 2
    )
    simulation = simulate(replace(SCENARIOS["room"], lens=lens), images=True, duration_s=10)
    return simulation.rig, list(simulation.events())


class Cost(NamedTuple):
    wall_s: float
    peak_mb: float
    frame_ms: float
    dropouts: int  # frames without vision are cheap, and would flatter the figure


def _command(recording: Path, *flags: str, cores: int = len(common.CORES)) -> Cost:
    """Of `spvio run --no-plot`."""
    with TemporaryDirectory() as out:
        start_s = time.perf_counter()
        printed = subprocess.check_output(
            [sys.executable, "-c", _SPVIO, "run", str(recording), "--out", out, "--no-plot", *flags],
            preexec_fn=lambda: os.sched_setaffinity(0, common.CORES[:cores]),
        )
        wall_s, summary = time.perf_counter() - start_s, json.loads(Path(out, "summary.json").read_text())
    peak_mb = int(printed.split()[-1]) * 1024 / 1e6
    return Cost(wall_s, peak_mb, sum(summary["ms_per_frame"].values()), len(summary["dropouts"]))


def _write_long_flight(folder: Path, duration_s: float) -> None:
    """To and fro along the room's path. The motion repeats, so one lap's images serve for all."""
    lap_s, room = 30.0, SCENARIOS["room"]
    scenario = replace(room, poses=lambda t_s: room.poses(6 * np.sin(2 * np.pi * t_s / lap_s)))
    lap, whole = simulate(scenario, images=True, duration_s=lap_s), simulate(scenario, duration_s=duration_s)
    write_euroc(folder, lap.rig, lap.events())
    index = (folder / "mav0/cam0/data.csv").read_text().splitlines()
    write_euroc(folder, lap.rig, (event for event in whole.events() if isinstance(event, ImuSample)))
    files = [row.split(",")[1] for row in index[1:]]
    rows = [f"{t_ns},{files[i % len(files)]}" for i, t_ns in enumerate(whole.frame_stamps_ns)]
    (folder / "mav0/cam0/data.csv").write_text("\n".join([index[0], *rows, ""]))


@dataclass
class Parts:
    recording: Path
    flight: Path
    peer: tuple[str, Path] | None
    long_minutes: float

    @cached_property
    def _decoded(self) -> Loaded:
        recording = open_recording(self.recording)
        return recording.rig, list(recording.events(duration_s=30))

    def frame(self) -> Rows:
        runs, peers_ms = [], []
        for _ in range(5):  # by turns, since a shared machine's speed wanders
            runs.append(_cpu_ms(*self._decoded, Config()))
            if self.peer:
                peers_ms.append(float(subprocess.check_output([self.peer[1]])))
        total_ms, times_ms = sorted(runs, key=lambda run: run[0])[2]
        yield (
            f"CPU a frame on `{self.recording.name}`, all threads, no decoding; median of 5",
            f"{total_ms:.2f} ms",
        )
        yield "of that, tracking and estimation", "{:.2f} and {:.2f} ms".format(*times_ms.mean(0))
        yield (
            "99th percentile over the mean",
            f"{np.percentile(times_ms.sum(1), 99) / times_ms.sum(1).mean():.2f}",
        )
        if self.peer:
            ratios = np.array([run[0] for run in runs]) / peers_ms
            yield (
                f"CPU a frame over the {np.median(peers_ms):.2f} ms of {self.peer[0]}; median of 5 pairs",
                f"{np.median(ratios):.2f}, from {ratios.min():.2f} to {ratios.max():.2f}",
            )

    def cores(self) -> Rows:
        walls_s = [_command(self.flight, "--duration", "60", cores=cores).wall_s for cores in (1, 2) * 3]
        one_s, two_s = np.median(np.reshape(walls_s, (3, 2)), 0)
        yield (
            f"wall time for up to 60 s of `{self.flight.name}`, with decoding: 2 cores over 1; medians of 3",
            f"{two_s:.1f} s / {one_s:.1f} s = {two_s / one_s:.2f}",
        )

    def large(self) -> Rows:
        total_ms, _ = _cpu_ms(*_rendered(1620, 1220), Config())
        yield (
            "CPU a frame at 1620 × 1220, rendered",
            f"{total_ms:.1f} ms, {total_ms / 50:.0%} of a core at 20 Hz",
        )

    def backtrack(self) -> Rows:
        simulation = simulate("room", duration_s=90)
        odometry = Odometry(simulation.rig, Config(auto_backtrack=False))
        # The smoother works on a thread of its own before the call, so all but this thread's feeding counts.
        start_s, feeding_s = time.process_time(), -time.thread_time()
        list(estimates_of(odometry, simulation.events(blackouts=[(10, 60)])))
        feeding_s += time.thread_time()
        report = odometry.backtrack()
        spent = f"{time.process_time() - start_s - feeding_s:.2f} s"
        yield "CPU for a backtrack over a 60 s gap, simulated", spent if report.corrected else report.message

    def memory(self) -> Rows:
        yield (
            f"peak memory on `{self.recording.name}`, without the report",
            f"{_command(self.recording).peak_mb:.0f} MB",
        )

    def long(self) -> Rows:
        with TemporaryDirectory() as folder:
            _write_long_flight(Path(folder), 60 * self.long_minutes)
            for minutes in (self.long_minutes / 10, self.long_minutes):
                cost = _command(Path(folder), "--duration", str(60 * minutes))
                yield (
                    f"a rendered flight of {minutes:g} minutes",
                    f"{cost.frame_ms:.2f} ms a frame, peak {cost.peak_mb:.0f} MB, {cost.dropouts} dropouts",
                )

    def help(self) -> Rows:
        times_s = []
        for _ in range(5):
            start_s = time.perf_counter()
            subprocess.check_output([sys.executable, "-m", "spvio_ros", "--help"])
            times_s.append(time.perf_counter() - start_s)
        yield "`spvio --help`; median of 5", f"{np.median(times_s):.2f} s"

    def scaling(self) -> Iterator[tuple[str, ...]]:
        def listed(settings: dict[str, int]) -> str:
            return ", ".join(f"`{name}` {value}" for name, value in settings.items())

        defaults = {name: getattr(Config(), name) for name in _SCALED}
        changes = [*({name: value} for name, values in _SCALED.items() for value in values), _LIGHT]
        cases = {
            f"the defaults: {listed(defaults)}": (self._decoded, Config()),
            **{listed(change): (self._decoded, Config().updated(change)) for change in changes},
            **{"{} × {}, rendered".format(*size): (_rendered(*size), Config()) for size in _SIZES},
        }
        # In rounds, so that a slow spell of the machine does not fall on one row.
        rounds = [[_cpu_ms(*loaded, config) for loaded, config in cases.values()] for _ in range(3)]
        for label, runs in zip(cases, zip(*rounds, strict=True), strict=True):
            total_ms, times_ms = min(runs, key=lambda run: run[0])
            yield label, *(f"{ms:.1f}" for ms in (*times_ms.mean(0), total_ms))


_PARTS = ("frame", "cores", "large", "backtrack", "memory", "long", "help", "scaling")


@click.command()
@click.argument("recording", type=common.FOLDER)
@click.option("--flight", type=common.FOLDER, help="A longer recording for the part `cores`.")
@click.option(
    "--part", "chosen", type=click.Choice(_PARTS), multiple=True, default=_PARTS, help="Default: all."
)
@click.option(
    "--peer",
    type=(str, click.Path(exists=True, executable=True, resolve_path=True, path_type=Path)),
    metavar="NAME PROGRAM",
    help="PROGRAM prints another odometry's CPU time a frame on RECORDING, in ms.",
)
@click.option("--long-minutes", type=click.FloatRange(min=1), default=20, help="Of the part `long`.")
@click.option("--write", is_flag=True, help="Put the tables into docs/results.md.")
def main(
    recording: Path,
    flight: Path | None,
    chosen: tuple[str, ...],
    peer: tuple[str, Path] | None,
    long_minutes: float,
    write: bool,
) -> None:
    """Measure time and memory, on the first 30 s of RECORDING and on simulations."""
    parts = Parts(recording, flight or recording, peer, long_minutes)
    if rows := [row for name in chosen if name != "scaling" for row in getattr(parts, name)()]:
        common.publish(common.table(("what", "measured"), rows), "results.md", "speed" if write else None)
    if "scaling" in chosen:
        text = common.table(("CPU ms a frame with", "tracking", "estimation", "all threads"), parts.scaling())
        common.publish(text, "results.md", "scaling" if write else None)


if __name__ == "__main__":
    main()
