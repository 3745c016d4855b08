"""The node: its parts, its services and its timer.

Four threads share the work. The receiver's takes the sensors' messages and queues them; the runner's two
track and estimate, and publish each pose; the executor's does all that is slow or seldom.
"""

from __future__ import annotations

import os
import time
from collections import deque
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.srv import LoadMap
from rclpy.clock import Clock, ClockType
from rclpy.node import Node
from rosgraph_msgs.msg import Clock as ClockMessage
from std_srvs.srv import Trigger

from spvio_ros.errors import InputError, SpvioError
from spvio_ros.io.transforms import frame_name
from spvio_ros.ros.diagnostics.input_monitor import InputMonitor
from spvio_ros.ros.diagnostics.problems import Problems
from spvio_ros.ros.diagnostics.status import Diagnostics
from spvio_ros.ros.inputs.calibration import CalibrationInput
from spvio_ros.ros.inputs.receiver import MessageReceiver, NotForTheExecutor, take
from spvio_ros.ros.inputs.streams import Streams
from spvio_ros.ros.messages import matrix_of, reliable
from spvio_ros.ros.outputs.autopilot import AutopilotTopics
from spvio_ros.ros.outputs.earth import FixTopic, FromLlService
from spvio_ros.ros.outputs.files import Files
from spvio_ros.ros.outputs.paths import PathTopics
from spvio_ros.ros.outputs.poses import PoseTopics
from spvio_ros.ros.outputs.views import FrameViews, MapMarkers
from spvio_ros.ros.parameters import declare_parameters
from spvio_ros.ros.session import NodeParts, Session

_TICK_S = 0.5
_DISCOVERY_S = 3.0  # until then, silence is no fault


