"""Gathers the calibration and the robot's frames, from a file or from camera_info and TF."""

from __future__ import annotations

from functools import partial

from rclpy.node import Node
from rclpy.qos import DurabilityPolicy
from sensor_msgs.msg import CameraInfo
from tf2_msgs.msg import TFMessage

from spvio_ros.errors import InputError
from spvio_ros.io.calibration import load_rig
from spvio_ros.io.camera_info import rig_from_camera_info
from spvio_ros.io.transforms import frame_name
from spvio_ros.ros import qos
from spvio_ros.ros.parameters import CAMERA_INFOS, Parameters
from spvio_ros.ros.problems import Problems
from spvio_ros.ros.receiver import Receiver
from spvio_ros.ros.robot_frames import Mounting, RobotFrames
from spvio_ros.sensors.rig import Rig


class Calibrator:
    """Lives on the receiver's thread. Other threads may read it, and call what says so."""

    def __init__(self, node: Node, parameters: Parameters, receiver: Receiver, problems: Problems) -> None:
        self.mounting: Mounting | None = None
        self._node, self._parameters, self._receiver, self._problems = node, parameters, receiver, problems
        self._frames = RobotFrames(parameters)
        self._imu_frame = parameters.imu_frame
        self._file_rig: Rig | None = None
        self._infos: dict[str, CameraInfo] = {}
        self._info_topics: tuple[str, ...] = ()
        self._latched_topics: set[str] = set()
        if parameters.calibration_file:
            try:
                self._file_rig = load_rig(parameters.calibration_file, 1 + parameters.stereo)
            except InputError as error:
                raise InputError(f"Parameter calibration_file cannot be used. {error}") from error
        else:
            self._info_topics = CAMERA_INFOS[: 1 + parameters.stereo]
        for name in self._info_topics:
            receiver.subscribe(CameraInfo, name, partial(self._infos.__setitem__, name), qos.best_effort(2))
        receiver.subscribe(TFMessage, "/tf_static", partial(self._on_tf, static=True), qos.latched(100))
        self._tf = receiver.subscribe(TFMessage, "/tf", self._on_tf, qos.best_effort(100))

    def note_imu_frame(self, frame_id: str) -> None:
        if self.mounting is None and not self._problems.current().get("base_frame"):
            self._imu_frame = self._imu_frame or frame_name(frame_id) or "imu"
            self._mount()

    def note_publishing(self) -> None:
        """From any thread, before the first pose goes out."""
        self._frames.publishing = True

    def rig(self) -> Rig | None:
        """None until all is known that the odometry needs."""
        if self._file_rig:
            rig = self._file_rig
        elif self._imu_frame and len(self._infos) == len(self._info_topics):
            infos = [self._infos[name] for name in self._info_topics]
            rectified = self._parameters.rectified_images
            try:
                rig = rig_from_camera_info(infos, self._frames.tree, self._imu_frame, rectified=rectified)
            except InputError as error:
                self._problems.set("calibration", f"No calibration. {error}")
                return None
            self._problems.set("calibration", None)
        else:
            return None
        return self._parameters.applied_to(rig) if self.mounting else None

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
            latched = any(
                offer.qos_profile.durability == DurabilityPolicy.TRANSIENT_LOCAL for offer in offers
            )
            if latched and name not in self._latched_topics:
                self._latched_topics.add(name)
                self._receiver.subscribe(
                    CameraInfo, name, partial(self._infos.__setitem__, name), qos.latched(1)
                )

    def _on_tf(self, message: TFMessage, *, static: bool = False) -> None:
        if self._frames.add(message.transforms, static=static) and self._imu_frame:
            self._mount()
        if self._frames.publishing and not static:
            frames = [self._imu_frame, self._parameters.base_frame]
            if not self._frames.rely_on_tf(frames):
                self._receiver.unsubscribe(self._tf)  # a robot's /tf is busy, and has no more to tell us

    def _mount(self) -> None:
        try:
            mounting, note = self._frames.mounting(self._imu_frame)
        except InputError as error:
            self.mounting = None
            self._problems.set("base_frame", error)
            return
        self._problems.set("base_frame", None)
        self._problems.set("tf", note, blocking=False)
        if self.mounting is None or self.mounting.base.frame != mounting.base.frame:
            self._node.get_logger().info(f"The published pose is that of the frame {mounting.base.frame!r}.")
        self.mounting = mounting
