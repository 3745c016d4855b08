"""The aiding sensors in the bundle adjustment. Making one adds it to a `BundleProblem`, with its unknowns."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.ndimage import median_filter

from spvio_ros.arrays import Array
from spvio_ros.geometry.rotations import (
    I3,
    apply,
    basis_around,
    cross,
    exp,
    log,
    norm,
    skew,
    transposed,
    unit,
)
from spvio_ros.smoothing.factors import Differentiate, DriftFactor, Factor
from spvio_ros.smoothing.parameters import SharedParameters
from spvio_ros.smoothing.problem import BundleProblem
from spvio_ros.smoothing.state import BIAS, ORIENTATION, POSITION, VELOCITY, SegmentState
from spvio_ros.sync.aiding_stream import MAX_SAMPLE_GAP_NS

_RELATIVE_NOISE = 0.005  # per √Hz, of a vehicle's speed and turn rate
_TURN_NOISE_PER_M = 4.0  # the wheels' turn rate's noise over their speed's
_SPEED_SCALE_SIGMA, _LEAST_SPEED_RATIO = 0.03, 0.02
_SIDE_SLIP_NOISE = 0.02  # m/s/√Hz
_SLOPE_SPAN_S = 0.05  # either side, for a derivative by the lag that is not all noise
_FLOOR_SIGMA_M = 0.02
_WANDER_S, _WHITE_SHARE, _LEAST_FIX_NOISE_M, _STAMP_NOISE_S = 60.0, 0.25, 0.02, 0.01
_REFLECTION_FIXES = 61  # a median over so many outlasts the jumps of a street
_MAX_HEADING_SIGMA_RAD = 0.3
_PRESSURE_NOISE_M, _PRESSURE_WALK = 0.3, 0.1  # the second in m/√s: weather, airspeed, doors


class AidingFactor(Factor):
    """Its sensor may be wrong for long, or throughout, and then has no say."""

    outlier_rows, fallible = 1, True

    def _join(self, problem: BundleProblem, values: list[float], sigmas: list[float]) -> None:
        self._own = problem.add_parameters(values, sigmas)
        start = problem.parameters.optics.stop
        self._columns = np.arange(start + self._own.start, start + self._own.stop)
        if len(self.keyframes):
            problem.segment.factors.append(self)

    def _add_drift(
        self, problem: BundleProblem, first: Array, sigma: float, steps: Array, kept: Array | float
    ) -> slice:
        """Adds columns to the keyframes, for an error that changes slowly. Their first guess is `first`."""
        segment = problem.segment
        columns = slice(segment.state.values.shape[1], segment.state.values.shape[1] + first.shape[1])
        segment.state = replace(segment.state, values=np.hstack([segment.state.values, first]))
        segment.factors.append(DriftFactor(columns, sigma, steps[:, None].repeat(first.shape[1], 1), kept))
        return columns


class _HeavyTailedPrior(Factor):
    """One parameter is near zero, unless a mistake has put it anywhere."""

    keyframes, outlier_rows = np.array([0]), 1

    def __init__(self, column: int, sigma: float) -> None:
        self._column, self.sigmas = column, np.array(sigma)

    def measure(self, state: SegmentState, parameters: SharedParameters) -> tuple[Array, Differentiate]:
        def differentiate(_start: Array, _end: Array, by_parameters: Array) -> None:
            by_parameters[..., self._column] = 1

        return parameters.aiding[None, [self._column - parameters.optics.stop]], differentiate


def _nearest(times_s: Array, t_s: Array) -> Array:
    return np.rint(np.interp(t_s, times_s, np.arange(len(times_s)))).astype(int)


class WheelFactor(AidingFactor):
    """The wheel frame's step and turn over each interval, from `readings` (n, 2) of speed and turn rate.

    Its unknowns are the logarithm of the speed's scale, the turn rate's scale, two angles of the direction of
    travel, and the readings' lag.
    """

    def __init__(self, problem: BundleProblem, t_s: Array, readings: Array, T_imu_wheels: Array) -> None:
        imu, state = problem.inertial.preintegrator, problem.segment.state
        self._t_s, self._integrals = t_s, cumulative_trapezoid(readings, t_s, axis=0, initial=0)
        self._R_imu_wheels, self._arm_m = T_imu_wheels[:3, :3], T_imu_wheels[:3, 3]
        gaps = np.r_[0, np.cumsum(np.diff(t_s) > MAX_SAMPLE_GAP_NS * 1e-9)]
        before, after = t_s.searchsorted(imu.edges_s[0], "right") - 1, t_s.searchsorted(imu.edges_s[-1])
        covered = (before >= 0) & (after < len(t_s)) & (gaps[before] == gaps[after.clip(max=len(t_s) - 1)])
        self.keyframes = k = np.flatnonzero(covered & ~problem.inertial.silent)
        self._edges_s, dt = imu.edges_s[:, k], imu.dt_s[k, None]
        R_middle = imu.substeps(problem.parameters.imu_errors, state.values[:-1, BIAS])[1][:, k]
        self._R_middle = self._R_imu_wheels.T @ R_middle @ self._R_imu_wheels
        steps, turns = self._read(0.0)
        rates = np.column_stack([steps[:, 0, 0]] * 3 + [turns]) / dt
        least = problem.assumed.config.wheel_noise * np.array([1, 1, 1, _TURN_NOISE_PER_M])
        self.sigmas = np.hypot(least, _RELATIVE_NOISE * rates) * np.sqrt(dt)
        # The scale starts where the wheels fit the first guess, and its prior draws both to the wheels' own.
        read_m, moved_m = steps[:, 0, 0], self._moved(state)[0][:, 0]
        moving = np.abs(moved_m) > 10 * self.sigmas[:, 0]
        ratio = float(np.median(read_m[moving] / moved_m[moving])) if moving.any() else 1.0
        if ratio < _LEAST_SPEED_RATIO:  # they read nothing, or backwards
            return
        self._join(problem, [-np.log(ratio), 1, 0, 0, 0], [10, 0.1, 0.03, 0.03, 0.1])
        problem.segment.factors.append(_HeavyTailedPrior(self._columns[0], _SPEED_SCALE_SIGMA))

    def _read(self, lag_s: float) -> tuple[Array, Array]:
        """Over each interval: the step (n, 3, 3) for each direction of travel, and the turn."""
        steps, turns = (
            np.diff(np.interp(self._edges_s + lag_s, self._t_s, x), axis=0) for x in self._integrals.T
        )
        return np.einsum("sn,snij->nij", steps, self._R_middle), turns.sum(0)

    def _moved(self, state: SegmentState) -> tuple[Array, Array]:
        """The same by the keyframes: the step (n, 3) along the axes at its start, and the turn."""
        k, R = self.keyframes, state.R_world_imu
        step_m = apply(transposed(R[k]), np.diff(state.positions_m + R @ self._arm_m, axis=0)[k])
        return step_m @ self._R_imu_wheels, log(transposed(R[k]) @ R[k + 1]) @ self._R_imu_wheels[:, 2]

    def measure(self, state: SegmentState, parameters: SharedParameters) -> tuple[Array, Differentiate]:
        log_scale, turn_scale, *angles, lag_s = parameters.aiding[self._own]
        speed_scale = np.exp(log_scale)
        direction, (step_m, turn_rad) = np.array([1, *angles]), self._moved(state)

        def read(lag_s: float) -> Array:
            steps, turns = self._read(lag_s)
            return np.column_stack([steps @ direction, turns])

        def differentiate(by_start: Array, by_end: Array, by_parameters: Array) -> None:
            R, R_next = state.R_world_imu[self.keyframes], state.R_world_imu[self.keyframes + 1]
            from_world, lever_m = transposed(R @ self._R_imu_wheels) / speed_scale, R_next @ self._arm_m
            by_start[:, :3, POSITION], by_end[:, :3, POSITION] = -from_world, from_world
            by_start[:, :3, ORIENTATION] = from_world @ skew(
                np.diff(state.positions_m, axis=0)[self.keyframes] + lever_m
            )
            by_end[:, :3, ORIENTATION] = -from_world @ skew(lever_m)
            by_end[:, 3, ORIENTATION] = unit((R + R_next) @ self._R_imu_wheels[:, 2]) / turn_scale
            by_start[:, 3, ORIENTATION] = -by_end[:, 3, ORIENTATION]
            by_own = np.zeros((len(R), 4, 5))
            by_own[:, :3, 0], by_own[:, 3, 1] = -step_m / speed_scale, -turn_rad / turn_scale**2
            by_own[:, :3, 2:4] = -self._read(lag_s)[0][..., 1:]
            by_own[..., 4] = (read(lag_s - _SLOPE_SPAN_S) - read(lag_s + _SLOPE_SPAN_S)) / (2 * _SLOPE_SPAN_S)
            by_parameters[..., self._columns] = by_own

        # In the readings' units, or else a smaller scene would have smaller residuals.
        return np.column_stack([step_m / speed_scale, turn_rad / turn_scale]) - read(lag_s), differentiate


class SideSlipFactor(AidingFactor):
    """A point on the vehicle's axis moves along that axis. Unknown are two angles of it, and that point."""

    def __init__(self, problem: BundleProblem) -> None:
        state, dt_s = problem.segment.state, problem.inertial.preintegrator.dt_s
        velocities = apply(transposed(state.R_world_imu), state.velocities_m_s)
        self._axes = basis_around(np.linalg.eigh(velocities.T @ velocities)[1][:, 2].copy())
        self.keyframes = k = np.flatnonzero(~problem.inertial.silent)
        self.sigmas = (np.hypot(_SIDE_SLIP_NOISE, _RELATIVE_NOISE * norm(velocities[k])) * np.sqrt(dt_s[k]))[
            :, None
        ]
        self._join(problem, [0, 0, 0], [0.15, 0.15, 1.5])
        # The residual is an angle times the first guess of the step's length, so it is blind to the scale.
        self._lengths_m = norm(np.diff(state.positions_m, axis=0)[k])[:, None] + self.sigmas

    def measure(self, state: SegmentState, parameters: SharedParameters) -> tuple[Array, Differentiate]:
        *angles, axle_m = parameters.aiding[self._own]
        k, ahead = self.keyframes, self._axes[:, 2]
        R, R_next = state.R_world_imu[k], state.R_world_imu[k + 1]
        R_middle, moved_m = (R + R_next) / 2, np.diff(state.positions_m, axis=0)[k]
        sides = (self._axes[:, :2].T - np.outer(angles, ahead)) @ transposed(R_middle)
        length_m, swing = norm(moved_m)[:, None] + self.sigmas, (R_next - R) @ ahead
        gain, step_m = self._lengths_m / length_m, moved_m + axle_m * swing
        residuals = gain * apply(sides, step_m)

        def differentiate(by_start: Array, by_end: Array, by_parameters: Array) -> None:
            by_step = gain[..., None] * sides
            by_end[..., POSITION] = by_step - residuals[..., None] * (unit(moved_m) / length_m)[:, None]
            by_start[..., POSITION] = -by_end[..., POSITION]
            by_start[..., ORIENTATION] = by_step @ skew(step_m / 2 + axle_m * R @ ahead)
            by_end[..., ORIENTATION] = by_step @ skew(step_m / 2 - axle_m * R_next @ ahead)
            along_m = gain * (apply(transposed(R_middle), step_m) @ ahead)[:, None]
            by_parameters[..., self._columns[:2]] = -along_m[..., None] * np.eye(2)
            by_parameters[..., self._columns[2]] = apply(by_step, swing)

        return residuals, differentiate


