"""The SLAM updater: long tracks kept in the state.

A landmark is (α, β, ρ): it lies at basis · (α, β, 1) / ρ in the frame of its anchor clone. Being relative to
a clone, it is untouched by yaw and shifts of the world, so the null space stays constant and propagation
never visits it. When the anchor leaves the window, the newest clone takes over.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.config import Config
from spvio_ros.filter.feature_database import FrameFeatures, find
from spvio_ros.filter.focus import Focus
from spvio_ros.filter.pixel_noise import PixelNoise
from spvio_ros.filter.state.kalman import Measurement, chi_square_limit
from spvio_ros.filter.state.scale import scale_reading
from spvio_ros.filter.state.state import FilterState
from spvio_ros.filter.update.reprojection import Points, observations_of, reproject
from spvio_ros.filter.update.slam_gate import Innovations, gate
from spvio_ros.geometry.rotations import I3, apply, basis_around, norm, skew, transposed

_FREE = np.iinfo(np.int64).min
_MAX_STRIKES = 2
_DRIFT_FACTOR = 2.0  # a steady drift passes for depth in a track, so its residuals show only a part


class LandmarkUpdate(NamedTuple):
    measurements: list[Measurement]
    passed: int
    inflated: bool


class SlamUpdater:
    def __init__(self, state: FilterState, noise: PixelNoise, focus: Focus, config: Config) -> None:
        self._config, self._noise, self._focus = config, noise, focus
        self._state = state
        capacity = len(state.landmarks)
        self.ids = np.full(capacity, _FREE)
        self._anchors = np.zeros(capacity, int)
        self._bases = np.tile(I3, (capacity, 1, 1))
        self._strikes = np.zeros(capacity, int)

    @property
    def free_slots(self) -> Array:
        return np.flatnonzero(self.ids == _FREE)

    def points(self, slots: Array) -> Points:
        state, anchors = self._state, self._anchors[slots]
        axes, values = state.R_clones[anchors] @ self._bases[slots], state.landmarks[slots]
        directions = apply(axes[..., :2], values[:, :2]) + axes[..., 2]
        return Points(state.p_clones[anchors], directions, values[:, 2], axes[..., :2])

    def positions_m(self) -> Array:
        points = self.points(np.flatnonzero((self.ids != _FREE) & (self._state.landmarks[:, 2] > 1e-3)))
        return self._state.origin_m + points.centres + points.directions / points.inverse_depths[:, None]

    def clear(self) -> None:
        self.marginalise(np.flatnonzero(self.ids != _FREE))

    def holds(self, ids: Array) -> Array:
        return find(np.sort(self.ids), ids)[0]

    def measure(self, features: FrameFeatures, clone: int, noise_px: float) -> LandmarkUpdate:
        """The observations that pass the gate. Landmarks that are lost or keep failing are marginalised."""
        state = self._state
        in_view, rows = find(features.ids, self.ids)
        self.marginalise(np.flatnonzero(~in_view & (self.ids != _FREE)))
        slots = np.flatnonzero(in_view)
        self._add_slide(slots)
        if not len(slots):
            return LandmarkUpdate([], 0, False)
        pixels, seen = features.pixels[rows, None], features.seen[rows, None]
        observations = observations_of(pixels, seen, state.clones.of([clone]), state.calibration, noise_px)
        fit = reproject(self.points(slots), observations)
        zoom = state.zoom_rows(clone)
        count, height = len(slots), 2 * observations.seen.shape[1]
        # Moving the anchor moves the point as moving the viewer the other way would.
        J = np.concatenate(
            [fit.J_optics, fit.J_zoom[..., : len(zoom)], fit.J_pose, -fit.J_pose, fit.J_point], -1
        ).reshape(count, height, -1)
        optics = np.tile(np.r_[state.OPTICS, zoom], (count, 1))
        clones = self._clone_rows(np.full(count, clone)), self._clone_rows(self._anchors[slots])
        columns = np.concatenate([optics, *clones, self._rows(slots)], 1)
        residuals = fit.residuals.reshape(count, height)
        limits = chi_square_limit(2 * observations.seen.sum(1), self._config.gate_sigmas)
        passed, inflations = gate(state, clone, Innovations(J, columns, residuals, limits), fit.in_front)
        self._strikes[slots] = np.where(passed, 0, self._strikes[slots] + 1)
        self.marginalise(slots[self._strikes[slots] >= _MAX_STRIKES])
        used = (observations.seen & passed[:, None]).repeat(2, 1)
        block = slice(state.VISUAL.start, state.LANDMARKS.stop)
        H = np.zeros((np.count_nonzero(used), block.stop - block.start))
        H[np.arange(len(H))[:, None], columns[used.nonzero()[0]] - block.start] = J[used]
        measurement = Measurement(H, residuals[used], block, visual=True)
        self._focus.observe(state, measurement, fit.J_zoom.reshape(count, height)[used])
        return LandmarkUpdate([measurement], int(passed.sum()), inflations > 1)

    def add(
        self, ids: Array, points: Points, step: Array, gain: Array, covariance: Array, anchor: int
    ) -> None:
        """Adds points whose error is step - gain · (the VISUAL errors), plus noise of that covariance."""
        state, slots = self._state, self.free_slots[: len(ids)]
        self.ids[slots], self._strikes[slots] = ids, 0
        J_point, J_anchor = self._anchor(slots, points, anchor)
        step = apply(J_point, step)
        state.landmarks[slots] += step
        J = -J_point @ gain
        J[:, 2] -= np.outer(step[:, 2], scale_reading(state)[state.VISUAL])  # as in `follow_scale`
        first = state.clone_rows(anchor).start - state.VISUAL.start
        J[:, :, first : first + 6] += J_anchor
        noise = np.zeros((len(slots), 3, len(slots), 3))
        noise[np.arange(len(slots)), :, np.arange(len(slots))] = J_point @ covariance @ transposed(J_point)
        rows = self._rows(slots).ravel()
        state.assign(rows, J.reshape(len(rows), -1), state.VISUAL, noise.reshape(len(rows), -1))

    def change_anchor(self, old: int, new: int) -> None:
        state = self._state
        slots = np.flatnonzero((self._anchors == old) & (self.ids != _FREE))
        if not len(slots):
            return
        J_point, J_anchor = self._anchor(slots, self.points(slots), new)
        rows, own = self._rows(slots), np.arange(3 * len(slots)).reshape(-1, 3)
        J = np.zeros((rows.size, state.LANDMARKS.stop))
        J[own[:, :, None], rows[:, None]] = J_point
        J[:, state.clone_rows(new)], J[:, state.clone_rows(old)] = (
            J_anchor.reshape(-1, 6),
            -J_anchor.reshape(-1, 6),
        )
        state.assign(rows.ravel(), J, slice(0, state.LANDMARKS.stop))

    def _add_slide(self, slots: Array) -> None:
        """Lets each landmark move across its ray, as a tracked feature slides off its point."""
        state, config = self._state, self._config
        slide_rad = (
            config.landmark_slide
            * _DRIFT_FACTOR
            * self._noise.drift_px
            / state.calibration.given.cameras[0].lens.fx
        )
        state.add_variances(self._rows(slots)[:, :2].ravel(), slide_rad**2)

    def _anchor(self, slots: Array, points: Points, anchor: int) -> tuple[Array, Array]:
        """Stores the points relative to an anchor. Returns the Jacobians by their errors and the anchor's."""
        state, rho = self._state, points.inverse_depths[:, None]
        baselines = points.centres - state.p_clones[anchor]
        rays = points.directions + rho * baselines
        lengths = norm(rays)[:, None]
        axes = basis_around(rays / lengths)
        self._anchors[slots], self._bases[slots] = anchor, state.R_clones[anchor].T @ axes
        state.landmarks[slots] = np.array([0, 0, 1]) * rho / lengths
        J_ray = transposed(axes) / lengths[..., None]
        J_ray[:, 2] *= -rho / lengths
        J_point = J_ray @ np.concatenate([points.tangents, baselines[..., None]], 2)
        J_point[:, 2, 2] += 1 / lengths[:, 0]
        M = np.concatenate([skew(points.directions + rho * points.centres), -rho[..., None] * I3], 2)
        return J_point, J_ray @ M

    def marginalise(self, slots: Array) -> None:
        if len(slots):
            self.ids[slots] = _FREE
            self._state.clear(self._rows(slots).ravel())

    def _rows(self, slots: Array) -> Array:
        return self._state.LANDMARKS.start + 3 * slots[:, None] + np.arange(3)

    def _clone_rows(self, slots: Array) -> Array:
        return self._state.CLONES.start + 6 * slots[:, None] + np.arange(6)
