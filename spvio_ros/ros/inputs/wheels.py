"""From nav_msgs/Odometry to wheel samples. Whatever is wrong with the wheels, the odometry carries on."""

from __future__ import annotations

import numpy as np
from nav_msgs.msg import Odometry

from spvio_ros.geometry.rotations import inverse
from spvio_ros.io.transforms import frame_name
from spvio_ros.ros.diagnostics.problems import Problems
from spvio_ros.ros.inputs.calibration import CalibrationInput
from spvio_ros.ros.messages import stamp_ns
from spvio_ros.sensors.measurements import WheelSample
from spvio_ros.sensors.rig import Wheels

_MAX_CLOCK_GAP_NS = 2_000_000_000
_MAX_SIDEWAYS_M_S = 0.1
_SAME_FRAME_TOLERANCE = 0.02  # metres and radians


class WheelInput:
    def __init__(self, calibration: CalibrationInput, problems: Problems) -> None:
        self.frame = ""  # the child frame of the latest message
        self._calibration, self._problems = calibration, problems
        self._accepted: tuple[str, Wheels | None] = "", None

    def for_rig(self, expected: bool) -> Wheels | None:
        """The filter needs the wheels' frame when it starts. For wheels yet to come, that is the base's."""
        mounting = self._calibration.mounting
        if self.frame:
            return self._calibration.wheels_of(self.frame)
        if expected and mounting and mounting.is_robot:
            return Wheels(T_imu_wheels=mounting.base.T_imu_body)
        return None

    def note_frame(self, message: Odometry) -> None:
        self.frame = frame_name(message.child_frame_id) or "base_link"

    def sample(self, message: Odometry, in_rig: Wheels | None, imu_ns: int) -> WheelSample | None:
        """None, with the reason among the problems, if the running filter cannot use this message."""
        t_ns, twist = stamp_ns(message), message.twist.twist
        reason = self._frame_fault(in_rig)
        if not reason and abs(t_ns - imu_ns) > _MAX_CLOCK_GAP_NS:
            reason = (
                f"its stamps are {(t_ns - imu_ns) * 1e-9:+.1f} s from the IMU's. Stamp both from one clock."
            )
        if not reason and abs(twist.linear.y) > _MAX_SIDEWAYS_M_S:
            reason = "it moves sideways, and only forward speed and turn rate are modelled."
        self._problems.set("wheels", reason and f"Wheel odometry is not used: {reason}", blocking=False)
        return None if reason else WheelSample(t_ns, twist.linear.x, twist.angular.z)

    def _frame_fault(self, in_rig: Wheels | None) -> str:
        if self._accepted[0] == self.frame and self._accepted[1] is in_rig:
            return ""
        found = self._calibration.wheels_of(self.frame)
        if found is None:
            return f"TF does not join its frame {self.frame!r} to the IMU's. Publish that link on /tf_static."
        if in_rig:
            offset = inverse(in_rig.T_imu_wheels) @ found.T_imu_wheels - np.eye(4)
            offset[2, 3] = 0  # base_link and base_footprint move alike
            if np.abs(offset).max() < _SAME_FRAME_TOLERANCE:
                self._accepted = self.frame, in_rig
                return ""
        return (
            f"its frame {self.frame!r} was not known when the odometry started. Call ~/reset. For wheels "
            "that start late, remap wheel_odometry and set base_frame to their frame."
        )
