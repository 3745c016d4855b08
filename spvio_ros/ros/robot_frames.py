"""What TF says of the robot: which frames are fixed to the IMU, and which already have a parent."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

from spvio_ros.errors import InputError
from spvio_ros.io.transforms import TransformTree, frame_name
from spvio_ros.ros.body import Body
from spvio_ros.ros.parameters import Parameters

_WORLD_FRAMES = ("odom", "map", "world", "earth")  # not part of a robot, even while it stands still


class Mounting(NamedTuple):
    base: Body  # whose pose is published
    tf_child: Body | None  # the root of its tree, which alone can hang under odom; None if that is taken
    map_is_ours: bool  # whether odom may hang under map


class RobotFrames:
    def __init__(self, parameters: Parameters) -> None:
        self.tree = TransformTree()
        self.publishing = False  # from then on, our own transforms come back to us
        self._parameters = parameters
        self._static: dict[str, Any] = {}  # each of these by child frame
        self._steady: dict[str, Any] = {}  # on /tf, and never seen to change
        self._taken: dict[str, str] = {}  # the parent, where the link is not rigid

    def add(self, transforms: Iterable[Any], *, static: bool) -> bool:
        """True if that was news."""
        news = False
        ours = self._parameters.odom_frame, self._parameters.map_frame
        for stamped in transforms:
            parent, child = frame_name(stamped.header.frame_id), frame_name(stamped.child_frame_id)
            if child in self._taken or (self.publishing and parent in ours and not static):
                continue
            links = self._static if static else self._steady
            if child in links and links[child].transform == stamped.transform:
                continue
            news = True
            if parent in ours or (not static and (child in links or parent.split("/")[-1] in _WORLD_FRAMES)):
                self._taken[child] = parent
                links.pop(child, None)
            else:
                links[child] = stamped
        if news:
            self.tree = _tree_of([*self._steady.values(), *self._static.values()])
        return news

    def rely_on_tf(self, frames: Iterable[str]) -> bool:
        """Whether a link above one of these frames came on /tf, and so might yet move."""
        static = _tree_of(self._static.values())
        return any(static.root(frame) != self.tree.root(frame) for frame in frames)

    def mounting(self, imu_frame: str) -> tuple[Mounting, str]:
        """With what the user should know about it, if anything."""
        parameters = self._parameters
        root = self._body(imu_frame, self.tree.root(imu_frame))
        base = self._body(imu_frame, parameters.base_frame or root.frame)
        notes = []

        def may_publish(switch: str, parent: str, child: str) -> bool:
            wanted, other = getattr(parameters, switch), self._taken.get(child)
            if wanted and other:
                outcome = "The two will disagree" if other == parent else f"{parent} -> {child} is left out"
                notes.append(f"Another node publishes {other} -> {child}. {outcome}. Set {switch} to false.")
            return wanted and other in (None, parent)

        in_odom = may_publish("publish_odom_to_base_tf", parameters.odom_frame, root.frame)
        in_map = may_publish("publish_map_to_odom_tf", parameters.map_frame, parameters.odom_frame)
        return Mounting(base, root if in_odom else None, in_map), " ".join(notes)

    def _body(self, imu_frame: str, frame: str) -> Body:
        T_imu_body = self.tree.lookup(imu_frame, frame)
        if T_imu_body is None:
            raise InputError(
                f"TF has no constant transform between base_frame {frame!r} and the IMU's frame "
                f"{imu_frame!r}. Publish it on /tf_static, or leave base_frame empty."
            )
        return Body(frame, T_imu_body)


def _tree_of(transforms: Iterable[Any]) -> TransformTree:
    tree = TransformTree()
    for stamped in transforms:
        tree.add(stamped)
    return tree
