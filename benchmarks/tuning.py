"""Tries each piece of advice in docs/tuning.md on a recording that has its symptom."""

from __future__ import annotations

from pathlib import Path

import click

from benchmarks import common
from benchmarks.scoring import Case, score
from spvio_ros.io.settings import load_config

_TRIALS = {
    "real/kitti_00": ("max_features=300", "start_patience_s=5", "pixel_noise_inflation=6", "gate_sigmas=4"),
    "tracks/kitti_01": ("road_speed_m_s=1000",),
    "real/euroc_mh01": ("max_features=80 max_clones=8 max_landmarks=20", "max_landmarks=0"),
    "faults/people_passing": ("detect_standstill=false",),
    "faults/rough_intrinsics": ("lens_sigma=0.02", "estimate_intrinsics=false"),
    "faults/cheap_imu": ("imu_scale_sigma=0.02", "imu_scale_sigma=0"),
    "faults/aliased_vibration": ("min_accel_noise=0.2", "estimate_imu_noise=false"),
    "scenes/phone": ("estimate_readout=false",),
    "scenes/rover": ("planar=true",),
}
_HEADER = ("recording", "settings", "ATE, m", "inside 3σ", "first pose, s")


@click.command()
@click.argument("folder", type=common.FOLDER)
@common.processes
@click.option("--write", is_flag=True, help="Put the table into docs/tuning.md.")
def main(folder: Path, processes: int, write: bool) -> None:
    """Run each trial whose recording is under FOLDER, beside the defaults."""
    trials = [
        (name, each) for name, tried in _TRIALS.items() if (folder / name).is_dir() for each in ("", *tried)
    ]
    if not trials:
        raise click.UsageError(f"{folder} has none of these recordings: {', '.join(_TRIALS)}.")
    cases = [
        (Case(folder / name, load_config(None, ("loop_closure=false", *each.split()))),)
        for name, each in trials
    ]
    rows = [
        [
            "" if each else f"`{name}`",
            f"`{each}`" if each else "the defaults",
            result.live_m,
            f"{result.inside:.0%}",
            f"{result.first_pose_s:.1f}",
        ]
        for (name, each), result in zip(trials, common.in_parallel(score, cases, processes), strict=True)
    ]
    common.publish(common.table(_HEADER, rows), "tuning.md", "trials" if write else None)


if __name__ == "__main__":
    main()
