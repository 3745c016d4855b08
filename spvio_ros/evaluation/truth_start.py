"""A starting state taken from ground truth, for those who ask for it."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from itertools import chain

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.errors import InputError
from spvio_ros.estimate import InitialState
from spvio_ros.evaluation.metrics import resampled
from spvio_ros.geometry.rotations import from_quaternion, unit
from spvio_ros.geometry.trajectory import Trajectory
from spvio_ros.sensors.measurements import Event, Frame, ImuSample

_FIT_S, _FIT_POSES = 0.1, 7  # the velocity fit takes the poses this near, and at least so many
_MAX_TILT_RAD = np.radians(45)  # more than a vehicle's acceleration explains
_CURE = "or run without --init-from-truth."


def start_from_truth(
    truth: Trajectory | None, events: Iterator[Event]
) -> tuple[InitialState, Iterator[Event]]:
    """The state at the first frame that the truth covers, and the events without the frames before that."""
    if truth is None or len(truth) < _FIT_POSES:
        raise InputError(
            f"The recording has no ground truth to start from. Add {_FIT_POSES} poses or more, {_CURE}"
        )
    samples: deque[Event] = deque(maxlen=1000)
    for event in events:
        if not isinstance(event, Frame):
            samples.append(event)
        elif len(pose := resampled(truth, np.array([event.t_ns]))[1]):
            R_odom_imu = from_quaternion(pose.orientations_xyzw[0])
            recent = (s for s in samples if isinstance(s, ImuSample) and event.t_ns - s.t_ns < 2e8)
            _require_z_up(R_odom_imu, [sample.accel_m_s2 for sample in recent])
            state = InitialState(
                t_ns=event.t_ns,
                position_m=pose.positions_m[0],
                R_odom_imu=R_odom_imu,
                velocity_m_s=_velocity_m_s(truth, event.t_ns),
            )
            return state, chain(samples, [event], events)
    raise InputError(f"The ground truth covers none of the chosen frames. Put both on one clock, {_CURE}")


def _velocity_m_s(truth: Trajectory, t_ns: int) -> Array:
    """The slope of a parabola through the nearby positions: a plain difference would amplify their noise."""
    offsets_s = (truth.t_ns - t_ns) * 1e-9
    near = np.argsort(abs(offsets_s))[: max(_FIT_POSES, int((abs(offsets_s) <= _FIT_S).sum()))]
    return np.polyfit(offsets_s[near], truth.positions_m[near] - truth.positions_m[near[0]], 2)[1]


def _require_z_up(R_world_imu: Array, forces_m_s2: list[Array]) -> None:
    if forces_m_s2 and unit(R_world_imu @ np.mean(forces_m_s2, 0))[2] < np.cos(_MAX_TILT_RAD):
        raise InputError(
            "The ground truth's z axis is not where the accelerometer says up is. "
            f"Give the IMU's poses in a world with z up, {_CURE}"
        )
