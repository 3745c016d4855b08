"""Long tracks kept in the state.

A landmark is (α, β, ρ): it lies at basis · (α, β, 1) / ρ in the frame of its host clone. Being relative to a
clone, it is untouched by yaw and shifts of the world, so the null space stays constant and propagation
never visits it. When the host leaves the window, the newest clone takes over.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.filter.feature_database import FrameBearings, find
from spvio_ros.filter.state.kalman import Measurement, chi_square_limit
from spvio_ros.filter.state.state import FilterState
from spvio_ros.filter.update.reprojection import Mounts, Points, reproject
from spvio_ros.filter.update.slam_gate import Innovations, gate
from spvio_ros.geometry.rotations import I3, apply, basis_around, norm, skew, transposed

_FREE = np.iinfo(np.int64).min
_GATE_SIGMAS = 2.5
_MAX_STRIKES = 2


class Sighted(NamedTuple):
    measurements: list[Measurement]
    passed: int
    jolted: bool


class SlamUpdater:
    def __init__(self, state: FilterState, mounts: Mounts) -> None:
        self._state, self._mounts = state, mounts
        capacity = len(state.landmarks)
        self.ids = np.full(capacity, _FREE)
        self._hosts = np.zeros(capacity, int)
        self._bases = np.tile(I3, (capacity, 1, 1))
        self._strikes = np.zeros(capacity, int)

    @property
    def free_slots(self) -> Array:
        return np.flatnonzero(self.ids == _FREE)

    def points(self, slots: Array) -> Points:
        state, hosts = self._state, self._hosts[slots]
        axes, values = state.R_clones[hosts] @ self._bases[slots], state.landmarks[slots]
        directions = apply(axes[..., :2], values[:, :2]) + axes[..., 2]
        return Points(state.p_clones[hosts], directions, values[:, 2], axes[..., :2])

    def positions_m(self) -> Array:
        points = self.points(np.flatnonzero((self.ids != _FREE) & (self._state.landmarks[:, 2] > 1e-3)))
        return self._state.origin_m + points.centres + points.directions / points.inverse_depths[:, None]

    def holds(self, ids: Array) -> Array:
        return find(np.sort(self.ids), ids)[0]

    def measure(self, frame: FrameBearings, clone: int, noise_px: float) -> Sighted:
        """This frame's observations that pass the gate. Landmarks that are lost or keep failing are dropped."""
        state = self._state
        in_view, rows = find(frame.ids, self.ids)
        self.drop(np.flatnonzero(~in_view & (self.ids != _FREE)))
        slots = np.flatnonzero(in_view)
        if not len(slots):
            return Sighted([], 0, False)
        pose = state.R_clones[[clone]], state.p_clones[[clone]]
        observations = self._mounts.observations(frame.rays[rows, None], *pose, noise_px)
        fit = reproject(self.points(slots), observations)
        count, height = len(slots), 2 * observations.seen.shape[1]
        # Moving the host moves the point as moving the viewer the other way would.
        J = np.concatenate([fit.J_pose, -fit.J_pose, fit.J_point], -1).reshape(count, height, 15)
        clones = self._clone_rows(np.full(count, clone)), self._clone_rows(self._hosts[slots])
        columns = np.concatenate([*clones, self._rows(slots)], 1)
        residuals = fit.residuals.reshape(count, height)
        limits = chi_square_limit(2 * observations.seen.sum(1), _GATE_SIGMAS)
        passed, jolts = gate(state, clone, Innovations(J, columns, residuals, limits), fit.in_front)
        self._strikes[slots] = np.where(passed, 0, self._strikes[slots] + 1)
        self.drop(slots[self._strikes[slots] >= _MAX_STRIKES])
        used = (observations.seen & passed[:, None]).repeat(2, 1)
        block = slice(state.CLONES.start, state.LANDMARKS.stop)
        H = np.zeros((np.count_nonzero(used), block.stop - block.start))
        H[np.arange(len(H))[:, None], columns[used.nonzero()[0]] - block.start] = J[used]
        return Sighted([Measurement(H, residuals[used], block)], int(passed.sum()), jolts > 1)

    def add(self, ids: Array, points: Points, step: Array, gain: Array, covariance: Array, host: int) -> None:
        """Adds points whose error is step - gain · (the clones' errors), plus noise of that covariance."""
        state, slots = self._state, self.free_slots[: len(ids)]
        self.ids[slots], self._strikes[slots] = ids, 0
        J_point, J_host = self._host(slots, points, host)
        state.landmarks[slots] += apply(J_point, step)
        J = -J_point @ gain
        J[:, :, 6 * host : 6 * host + 6] += J_host
        noise = np.zeros((len(slots), 3, len(slots), 3))
        noise[np.arange(len(slots)), :, np.arange(len(slots))] = J_point @ covariance @ transposed(J_point)
        rows = self._rows(slots).ravel()
        state.assign(rows, J.reshape(len(rows), -1), state.CLONES, noise.reshape(len(rows), -1))

    def change_anchor(self, old: int, new: int) -> None:
        state = self._state
        slots = np.flatnonzero((self._hosts == old) & (self.ids != _FREE))
        if not len(slots):
            return
        J_point, J_host = self._host(slots, self.points(slots), new)
        rows, own = self._rows(slots), np.arange(3 * len(slots)).reshape(-1, 3)
        J = np.zeros((rows.size, state.LANDMARKS.stop))
        J[own[:, :, None], rows[:, None]] = J_point
        J[:, state.clone_rows(new)], J[:, state.clone_rows(old)] = (
            J_host.reshape(-1, 6),
            -J_host.reshape(-1, 6),
        )
        state.assign(rows.ravel(), J, slice(0, state.LANDMARKS.stop))

    def _host(self, slots: Array, points: Points, host: int) -> tuple[Array, Array]:
        """Stores the points relative to a host. Returns the Jacobians by their errors and the host's."""
        state, rho = self._state, points.inverse_depths[:, None]
        baselines = points.centres - state.p_clones[host]
        rays = points.directions + rho * baselines
        lengths = norm(rays)[:, None]
        axes = basis_around(rays / lengths)
        self._hosts[slots], self._bases[slots] = host, state.R_clones[host].T @ axes
        state.landmarks[slots] = np.array([0, 0, 1]) * rho / lengths
        J_ray = transposed(axes) / lengths[..., None]
        J_ray[:, 2] *= -rho / lengths
        J_point = J_ray @ np.concatenate([points.tangents, baselines[..., None]], 2)
        J_point[:, 2, 2] += 1 / lengths[:, 0]
        M = np.concatenate([skew(points.directions + rho * points.centres), -rho[..., None] * I3], 2)
        return J_point, J_ray @ M

    def drop(self, slots: Array) -> None:
        if len(slots):
            self.ids[slots] = _FREE
            self._state.clear(self._rows(slots).ravel())

    def _rows(self, slots: Array) -> Array:
        return self._state.LANDMARKS.start + 3 * slots[:, None] + np.arange(3)

    def _clone_rows(self, slots: Array) -> Array:
        return self._state.CLONES.start + 6 * slots[:, None] + np.arange(6)
