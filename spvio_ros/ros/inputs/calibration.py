"""Gathers the rig and the robot's frames, from a file or from camera_info and TF."""

from __future__ import annotations

import os
from dataclasses import replace
from functools import partial
from pathlib import Path

from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile
from rclpy.serialization import deserialize_message
from sensor_msgs.msg import CameraInfo
from tf2_msgs.msg import TFMessage

from spvio_ros.arrays import Array
from spvio_ros.errors import InputError
from spvio_ros.io.aiding import READERS, AidingReader
from spvio_ros.io.calibration import load_rig
from spvio_ros.io.calibration.euroc import T_imu_sensor_in
from spvio_ros.io.camera_info import rig_from_camera_info
from spvio_ros.io.datasets.euroc import sensor_folder
from spvio_ros.io.masks import with_mask
from spvio_ros.io.transforms import frame_name
from spvio_ros.ros.diagnostics.problems import Problems
from spvio_ros.ros.inputs.receiver import MessageReceiver, Urgency
from spvio_ros.ros.inputs.robot_frames import Mounting, RobotFrames
from spvio_ros.ros.messages import best_effort, latched
from spvio_ros.ros.parameters import CAMERA_INFOS, Parameters
from spvio_ros.sensors.rig import Rig


class CalibrationInput:
    """Lives on the receiver's thread. Other threads may read it, and call what says so."""

    def __init__(
        self, node: Node, parameters: Parameters, receiver: MessageReceiver, problems: Problems
    ) -> None:
        self.mounting: Mounting | None = None
        self.frames = RobotFrames(parameters)
        self.settled = False  # the odometry runs, and needs no more links from /tf
        self._node, self._parameters, self._receiver, self._problems = node, parameters, receiver, problems
        self._imu_frame = parameters.imu_frame
        self._relies_on_tf = False
        self._file_rig: Rig | None = None
        self._file_places: dict[AidingReader, Array | None] = {}
        self._infos: dict[str, bytes] = {}
        self._info_topics: tuple[str, ...] = ()
        self._latched_topics: set[str] = set()
        if parameters.calibration_file:
            try:
                self._file_rig = load_rig(parameters.calibration_file, 1 + parameters.stereo)
                folder = sensor_folder(Path(parameters.calibration_file))
                for reader in READERS:
                    if reader.mount:
                        T = T_imu_sensor_in(folder, reader) if folder else None
                        self._file_places[reader] = (
                            reader.mount.T_imu_sensor(self._file_rig) if T is None else T
                        )
            except InputError as error:
                raise InputError(f"Parameter calibration_file cannot be used. {error}") from error
            self._file_rig = self._masked(self._file_rig)
        else:
            if parameters.mask_file:
                _check_readable(parameters.mask_file)
            self._info_topics = CAMERA_INFOS[: 1 + parameters.stereo]
        for name in self._info_topics:
            self._subscribe_to_info(name, best_effort(2))
        on_static = partial(self._on_tf, static=True)
        receiver.subscribe(TFMessage, "/tf_static", on_static, latched(100), Urgency.BACKGROUND)
        receiver.subscribe(TFMessage, "/tf", self._on_tf, best_effort(100), Urgency.BACKGROUND)

    def note_imu_frame(self, frame_id: str) -> None:
        if self.mounting is None and not self._problems.current().get("base_frame"):
            self._imu_frame = self._imu_frame or frame_name(frame_id) or "imu"
            self._mount()

    def rig(self) -> Rig | None:
        """Without wheels. None until all is known that the odometry needs."""
        if self._file_rig:
            rig = self._file_rig
        elif self._imu_frame and len(self._infos) == len(self._info_topics):
            infos = [deserialize_message(self._infos[name], CameraInfo) for name in self._info_topics]
            rectified = self._parameters.rectified_images
            try:
                rig = rig_from_camera_info(infos, self.frames.tree, self._imu_frame, rectified=rectified)
            except InputError as error:
                self._problems.set("calibration", f"No calibration. {error}")
                return None
            self._problems.set("calibration", None)
            rig = self._masked(rig)
        else:
            return None
        return replace(self._parameters.applied_to(rig), wheels=None) if self.mounting else None

    def T_imu_sensor(self, reader: AidingReader, frame: str) -> Array | None:
        """The place of an aiding sensor whose messages name this frame. From TF, or else the calibration."""
        in_tf = self.frames.tree.lookup(self._imu_frame, frame)
        return self._file_places.get(reader) if in_tf is None else in_tf

    def look_for_camera_info(self) -> None:
        """From any thread, now and then."""
        for name in self._info_topics:
            topic = self._node.resolve_topic_name(name)
            missing = name not in self._infos
            self._problems.set(
                name,
                missing
                and f"No calibration: nothing has come on {topic}. Remap {name} to the driver's topic, "
                "or set calibration_file.",
            )
            # A message that was sent once, before we came, reaches only a subscriber that asks for such.
            offers = self._node.get_publishers_info_by_topic(topic) if missing else []
            kept = any(offer.qos_profile.durability == DurabilityPolicy.TRANSIENT_LOCAL for offer in offers)
            if kept and name not in self._latched_topics:
                self._latched_topics.add(name)
                self._subscribe_to_info(name, latched(1))

    def _subscribe_to_info(self, name: str, profile: QoSProfile) -> None:
        def keep(serialised: bytes) -> None:
            self._infos[name] = serialised

        self._receiver.subscribe(CameraInfo, name, keep, profile, Urgency.BACKGROUND)

    def _masked(self, rig: Rig) -> Rig:
        try:
            return with_mask(rig, self._parameters.mask_file) if self._parameters.mask_file else rig
        except InputError as error:
            raise InputError(f"Parameter mask_file cannot be used. {error}") from error

    def _on_tf(self, serialised: bytes, *, static: bool = False) -> None:
        if serialised in self.frames.sent_messages.copy():
            return
        # A robot's /tf is busy with its joints, and decoding each link costs as much as an IMU sample.
        if static or not self.settled or self._relies_on_tf or self.frames.names_a_world_frame(serialised):
            transforms = deserialize_message(serialised, TFMessage).transforms
            if self.frames.add(transforms, static=static) and self._imu_frame:
                self._mount()

    def _mount(self) -> None:
        self._relies_on_tf = self.frames.rely_on_tf([self._imu_frame, self._parameters.base_frame])
        try:
            mounting, note = self.frames.mounting(self._imu_frame)
        except InputError as error:
            self.mounting = None
            self._problems.set("base_frame", error)
            return
        self._problems.set("base_frame", None)
        self._problems.set("tf", note, blocking=False)
        if self.mounting is None or self.mounting.base.frame != mounting.base.frame:
            self._node.get_logger().info(f"The published pose is that of the frame {mounting.base.frame!r}.")
        self.mounting = mounting


def _check_readable(mask_file: str) -> None:
    """Its size can be checked only once camera_info has come, but a wrong name should show at once."""
    if not (os.path.isfile(mask_file) or all(os.path.isfile(name.strip()) for name in mask_file.split(","))):
        raise InputError(f"Parameter mask_file cannot be {mask_file!r}. Name an image file that exists.")
