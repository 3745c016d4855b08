"""A bag as a recording. Only header stamps count: when a message was recorded does not."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from itertools import islice
from typing import Any, TypeVar

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.errors import InputError
from spvio_ros.io.aiding import AidingReader, flag
from spvio_ros.io.bags.storage import Bag
from spvio_ros.io.bags.topics import camera_info_topic
from spvio_ros.io.camera_info import MissingTransform, is_rectified_topic, rig_from_camera_info
from spvio_ros.io.images import decode_compressed, decode_image
from spvio_ros.io.parsing.stamps import NS_PER_S
from spvio_ros.io.recording import Shot, Source
from spvio_ros.io.transforms import TransformTree
from spvio_ros.sensors.measurements import AidingSample, ImuSample
from spvio_ros.sensors.rig import Rig

T = TypeVar("T")
_MAX_TF_MESSAGES = 5000
_STILL_TOLERANCE = 1e-3  # in metres, and in the entries of a rotation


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


def _aiding_samples(bag: Bag, topic: str, reader: AidingReader) -> Iterator[AidingSample]:
    return (reader.sample_in(_stamp_ns(message), message) for message in bag.messages(topic))


def _transforms(bag: Bag, *, static: bool) -> Iterator[Any]:
    for topic in bag.topics("TFMessage"):
        if topic.endswith("_static") == static:
            for message in islice(bag.messages(topic), _MAX_TF_MESSAGES):
                yield from message.transforms


def _from_tf(bag: Bag, look_up: Callable[[TransformTree], T]) -> tuple[T, T]:
    """What `look_up` finds in /tf_static, twice; failing that, with /tf at its start and at its end."""
    tree = TransformTree()
    for stamped in _transforms(bag, static=True):
        tree.add(stamped)
    try:
        found = look_up(tree)
        return found, found
    except MissingTransform:
        moving = list(_transforms(bag, static=False))
    # A frame keeps its latest transform: going backwards leaves the first ones.
    ends = []
    for order in (moving, moving[::-1]):
        for stamped in order:
            tree.add(stamped)
        ends.append(look_up(tree))
    return ends[1], ends[0]


def rig_in_bag(bag: Bag, imu: str, images: list[str]) -> Rig:
    """From camera_info and TF."""
    infos = [bag.first(camera_info_topic(bag, topic)) for topic in images]
    imu_frame = bag.first(imu).header.frame_id
    rectified = is_rectified_topic(images[0])
    first, last = _from_tf(
        bag, lambda tree: rig_from_camera_info(infos, tree, imu_frame, rectified=rectified)
    )
    for a, b in zip(first.cameras, last.cameras, strict=True):
        if not np.allclose(a.T_imu_cam, b.T_imu_cam, atol=_STILL_TOLERANCE):
            raise InputError(
                "on /tf the camera moves against the IMU. Use a rigid mount, or give --calibration."
            )
    return last


def T_imu_sensor_in_bag(bag: Bag, imu: str, topic: str, reader: AidingReader) -> Array | None:
    """From TF. None if that does not place a sensor which may do without."""
    assert reader.mount
    imu_frame, frame = bag.first(imu).header.frame_id, reader.mount.frame_of(bag.first(topic))

    def look_up(tree: TransformTree) -> Array:
        T_imu_sensor = tree.lookup(imu_frame, frame)
        if T_imu_sensor is None:
            raise MissingTransform(
                f"TF has no transform between the IMU's frame {imu_frame!r} and {topic}'s {frame!r}. "
                f"Record it on /tf_static, or give a --calibration with T_imu_{reader.option} inside cam0, "
                f"or a EuRoC folder with a {reader.folder}/sensor.yaml."
            )
        return T_imu_sensor

    try:
        first, last = _from_tf(bag, look_up)
        if not np.allclose(first, last, atol=_STILL_TOLERANCE):
            raise InputError(
                f"on /tf the IMU moves against {topic}'s frame {frame!r}. Run without {flag(reader.option)}."
            )
    except InputError as error:
        if reader.mount.required_frame:
            raise InputError(str(error)) from None  # not of the kind that calibrating would cure
        return None
    return last


def read_bag(bag: Bag, imu: str, images: list[str], aiding: Mapping[AidingReader, str]) -> Source:
    return Source(
        imu_name=f"{bag.path}, {imu}",
        imu=partial(_samples, bag, imu),
        camera_name=f"{bag.path}, {images[0]}",
        cameras=[partial(_images, bag, topic) for topic in images],
        frame_count=max(bag.counts[topic] for topic in images),
        aiding={r.sample: partial(_aiding_samples, bag, topic, r) for r, topic in aiding.items()},
        image_topics=tuple(images),
        warnings=bag.warnings,
    )
