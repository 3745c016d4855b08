"""A bag's own TF tree, so that the node knows the robot as it would live."""

from __future__ import annotations

import heapq
from collections.abc import Iterator
from typing import Any

from geometry_msgs.msg import TransformStamped

from spvio_ros.io.bags import topics
from spvio_ros.io.bags.storage import Bag
from spvio_ros.io.transforms import frame_name
from spvio_ros.ros.inputs.robot_frames import is_world_frame
from spvio_ros.ros.messages import matrix_of, stamp_ns, transform_message

_WILD_NS = 60_000_000_000  # a stamp further ahead must not hold the later links up


class BagTf:
    """Links under odom, map and the like are left out: they are what the node is to estimate."""

    def __init__(self, bag: Bag, imu_topic: str | None) -> None:
        self.imu_frame = frame_name(bag.first(topics.imu_topic(bag, imu_topic)).header.frame_id)
        self._bag = bag
        names = bag.topics("TFMessage")
        static = (link for name in names if name.endswith("_static") for link in self._links(name))
        self.static = list({link.child_frame_id: link for link in static}.values())
        self._moving = heapq.merge(
            *(self._links(n) for n in names if not n.endswith("_static")), key=stamp_ns
        )
        self._next = next(self._moving, None)

    def due(self, t_ns: int) -> list[TransformStamped]:
        """The links on /tf up to this time that have not been given yet."""
        links = []
        while self._next and not t_ns < stamp_ns(self._next) < t_ns + _WILD_NS:
            links.append(self._next)
            self._next = next(self._moving, None)
        return links

    def _links(self, topic: str) -> Iterator[Any]:
        for message in self._bag.messages(topic):
            for link in message.transforms:
                parent, child = frame_name(link.header.frame_id), frame_name(link.child_frame_id)
                T_parent_child = matrix_of(link.transform.translation, link.transform.rotation)
                if T_parent_child is not None and not is_world_frame(parent):
                    yield transform_message(stamp_ns(link), parent, child, T_parent_child)
