"""One sensor's topic: how to subscribe to it, what has come on it, and why nothing does."""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from rclpy.node import Node
from rclpy.qos import ReliabilityPolicy
from rclpy.subscription import Subscription
from sensor_msgs.msg import CompressedImage, Image

from spvio_ros.ros.inputs.receiver import MessageReceiver, Urgency
from spvio_ros.ros.inputs.stamps import LossCounter
from spvio_ros.ros.messages import best_effort, reliable
from spvio_ros.ros.parameters import compressed_topic

_SILENCE_S = 2.0
_LISTED_TOPICS = 6


class _Route(NamedTuple):
    """One way in which a sensor's messages may come."""

    kind: type
    reliable: bool


class SensorTopic:
    """Subscribes to `name`; for images, also to its compressed form until a raw image comes.

    With the QoS AUTO it begins best-effort, which matches every publisher, and changes to reliable delivery
    where that is offered. The two subscriptions overlap, so that the change loses nothing.
    """

    def __init__(
        self,
        node: Node,
        receiver: MessageReceiver,
        name: str,
        what: str,
        kind: type,
        qos_name: str,
        depth: int,
        callback: Callable[[int, Any], None],
    ) -> None:
        self.name, self.what, self.topic = name, what, node.resolve_topic_name(name)
        self.qos_parameter = "image_qos" if kind is Image else "imu_qos"
        self.count = 0
        self.latest_ns = 0
        self.losses = LossCounter()
        self._node, self._receiver, self._callback = node, receiver, callback
        self._kind, self._qos_name, self._depth = kind, qos_name, depth
        self._arrival_s = -float("inf")
        self._names: dict[type, str] = {kind: name}
        if kind is Image:
            self._names[CompressedImage] = compressed_topic(node, name)
        self._wanted = {_Route(each, qos_name == "DEFAULT") for each in self._names}
        self._subscriptions: dict[_Route, Subscription] = {}
        self._latest_route: _Route | None = None
        self._subscribe()

    @property
    def alive(self) -> bool:
        return time.monotonic() - self._arrival_s < _SILENCE_S

    @property
    def reliable(self) -> bool:
        return bool(self._latest_route and self._latest_route.reliable)

    @property
    def expected(self) -> bool:
        """Whether the user has remapped the topic, or some node publishes it."""
        remapped = self.topic != self._node.resolve_topic_name(self.name, only_expand=True)
        return remapped or self._node.count_publishers(self.topic) > 0

    def match_publishers(self) -> None:
        """From any thread, now and then."""
        with self._receiver.lock:
            for kind in self._names if self._qos_name == "AUTO" else ():
                if offers := self._offers(kind):
                    offered = all(
                        offer.qos_profile.reliability == ReliabilityPolicy.RELIABLE for offer in offers
                    )
                    self._wanted = self._wanted - {_Route(kind, not offered)} | {_Route(kind, offered)}
            self._subscribe()

    def why_silent(self) -> str:
        what = f"No {self.what}"
        types = {kind: f"{kind.__module__.partition('.')[0]}/msg/{kind.__name__}" for kind in self._names}
        for kind, wanted in types.items():
            topic = self._node.resolve_topic_name(self._names[kind])
            for offer in self._offers(kind):
                if offer.topic_type != wanted:
                    name = self.name + "/compressed" * offer.topic_type.endswith("/CompressedImage")
                    return f"{what}: {topic} carries {offer.topic_type}, not {wanted}. Remap {name}."
                if (
                    self._qos_name == "DEFAULT"
                    and offer.qos_profile.reliability == ReliabilityPolicy.BEST_EFFORT
                ):
                    return (
                        f"{what}: QoS mismatch on {topic}, whose publisher is best-effort while "
                        f"{self.qos_parameter} asks for reliable delivery. Set {self.qos_parameter} to AUTO."
                    )
                return f"{what}: {topic} has a publisher, which sends nothing. Check the driver or the bag."
        ours = {publisher.topic_name for publisher in self._node.publishers}
        others = [
            topic
            for topic, its_types in self._node.get_topic_names_and_types()
            if set(its_types) & set(types.values())
            and topic not in ours
            and self._node.count_publishers(topic)
        ]
        choices = f" (there is {', '.join(others[:_LISTED_TOPICS])})" if others else ""
        return (
            f"{what}: nothing publishes {self.topic}. "
            f"Start the driver, or remap {self.name} to its topic{choices}."
        )

    def _offers(self, kind: type) -> list[Any]:
        return self._node.get_publishers_info_by_topic(self._node.resolve_topic_name(self._names[kind]))

    def _subscribe(self) -> None:
        urgency = Urgency.IMAGE if self._kind is Image else Urgency.SAMPLE
        for route in self._wanted - self._subscriptions.keys():
            profile = reliable(self._depth) if route.reliable else best_effort(self._depth)
            callback = partial(self._on_message, route)
            self._subscriptions[route] = self._receiver.subscribe(
                route.kind, self._names[route.kind], callback, profile, urgency
            )

    def _on_message(self, route: _Route, t_ns: int, message: Any) -> None:
        if not self.count:
            self.match_publishers()
        if len(self._subscriptions) > 1:
            self._drop_routes_replaced_by(route)
        if route == self._latest_route or t_ns > self.latest_ns or not self.alive:  # else it came both ways
            self.count += 1
            self.latest_ns, self._latest_route = t_ns, route
            self._arrival_s = time.monotonic()
            self.losses.add(t_ns)
            self._callback(t_ns, message)

    def _drop_routes_replaced_by(self, route: _Route) -> None:
        if route.kind is Image:  # spares the driver the compression
            self._names.pop(CompressedImage, None)
            self._wanted = {each for each in self._wanted if each.kind is Image}
        for other in self._subscriptions.keys() - self._wanted:
            if other.kind not in self._names or (other.kind is route.kind and route in self._wanted):
                self._receiver.unsubscribe(self._subscriptions.pop(other))
