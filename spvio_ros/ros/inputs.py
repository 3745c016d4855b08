"""From the sensors' topics into the current session."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any

from rclpy.node import Node
from sensor_msgs.msg import Image, Imu

from spvio_ros.ros.calibrator import Calibrator
from spvio_ros.ros.messages import stamp_ns, xyz
from spvio_ros.ros.pairing import StereoPairing
from spvio_ros.ros.parameters import CAMERAS, Parameters
from spvio_ros.ros.receiver import Receiver
from spvio_ros.ros.rewinds import Rewinds
from spvio_ros.ros.sensors import Sensor
from spvio_ros.ros.session import Session
from spvio_ros.sensors.measurements import ImuSample


class Inputs:
    """Lives on the receiver's thread. Other threads may read it, or reset it under the receiver's lock."""

    def __init__(
        self,
        node: Node,
        parameters: Parameters,
        receiver: Receiver,
        calibrator: Calibrator,
        start_session: Callable[[], Session | None],
    ) -> None:
        self.session: Session | None = None
        self.pairing = StereoPairing()
        self.resets = 0
        self._logger, self._calibrator, self._start_session = node.get_logger(), calibrator, start_session
        self._rewinds = Rewinds(self._on_rewind)
        # What comes just before the calibration is kept, so that the order of discovery changes nothing.
        self._early_samples: deque[ImuSample] = deque(maxlen=2000)
        self._early_frames: deque[tuple[int, tuple[Any, ...]]] = deque(maxlen=10)
        # Without dropping, frames wait in DDS's queue; it then holds as long as the IMU's, 20 s at 20 Hz.
        depth = 20 if parameters.drop_frames else 400
        self.imu = Sensor(node, receiver, "imu", Imu, parameters.imu_qos, 4000, self._on_imu)
        self.cameras = [
            Sensor(node, receiver, name, Image, parameters.image_qos, depth, partial(self._on_image, index))
            for index, name in enumerate(CAMERAS[: 1 + parameters.stereo])
        ]

    def reset(self) -> None:
        if self.session:
            self.session.runner.stop()
            self.session.runner.raise_if_failed()
        self.session, self.pairing = None, StereoPairing()
        self.resets += 1
        self._early_samples.clear()
        self._early_frames.clear()

    def _on_rewind(self, jump_s: float) -> None:
        self._logger.warning(
            f"Time jumped back by {jump_s:.1f} s, as when a bag loops. Reset: starting afresh."
        )
        self.reset()

    def _on_imu(self, t_ns: int, message: Imu) -> None:
        self._calibrator.note_imu_frame(message.header.frame_id)
        for imu in self._rewinds.admit("imu", t_ns, message):
            sample = ImuSample(stamp_ns(imu), xyz(imu.angular_velocity), xyz(imu.linear_acceleration))
            if self.session:
                self.session.add_imu(sample)
            else:
                self._early_samples.append(sample)

    def _on_image(self, camera: int, t_ns: int, message: Any) -> None:
        for image in self._rewinds.admit(CAMERAS[camera], t_ns, message):
            alone = len(self.cameras) == 1
            frames = (
                [(stamp_ns(image), (image,))] if alone else self.pairing.add(camera, stamp_ns(image), image)
            )
            self._early_frames.extend(frames)
            self.session = self.session or self._start_session()
            if self.session:
                self._flush(self.session)

    def _flush(self, session: Session) -> None:
        samples, frames = self._early_samples, self._early_frames
        while samples or frames:
            if samples and (not frames or samples[0].t_ns <= frames[0][0]):
                session.add_imu(samples.popleft())
            else:
                session.add_frame(*frames.popleft())
