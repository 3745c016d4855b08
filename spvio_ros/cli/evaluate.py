"""`spvio evaluate`."""

from __future__ import annotations

from pathlib import Path

import click

from spvio_ros.cli import options


@click.command()
@click.argument("trajectory", type=options.PATH)
@click.argument("truth", type=options.PATH)
def evaluate(trajectory: Path, truth: Path) -> None:
    """Score a trajectory against ground truth.

    Each is a TUM, EuRoC or KITTI file. TRUTH may also be a recording's folder.
    """
    from spvio_ros.evaluation.metrics import Comparison
    from spvio_ros.io.trajectories import read_trajectory

    estimated = read_trajectory(trajectory)
    comparison = Comparison(estimated, read_trajectory(truth, estimated.t_ns))
    length_m = comparison.travelled_m[-1]
    click.echo(f"Compared {len(comparison.t_ns)} of {len(estimated)} poses, over {length_m:.1f} m")
    click.echo(f"ATE: {comparison.ate_m():.4f} m")
    for segment_m in (1, 10, 100, 1000):
        if 2 * segment_m <= length_m and (error := comparison.relative_error(segment_m)):
            error_m, error_deg = error
            click.echo(
                f"Relative error over {segment_m} m: "
                f"{error_m:.4f} m ({error_m / segment_m:.2%}), {error_deg:.3f} deg"
            )