class SpvioNode(Node):
    def __init__(self, command_line: Sequence[str] = ()) -> None:
        super().__init__("spvio", automatically_declare_parameters_from_overrides=True)
        parameters, config = declare_parameters(self, command_line)
        problems = Problems()
        self._receiver = MessageReceiver(self)
        calibration = CalibrationInput(self, parameters, self._receiver, problems)
        self._parts = NodeParts(
            parameters=parameters,
            config=config,
            calibration=calibration,
            pose_requests=deque(maxlen=8),
            poses=PoseTopics(self, parameters, calibration.frames),
            autopilot=AutopilotTopics(self, parameters, problems),
            fix=FixTopic(self),
            views=FrameViews(self, parameters),
            files=Files(parameters, config, problems),
            problems=problems,
            on_close=self._keep_trajectory,
        )
        new_session = partial(Session, self._parts)
        self._streams = Streams(self, parameters, self._receiver, calibration, problems, new_session)
        self._paths, self._markers = PathTopics(self, parameters), MapMarkers(self, parameters)
        self._from_ll = FromLlService(self)
        self._input_monitor = InputMonitor(self._streams, problems)
        self._diagnostics = Diagnostics(self, self._streams)

        self.create_subscription(PoseWithCovarianceStamped, "initialpose", self._on_initial_pose, reliable(8))
        self._serve("~/reset", self._reset)
        self._serve("~/backtrack", self._backtrack)
        self._serve("~/save_map", lambda: self._parts.files.save_map(self._running("save").odometry))
        self._serve("~/save_trajectory", lambda: self._save_trajectory(self._running("save")))
        self.create_service(LoadMap, "~/load_map", self._load_map)
        # On the steady clock, so that a missing /clock cannot silence the explanation of a silence.
        self.create_timer(_TICK_S, self._tick, clock=Clock(clock_type=ClockType.STEADY_TIME))
        self._started_s = time.monotonic()
        self._receiver.start()

    def stop(self) -> None:
        self._receiver.stop()
        self._streams.reset()
        self._receiver.raise_if_failed()
        self.destroy_node()

    def _tick(self) -> None:
        self._receiver.raise_if_failed()
        if session := self._streams.session:
            session.runner.raise_if_failed()
        self._read_sim_time()
        for topic in self._streams.topics:
            topic.match_publishers()
            topic.losses.update()
        self._parts.calibration.look_for_camera_info()
        self._parts.autopilot.check_px4_topic(self._parts.calibration.mounting)
        self._input_monitor.look()
        self._explain_map()
        discovered = time.monotonic() > self._started_s + _DISCOVERY_S
        self._diagnostics.publish(self._parts.problems.current() if discovered else {})
        self._update_views()

    def _explain_map(self) -> None:
        session, loaded, text = self._streams.session, self._parts.files.loaded_map, ""
        if session and session.latest and loaded and not (session.odometry.localised or session.map_origin):
            effect = "is held back" if session.held_back else "is not in that map's frame"
            text = (
                f"Not localised: no place of {loaded} has been recognised, so map -> odom {effect}. "
                "Face a mapped view; an initialpose only narrows the search."
            )
        elif session and session.held_back:
            text = (
                "Not localised: wait_until_localised holds map -> odom back. Load a map, or drive some "
                "metres with a GNSS fix."
            )
        self._parts.problems.set("localised", text, blocking=False)

    def _read_sim_time(self) -> None:
        """Only the diagnostics' stamps follow /clock, so rclpy need not handle each of its messages."""
        for subscription in list(self.subscriptions):
            if subscription.msg_type is ClockMessage:
                # Under Fast DDS, waiting for a subscription's QoS events wakes on each message too.
                for entity in (subscription, *subscription.event_handlers):
                    entity.callback_group = NotForTheExecutor()
                if message := take(subscription):
                    subscription.callback(message)

    def _update_views(self) -> None:
        session, mounting = self._streams.session, self._parts.calibration.mounting
        if session and mounting:
            self._paths.update(session.live_path, session.odometry, mounting.base)
        else:
            self._paths.clear()
        self._markers.update(session.odometry if session else None)
        self._from_ll.update(session.map_origin if session and mounting and mounting.map_is_ours else None)

    def _on_initial_pose(self, message: PoseWithCovarianceStamped) -> None:
        parameters, pose = self._parts.parameters, message.pose.pose
        frame = frame_name(message.header.frame_id) or parameters.map_frame
        T_frame_base = matrix_of(pose.position, pose.orientation)
        covariance = np.reshape(message.pose.covariance, (6, 6))
        if frame not in (parameters.map_frame, parameters.odom_frame):
            self.get_logger().warning(
                f"Ignored initialpose: it is in the frame {frame!r}. "
                f"Give it in {parameters.map_frame!r}, which must then be RViz's fixed frame."
            )
        elif T_frame_base is None:
            self.get_logger().warning("Ignored initialpose: give a finite position and a unit quaternion.")
        else:
            # Tools mark an unknown variance by 0, -1 or NaN. The odometry has a default for 0.
            known = np.isfinite(covariance) & (covariance > 0)
            self._parts.pose_requests.append((frame, T_frame_base, np.where(known, covariance, 0)))
            self.get_logger().info(f"The next pose will be the given one, in {frame!r}.")

    def _serve(self, name: str, action: Callable[[], str]) -> None:
        """A service that replies with what `action` returns, or fails with what it raises."""

        def respond(_: Trigger.Request, reply: Trigger.Response) -> Trigger.Response:
            try:
                reply.message, reply.success = action(), True
            except (SpvioError, OSError) as error:
                reply.message = str(error)
            self._update_views()
            self.get_logger().info(reply.message)
            return reply

        self.create_service(Trigger, name, respond)

    def _load_map(self, request: LoadMap.Request, reply: LoadMap.Response) -> LoadMap.Response:
        """The reply has no room for a reason, so that goes to the log. Its grid stays empty."""
        path = Path(os.path.expanduser(request.map_url.removeprefix("file://"))).absolute()
        try:
            text = self._parts.files.change_map(path)
            with self._receiver.lock:  # a session that is just starting may have the old map
                session = self._streams.session
            if session:
                session.odometry.load_map(path)
            self.get_logger().info(text)
        except (SpvioError, OSError) as error:
            self.get_logger().error(str(error))
            reply.result = reply.RESULT_UNDEFINED_FAILURE
            if isinstance(error, InputError):
                exists = os.path.isfile(path)
                reply.result = reply.RESULT_INVALID_MAP_DATA if exists else reply.RESULT_MAP_DOES_NOT_EXIST
        return reply

    def _running(self, verb: str) -> Session:
        if session := self._streams.session:
            return session
        raise SpvioError(f"Nothing to {verb}: the odometry has not started.")

    def _reset(self) -> str:
        with self._receiver.lock:
            self._streams.reset()
        return "Reset: starting afresh."

    def _backtrack(self) -> str:
        report = self._running("correct").odometry.backtrack()
        if not report.corrected:
            raise SpvioError(report.message)
        return report.message

    def _save_trajectory(self, session: Session) -> str:
        if mounting := self._parts.calibration.mounting:
            return self._parts.files.save_trajectory(session.odometry, mounting.base)
        raise SpvioError("Nothing to save: TF does not join base_frame to the IMU.")

    def _keep_trajectory(self, session: Session) -> None:
        if self._parts.parameters.trajectory_file and session.latest:
            try:
                self.get_logger().info(self._save_trajectory(session))
            except SpvioError as error:
                self.get_logger().error(str(error))
        self._parts.files.end_drive()
