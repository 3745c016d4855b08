"""From a smoothed gap to a correction of the path that is continuous at both ends.

The tracked poses after the gap only move as a whole, so a bad repair cannot bend them.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.dropout.measurements import KnownPose, Recovered, StateWithCovariance
from spvio_ros.dropout.smoother import Gap, poses_at, smooth
from spvio_ros.filter.propagation import ImuModel
from spvio_ros.filter.state.navigation import PHI, POS, NavState
from spvio_ros.geometry.rotations import from_quaternion, nearest_yaw, norm, to_quaternion, transform
from spvio_ros.mapping.corrected_path import PoseCorrection, moved

# The paper's velocities share the IMU with the forward filter and are alike from frame to frame, so they
# are thinned and their variance inflated.
_VELOCITY_INFLATION = 4.0
_VELOCITY_SCALE_SIGMA = 0.02
_POSITION_AND_YAW = np.ix_(*[np.r_[POS, PHI.stop - 1]] * 2)


class Job(NamedTuple):
    """All that `repair` needs of one gap, so that it can run on another thread."""

    gap: Gap  # its positions are relative to `origin_m`, and it has no measurements yet
    origin_m: Array
    first: int  # the path's first pose after the start of the gap
    stamps_ns: Array  # on the IMU's clock: from that pose to the first at which the odometry was steady again
    live: Array  # (n, 7) those poses
    assumed: StateWithCovariance  # of the state at `gap.cloned_ns`, when vision returned
    refined: StateWithCovariance  # the same state, after the recovery
    refined_in_odom: NavState
    velocities: Sequence[tuple[int, StateWithCovariance]]  # if any, the paper's measurement is used instead
    aided_velocities: Sequence[tuple[int, StateWithCovariance]]  # within the gap


def repair(job: Job, model: ImuModel, T_known: Array | None) -> PoseCorrection:
    """Smooths the gap. `T_known` is the correction's `T_after`, if the map has fixed that."""
    cloned_ns, refined, imu = job.gap.cloned_ns, job.refined_in_odom, job.gap.imu
    smoothed = smooth(_measured(job, T_known), model)
    node = int(smoothed.t_ns.searchsorted(cloned_ns))
    there = smoothed.states[node]
    yaw = nearest_yaw(there.R @ refined.R.T)
    T_after = transform(yaw, there.p + job.origin_m - yaw @ refined.p)

    poses = job.live.copy()
    blind = int(job.stamps_ns[:-1].searchsorted(cloned_ns, "right"))
    if blind < len(poses) - 1:  # vision was back, and the recovery has since learnt the state at that time
        steady = replace(refined, R=from_quaternion(poses[-1, 3:]), p=poses[-1, :3])
        ends_ns = np.array([cloned_ns, job.stamps_ns[-1]])
        R, p = poses_at(ends_ns, [refined, steady], job.stamps_ns[blind:-1], imu, model)
        poses[blind:-1] = np.column_stack([p, to_quaternion(R)])
    poses = moved(T_after, poses)
    if blind:
        R, p = poses_at(smoothed.t_ns, smoothed.states, job.stamps_ns[:blind], imu, model)
        poses[:blind] = np.column_stack([p + job.origin_m, to_quaternion(R)])
    if not np.isfinite(poses).all():
        raise FloatingPointError("the smoothed path is not finite")

    J = there.to_additive()
    P = (J @ smoothed.P[node] @ J.T)[_POSITION_AND_YAW]
    return PoseCorrection(job.first, poses, T_after, P, float(norm(poses[-1, :3] - job.live[-1, :3])))


def _measured(job: Job, T_known: Array | None) -> Gap:
    gap = job.gap
    if job.velocities:
        recovered = [Recovered.velocity(*velocity, _VELOCITY_INFLATION) for velocity in job.velocities]
        gap = gap._replace(scale_sigma=_VELOCITY_SCALE_SIGMA)
    else:  # the cloned state's covariance already holds the uncertainty of the scale
        recovered = [Recovered.full_state(gap.cloned_ns, job.assumed, job.refined)]
        gap = gap._replace(end_ns=max(int(job.stamps_ns[-1]), gap.cloned_ns))
    recovered += [Recovered.velocity(*velocity, _VELOCITY_INFLATION) for velocity in job.aided_velocities]
    if T_known is not None:
        known = job.refined_in_odom.moved(T_known[:3, :3], T_known[:3, 3] - job.origin_m)
        gap = gap._replace(poses=[KnownPose(gap.cloned_ns, known.R, known.p)])
    return gap._replace(recovered=recovered)
