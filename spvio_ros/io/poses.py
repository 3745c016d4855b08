"""Tables of poses in TUM, EuRoC or KITTI form, and where a recording keeps its ground truth."""

from __future__ import annotations

import re
from array import array
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.errors import InputError
from spvio_ros.geometry.rotations import I3, from_quaternion, to_quaternion, transposed, unit
from spvio_ros.geometry.trajectory import Trajectory
from spvio_ros.io.parsing.tables import STAMP, Table, numbers
from spvio_ros.sensors.rig import Rig

_LAYOUT = "t x y z qx qy qz qw (TUM), t,x,y,z,qw,qx,qy,qz (EuRoC), or a 3 x 4 matrix (KITTI)"
_POSITION = {axis: f"(p|t|prsr|pos|position)?{axis}" for axis in "xyz"}
_TRUTH_FILES = (
    "state_groundtruth_estimate0/data.csv",
    "mocap0/data.csv",
    "groundtruth.txt",
    "groundtruth.tum",
    "groundtruth.csv",
    "poses.txt",
)


def _trajectory(table: Table, rows: Iterable[tuple[int, int, list[float]]], order: str = "") -> Trajectory:
    """From rows of a position and a quaternion in the given order, or else of a 3 x 4 matrix."""
    line_numbers, stamps, flat = array("q"), array("q"), array("d")
    for line_number, t_ns, row in rows:
        line_numbers.append(line_number)
        stamps.append(t_ns)
        flat.extend(row)
    values = np.array(flat).reshape(len(stamps), -1)
    # Motion capture writes NaN while it cannot see the markers.
    known = np.flatnonzero((np.abs(values) < 1e12).all(1))
    if not len(known):
        raise table.fault(line_numbers[0], "no pose is finite")
    t_ns_sorted, first = np.unique(np.array(stamps, np.int64)[known], return_index=True)
    values = values[known[first]]
    if order:
        positions, quaternions = values[:, :3], values[:, [3 + order.index(axis) for axis in "xyzw"]]
        error = np.abs(np.linalg.norm(quaternions, axis=1) - 1)
    else:
        R, positions = values.reshape(-1, 3, 4)[..., :3], values[:, 3::4]
        quaternions, error = to_quaternion(R), np.abs(R @ transposed(R) - I3).max((1, 2))
    if error.max() > 0.1:
        raise table.fault(line_numbers[known[first[error.argmax()]]], "the orientation is not a rotation")
    return Trajectory(t_ns_sorted, positions, unit(quaternions))


def _times_beside(path: Path) -> list[int]:
    """KITTI's odometry set keeps poses/NN.txt apart from sequences/NN/times.txt."""
    for times in (path.with_name("times.txt"), path.parent.parent / "sequences" / path.stem / "times.txt"):
        if times.is_file():
            return [t_ns for _, t_ns, _ in Table(times, 1, "timestamp").stamped_rows(STAMP, list)]
    return []


def is_stamped(path: Path) -> bool:
    """Whether the file is in another form than KITTI's."""
    table = Table(path, 8, _LAYOUT)
    return table.width != 12 or any(re.search("time|stamp", name, re.I) for name in table.headings)


def read_poses(path: Path, frames_ns: Iterable[int] = (), T_imu_cam: Array | None = None) -> Trajectory:
    """KITTI's form has the camera's poses and no stamps: `T_imu_cam` and `frames_ns` make up for that."""
    table = Table(path, 8, _LAYOUT)
    if is_stamped(path):
        # With no header to say so, EuRoC's form is known by its name, or by commas with ns or more columns.
        euroc = path.name == "data.csv" or (
            table.delimiter and (table.width > 8 or table.unit_ns(STAMP) == 1)
        )
        order = "wxyz" if euroc else "xyzw"
        quaternion = {f"q{axis}": f"(q|qrs|quat|orientation){axis}" for axis in order}
        return _trajectory(table, table.stamped_rows({**STAMP, **_POSITION, **quaternion}, numbers), order)
    places = list(range(12))
    count = sum(1 for _ in table.rows(places, numbers))
    stamps = list(frames_ns)
    if len(stamps) != count:
        stamps = _times_beside(path)
    if len(stamps) != count:
        raise InputError(
            f"{path} has {count} poses in KITTI's form, which has no stamps. "
            "Put a times.txt beside it, with one stamp for each pose."
        )
    rows = zip(table.rows(places, numbers), stamps, strict=True)
    poses = _trajectory(table, ((line_number, t_ns, row) for (line_number, row), t_ns in rows))
    if T_imu_cam is None:
        return poses
    # Seen from the IMU's first pose, where z is about up; in the camera's, y is down.
    R, p = T_imu_cam[:3, :3], T_imu_cam[:3, 3]
    R_world_imu = R @ from_quaternion(poses.orientations_xyzw) @ R.T
    return Trajectory(poses.t_ns, poses.positions_m @ R.T + p - R_world_imu @ p, to_quaternion(R_world_imu))


def truth_file(root: Path) -> Path | None:
    folders = (root, root.parent) if root.name == "mav0" else (root,)
    return next(
        (folder / name for folder in folders for name in _TRUTH_FILES if (folder / name).is_file()), None
    )


def truth_in(root: Path, rig: Rig, frames_ns: Iterable[int]) -> Trajectory | None:
    path = truth_file(root)
    return read_poses(path, frames_ns, rig.cameras[0].T_imu_cam) if path else None
