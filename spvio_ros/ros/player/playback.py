"""`spvio play`, from an open recording to the last message."""

from collections.abc import Collection, Iterable, Sequence
from pathlib import Path

from spvio_ros.errors import InputError
from spvio_ros.io.bags.storage import Bag, bag_files
from spvio_ros.io.datasets.euroc import sensor_folder
from spvio_ros.io.datasets.kitti import is_kitti_drive
from spvio_ros.io.recording import Recording
from spvio_ros.ros.process import make_room_for_images, ros_context


def is_bag(path: Path) -> bool:
    """A dataset's folder is read as such, even with a bag of the same data in it."""
    return bool(bag_files(path)) and not (sensor_folder(path) or is_kitti_drive(path))


def play_recording(
    recording: Recording,
    *,
    path: Path,
    imu_topic: str | None,
    rate: float,
    blackouts: Iterable[tuple[float, float]],
    ros_arguments: Sequence[str],
    aiding: Collection[type],
) -> None:
    """`path` and `imu_topic` are those that the recording was opened with; they lead to a bag's TF."""
    if not recording.has_images:
        raise InputError("This recording has feature tracks but no images to publish. Use `spvio run` on it.")
    events = recording.events(blackouts=blackouts)
    make_room_for_images()
    with ros_context(ros_arguments):
        from rclpy.node import Node

        from spvio_ros.ros.player.bag_tf import BagTf
        from spvio_ros.ros.player.driver import Driver

        node = Node("spvio_play", start_parameter_services=False)
        logger, offset_s = node.get_logger(), recording.rig.time_offset_s
        try:
            bag = Bag(path) if is_bag(path) else None
            bag_tf = BagTf(bag, imu_topic) if bag and bag.topics("TFMessage") else None
            driver = Driver(node, recording.rig, bag_tf, aiding)
            if offset_s:
                logger.info(
                    "camera_info cannot carry the time offset. "
                    f"A node with no calibration_file needs time_offset_s:={offset_s}."
                )
            driver.wait_for_subscriber()
            logger.info("Playing.")
            driver.play(events, rate, offset_s)
            for warning in recording.warnings:
                logger.warning(warning)
            logger.info("Done.")
        finally:
            node.destroy_node()
