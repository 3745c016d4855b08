"""Errors of a trajectory against ground truth."""

from __future__ import annotations

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.errors import InputError
from spvio_ros.geometry import rotations as so3
from spvio_ros.geometry.trajectory import Trajectory

MAX_GAP_NS = 150_000_000  # poses further apart than this are not interpolated
_SAME_STAMP_NS = 100_000
_SEGMENT_TOLERANCE = 0.1
_MAX_TILT_RAD = np.radians(10)


def rms(errors: Array) -> float:
    """Of the lengths of vectors (..., 3)."""
    return float(np.sqrt(so3.dot(errors, errors).mean()))


def resampled(trajectory: Trajectory, t_ns: Array) -> tuple[Array, Trajectory]:
    """Which of the stamps the trajectory covers, and its poses at those."""
    own_ns = trajectory.t_ns
    after = np.minimum(np.searchsorted(own_ns, t_ns), len(own_ns) - 1)
    before = np.maximum(after - 1, 0)
    since_ns, until_ns = t_ns - own_ns[before], own_ns[after] - t_ns
    between = (since_ns >= 0) & (until_ns >= 0) & (since_ns + until_ns < MAX_GAP_NS)
    known = between | (np.minimum(abs(since_ns), abs(until_ns)) < _SAME_STAMP_NS)
    fraction = np.clip(since_ns / np.maximum(since_ns + until_ns, 1), 0, 1)[known, None]
    p0, p1 = (trajectory.positions_m[index[known]] for index in (before, after))
    R0, R1 = (so3.from_quaternion(trajectory.orientations_xyzw[index[known]]) for index in (before, after))
    R = R0 @ so3.exp(fraction * so3.log(so3.transposed(R0) @ R1))
    return known, Trajectory(t_ns[known], p0 + fraction * (p1 - p0), so3.to_quaternion(R))


def coverage(trajectory: Trajectory, frames_ns: Array) -> float:
    """The fraction of frames that have a pose."""
    if not len(trajectory):
        return 0.0
    nearest_ns = trajectory.t_ns[_nearest(trajectory.t_ns, frames_ns)]
    return float((abs(nearest_ns - frames_ns) < 0.75 * np.median(np.diff(frames_ns))).mean())


def _nearest(ascending: Array, values: Array) -> Array:
    after = np.minimum(np.searchsorted(ascending, values), len(ascending) - 1)
    before = np.maximum(after - 1, 0)
    return np.where(values - ascending[before] <= ascending[after] - values, before, after)


class Comparison:
    """An estimate and the truth, at the estimate's stamps; or at the truth's, if those are sparse."""

    def __init__(self, estimate: Trajectory, truth: Trajectory) -> None:
        if min(len(estimate), len(truth)) < 3:
            raise InputError(
                f"There are {len(estimate)} poses and {len(truth)} true ones. Give 3 or more of each."
            )
        spans = [f"{t.t_ns[0] * 1e-9:.3f} to {t.t_ns[-1] * 1e-9:.3f} s" for t in (estimate, truth)]
        if np.median(np.diff(truth.t_ns)) >= MAX_GAP_NS:
            _, estimate = resampled(estimate, truth.t_ns)
        known, truth = resampled(truth, estimate.t_ns)
        if len(truth) < 3:
            raise InputError(
                f"The trajectory ({spans[0]}) and the truth ({spans[1]}) have fewer than 3 instants "
                "in common. Give the truth of the same recording, on the same clock."
            )
        self.t_ns = truth.t_ns
        self.positions_m, self.true_positions_m = estimate.positions_m[known], truth.positions_m
        self.rotations = so3.from_quaternion(estimate.orientations_xyzw[known])
        self.true_rotations = so3.from_quaternion(truth.orientations_xyzw)
        self.travelled_m = np.cumsum([0, *so3.norm(np.diff(self.true_positions_m, axis=0))])

    def ate_m(self) -> float:
        """The position RMSE after one rigid alignment, without scale, over all poses."""
        offsets_m, true_offsets_m = self._centred()
        return rms(offsets_m - true_offsets_m @ self._best_R_odom_world().T)

    def scale_free_ate_m(self) -> float:
        """What is left of the ATE once the estimate's best overall scale is allowed too."""
        offsets_m, true_offsets_m = self._centred()
        rotated_m = true_offsets_m @ self._best_R_odom_world().T
        return rms(offsets_m * (offsets_m * rotated_m).sum() / (offsets_m**2).sum() - rotated_m)

    def relative_error(self, segment_m: float) -> tuple[float, float] | None:
        """RMSE in metres and in degrees of the motion over every stretch of true path of this length."""
        ends = _nearest(self.travelled_m, self.travelled_m + segment_m)
        excess_m = self.travelled_m[ends] - self.travelled_m - segment_m
        starts = np.flatnonzero(abs(excess_m) <= _SEGMENT_TOLERANCE * segment_m)
        if not len(starts):
            return None

        def motion(positions_m: Array, R: Array) -> tuple[Array, Array]:
            back = so3.transposed(R[starts])
            return so3.apply(back, positions_m[ends[starts]] - positions_m[starts]), back @ R[ends[starts]]

        step_m, rotation = motion(self.positions_m, self.rotations)
        true_step_m, true_rotation = motion(self.true_positions_m, self.true_rotations)
        return rms(step_m - true_step_m), float(
            np.degrees(rms(so3.log(so3.transposed(true_rotation) @ rotation)))
        )

    def truth_in_odom_m(self) -> Array:
        """The true positions, with the start's position and yaw aligned: what the covariance speaks of."""
        R_odom_world = self.rotations[0] @ self.true_rotations[0].T
        # A truth whose z is not up, or whose body is not the IMU, can only be aligned by its positions.
        upright = R_odom_world[2, 2] > np.cos(_MAX_TILT_RAD)
        R_odom_world = so3.nearest_yaw(R_odom_world) if upright else self._best_R_odom_world()
        return (self.true_positions_m - self.true_positions_m[0]) @ R_odom_world.T + self.positions_m[0]

    def _centred(self) -> tuple[Array, Array]:
        own_m, true_m = self.positions_m, self.true_positions_m
        return own_m - own_m.mean(0), true_m - true_m.mean(0)

    def _best_R_odom_world(self) -> Array:
        offsets_m, true_offsets_m = self._centred()
        return so3.nearest_rotation(offsets_m.T @ true_offsets_m)
