"""`spvio play`, from an open recording to the last message."""

from collections.abc import Iterable, Sequence

from spvio_ros.errors import InputError
from spvio_ros.io.recording import Recording
from spvio_ros.ros.context import make_room_for_images, ros_context


def play_recording(
    recording: Recording, rate: float, blackouts: Iterable[tuple[float, float]], ros_arguments: Sequence[str]
) -> None:
    if not recording.has_images:
        raise InputError("This recording has feature tracks but no images to publish. Use `spvio run` on it.")
    events = recording.events(blackouts=blackouts)
    make_room_for_images()
    with ros_context(ros_arguments):
        from rclpy.node import Node

        from spvio_ros.ros.player import Player

        node = Node("spvio_play", start_parameter_services=False)
        logger, offset_s = node.get_logger(), recording.rig.time_offset_s
        try:
            player = Player(node, recording.rig)
            if offset_s:
                logger.info(
                    f"camera_info cannot carry the time offset. Give the node time_offset_s:={offset_s}."
                )
            player.wait_for_subscriber()
            logger.info("Playing.")
            player.play(events, rate, offset_s)
            for warning in recording.warnings:
                logger.warning(warning)
            logger.info("Done.")
        finally:
            node.destroy_node()