class FloorFactor(AidingFactor):
    """The IMU stays in one plane. Unknown are its height and its two slopes."""

    sigmas = np.array(_FLOOR_SIGMA_M)

    def __init__(self, problem: BundleProblem) -> None:
        positions_m = problem.segment.state.positions_m
        self.keyframes, self._centre_m = np.arange(len(positions_m)), np.median(positions_m, 0)
        self._join(problem, [0, 0, 0], [0.01, 0.01, 1])

    def measure(self, state: SegmentState, parameters: SharedParameters) -> tuple[Array, Differentiate]:
        *slopes, height_m = parameters.aiding[self._own]
        normal, places_m = np.array([*slopes, 1]), state.positions_m - self._centre_m

        def differentiate(by_start: Array, _: Array, by_parameters: Array) -> None:
            by_start[..., POSITION] = normal
            by_parameters[:, 0, self._columns] = np.column_stack([places_m[:, :2], np.ones(len(places_m))])

        return (places_m @ normal + height_m)[:, None], differentiate


class GnssFactor(AidingFactor):
    """Fixes `enu_m` (n, 3), whose height may be NaN, with the receiver's `sigmas_m`. One serves a keyframe.

    Unknown are the world's heading and place in east-north-up, the stamps' delay, and at each keyframe the
    receiver's wandering error, in units of its σ.
    """

    def __init__(self, problem: BundleProblem, t_s: Array, enu_m: Array, sigmas_m: Array) -> None:
        times, state = problem.segment.times, problem.segment.state
        nearest = _nearest(times.t_s, t_s)
        late_s = t_s - times.t_s[nearest]
        order = np.argsort(np.abs(late_s), kind="stable")
        order = order[np.abs(late_s[order]) < np.median(np.diff(times.t_s))]
        self.keyframes, first = np.unique(nearest[order], return_index=True)
        k, chosen = self.keyframes, order[first]
        self._late_s, self._wander_m, enu_m = late_s[chosen, None], sigmas_m[chosen], enu_m[chosen]
        self._antenna_m = np.array(problem.assumed.given.antenna_imu_m)
        self._acceleration = apply(state.R_world_imu, times.force_m_s2)[k] + times.gravity
        noise_m = _LEAST_FIX_NOISE_M + _STAMP_NOISE_S * norm(state.velocities_m_s[k])[:, None]
        self.sigmas = np.where(np.isfinite(enu_m), np.hypot(_WHITE_SHARE * self._wander_m, noise_m), 1e6)
        self.has_height = bool(np.isfinite(enu_m[:, 2]).any())
        self.usable = len(k) > 2
        if not self.usable:
            return

        own_m = self._antenna(state, 0.0)[0]
        self._centre_m = np.median(own_m, 0)
        own_m -= self._centre_m
        seen, driven = (enu_m[:, :2] - np.median(enu_m[:, :2], 0)) @ (1, 1j), own_m[:, :2] @ (1, 1j)
        seen, driven = seen - np.median(seen.real) - 1j * np.median(seen.imag), driven - driven.mean()
        heading_rad = float(
            np.angle(np.sum(seen * driven.conj() * (np.abs(seen) < 5 * np.abs(driven).max())))
        )
        offsets_m = enu_m - own_m @ exp(heading_rad * I3[2]).T
        offsets_m[:, 2] = np.nan_to_num(
            offsets_m[:, 2], nan=np.nanmedian(offsets_m[:, 2]) if self.has_height else 0
        )
        shift_m = np.median(offsets_m, 0)
        self._enu_m = np.where(np.isfinite(enu_m), enu_m, own_m + offsets_m)
        # At first the wander takes up the odometry's drift, so that only the jumps count as outliers.
        wander = median_filter(offsets_m - shift_m, (_REFLECTION_FIXES, 1), mode="nearest") / self._wander_m
        guess = np.column_stack([np.interp(times.t_s, times.t_s[k], column) for column in wander.T])
        kept = np.exp(-np.diff(times.t_s) / _WANDER_S)
        self._wander = self._add_drift(problem, guess, 1.0, np.sqrt(1 - kept**2), kept)
        self._join(problem, [heading_rad, *shift_m, 0.0], [3, 1e3, 1e3, 1e3, 0.2])

    def _antenna(self, state: SegmentState, delay_s: float) -> tuple[Array, Array, Array]:
        """Its position and velocity when each fix was taken, and how long after the keyframe that was."""
        k, dt = self.keyframes, self._late_s - delay_s
        velocity = state.velocities_m_s[k] + dt * self._acceleration
        travel_m = dt * (velocity + state.velocities_m_s[k]) / 2
        return state.positions_m[k] + state.R_world_imu[k] @ self._antenna_m + travel_m, velocity, dt

    def measure(self, state: SegmentState, parameters: SharedParameters) -> tuple[Array, Differentiate]:
        position_m, velocity, dt = self._antenna(state, parameters.aiding[self._own][4])
        R, enu_m, by_placement = self.placed(parameters, position_m)

        def differentiate(by_start: Array, _: Array, by_parameters: Array) -> None:
            by_start[..., POSITION], by_start[..., VELOCITY] = R, R * dt[..., None]
            by_start[..., ORIENTATION] = -R @ skew(state.R_world_imu[self.keyframes] @ self._antenna_m)
            by_start[..., self._wander] = self._wander_m[..., None] * I3
            by_parameters[:] = by_placement
            by_parameters[..., self._columns[4]] = -velocity @ R.T

        return enu_m + self._wander_m * state.values[
            self.keyframes, self._wander
        ] - self._enu_m, differentiate

    def placed(self, parameters: SharedParameters, positions_m: Array) -> tuple[Array, Array, Array]:
        """The rotation from the world to east-north-up, these positions there, and their Jacobian."""
        heading_rad, *shift_m, _ = parameters.aiding[self._own]
        R = exp(heading_rad * I3[2])
        turned_m, J = (positions_m - self._centre_m) @ R.T, np.zeros((len(positions_m), 3, parameters.size))
        J[..., self._columns[0]], J[..., self._columns[1:4]] = cross(I3[2], turned_m), I3
        return R, turned_m + shift_m, J

    def knows_heading(self, P_parameters: Array) -> bool:
        return bool(P_parameters[self._columns[0], self._columns[0]] < _MAX_HEADING_SIGMA_RAD**2)

    def disagreement(self, state: SegmentState, parameters: SharedParameters) -> float:
        """The median distance of the fixes from the path, in units of their σ."""
        wander = state.values[self.keyframes, self._wander]
        return float(np.median(norm((self.measure(state, parameters)[0] / self._wander_m - wander)[:, :2])))


