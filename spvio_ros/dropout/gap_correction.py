"""From a smoothed gap to an edit of the path, continuous at both ends."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.dropout.smoother import Gap, poses_at, smooth
from spvio_ros.filter.propagation import ImuModel
from spvio_ros.filter.state.navigation import NavState
from spvio_ros.geometry.rotations import (
    exp,
    from_quaternion,
    log,
    nearest_yaw,
    norm,
    to_quaternion,
    transform,
)
from spvio_ros.mapping.corrected_path import PoseCorrection, moved


class Job(NamedTuple):
    gap: Gap  # its positions are relative to `origin_m`
    origin_m: Array
    first: int  # the path's first pose after the start of the gap
    stamps_ns: Array  # of that pose and all since, on the IMU's clock
    live: Array  # those poses
    resumed: int  # how many of them came before the odometry was steady again
    imu_clone: NavState  # where the recovered odometry now believes it was at `gap.cloned_ns`, in odom


class Repair(NamedTuple):
    edit: PoseCorrection
    moved_m: float


def repair(job: Job, model: ImuModel) -> Repair:
    smoothed = smooth(job.gap, model)
    R, p = poses_at(smoothed, job.stamps_ns[: job.resumed + 1], job.gap.imu, model)
    p += job.origin_m
    poses = job.live.copy()
    poses[: job.resumed] = np.column_stack([p, to_quaternion(R)])[:-1]
    appended = job.live[job.resumed :]
    poses[job.resumed :] = moved(
        _joining(R[-1], p[-1], from_quaternion(appended[0, 3:]), appended[0, :3]), appended
    )

    # The recovered odometry has since learnt more of how it moved from the pinned state. Blend that in.
    there = smoothed.states[int(smoothed.t_ns.searchsorted(job.gap.cloned_ns))]
    T_after = _joining(there.R, there.p + job.origin_m, job.imu_clone.R, job.imu_clone.p)
    goal = moved(T_after, job.live[-1:])[0]
    share = np.clip(
        (job.stamps_ns - job.gap.cloned_ns) / max(job.stamps_ns[-1] - job.gap.cloned_ns, 1), 0, 1
    )[:, None]
    R = from_quaternion(poses[:, 3:])
    poses[:, 3:] = to_quaternion(exp(share * log(from_quaternion(goal[3:]) @ R[-1].T)) @ R)
    poses[:, :3] += share * (goal[:3] - poses[-1, :3])
    return Repair(PoseCorrection(job.first, poses, T_after), float(norm(poses[-1, :3] - job.live[-1, :3])))


def _joining(R_to: Array, p_to: Array, R_from: Array, p_from: Array) -> Array:
    """The yaw and shift that take one pose onto another."""
    yaw = nearest_yaw(R_to @ R_from.T)
    return transform(yaw, p_to - yaw @ p_from)
