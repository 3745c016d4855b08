"""Every pose as `odom` showed it, and the corrections that turn those into the path in `map`."""

from __future__ import annotations

import threading
from array import array
from typing import NamedTuple

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.geometry.rotations import to_quaternion
from spvio_ros.geometry.trajectory import Trajectory


class PoseCorrection(NamedTuple):
    """One gap's correction, as if there had been none before it."""

    first: int  # the pose at which it begins
    poses: Array  # (n, 7) position and quaternion, that replace those from there on
    T_after: Array  # 4 x 4, a yaw and a shift, for all later poses


class CorrectedPath:
    """Safe to read and edit from any thread."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._t_ns, self._poses = array("q"), array("d")
        self._edits: dict[int, PoseCorrection] = {}
        self.T_map_odom = np.eye(4)

    def __len__(self) -> int:
        return len(self._t_ns)

    def append(self, t_ns: int, R: Array, position_m: Array) -> None:
        with self._lock:
            self._poses.extend([*position_m, *to_quaternion(R)])
            self._t_ns.append(t_ns)

    def live(self, first: int) -> Array:
        with self._lock:
            return np.array(self._poses[7 * first :]).reshape(-1, 7)

    def edit(self, gap: int, edit: PoseCorrection) -> None:
        """Sets the correction of a gap, replacing any that it had."""
        with self._lock:
            self._edits = dict(sorted({**self._edits, gap: edit}.items()))
            T = np.eye(4)
            for each in self._edits.values():
                T = T @ each.T_after
            self.T_map_odom = T

    def corrected(self) -> Trajectory:
        with self._lock:
            t_ns, poses, edits = (
                np.array(self._t_ns, np.int64),
                np.array(self._poses).reshape(-1, 7),
                self._edits,
            )
        T, done = np.eye(4), 0
        for edit in edits.values():
            end = edit.first + len(edit.poses)
            poses[edit.first : end] = edit.poses
            poses[done:end] = moved(T, poses[done:end])
            T, done = T @ edit.T_after, end
        poses[done:] = moved(T, poses[done:])
        return Trajectory(t_ns, poses[:, :3], poses[:, 3:])


def moved(T: Array, poses: Array) -> Array:
    """Poses (n, 7) after a yaw and a shift."""
    _, _, s, c = to_quaternion(T[:3, :3])
    product = np.array([[c, -s, 0, 0], [s, c, 0, 0], [0, 0, c, s], [0, 0, -s, c]])
    return np.column_stack([poses[:, :3] @ T[:3, :3].T + T[:3, 3], poses[:, 3:] @ product.T])
