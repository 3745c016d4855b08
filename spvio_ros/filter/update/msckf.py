"""Chooses the tracks of an update: those that ended or span the window, and those fit to be landmarks."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.config import Config
from spvio_ros.filter.feature_database import FeatureDatabase, FrameBearings
from spvio_ros.filter.state.kalman import Measurement, chi_square_limit
from spvio_ros.filter.state.state import FilterState
from spvio_ros.filter.update import pose_only
from spvio_ros.filter.update.points import VISUAL_UPDATES
from spvio_ros.filter.update.reprojection import Mounts
from spvio_ros.filter.update.slam import SlamUpdater
from spvio_ros.geometry.rotations import norm

_GATE_SIGMAS = 2.3
_MAX_DEPTH_SPREAD = 0.1  # of a new landmark, relative
_MIN_LANDMARK_CLONES = 5
_MAX_CANDIDATES = 30
# On a road, long tracks are far points, traffic, or features that slide as they loom. Holding on to them
# biases the scale, so at speed, and for a while after, tracks are kept short and none becomes a landmark.
_FAST_M_S, _FAST_MEMORY_NS = 4.0, 15_000_000_000
_FAST_TRACK_CLONES = 7
_SOFT_MISFIT = 1.0  # a track that misfits by this many assumed variances counts half


class Used(NamedTuple):
    measurements: list[Measurement]
    tracks: pose_only.Constraints | None = None
    rejected: int = 0
    passed: int = 0


class MsckfUpdater:
    def __init__(
        self, state: FilterState, landmarks: SlamUpdater, mounts: Mounts, config: Config, real: bool
    ) -> None:
        """`real` is false of simulated tracks, whose noise is white and known."""
        self._robust, self._fast_until_ns = real and config.robust_tracks, state.t_ns
        self._state, self._landmarks, self._mounts, self._config = state, landmarks, mounts, config
        self.table = FeatureDatabase(len(state.p_clones), len(mounts.p))

    def add(self, frame: FrameBearings, clone: int) -> None:
        free = ~self._landmarks.holds(frame.ids)
        self.table.add(clone, frame.ids[free], frame.rays[free])

    def measure(self, clone: int | None, noise_px: float) -> Used:
        """Each observation is used once. With no clone, every track has ended."""
        state, table, landmarks = self._state, self.table, self._landmarks
        alive = np.zeros(len(table.ids), bool) if clone is None else table.seen[:, clone].any(1)
        if self._robust and norm(state.nav.v) > _FAST_M_S:
            self._fast_until_ns = state.t_ns + _FAST_MEMORY_NS
        fast = state.t_ns < self._fast_until_ns
        room = 0 if fast else len(landmarks.free_slots)
        due, candidates = self._choose(alive, room, fast)
        rows = np.concatenate([due, candidates])
        if not len(rows):
            table.forget(rows=np.flatnonzero(~alive))
            return Used([])

        observations = self._mounts.observations(table.rays[rows], state.R_clones, state.p_clones, noise_px)
        points = VISUAL_UPDATES[self._config.visual_update](observations)
        tracks = pose_only.constraints(points, observations, len(state.p_clones))
        chi_squares = pose_only.chi_squares(tracks, state.P[state.CLONES, state.CLONES])
        passed = (tracks.degrees > 0) & (chi_squares < chi_square_limit(tracks.degrees, _GATE_SIGMAS))

        misfits = chi_squares / (_SOFT_MISFIT * np.maximum(tracks.degrees, 1))
        weights = 1 / (1 + misfits**2) if self._robust else np.ones(len(rows))
        sharp = np.sqrt(tracks.point_covariance[:, 2, 2]) < _MAX_DEPTH_SPREAD * points.inverse_depths
        kept = np.flatnonzero(passed & alive[rows] & sharp & (weights > 0.5))[:room]
        if clone is not None and len(kept):
            error = tracks.point_step[kept], tracks.point_gain[kept], tracks.point_covariance[kept]
            landmarks.add(table.ids[rows[kept]], points.of(kept), *error, clone)
        used = np.arange(len(rows)) < len(due)
        used[kept], weights[kept] = True, 1
        table.forget(rows=np.concatenate([rows[used], np.flatnonzero(~alive)]))
        good = passed & used
        measurements = [pose_only.summed(tracks, good * weights, state.CLONES)] if good.any() else []
        return Used(measurements, tracks, int((used & ~passed).sum()), int(good.sum()))

    def _choose(self, alive: Array, room: int, fast: bool) -> tuple[Array, Array]:
        """The rows that must be used now, and others that may become landmarks. Longest first."""
        window, seen = self._state.window, self.table.seen
        in_clones = seen.any(2)
        lengths = in_clones.sum(1)
        expiring = in_clones[:, window[0]] & (len(window) > self._config.max_clones)
        expiring |= fast & (lengths >= _FAST_TRACK_CLONES)
        due = np.flatnonzero((~alive | expiring) & (seen.sum((1, 2)) >= 3) & (lengths >= 2))
        due = due[np.lexsort((alive[due], -lengths[due]))][: self._config.max_tracks_per_update]
        others = np.flatnonzero(alive & ~expiring & (lengths >= _MIN_LANDMARK_CLONES))
        return due, others[np.argsort(-lengths[others], kind="stable")][: min(2 * room, _MAX_CANDIDATES)]
