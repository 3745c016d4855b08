"""The MSCKF updater: uses the tracks that ended or span the window, and promotes some to landmarks."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.config import Config
from spvio_ros.filter.feature_database import FeatureDatabase, FrameFeatures
from spvio_ros.filter.state.kalman import Measurement, chi_square_limit
from spvio_ros.filter.state.state import Clones, FilterState
from spvio_ros.filter.update import pose_only
from spvio_ros.filter.update.iterated import MIN_PARALLAX_RAD, iterate
from spvio_ros.filter.update.points import (
    TYPICAL_DEPTH_M,
    VISUAL_UPDATES,
)
from spvio_ros.filter.update.reprojection import Mounts, Observations
from spvio_ros.filter.update.slam import SlamUpdater
from spvio_ros.geometry.rotations import I3, norm, skew, unit

_MAX_DEPTH_SPREAD = 0.1  # of a new landmark, relative
_MIN_LANDMARK_CLONES = 5
_MAX_CANDIDATES = 30
# On a road, long tracks are far points, traffic, or features that slide as they loom. Holding on to them
# biases the scale, so at speed, and for a while after, tracks are kept short and none becomes a landmark.
_FAST_MEMORY_NS = 15_000_000_000
_FAST_TRACK_CLONES = 7
_MIN_TRACKS_TO_BLAME_IMU = 15
_BASELINE_SIGMAS = 7.0
_MAX_DRIFT_RAD, _URGENT_TRACK_CLONES = 0.003, 4
_DEPTH_MEMORY = 0.9


class TrackUpdate(NamedTuple):
    measurements: list[Measurement]
    tracks: pose_only.Constraints | None = None
    rejected: int = 0
    passed: int = 0
    added_density: Array | None = None  # of an iterated update: the noise that the IMU had beyond its own


class MsckfUpdater:
    def __init__(self, state: FilterState, landmarks: SlamUpdater, mounts: Mounts, config: Config) -> None:
        self._state, self._landmarks, self._mounts, self._config = state, landmarks, mounts, config
        self._fast_until_ns = state.t_ns
        self.database = FeatureDatabase(len(state.p_clones), len(mounts.p))
        self.scene_inverse_depth = 1 / TYPICAL_DEPTH_M  # of the points that were lately well determined

    def add(self, features: FrameFeatures, clone: int) -> None:
        self.database.add(clone, features, ~self._landmarks.holds(features.ids))

    def measure(
        self, clone: int | None, noise_px: float, density: Array, anchored: bool = False
    ) -> TrackUpdate:
        """Each observation is used once. With no clone, every track has ended.

        `density` is the IMU's white noise, and `anchored` says that landmarks bear the IMU out.
        """
        state, database, config = self._state, self.database, self._config
        alive: Array = np.zeros(len(database.ids), bool)
        if clone is not None:
            alive |= database.seen[:, clone].any(1)
        if config.robust_tracks and norm(state.nav.v) > config.road_speed_m_s:
            self._fast_until_ns = state.t_ns + _FAST_MEMORY_NS
        fast = state.t_ns < self._fast_until_ns
        room = 0 if fast else len(self._landmarks.free_slots)
        baseline_m, sigma_m = self._baseline()
        # A poor IMU would soon be too far off to linearise about.
        urgent = (
            config.iterate_updates and not anchored and sigma_m * self.scene_inverse_depth > _MAX_DRIFT_RAD
        )
        max_length = _URGENT_TRACK_CLONES if urgent else _FAST_TRACK_CLONES if fast else config.max_clones + 1
        due, candidates = self._choose(alive, room, max_length)
        rows = np.concatenate([due, candidates])
        if not len(rows):
            database.forget(rows=np.flatnonzero(~alive))
            return TrackUpdate([])

        stereo = database.seen.shape[2] > 1 and database.seen[rows].all(2).any()
        poor = baseline_m < _BASELINE_SIGMAS * sigma_m + MIN_PARALLAX_RAD / self.scene_inverse_depth
        iterating = config.iterate_updates and not stereo
        if poor and iterating:
            update = self._iterated(due, noise_px, density) if len(due) else TrackUpdate([])
            database.forget(rows=np.concatenate([due, np.flatnonzero(~alive)]))
            return update

        observations = self._mounts.observations(
            database.pixels[rows], database.seen[rows], state.clones, state.calibration, noise_px
        )
        points = VISUAL_UPDATES[config.visual_update](observations)
        tracks = pose_only.constraints(points, observations, len(state.p_clones))
        chi_squares = pose_only.chi_squares(tracks, state.P[state.VISUAL, state.VISUAL])
        passed = (tracks.degrees > 0) & (chi_squares < chi_square_limit(tracks.degrees, config.gate_sigmas))
        if iterating and not anchored and len(rows) >= _MIN_TRACKS_TO_BLAME_IMU and passed.mean() < 0.5:
            update = self._iterated(rows, noise_px, density)
            database.forget(rows=np.concatenate([rows, np.flatnonzero(~alive)]))
            return update
        weights = self._weights(chi_squares / np.maximum(tracks.degrees, 1))

        sharp = passed & (
            np.sqrt(tracks.point_covariance[:, 2, 2]) < _MAX_DEPTH_SPREAD * points.inverse_depths
        )
        if sharp.any():
            change = points.inverse_depths[sharp].mean() - self.scene_inverse_depth
            self.scene_inverse_depth += (1 - _DEPTH_MEMORY) * change
        promoted = np.flatnonzero(sharp & alive[rows] & (weights > 0.5))[:room]
        if clone is not None and len(promoted):
            error = (
                tracks.point_step[promoted],
                tracks.point_gain[promoted],
                tracks.point_covariance[promoted],
            )
            self._landmarks.add(database.ids[rows[promoted]], points.of(promoted), *error, clone)
        used = np.arange(len(rows)) < len(due)
        used[promoted] = True
        weights[promoted] = 1
        database.forget(rows=np.concatenate([rows[used], np.flatnonzero(~alive)]))
        good = passed & used
        measurements = [pose_only.summed(tracks, good * weights, state.VISUAL)] if good.any() else []
        return TrackUpdate(measurements, tracks, int((used & ~passed).sum()), int(good.sum()))

    def _weights(self, reduced_chi_squares: Array) -> Array:
        if not self._config.robust_tracks:
            return np.ones(len(reduced_chi_squares))
        return 1 / (1 + reduced_chi_squares**2)

    def _baseline(self) -> tuple[float, float]:
        """From the newest clone to the farthest: the distance, and the σ of that step across its direction."""
        state, newest = self._state, self._state.window[-1]
        offsets_m = state.p_clones[state.window] - state.p_clones[newest]
        farthest = int(norm(offsets_m).argmax())
        other = state.window[farthest] if offsets_m.any() else state.window[0]
        # In the DST error, this is the step as the newest camera sees it.
        rows = np.r_[state.clone_rows(other), state.clone_rows(newest)]
        turning = skew(state.p_clones[other])
        J = np.hstack([-turning, I3, turning, -I3])
        P, along = J @ state.P[np.ix_(rows, rows)] @ J.T, unit(offsets_m[farthest])
        return float(norm(offsets_m[farthest])), float(np.sqrt(max(P.trace() - along @ P @ along, 0)))

    def _iterated(self, rows: Array, noise_px: float, density: Array) -> TrackUpdate:
        state, database = self._state, self.database

        def observe(clones: Clones) -> Observations:
            pixels, seen = database.pixels[rows], database.seen[rows]
            return self._mounts.observations(pixels, seen, clones, state.calibration, noise_px)

        tracks, weights, added = iterate(
            state, observe, self.scene_inverse_depth, density, self._config.gate_sigmas
        )
        passed = np.count_nonzero(weights)
        if not passed:
            return TrackUpdate([], None, len(rows))
        if added.any():
            state.add_noise(slice(0, state.CLONES.stop), np.tensordot(added**2, state.window_noise(), 1))
        measurement = pose_only.summed(tracks, weights, state.VISUAL)
        return TrackUpdate([measurement], tracks, len(rows) - passed, passed, added)

    def _choose(self, alive: Array, room: int, max_length: int) -> tuple[Array, Array]:
        """The rows that must be used now, and others that may become landmarks. Longest first."""
        window, seen = self._state.window, self.database.seen
        in_clones: Array = np.asarray(seen.any(2))
        lengths = in_clones.sum(1)
        expiring = in_clones[:, window[0]] & (len(window) > self._config.max_clones)
        expiring |= lengths >= max_length
        due = np.flatnonzero((~alive | expiring) & (seen.sum((1, 2)) >= 3) & (lengths >= 2))
        due = due[np.lexsort((alive[due], -lengths[due]))][: self._config.max_tracks_per_update]
        others = np.flatnonzero(alive & ~expiring & (lengths >= _MIN_LANDMARK_CLONES))
        return due, others[np.argsort(-lengths[others], kind="stable")][: min(2 * room, _MAX_CANDIDATES)]
