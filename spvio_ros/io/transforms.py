"""Constant transforms between named frames, from TF messages."""

from __future__ import annotations

from typing import Any

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.geometry.rotations import from_quaternion, inverse, transform


def frame_name(frame_id: str) -> str:
    """Without ROS 1's leading slash, as tf2 compares names."""
    return frame_id.lstrip("/")


class TransformTree:
    """Each frame has one parent: the latest that was given."""

    def __init__(self) -> None:
        self._parents: dict[str, tuple[str, Array]] = {}

    def add(self, stamped: Any) -> None:
        """Takes a geometry_msgs/TransformStamped. Like tf2, it ignores one that is no rigid transform."""
        t, q = stamped.transform.translation, stamped.transform.rotation
        position, quaternion = np.array([t.x, t.y, t.z], float), np.array([q.x, q.y, q.z, q.w], float)
        parent, child = frame_name(stamped.header.frame_id), frame_name(stamped.child_frame_id)
        finite = (np.abs([*position, *quaternion]) < 1e9).all()
        if parent != child and finite and abs(np.linalg.norm(quaternion) - 1) < 0.1:
            self._parents[child] = parent, transform(from_quaternion(quaternion), position)

    def _ancestors(self, frame: str) -> dict[str, Array]:
        """T_ancestor_frame, from the frame itself up to its root."""
        found: dict[str, Array] = {}
        frame = frame_name(frame)
        T = np.eye(4)
        while frame not in found:
            found[frame] = T
            frame, T_parent_child = self._parents.get(frame, (frame, np.eye(4)))
            T = T_parent_child @ T
        return found

    def lookup(self, target: str, source: str) -> Array | None:
        """T_target_source, through the nearest common ancestor; None if there is none."""
        above_target = self._ancestors(target)
        for ancestor, T_ancestor_source in self._ancestors(source).items():
            if ancestor in above_target:
                return inverse(above_target[ancestor]) @ T_ancestor_source
        return None

    def root(self, frame: str) -> str:
        return list(self._ancestors(frame))[-1]
