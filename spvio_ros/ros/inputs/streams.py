"""From the sensors' topics into the current session."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any

from rclpy.node import Node
from sensor_msgs.msg import Image, Imu

from spvio_ros.errors import InputError
from spvio_ros.ros.diagnostics.problems import Problems
from spvio_ros.ros.inputs.aiding import AIDING_INPUTS, AidingInput
from spvio_ros.ros.inputs.calibration import CalibrationInput
from spvio_ros.ros.inputs.receiver import MessageReceiver
from spvio_ros.ros.inputs.sensor_topic import SensorTopic
from spvio_ros.ros.inputs.stamps import RateLimit, Rewinds, StereoPairing
from spvio_ros.ros.messages import stamp_ns
from spvio_ros.ros.parameters import CAMERAS, Parameters
from spvio_ros.ros.session import Session
from spvio_ros.sensors.measurements import ImuSample
from spvio_ros.sensors.rig import Rig

_SAMPLE_DEPTH = 4000
_EARLY_FRAMES = 10
_MAX_CLOCK_GAP_NS = 2_000_000_000


class Streams:
    """Lives on the receiver's thread. Other threads may read it, or reset it under the receiver's lock."""

    def __init__(
        self,
        node: Node,
        parameters: Parameters,
        receiver: MessageReceiver,
        calibration: CalibrationInput,
        problems: Problems,
        new_session: Callable[[Rig], Session],
    ) -> None:
        self.session: Session | None = None
        self.pairing = StereoPairing()
        self.resets = 0
        self._logger, self._receiver = node.get_logger(), receiver
        self._calibration, self._new_session = calibration, new_session
        self._rewinds = Rewinds(self._on_rewind)
        self._rate_limit = RateLimit(parameters.max_frame_rate_hz)
        self._problems, self._reset_on_time_jump = problems, parameters.reset_on_time_jump
        # What comes just before the calibration is kept, so that the order of discovery changes nothing.
        self._early_samples: deque[ImuSample] = deque(maxlen=2000)
        self._early_aiding: deque[tuple[AidingInput, int, Any]] = deque(maxlen=400)
        self._early_frames: deque[tuple[int, tuple[Any, ...]]] = deque(maxlen=_EARLY_FRAMES)
        # Without dropping, frames wait in DDS's queue; it then holds as long as the IMU's, 20 s at 20 Hz.
        depth = 20 if parameters.drop_frames else 400
        topic = partial(SensorTopic, node, receiver)
        self.imu = topic("imu", "IMU", Imu, parameters.imu_qos, _SAMPLE_DEPTH, self._on_imu)
        self.aiding: dict[AidingInput, SensorTopic] = {}
        for sensor in (kind(calibration) for kind in AIDING_INPUTS):
            names = sensor.topic, sensor.what, sensor.message_class()
            self.aiding[sensor] = topic(
                *names, parameters.imu_qos, _SAMPLE_DEPTH, partial(self._on_aiding, sensor)
            )
        self.cameras = [
            topic(name, "images", Image, parameters.image_qos, depth, partial(self._on_image, index))
            for index, name in enumerate(CAMERAS[: 1 + parameters.stereo])
        ]
        self.topics = [self.imu, *self.aiding.values(), *self.cameras]
        receiver.samples_awaited = lambda: bool((session := self.session) and session.awaits_samples)

    def reset(self) -> None:
        if self.session:
            self.session.close()
        self.session, self.pairing = None, StereoPairing()
        self.resets += 1
        self._calibration.settled = False
        self._early_samples.clear()
        self._early_aiding.clear()
        self._early_frames.clear()

    def _on_rewind(self, jump_s: float) -> None:
        self._logger.warning(
            f"Time jumped back by {jump_s:.1f} s, as when a bag loops. Reset: starting afresh."
        )
        self.reset()

    def _admit(self, stream: str, t_ns: int, message: Any) -> list[Any]:
        """Without a reset, a step of the clocks is the odometry's to bridge."""
        return self._rewinds.admit(stream, t_ns, message) if self._reset_on_time_jump else [message]

    def _on_imu(self, t_ns: int, message: tuple[str, ImuSample]) -> None:
        self._calibration.note_imu_frame(message[0])
        for sample in self._admit("imu", t_ns, message[1]):
            if self.session:
                self.session.add_imu(sample)
            else:
                self._early_samples.append(sample)

    def _on_aiding(self, sensor: AidingInput, t_ns: int, message: Any) -> None:
        sensor.note(message)
        if not self.session:
            self._early_aiding.append((sensor, t_ns, message))
            return
        try:
            if abs(lead_ns := t_ns - self.imu.latest_ns) > _MAX_CLOCK_GAP_NS:
                raise InputError(
                    f"its stamps are {lead_ns * 1e-9:+.1f} s from the IMU's. Stamp both from one clock."
                )
            sample = sensor.read(t_ns, message, self.session)
        except InputError as error:
            text = f"The {sensor.what} is not used: {error}"
            self._problems.set(f"{sensor.topic} content", text, blocking=False)
        else:
            self._problems.set(f"{sensor.topic} content", None)
            self.session.runner.add(sample)

    def _on_image(self, camera: int, t_ns: int, message: Any) -> None:
        for image in self._admit(CAMERAS[camera], t_ns, message):
            alone = len(self.cameras) == 1
            frames = (
                [(stamp_ns(image), (image,))] if alone else self.pairing.add(camera, stamp_ns(image), image)
            )
            self._early_frames.extend(frame for frame in frames if self._rate_limit.admits(frame[0]))
            self.session = self.session or self._start()
            if self.session:
                self._flush(self.session)

    def _start(self) -> Session | None:
        self._receiver.read_background()
        rig = self._calibration.rig()
        if rig is None:
            return None
        for sensor, topic in self.aiding.items():
            rig, unsure = sensor.added_to(rig, topic.expected)
            if unsure and len(self._early_frames) < _EARLY_FRAMES - 1:
                return None  # its first message, or its link in TF, may be a moment away
        self._calibration.settled = True
        return self._new_session(rig)

    def _flush(self, session: Session) -> None:
        while self._early_aiding:
            self._on_aiding(*self._early_aiding.popleft())
        samples, frames = self._early_samples, self._early_frames
        while samples or frames:
            if samples and (not frames or samples[0].t_ns <= frames[0][0]):
                session.add_imu(samples.popleft())
            else:
                session.add_frame(*frames.popleft())
