"""Runs the map and the smoother on a thread of their own.

Each result takes effect a fixed number of poses after it was asked for, however soon it is ready. So the same
input gives the same output, and the odometry waits only if that thread has fallen so far behind.
"""

from __future__ import annotations

import os
import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from itertools import compress, count
from pathlib import Path
from typing import NamedTuple

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.config import Config
from spvio_ros.errors import InputError, SpvioError
from spvio_ros.estimate import Estimate, PlaceMatch, TimedEvent
from spvio_ros.frontend.tracked_frame import TrackedFrame
from spvio_ros.geometry.earth import Origin
from spvio_ros.geometry.rotations import from_quaternion, inverse, transposed
from spvio_ros.geometry.trajectory import Trajectory
from spvio_ros.mapping.corrected_path import CorrectedPath, PoseCorrection
from spvio_ros.mapping.drift import POSITION_AND_YAW, DriftModel
from spvio_ros.mapping.georeference import GeodeticPath, Georeference, frame_in
from spvio_ros.mapping.keyframe_map import KeyframeMap, MapState, ViewInput
from spvio_ros.mapping.keyframes import KeptEstimate, Observation
from spvio_ros.mapping.map_file import SavedMap, read_map, write_map
from spvio_ros.mapping.odometry_chain import Repair
from spvio_ros.mapping.pose_graph import UNKNOWN_P, as_transform, lever, yaw_matrix, yaw_of
from spvio_ros.mapping.recognition import MAP_P
from spvio_ros.sensors.rig import Rig

_VIEW_PERIOD_NS, _MIN_VIEW_FRAMES = 490_000_000, 7
_QUICK_VIEWS = 6  # the first come twice as often in a saved map, before the rig has turned away
_DELAY_POSES = 10
_GAP_POSES_PER_DELAY_POSE = 50
_KNOTS_PER_REVISION, _GROWTH_PER_REVISION = 10, 1.02  # so that readers of a long path fit it less often
_HINT_SIGMAS = np.array([0.5, 0.5, 1.0, 0.26])  # m and rad, for what a hint leaves at zero


class _Result(NamedTuple):
    number: int
    state: MapState
    failures: tuple[str, ...]  # all so far, as warnings
    cpu_s: float  # of the mapper's thread so far


class _Placed(NamedTuple):
    saved: SavedMap | None
    enu_in_map: Array  # (4,) the position and yaw of the receiver's frame
    due_knots: float  # when the path is next said to have changed


