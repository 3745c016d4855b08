"""From a smoothed gap to a correction of the path that is continuous at both ends."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.dropout.measurements import KnownPose, Recovered, StateWithCovariance
from spvio_ros.dropout.smoother import Gap, poses_at, smooth
from spvio_ros.filter.propagation import ImuModel
from spvio_ros.filter.state.navigation import PHI, POS, NavState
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
from spvio_ros.mapping.odometry_chain import KnownPoses
from spvio_ros.mapping.pose_graph import yaw_matrix

# The paper's velocities share the IMU with the forward filter and are alike from frame to frame, so they
# are thinned and their variance inflated.
_VELOCITY_INFLATION = 4.0
_VELOCITY_SCALE_SIGMA = 0.02
_POSITION_AND_YAW = np.ix_(*[np.r_[POS, PHI.stop - 1]] * 2)


class Job(NamedTuple):
    gap: Gap  # its positions are relative to `origin_m`, and it has no measurements yet
    origin_m: Array
    first: int  # the path's first pose after the start of the gap
    stamps_ns: Array  # of that pose and all since, on the IMU's clock
    live: Array  # (n, 7) those poses
    resumed: int  # how many of them came before the odometry was steady again
    assumed: StateWithCovariance  # of the state at `gap.cloned_ns`, when vision returned
    refined: StateWithCovariance  # the same state, after the recovery
    refined_in_odom: NavState
    velocities: Sequence[tuple[int, StateWithCovariance]]  # if any, the paper's measurement is used instead
    wheel_velocities: Sequence[tuple[int, StateWithCovariance]]  # within the gap


def repair(job: Job, model: ImuModel, known: KnownPoses | None) -> PoseCorrection:
    """Smooths the gap. `known` holds poses after it that the map has fixed, if there are any."""
    smoothed = smooth(_measured(job, known), model)
    R, p = poses_at(smoothed, job.stamps_ns[: job.resumed + 1], job.gap.imu, model)
    p += job.origin_m
    poses = job.live.copy()
    poses[: job.resumed] = np.column_stack([p, to_quaternion(R)])[:-1]
    appended = job.live[job.resumed :]
    T_resumed = _joining(R[-1], p[-1], from_quaternion(appended[0, 3:]), appended[0, :3])
    poses[job.resumed :] = moved(T_resumed, appended)

    # The recovered odometry has since learnt more of how it moved from the cloned state. Blend that in.
    cloned_ns, refined = job.gap.cloned_ns, job.refined_in_odom
    there = smoothed.states[int(smoothed.t_ns.searchsorted(cloned_ns))]
    T_after = _joining(there.R, there.p + job.origin_m, refined.R, refined.p)
    goal = moved(T_after, job.live[-1:])[0]
    fraction = np.clip((job.stamps_ns - cloned_ns) / max(job.stamps_ns[-1] - cloned_ns, 1), 0, 1)[:, None]
    R = from_quaternion(poses[:, 3:])
    poses[:, 3:] = to_quaternion(exp(fraction * log(from_quaternion(goal[3:]) @ R[-1].T)) @ R)
    poses[:, :3] += fraction * (goal[:3] - poses[-1, :3])
    if not np.isfinite(poses).all():
        raise FloatingPointError("the smoothed path is not finite")

    node = min(int(smoothed.t_ns.searchsorted(job.stamps_ns[job.resumed])), len(smoothed.t_ns) - 1)
    J = smoothed.states[node].to_additive()
    P = (J @ smoothed.P[node] @ J.T)[_POSITION_AND_YAW]
    return PoseCorrection(job.first, poses, T_after, P, float(norm(poses[-1, :3] - job.live[-1, :3])))


def _measured(job: Job, known: KnownPoses | None) -> Gap:
    if job.velocities:
        recovered = [Recovered.velocity(*velocity, _VELOCITY_INFLATION) for velocity in job.velocities]
        scale_sigma = _VELOCITY_SCALE_SIGMA
    else:  # the cloned state's covariance already holds the uncertainty of the scale
        recovered, scale_sigma = [Recovered.full_state(job.gap.cloned_ns, job.assumed, job.refined)], 0.0
    recovered += [Recovered.velocity(*velocity, _VELOCITY_INFLATION) for velocity in job.wheel_velocities]
    poses = []
    for index, pose in zip(*known, strict=True) if known else ():
        t_ns, live = job.stamps_ns[index - job.first], job.live[index - job.first]
        if t_ns >= job.gap.cloned_ns:
            R = yaw_matrix(pose[3]) @ from_quaternion(live[3:])
            poses.append(KnownPose(int(t_ns), R, pose[:3] - job.origin_m))
    return job.gap._replace(recovered=recovered, scale_sigma=scale_sigma, poses=poses)


def _joining(R_to: Array, p_to: Array, R_from: Array, p_from: Array) -> Array:
    """The yaw and shift that take one pose onto another."""
    yaw = nearest_yaw(R_to @ R_from.T)
    return transform(yaw, p_to - yaw @ p_from)
