"""A bag as a recording. Only header stamps count: when a message was recorded does not."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from spvio_ros.errors import InputError
from spvio_ros.io.bags.storage import Bag
from spvio_ros.io.bags.topics import camera_info_topic
from spvio_ros.io.camera_info import MissingTransform, rig_from_camera_info
from spvio_ros.io.images import decode_compressed, decode_image
from spvio_ros.io.parsing.stamps import NS_PER_S
from spvio_ros.io.recording import Shot, Source
from spvio_ros.io.transforms import TransformTree
from spvio_ros.sensors.measurements import ImuSample
from spvio_ros.sensors.rig import Rig

_MAX_TF_MESSAGES = 5000


def _stamp_ns(message: Any) -> int:
    return int(message.header.stamp.sec) * NS_PER_S + int(message.header.stamp.nanosec)


def _samples(bag: Bag, topic: str) -> Iterator[ImuSample]:
    for message in bag.messages(topic):
        w, a = message.angular_velocity, message.linear_acceleration
        yield ImuSample(_stamp_ns(message), np.array([w.x, w.y, w.z]), np.array([a.x, a.y, a.z]))


def _images(bag: Bag, topic: str) -> Iterator[Shot]:
    decode = decode_image if topic in bag.topics("Image") else decode_compressed
    for message in bag.messages(topic):
        t_ns = _stamp_ns(message)
        yield Shot(t_ns, f"{topic} at {t_ns} ns", partial(decode, message))


def rig_in_bag(bag: Bag, imu: str, images: list[str]) -> Rig:
    """From camera_info and /tf_static; failing that /tf too, as long as the transform there holds still."""
    infos = [bag.first(camera_info_topic(bag, topic)) for topic in images]
    tree = TransformTree()
    rectified = "rect" in images[0].lower().replace("unrect", "").replace("direct", "").replace("correct", "")
    rig_so_far = partial(
        rig_from_camera_info, infos, tree, bag.first(imu).header.frame_id, rectified=rectified
    )

    def transforms(static: bool) -> Iterator[Any]:
        for topic in bag.topics("TFMessage"):
            if topic.endswith("_static") == static:
                for message in islice(bag.messages(topic), _MAX_TF_MESSAGES):
                    yield from message.transforms

    for stamped in transforms(static=True):
        tree.add(stamped)
    try:
        return rig_so_far()
    except MissingTransform:
        moving = list(transforms(static=False))
    # A frame keeps its latest transform: going backwards leaves the first ones.
    ends = []
    for order in (moving, moving[::-1]):
        for stamped in order:
            tree.add(stamped)
        ends.append(rig_so_far())
    if not all(
        np.allclose(a.T_imu_cam, b.T_imu_cam, atol=1e-3)
        for a, b in zip(*(e.cameras for e in ends), strict=True)
    ):
        raise InputError("on /tf the camera moves against the IMU. Use a rigid mount, or give --calibration.")
    return ends[0]


def read_bag(bag: Bag, imu: str, images: list[str]) -> Source:
    return Source(
        imu_name=f"{bag.path}, {imu}",
        imu=partial(_samples, bag, imu),
        camera_name=f"{bag.path}, {images[0]}",
        cameras=[partial(_images, bag, topic) for topic in images],
        frame_count=max(bag.counts[topic] for topic in images),
        warnings=bag.warnings,
    )
