"""The thread that takes messages from DDS.

rclpy's executor rebuilds its whole wait set for each message, which at IMU rate costs as much as the
odometry. It also serves a backlog one message a topic in turn, which starves the IMU. So the inputs are
waited for here, with the calls that rclpy.wait_for_message uses, and handed over oldest stamp first.
Waking a thread costs more than handling a message, so those that nothing waits for are taken in batches.
"""

from __future__ import annotations

import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from enum import Enum, auto
from typing import Any

from rclpy.callback_groups import CallbackGroup
from rclpy.impl.implementation_singleton import rclpy_implementation
from rclpy.node import Node
from rclpy.qos import QoSProfile
from rclpy.subscription import Subscription
from sensor_msgs.msg import Imu

from spvio_ros.errors import InputError
from spvio_ros.ros.messages import read_imu, stamp_ns

_MAX_SUBSCRIPTIONS = 16
_BATCH_NS = 40_000_000


class Urgency(Enum):
    IMAGE = auto()  # wakes the thread
    SAMPLE = (
        auto()
    )  # wakes it only while `MessageReceiver.samples_awaited()`; in order of stamps with the images
    BACKGROUND = auto()  # never wakes it; the callback gets the serialised message


class NotForTheExecutor(CallbackGroup):
    def can_execute(self, entity: object) -> bool:
        return False


def take(subscription: Subscription, *, serialised: bool = False) -> Any:
    """The oldest waiting message, or None."""
    taken = subscription.handle.take_message(subscription.msg_type, serialised)
    return taken and taken[0]


def _waiting(subscription: Subscription) -> Iterator[tuple[int, Any]]:
    """The waiting messages with their stamps, up to a queue's length. An Imu comes as `read_imu` gives it."""
    is_imu = subscription.msg_type is Imu
    for _ in range(subscription.qos_profile.depth):
        if (message := take(subscription, serialised=is_imu)) is None:
            return
        yield read_imu(message) if is_imu else (stamp_ns(message), message)


class MessageReceiver:
    """Callbacks run on its thread, holding `lock`. Those of images and samples get the stamp first."""

    def __init__(self, node: Node) -> None:
        self.lock = threading.RLock()
        self.samples_awaited: Callable[[], bool] = lambda: True
        self._node = node
        self._group = NotForTheExecutor()
        self._subscriptions: dict[Subscription, Urgency] = {}  # replaced whole, so that it can be iterated
        self._failure: BaseException | None = None
        self._stopping = False
        self._thread = threading.Thread(target=self._run, name="receiver", daemon=True)

    def subscribe(
        self, kind: type, name: str, callback: Callable[..., None], qos: QoSProfile, urgency: Urgency
    ) -> Subscription:
        resolved = self._node.resolve_topic_name(name)
        with self.lock:
            if any(
                other.topic_name == resolved and other.msg_type is not kind for other in self._subscriptions
            ):
                raise InputError(
                    f"Two inputs of different types are both on {resolved}. Check the remapping."
                )
            subscription = self._node.create_subscription(
                kind, name, callback, qos, callback_group=self._group
            )
            self._subscriptions = {**self._subscriptions, subscription: urgency}
        return subscription

    def unsubscribe(self, subscription: Subscription) -> None:
        """Only from the callback of an image or a sample, when the thread is not using the subscription."""
        self._subscriptions = {s: u for s, u in self._subscriptions.items() if s is not subscription}
        self._node.destroy_subscription(subscription)

    def read_background(self) -> None:
        """Happens by itself every 40 ms. A callback may ask for it sooner."""
        for subscription in self._having(Urgency.BACKGROUND):
            for _ in range(subscription.qos_profile.depth):  # a flood must not starve the sensors
                if (message := take(subscription, serialised=True)) is None:
                    break
                with self.lock:
                    subscription.callback(message)

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        self._stopping = True
        self._thread.join()

    def raise_if_failed(self) -> None:
        if self._failure:
            raise self._failure

    def _having(self, *urgencies: Urgency) -> list[Subscription]:
        return [each for each, urgency in self._subscriptions.items() if urgency in urgencies]

    def _run(self) -> None:
        try:
            wait_set = rclpy_implementation.WaitSet(
                _MAX_SUBSCRIPTIONS, 0, 0, 0, 0, 0, self._node.context.handle
            )
            taken: dict[Subscription, deque[tuple[int, Any]]] = {}  # with their stamps; none is empty
            background_due_ns = 0
            while not self._stopping:
                # Images last, so that one which was sent before any of these samples is seen too.
                for subscription in self._having(Urgency.SAMPLE):
                    if subscription not in taken and (messages := deque(_waiting(subscription))):
                        taken[subscription] = messages
                for subscription in self._having(Urgency.IMAGE):
                    if subscription not in taken and (image := next(_waiting(subscription), None)):
                        taken[subscription] = deque([image])
                if taken:
                    self._hand_over(taken)
                else:
                    self._wait(wait_set)
                if time.monotonic_ns() >= background_due_ns:
                    self.read_background()
                    background_due_ns = time.monotonic_ns() + _BATCH_NS
        except BaseException as error:
            self._failure = error

    def _hand_over(self, taken: dict[Subscription, deque[tuple[int, Any]]]) -> None:
        """Oldest first, until one topic runs out: its next message may be older than the others'."""
        while True:
            subscription = min(taken, key=lambda each: taken[each][0][0])
            with self.lock:
                subscription.callback(*taken[subscription].popleft())
            if not taken[subscription]:
                del taken[subscription]
                return

    def _wait(self, wait_set: Any) -> None:
        wait_set.clear_entities()
        for subscription in self._having(Urgency.IMAGE, *[Urgency.SAMPLE] * self.samples_awaited()):
            wait_set.add_subscription(subscription.handle)
        wait_set.wait(_BATCH_NS)
