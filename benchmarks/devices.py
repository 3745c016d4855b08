"""Recordings with no ground truth: the drift between two visits to one place, and the calibration found."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

import click
import cv2
import numpy as np

from benchmarks import common
from benchmarks.accuracy import recordings_under
from spvio_ros import Estimate, Lens, Odometry
from spvio_ros.arrays import Array
from spvio_ros.cli import options
from spvio_ros.evaluation.consistency import estimates_of
from spvio_ros.geometry.rotations import apply, cross, dot, norm, transform
from spvio_ros.io.opening import open_recording
from spvio_ros.sensors.measurements import Frame
from spvio_ros.threads import use_one_thread_a_library

_VIEW_PERIOD_NS, _VISITS_APART_NS = 1_000_000_000, 12_000_000_000
_MIN_PARALLAX_RAD, _MAX_MISS_RAD, _MIN_INLIERS = 0.07, 0.006, 18
_HEADER = (
    *("recording", "revisit error, m", "worst start", "pairs", "path, m", "height range, m", "restarts"),
    *("focal length found / given", "readout, ms", "time offset, ms"),
)


class View(NamedTuple):
    t_ns: int
    pixels: Array
    descriptors: Array


def _matches(first: Array, second: Array) -> tuple[Array, Array]:
    """Rows of two sets of descriptors, by Lowe's ratio test."""
    distances = np.sqrt(
        np.maximum(dot(first, first)[:, None] + dot(second, second) - 2 * first @ second.T, 0)
    )
    nearest, runner_up = np.partition(distances, 1, axis=1)[:, :2].T
    rows = np.flatnonzero(nearest < 0.75 * runner_up)
    return rows, distances[rows].argmin(1)


def _points(view: View, other: View, poses: dict[int, Array], lens: Lens) -> tuple[Array, Array]:
    """The view's descriptors that the two poses triangulate well, and their points."""
    here, there = _matches(view.descriptors, other.descriptors)
    T, U = poses[view.t_ns], poses[other.t_ns]
    a, b = (
        apply(T[:3, :3], lens.bearings(view.pixels[here])),
        apply(U[:3, :3], lens.bearings(other.pixels[there])),
    )
    normals, baseline_m = cross(a, b), U[:3, 3] - T[:3, 3]
    sines = norm(normals) + 1e-12
    ranges_m = dot(cross(baseline_m, b), normals) / sines**2
    good = (sines > _MIN_PARALLAX_RAD) & (np.abs(normals @ baseline_m) / sines < _MAX_MISS_RAD * ranges_m)
    return view.descriptors[here[good]], T[:3, 3] + ranges_m[good, None] * a[good]


def revisit_errors_m(views: list[View], poses: dict[int, Array], lens: Lens) -> list[float]:
    """How far each view is from where the points of another visit put it. `poses` are the camera's."""
    errors_m = []
    for before, view, after in zip(views[::2], views[1::2], views[2::2], strict=False):
        descriptors, points_m = max(
            (_points(view, v, poses, lens) for v in (before, after)), key=lambda p: len(p[0])
        )
        for other in views if len(points_m) >= _MIN_INLIERS else []:
            if abs(other.t_ns - view.t_ns) < _VISITS_APART_NS:
                continue
            here, there = _matches(descriptors, other.descriptors)
            if len(here) >= _MIN_INLIERS:
                rays = lens.bearings(other.pixels[there])
                found, turn, shift, inliers = cv2.solvePnPRansac(
                    points_m[here],
                    rays[:, :2] / rays[:, 2:],
                    np.eye(3),
                    None,
                    reprojectionError=_MAX_MISS_RAD,
                    flags=cv2.SOLVEPNP_SQPNP,
                )
                if found and len(inliers) >= _MIN_INLIERS:
                    centre_m = -cv2.Rodrigues(turn)[0].T @ shift.ravel()
                    errors_m.append(float(norm(centre_m - poses[other.t_ns][:3, 3])))
    return errors_m


def _run(path: Path, start_s: float) -> list[object]:
    use_one_thread_a_library()
    recording, sift, views = open_recording(path), cv2.SIFT_create(500, contrastThreshold=0.02), []
    shrink = max(1, recording.rig.cameras[0].lens.width_px // 640)

    def noted(event: object) -> object:
        if isinstance(event, Frame) and (not views or event.t_ns - views[-1].t_ns >= _VIEW_PERIOD_NS):
            small = cv2.resize(
                event.views[0], None, fx=1 / shrink, fy=1 / shrink, interpolation=cv2.INTER_AREA
            )
            keypoints, descriptors = sift.detectAndCompute(small, None)
            if len(keypoints) >= _MIN_INLIERS:
                views.append(
                    View(event.t_ns, (cv2.KeyPoint_convert(keypoints) + 0.5) * shrink - 0.5, descriptors)
                )
        return event

    odometry = Odometry(recording.rig)
    estimates: list[Estimate] = list(estimates_of(odometry, map(noted, recording.events(start_s=start_s))))
    camera, positions_m = odometry.rig.cameras[0], np.array([e.position_m for e in estimates])
    poses = {e.t_ns: transform(e.R_odom_imu, e.position_m) @ camera.T_imu_cam for e in estimates}
    errors_m = revisit_errors_m([view for view in views if view.t_ns in poses], poses, camera.lens)
    return [
        float(np.median(errors_m)) if errors_m else "",
        len(errors_m),
        f"{norm(np.diff(positions_m[::5], axis=0)).sum():.1f}",
        f"{np.ptp(positions_m[:, 2]):.2f}",
        sum("restarted" in warning for warning in odometry.warnings),
        f"{camera.lens.fx / recording.rig.cameras[0].lens.fx:.3f}",
        f"{1e3 * (camera.readout_s or 0):.0f}",
        f"{1e3 * odometry.rig.time_offset_s:.0f}",
    ]


@click.command()
@click.argument("folder", type=common.FOLDER)
@click.option("--start", "starts", type=options.INSTANT, multiple=True, default=(0, 5, 10), show_default=True)
@common.processes
@click.option("--write", is_flag=True, help="Put the table into docs/results.md.")
def main(folder: Path, starts: tuple[float, ...], processes: int, write: bool) -> None:
    """Run every recording under FOLDER from each start time, and judge the live path by its revisits."""
    paths = list(recordings_under(folder))
    runs = iter(
        common.in_parallel(_run, [(path, start_s) for path in paths for start_s in starts], processes)
    )
    rows = []
    for path in paths:
        own = [next(runs) for _ in starts]
        worst_m = max((run[0] for run in own if run[0] != ""), default="")
        rows.append([f"`{folder.name}/{path.name}`", own[0][0], worst_m, *own[0][1:]])
    common.publish(common.table(_HEADER, rows), "results.md", "devices" if write else None)


if __name__ == "__main__":
    main()