class BarometerFactor(AidingFactor):
    """Barometric `heights_m`. Unknown are their scale, and at each keyframe their offset."""

    sigmas = np.array(_PRESSURE_NOISE_M)

    def __init__(self, problem: BundleProblem, t_s: Array, heights_m: Array) -> None:
        times, z_m = problem.segment.times, problem.segment.state.positions_m[:, 2]
        nearest = _nearest(times.t_s, t_s)
        near = np.abs(t_s - times.t_s[nearest]) < np.median(np.diff(times.t_s))
        self.keyframes, groups, counts = np.unique(nearest[near], return_inverse=True, return_counts=True)
        if not near.any():
            return
        k, self._centre_m = self.keyframes, np.median(z_m)
        self._late_s = np.bincount(groups, t_s[near]) / counts - times.t_s[k]
        self._heights_m = np.bincount(groups, heights_m[near]) / counts
        offsets_m = self._heights_m - (z_m[k] - self._centre_m)
        guess = np.interp(times.t_s, times.t_s[k], median_filter(offsets_m, 15, mode="nearest"))
        self._heights_m -= guess[0]
        steps_m = _PRESSURE_WALK * np.sqrt(np.diff(times.t_s))
        self._offset = self._add_drift(problem, guess[:, None] - guess[0], 100.0, steps_m, 1.0)
        # A door or a cabin steps the offset.
        problem.segment.factors[-1].outlier_rows = 1
        self._join(problem, [1.0], [0.03])

    def measure(self, state: SegmentState, parameters: SharedParameters) -> tuple[Array, Differentiate]:
        k, (scale,) = self.keyframes, parameters.aiding[self._own]
        z_m = state.positions_m[k, 2] + self._late_s * state.velocities_m_s[k, 2] - self._centre_m

        def differentiate(by_start: Array, _: Array, by_parameters: Array) -> None:
            by_start[:, 0, POSITION.stop - 1], by_start[:, 0, VELOCITY.stop - 1] = scale, scale * self._late_s
            by_start[..., self._offset], by_parameters[:, 0, self._columns[0]] = 1, z_m

        return (scale * z_m - self._heights_m)[:, None] + state.values[k, self._offset], differentiate
