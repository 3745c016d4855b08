"""The null space of each filter, at the states that it estimates on a recording."""

from __future__ import annotations

from pathlib import Path

import click

from benchmarks import common
from benchmarks.filters import FILTERS
from spvio_ros.cli import options
from spvio_ros.evaluation.observability import PRIOR_SIGMAS, observe
from spvio_ros.evaluation.truth_start import start_from_truth
from spvio_ros.io.opening import open_recording

_HEADER = ("recording", "filter", "null space", "third, fourth and fifth least gain", "yaw gain")


def _row(path: Path, name: str, duration_s: float) -> list[object]:
    recording = open_recording(path)
    start, events = start_from_truth(recording.truth(), recording.events(duration_s=duration_s))
    found = observe(recording.rig, FILTERS[name], start, events)
    return [
        f"`{path.name}`",
        name,
        found.null_dimension,
        ", ".join(f"{gain:.2g}" for gain in abs(found.gains[2:5])),
        f"{abs(found.yaw_gain):.2g}",
        f"{found.least_yaw_sigma_rad / PRIOR_SIGMAS[0]:.3f}",
    ]


@click.command()
@click.argument("recordings", type=common.FOLDER, nargs=-1, required=True)
@click.option("--duration", type=options.DURATION, default=15.0, show_default=True)
@common.processes
@click.option("--write", is_flag=True, help="Put the table into docs/paper.md.")
def main(recordings: tuple[Path, ...], duration: float, processes: int, write: bool) -> None:
    """Find what each filter learns of its first state on each of RECORDINGS, started from truth."""
    jobs = [(path, name, duration) for path in recordings for name in FILTERS]
    text = common.table((*_HEADER, "least yaw σ / start"), common.in_parallel(_row, jobs, processes))
    common.publish(text, "paper.md", "observability" if write else None)


if __name__ == "__main__":
    main()
