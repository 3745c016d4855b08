"""Switches off each of the estimator's special mechanisms in turn: does its absence show?"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from unittest.mock import patch

import click
import numpy as np

from benchmarks import common, trials
from benchmarks.cases import draw, simulated_scenes
from benchmarks.scoring import Case, score
from spvio_ros import Config


def _nothing(*_: Any, **__: Any) -> None:
    return None


# For each, settings to change, and names under `spvio_ros` to replace.
MECHANISMS: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "none": ({}, {}),
    "the second opinion": ({"second_opinion": False}, {}),
    "all care for the scale": ({"error_model": "dst"}, {}),
    "keeping a guessed scale": ({}, {"filter.dst_ekf.keep_scale": lambda state, error, variance: error}),
    "the iterated update": ({"iterate_updates": False}, {}),
    "learning the IMU's noise": ({"estimate_imu_noise": False}, {}),
    "the floor of its spectrum": ({}, {"filter.noise_floor.NoiseFloor.observe": _nothing}),
    "the mount's noise": ({}, {"filter.imu_noise.ImuNoiseEstimator.add_mount_noise": _nothing}),
    "the landmarks' second gate": ({}, {"filter.update.slam_gate._MIN_LANDMARKS": 10**6}),
    "widening the calibration's prior": ({}, {"filter.dst_ekf.widen_refuted_prior": _nothing}),
    "the landmarks' drift": ({"landmark_slide": 0}, {}),
    "short tracks on a road": ({"road_speed_m_s": 1000}, {}),
}
RECORDINGS = "real/euroc_mh01", "tracks/euroc_v101", "tracks/kitti_01"


@contextmanager
def without(mechanism: str) -> Iterator[Config]:
    settings, replacements = MECHANISMS[mechanism]
    patches = [patch(f"spvio_ros.{name}", value) for name, value in replacements.items()]
    for each in patches:
        each.start()
    try:
        yield Config(loop_closure=False, **settings)
    finally:
        patch.stopall()


def row(mechanism: str, recordings: Path, seeds: int) -> list[Any]:
    scenes = simulated_scenes()
    with without(mechanism) as config:
        results = [
            trials.run(case := draw(seed, scenes), scenes[case.scene], config) for seed in range(seeds)
        ]
        errors_m = [score(Case(recordings / name, config)).live_m for name in RECORDINGS]
    outcomes = [result["outcome"] for result in results]
    relative = np.array([result.get("relative_ate", np.nan) for result in results])
    return [
        mechanism,
        outcomes.count(trials.SILENTLY_WRONG),
        len(outcomes) - outcomes.count(trials.GOOD) - outcomes.count(trials.SILENTLY_WRONG),
        f"{np.exp(np.nanmean(np.log(relative))):.3%}",
        *errors_m,
    ]


@click.command(help=__doc__)
@click.argument("recordings", type=common.FOLDER)
@click.option("--seeds", default=60, show_default=True, help="So many of the random trials.")
@common.processes
@click.option("--write", is_flag=True, help="Put the table into results.md.")
def main(recordings: Path, seeds: int, processes: int, write: bool) -> None:
    rows = common.in_parallel(row, [(name, recordings, seeds) for name in MECHANISMS], processes)
    header = "switched off", "silently wrong", "other bad runs", "ATE / length"
    table = common.table((*header, *(f"`{name}`" for name in RECORDINGS)), rows)
    common.publish(table, "results.md", "mechanisms" if write else None)


if __name__ == "__main__":
    main()