class Mapper:
    """`add`, `note_restart` and `finish` are for the estimator's thread. The rest is safe on any."""

    def __init__(self, path: CorrectedPath, config: Config, map_file: str | Path | None = None) -> None:
        self._path, self._config = path, config
        self._map_file = Path(map_file) if map_file else None
        self._map = KeyframeMap(path, config, self._read(self._map_file) if self._map_file else None)
        self._worker = ThreadPoolExecutor(1, "spvio-mapper")
        self._lock = threading.Lock()
        self._numbers = count(1)
        self._pending: deque[tuple[int, Future[_Result]]] = deque()  # each is due at that count of poses
        self._applied = _Result(0, self._map.state(), (), 0.0)
        # The mapper's thread alone uses the map and these three.
        self._failures: tuple[str, ...] = ()
        self._broken = False
        self._cpu_s = 0.0
        self._drift = DriftModel()
        self._earth = Georeference()
        self._placed: _Placed | None = None  # while the receiver places the path
        self._fitted = -1, np.empty((0, 3))  # a revision of the placed path, and its positions at the nodes
        self._observations: list[Observation] = []
        self._view_ns: int | None = None
        self._quick_views = _QUICK_VIEWS
        self._view_poses = 0  # in the path when the wait for the next view began
        self._latest: KeptEstimate | None = None
        self._start_pose: tuple[Array, Array | None] | None = None  # given before the first estimate

    @property
    def state(self) -> MapState:
        return self._applied.state

    @property
    def origin(self) -> Origin | None:
        """The place at which `map` is east-north-up, if it is."""
        state = self.state
        if state.saved and (state.localised or self._placed):
            return state.saved.origin
        return self._earth.origin if self._placed else None

    @property
    def events(self) -> tuple[TimedEvent, ...]:
        return self.state.events

    @property
    def cpu_s(self) -> float:
        return self._applied.cpu_s

    def add(
        self,
        frame: TrackedFrame,
        estimate: Estimate,
        rig: Callable[[], Rig],
        unrepaired: Callable[[], list[range]],
    ) -> Estimate:
        """Call once for each pose, after the path has it. Returns the estimate with its place in `map`.

        `rig` gives the refined calibration, and `unrepaired` the spans of poses whose repairs wait.
        """
        kept = KeptEstimate.of(estimate)
        with self._lock:
            self._latest = kept
            start_pose, self._start_pose = self._start_pose, None
        if start_pose:
            self.set_pose(*start_pose)
        if self._config.loop_closure and (self._view_ns is not None or _has_image(frame)):
            self._path.note_drift(self._drift.add(len(self._path) - 1, kept), self._drift.jumps_m)
            if kept.tracking and not frame.skipped:
                steady = kept._replace(position_m=kept.position_m - self._drift.jumps_m)
                if self._observe(Observation(steady, frame.tracks)):
                    self._submit_view(frame, rig(), unrepaired())
        while self._pending and self._pending[0][0] <= len(self._path):
            self._apply(self._pending.popleft()[1])
        self._earth.add(estimate, frame.aiding)
        self._update_gnss_placement()
        return self._in_map(estimate)

    def report_matches(self, on_match: Callable[[int, Array | None], object]) -> None:
        """Has the mapper's thread give each accepted match's stamp and `same_ids` to this function."""
        self._map.on_match = on_match

    def repair(self, repair: Repair, poses: int, smoothed: PoseCorrection | None = None) -> None:
        """Takes in a gap of so many poses, and smooths it unless the caller has."""
        delay = _DELAY_POSES + poses // _GAP_POSES_PER_DELAY_POSE
        self._submit(lambda: self._map.repair(smoothed or repair(None), repair), delay)

    def add_withheld_update(self, correction: PoseCorrection) -> None:
        """Takes in an update that the filter kept out of `odom`."""
        self._submit(partial(self._map.add_withheld_update, correction))

    def note_restart(self) -> None:
        if self._latest:
            self._submit(partial(self._map.note_restart, self._latest.t_ns))

    def set_pose(self, T_map_imu: Array, covariance: Array | None = None) -> None:
        P = None if covariance is None else _hint_covariance(covariance)
        with self._lock:
            if not (latest := self._latest):
                self._start_pose = T_map_imu, covariance
                return
        in_map = np.append(T_map_imu[:3, 3], yaw_of(T_map_imu[:3, :3] @ latest.R_odom_imu.T))
        self._apply(self._submit(partial(self._map.set_pose, np.append(latest.position_m, 0), in_map, P)))

    def load(self, path: Path) -> int:
        saved = self._read(path)
        work = self._submit(partial(self._map.load, saved))
        self._map_file, self._quick_views = path, _QUICK_VIEWS
        self._apply(work)
        return len(saved.keyframes)

    def finish(self) -> None:
        self._submit(self._map.finish)
        while self._pending:
            self._apply(self._pending.popleft()[1])
        self._update_gnss_placement(finished=True)

    def geodetic_path(self, refined: Trajectory | None = None) -> GeodeticPath | None:
        """Every pose's place by all fixes so far, or None if there has been none."""
        return self._earth.geodetic(refined or self._path.unplaced())

    def keyframe_positions_m(self) -> Array:
        state = self.state
        return self._node_positions_m(state)[state.keyframes]

    def catch_up(self) -> None:
        """Lets all that has been asked for take effect now."""
        self._apply(self._submit(lambda: None))

    def would_lose_map(self, path: Path) -> bool:
        """Whether a save to this file would replace the loaded map by this run's keyframes alone."""
        same_file = self._map_file is not None and os.path.realpath(path) == os.path.realpath(self._map_file)
        return same_file and not self._worker.submit(lambda: self._map.keeps_saved_map).result()

    def save(self, path: Path, change: Callable[[SavedMap], SavedMap] | None = None) -> int:
        """Writes the map, after `change` if there is one, and returns the number of its keyframes."""
        if not self._config.loop_closure:
            raise InputError("There is no map to save. Turn the setting loop_closure on.")
        if self.would_lose_map(path):
            raise SpvioError(
                f"The map {path} is left as it was, because this run has not found its place in it. "
                "Give another file to save this run's own map."
            )
        saved = self._worker.submit(self._map.saved).result()
        if not saved.keyframes:
            raise SpvioError("There is no map to save yet. It needs a few seconds of tracking, on images.")
        saved = self._on_the_earth(saved)
        write_map(path, change(saved) if change else saved)
        return len(saved.keyframes)

    def matches(self, *, relocalised: bool) -> tuple[PlaceMatch, ...]:
        state = self.state
        positions_m = self._node_positions_m(state) if state.recognitions else state.positions_m
        return tuple(
            PlaceMatch(
                t_ns=found.match.t_ns,
                keyframe_ns=found.keyframe_ns,
                position_m=positions_m[found.match.node].copy(),
                keyframe_position_m=np.array(
                    positions_m[found.match.keyframe]
                    if found.saved_position_m is None
                    else found.saved_position_m
                ),
                correction_m=found.moved_m,
                in_saved_map=found.saved_position_m is not None,
            )
            for found in state.recognitions
            if found.relocalised == relocalised
        )

    def warnings(self) -> list[str]:
        lines = list(self._applied.failures)
        if self._map_file and self._latest and not self.state.localised:
            lines.append(
                f"No place of the map {self._map_file} has been recognised, so the path is not in its frame."
            )
        if self.state.full:
            lines.append(
                f"The map is full at max_keyframes, {self._config.max_keyframes}. Its saved keyframes are "
                "kept, and new places are thinned or left out. Raise that setting to extend it."
            )
        return lines

    def _read(self, path: Path) -> SavedMap:
        if not self._config.loop_closure:
            raise InputError("A saved map needs the setting loop_closure. Turn that on, or give no map.")
        return read_map(path, self._config.max_keyframes)

    def _update_gnss_placement(self, *, finished: bool = False) -> None:
        """The receiver sets `map`, unless a saved map does, or that map has no place on the Earth."""
        earth, state, placed = self._earth, self.state, self._placed
        origin = state.saved.origin if state.saved else earth.origin
        if earth.T_enu_odom is None or not earth.origin or not origin or state.localised:
            if placed:
                self._placed = None
                self._path.place(None)
        elif not placed or placed.saved is not state.saved or len(earth) >= placed.due_knots or finished:
            due_knots = _GROWTH_PER_REVISION * len(earth) + _KNOTS_PER_REVISION
            self._placed = _Placed(state.saved, frame_in(earth.origin, origin), due_knots)
            self._path.place(partial(earth.placed, enu_in_map=self._placed.enu_in_map))

    def _in_map(self, estimate: Estimate) -> Estimate:
        """Fills in `T_map_odom` and `map_pose_covariance`, in place.

        The covariance is the receiver's, the latest node's with the drift since, or the filter's.
        """
        state, live, T_enu_odom = self.state, estimate.geodetic, self._earth.T_enu_odom
        T_map_odom, P_level = state.T_map_odom, None  # that of position and yaw
        if self._placed and T_enu_odom is not None:
            T_map_odom = as_transform(self._placed.enu_in_map) @ T_enu_odom
            P_level = UNKNOWN_P.copy()
            if live and live.T_enu_odom is not None:
                P_level[:3, :3], P_level[3, 3] = live.covariance_enu, live.heading_sigma_rad**2
        elif node := state.covariance:
            J = lever(T_map_odom[:3, :3] @ (estimate.position_m - node.position_m))
            yaw = yaw_matrix(yaw_of(T_map_odom), 4)
            P_level = J @ node.P @ J.T + yaw @ (self._drift.so_far() - node.P_drift) @ yaw.T
        R = np.eye(6)
        R[:3, :3] = R[3:, 3:] = T_map_odom[:3, :3]
        P = R @ estimate.pose_covariance @ R.T
        if P_level is not None:
            P[[0, 1, 2, 5]] = P[:, [0, 1, 2, 5]] = 0
            P[POSITION_AND_YAW] = P_level
        estimate.T_map_odom[:], estimate.map_pose_covariance[:] = T_map_odom, P
        return replace(estimate, localised=True) if state.localised else estimate

    def _node_positions_m(self, state: MapState) -> Array:
        """While the receiver places the path, a fit serves for a revision, and later nodes follow `odom`."""
        placed, T_enu_odom, rows = self._placed, self._earth.T_enu_odom, state.node_rows
        if not placed or T_enu_odom is None or not len(rows):
            return state.positions_m
        revision, fitted_m = self._fitted
        if revision != self._path.revision:
            revision, fitted_m = self._fitted = self._path.revision, self._path.corrected().positions_m[rows]
        T = as_transform(placed.enu_in_map) @ T_enu_odom @ inverse(state.T_map_odom)
        positions_m, fitted_m = state.positions_m.copy(), fitted_m[: len(rows)]
        own_m = positions_m[-len(rows) :]
        own_m[:] = np.vstack([fitted_m, own_m[len(fitted_m) :] @ T[:3, :3].T + T[:3, 3]])
        return positions_m

    def _on_the_earth(self, saved: SavedMap) -> SavedMap:
        """This run's keyframes follow the path as the receiver has placed it."""
        poses, loaded = saved.poses.copy(), self.state.saved
        if self._placed:
            own, path = np.array([k.ids is not None for k in saved.keyframes]), self._path.corrected()
            rows = path.t_ns.searchsorted([keyframe.t_ns for keyframe in compress(saved.keyframes, own)])
            R_odom_imu = from_quaternion(self._path.live(0)[rows, 3:])
            yaws_rad = yaw_of(from_quaternion(path.orientations_xyzw[rows]) @ transposed(R_odom_imu))
            poses[own] = np.column_stack([path.positions_m[rows], yaws_rad])
        has_loaded = loaded is not None and saved.keyframes[0].ids is None
        return saved._replace(poses=poses, origin=loaded.origin if loaded and has_loaded else self.origin)

    def _observe(self, observation: Observation) -> bool:
        """Keeps a tracked frame for the next view, and tells whether it is to be that view."""
        # A node just after a gap keeps the gap's edge apart from the next one's.
        forced = self._view_ns is None or bool(self._drift.blind)
        if forced or (observation.estimate.at_rest and not self.state.searching):
            self._observations, self._view_poses = [], len(self._path)
        self._observations.append(observation)
        waited_ns = observation.estimate.t_ns - (self._view_ns or 0)
        frames = len(self._path) - self._view_poses  # with those that the front end has skipped
        pace = 2 if self.state.searching and self._quick_views > 0 else 1
        return forced or (pace * frames >= _MIN_VIEW_FRAMES and pace * waited_ns >= _VIEW_PERIOD_NS)

    def _submit_view(self, frame: TrackedFrame, rig: Rig, unrepaired: list[range]) -> None:
        camera = int(np.argmax([len(tracks.ids) for tracks in frame.tracks]))
        index, drift = len(self._path) - 1, self._drift.take()
        given = ViewInput(
            index,
            self._observations,
            drift,
            self._drift.jumps_m,
            frame.images[camera],
            camera,
            rig,
            unrepaired,
        )
        self._submit(partial(self._add_view, given))
        self._observations, self._view_ns, self._view_poses = [], frame.t_ns, len(self._path)
        self._quick_views -= 1

    def _add_view(self, given: ViewInput) -> None:
        if not self._broken:
            self._broken = True  # stays so if this raises: the map may be half changed
            self._map.add_view(given)
            self._broken = False

    def _submit(self, task: Callable[[], None], delay: int = _DELAY_POSES) -> Future[_Result]:
        with self._lock:
            work = self._worker.submit(self._run, next(self._numbers), task)
            self._pending.append((len(self._path) + delay, work))
        return work

    def _run(self, number: int, task: Callable[[], None]) -> _Result:
        began_s = time.thread_time()
        with np.errstate(all="ignore"):
            try:
                task()
            except Exception as error:  # whatever it is, the live odometry must go on
                what = "Mapping has stopped" if self._broken else "A correction of the path in map is missing"
                failure = (
                    f"{what}, because of an internal error ({error!r}). The live odometry is not affected."
                )
                self._failures = tuple(dict.fromkeys([*self._failures, failure]))
            state = self._map.state()
        self._cpu_s += time.thread_time() - began_s
        return _Result(number, state, self._failures, self._cpu_s)

    def _apply(self, work: Future[_Result]) -> None:
        """Waits for a result, and makes it the one that readers see unless a later one already is."""
        result = work.result()
        with self._lock:
            if result.number > self._applied.number:
                if result.state.corrections is not self.state.corrections:
                    self._path.correct(result.state.corrections, result.state.T_map_odom)
                self._applied = result


def _hint_covariance(covariance: Array) -> Array:
    """The variances of position and yaw (4 x 4), from a pose's covariance as the user gave it."""
    try:
        variances = np.array(covariance, float).reshape(6, 6)[POSITION_AND_YAW].diagonal()
    except (TypeError, ValueError):
        variances = np.full(4, np.nan)
    if not (np.isfinite(variances) & (variances >= 0)).all():
        raise InputError(
            "The pose's covariance is not a 6 x 6 matrix with finite variances of zero or more. "
            "Give that of position, then rotation; or None."
        )
    return np.diag(np.where(variances > 0, variances, _HINT_SIGMAS**2)) + MAP_P


def _has_image(frame: TrackedFrame) -> bool:
    return any(image is not None for image in frame.images)
