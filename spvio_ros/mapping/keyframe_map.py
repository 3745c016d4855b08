"""The map: `add_view` shows the whole algorithm. Only the mapper's thread calls these methods."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.config import Config
from spvio_ros.estimate import TimedEvent
from spvio_ros.geometry.rotations import norm
from spvio_ros.mapping.corrected_path import CorrectedPath, Corrections, PoseCorrection, motion_between
from spvio_ros.mapping.drift import Drift
from spvio_ros.mapping.keyframe_database import KeyframeDatabase
from spvio_ros.mapping.keyframes import Observation, View, describe, keyframe_of
from spvio_ros.mapping.map_file import SavedMap
from spvio_ros.mapping.odometry_chain import OdometryChain, Repair
from spvio_ros.mapping.pose_graph import (
    UNKNOWN_P,
    Kind,
    PoseGraph,
    Relative,
    Routes,
    between,
    chi_square,
    difference,
    yaw_matrix,
)
from spvio_ros.mapping.recognition import MAP_P, Link, Match, PlaceRecogniser, best_inliers, implied
from spvio_ros.sensors.rig import Rig

_WINDOW_NODES = 4  # a keyframe's depths come from the frames of so many views on either side
_WINDOW_FRAMES = 14
_MAX_PASSING_NODES = 120  # nodes without a keyframe that are still optimised
_NODES_PER_SKIPPED_VIEW = 50  # a larger graph is optimised less often, so that its cost a frame stays level
_URGENT_CHI_SQUARE = 100.0
_UNJOINED_P = np.diag([30.0, 30.0, 30.0, 1.0]) ** 2  # between the segments of a saved map
_ZOOMS = (1.35, 0.75)  # until it is found, a saved map is also searched as if from nearer and from farther
_SEARCH_PERIOD_NODES = 3  # while the place is known, or the viewpoint is not new
_DOUBTFUL_M = 1.0  # where the odometry is surer than this even so, no wrong place can pass its gate
_PRIOR_INLIERS = 80  # what a hint, or the odometry across a gap, weighs against matches
_GAP_TAIL = 25.0  # in variance: how much worse than its model an IMU may have done in a gap
_DRIFT_INFLATION = 4.0  # for the pose's covariance: drift is alike from one edge to the next


class ViewInput(NamedTuple):
    """What the odometry has given since the last view."""

    pose_index: int  # of the latest pose in the path
    observations: list[Observation]  # the last is the view's own
    drift: Drift
    jumps_m: Array  # what was taken out of the last observation's position
    image: Array | None  # None if this is only to be a node
    camera: int
    rig: Rig
    unrepaired: list[range]  # spans of poses whose repairs wait for a backtrack


class Recognition(NamedTuple):
    """The first match of a run of them."""

    match: Match
    keyframe_ns: int
    moved_m: float
    relocalised: bool  # it spans a gap, a restart, or the time since a map was saved
    saved_position_m: Array | None  # of the keyframe, if it is a saved map's
    bridged_ns: list[tuple[int, int]]  # the start and end of each such gap


class NodeCovariance(NamedTuple):
    """How well the latest node is known in `map`."""

    P: Array  # 4 x 4, of position and yaw along `map`'s axes
    position_m: Array  # (3,) in `odom`
    P_drift: Array  # 4 x 4: what `DriftModel.so_far` gave there


@dataclass(frozen=True, eq=False)
class MapState:
    """What the other threads may know of the map."""

    corrections: Corrections = field(default_factory=Corrections)
    T_map_odom: Array = field(default_factory=lambda: np.eye(4))
    positions_m: Array = field(default_factory=lambda: np.empty((0, 3)))  # of every node
    keyframes: Array = field(default_factory=lambda: np.empty(0, int))  # their nodes
    recognitions: tuple[Recognition, ...] = ()
    localised: bool = False  # in the saved map
    searching: bool = False  # a rig at rest should go on looking
    graph_size: tuple[int, int] = (0, 0)
    covariance: NodeCovariance | None = None  # None while the filter's own holds in `map` too
    full: bool = False  # a saved map could not take all new keyframes
    events: tuple[TimedEvent, ...] = ()
    saved: SavedMap | None = None  # the loaded map
    node_rows: Array = field(default_factory=lambda: np.empty(0, int))  # in the path, of this run's nodes

    def bridged_by_m(self, start_ns: int, end_ns: int) -> float | None:
        """How far a relocalisation across this time moved the pose, if there has been one."""
        for found in self.recognitions:
            if any(first_ns <= end_ns and start_ns <= last_ns for first_ns, last_ns in found.bridged_ns):
                return found.moved_m
        return None


class KeyframeMap:
    def __init__(self, path: CorrectedPath, config: Config, saved: SavedMap | None) -> None:
        self._path, self._config = path, config
        self._chain = OdometryChain(path, PoseGraph())
        self._window: deque[list[Observation]] = deque(maxlen=2 * _WINDOW_NODES)
        self._waiting: deque[tuple[int, View, bool]] = deque()  # for the frames after them
        self._latest: ViewInput | None = None
        self._recognitions: tuple[Recognition, ...] = ()
        self.on_match: Callable[[int, Array | None], object] = lambda t_ns, same_ids: None
        self._events: tuple[TimedEvent, ...] = ()
        self._has_matches = False
        self._unoptimised_views = 0
        self._published = Corrections(), np.eye(4)
        self.load(saved)

    def load(self, saved: SavedMap | None) -> None:
        """Begins a new graph from a saved map. The path so far stays as it is, and its keyframes go."""
        self._saved, self._graph = saved, PoseGraph()
        self._database = KeyframeDatabase(self._graph, self._config.max_keyframes)
        self._recogniser = PlaceRecogniser(self._graph, self._database)
        if saved:
            self._add_saved(saved)
        shift = len(self._graph) - self._chain.first_node
        self._chain.continue_in(self._graph)
        self._recognitions = tuple(r._replace(match=_renumbered(r.match, shift)) for r in self._recognitions)
        self._waiting.clear()
        self._passing: list[int] = []
        self._searched = -_SEARCH_PERIOD_NODES  # the latest node at which the map was searched
        self._localised = self._full = False
        self._placed = False  # this run has been in the saved map's frame, by a match or by the user's word
        self._hint_P: Array | None = None  # until the next node takes it
        self._covariance = NodeCovariance(UNKNOWN_P, np.zeros(3), np.zeros((4, 4))) if saved else None

    def add_view(self, given: ViewInput) -> None:
        """Adds a node, makes the keyframes that are due, searches the map, optimises and marginalises."""
        estimate = given.observations[-1].estimate
        if given.drift.blind:
            self._add_keyframes(waited=0)
            self._window.clear()
            self._recogniser.forget()
        node = self._chain.extend(given.pose_index, estimate.t_ns, given.drift)
        self._passing.append(node)
        self._window.append(given.observations)
        self._latest = given
        self._add_hint(node)
        if given.drift.blind and node > self._chain.first_node:
            self._open_link(node, {-1: _PRIOR_INLIERS})
        self._add_keyframes(waited=_WINDOW_NODES)
        if given.image is not None:
            self._search_and_keep(given, given.image, node)
        self._unoptimised_views += bool(self._unoptimised_views)
        if self._unoptimised_views > 1 + self._graph.size[0] / _NODES_PER_SKIPPED_VIEW:
            self._optimise()
        self._marginalise(given.unrepaired)

    def repair(self, smoothed: PoseCorrection, repair: Repair) -> None:
        """Takes a smoothed gap in place of the coasted odometry. `repair` smooths it again."""
        self._chain.correct(smoothed, repair)
        self._optimise()

    def add_withheld_update(self, correction: PoseCorrection) -> None:
        """Takes in an update that the filter kept out of `odom`."""
        self._chain.correct(correction, None)
        self._optimise()

    def note_restart(self, t_ns: int) -> None:
        """Gives less weight to the odometry just before a restart, and drops the depths that came from it."""
        nodes = self._chain.note_restart(t_ns)
        self._passing = sorted({*self._passing, *nodes})
        self._database.remove(nodes)
        self._waiting.clear()

    def set_pose(self, in_odom: Array, in_map: Array, P: Array | None) -> None:
        """Moves the path so that a pose (4,) in `odom` is at another in `map`, which is good to P (4 x 4)."""
        T = self._published[1]
        now = np.append(T[:3, :3] @ in_odom[:3] + T[:3, 3], in_odom[3] + np.arctan2(T[1, 0], T[0, 0]))
        self._chain.move(motion_between(now, in_map))
        self._recogniser.forget()
        self._recogniser.links = []
        self._localised, self._placed = False, True
        if self._saved:
            P_drift = self._latest.drift.P_so_far if self._latest else np.zeros((4, 4))
            self._hint_P, self._covariance = (
                P,
                NodeCovariance(UNKNOWN_P if P is None else P, in_odom[:3], P_drift),
            )
        self._publish()

    def finish(self) -> None:
        self._add_keyframes(waited=0)
        if self._has_matches:
            self._optimise()

    def state(self) -> MapState:
        return MapState(
            *self._published,
            self._graph.poses()[:, :3],
            self._database.nodes,
            self._recognitions,
            self._localised,
            self._lost or self._recogniser.undecided,
            self._graph.size,
            self._covariance,
            self._full,
            self._events,
            self._saved,
            self._chain.rows(),
        )

    @property
    def _lost(self) -> bool:
        return bool(self._saved) and not self._localised

    @property
    def keeps_saved_map(self) -> bool:
        """Whether `saved` holds the loaded keyframes."""
        return self._placed or self._config.freeze_map

    def saved(self) -> SavedMap:
        """The keyframes that are known in `map`: without those of a saved map that this run was never in."""
        if self._saved and self._config.freeze_map:
            return self._saved
        nodes, first = self._database.nodes, self._chain.first_node
        nodes = nodes if self._placed else nodes[nodes >= first]
        if not len(nodes):
            return SavedMap([], np.empty((0, 4)), np.empty(0, int))
        # A hint does not make this run's keyframes known relative to the saved ones.
        segments = self._graph.segments()[nodes] + len(self._graph) * (nodes >= first) * (not self._localised)
        return SavedMap([self._database.keyframes[n] for n in nodes], self._graph.poses(nodes), segments)

    def _search_and_keep(self, given: ViewInput, image: Array, node: int) -> None:
        """Searches the map with a view and keeps it for a keyframe, as far as either can gain anything."""
        (estimate, tracks), camera = given.observations[-1], given.rig.cameras[given.camera]
        at_zoom = partial(describe, image, estimate, tracks[given.camera], camera)
        recogniser, matching = self._recogniser, self._recogniser.matching
        axis = estimate.R_odom_imu @ camera.T_imu_cam[:3, 2]
        new = not self._database.covers(axis, node, recognised=matching)
        unsure = self._lost or recogniser.undecided or recogniser.links or given.drift.blind
        view, matches = None, []
        if unsure or (new and not matching) or node - self._searched >= _SEARCH_PERIOD_NODES:
            view, self._searched = at_zoom(), node
            matches = self._search(chain([view], map(at_zoom, _ZOOMS if self._lost else ())), node, given)
        if (new or (view and not matches)) and not (self._saved and self._config.freeze_map):
            self._waiting.append((node, view or at_zoom(corners=False), bool(matches) or not view))

    def _search(self, views: Iterable[View], node: int, given: ViewInput) -> list[Match]:
        routes, was_matching = self._graph.routes_to(node), self._recogniser.matching
        matches = self._recogniser.recognise(views, node, routes)
        moved_m = 0.0
        if overruled := self._recogniser.overrule(node, routes):
            matches, moved_m = overruled[1], self._overrule(*overruled)
            routes = self._graph.routes_to(node)
        if matches and self._close_loop(matches, routes, was_matching, moved_m):
            routes = self._graph.routes_to(node)
        if self._saved or self._has_matches:
            P = routes.covariances([0], _DRIFT_INFLATION)[0] + MAP_P
            position_m = given.observations[-1].estimate.position_m + given.jumps_m
            self._covariance = NodeCovariance(P, position_m, given.drift.P_so_far)
        return matches

    def _add_saved(self, saved: SavedMap) -> None:
        """Each segment is rigid. The first defines `map`, and matches may yet move the others."""
        keyframes = {}
        for segment in dict.fromkeys(saved.segments.tolist()):
            rows = np.flatnonzero(saved.segments == segment)
            nodes = self._graph.add_rigid_group(saved.poses[rows])
            keyframes.update({node: saved.keyframes[row] for node, row in zip(nodes, rows, strict=True)})
            if nodes[0]:
                measured = Relative(between(*self._graph.poses(np.array([0, nodes[0]]))), _UNJOINED_P)
                self._graph.add_edge(0, nodes[0], measured, Kind.MERGED, blind=True)
        self._database.add(keyframes)
        self._database.protected = len(keyframes)

    def _add_hint(self, node: int) -> None:
        """A hint is an edge from the saved map, so the gate that the odometry sets applies to it too."""
        if self._hint_P is not None:
            origin, pose = self._graph.poses(np.array([0, node]))
            R = yaw_matrix(-origin[3], 4)
            measured = Relative(between(origin, pose), R @ self._hint_P @ R.T)
            self._graph.add_edge(0, node, measured, Kind.MERGED, blind=True)
            self._open_link(self._chain.first_node, {-1: _PRIOR_INLIERS})
            self._hint_P = None

    def _add_keyframes(self, waited: int) -> None:
        """Makes a keyframe of each view that has waited for so many nodes and shows something new."""
        while self._waiting and self._waiting[0][0] + waited < len(self._graph):
            node, view, recognised = self._waiting.popleft()
            recognised |= self._recogniser.matching  # a first match is accepted only two views later
            if not self._latest or self._database.covers(view.R_node_cam[:, 2], node, recognised=recognised):
                continue
            frames = [observation for observations in self._window for observation in observations]
            if keyframe := keyframe_of(
                view, frames[:: -max(len(frames) // _WINDOW_FRAMES, 1)], self._latest.rig
            ):
                self._database.add({node: keyframe})
                self._database.follow(node, view.ids)
                self._passing.remove(node)
                if self._database.overfull:
                    self._passing[:0] = self._database.thin()
                    self._full = bool(self._saved)

    def _overrule(self, link: Link, matches: list[Match]) -> float:
        """Drops all that a wrong link has held, and moves the path after it by the distance it returns."""
        best = matches[-1]
        pose, ((there,), _) = self._graph.poses(best.node), implied([best], self._graph, best.node)
        self._chain.move(motion_between(pose, there), link.first)
        self._recognitions = tuple(found for found in self._recognitions if not link.crosses(found.match))
        self._localised &= link.first > self._chain.first_node
        moved_m = float(norm((there - pose)[:3]))
        text = f"The place in map was wrong by {moved_m:.2f} m, and later matches have overruled it."
        self._events += (TimedEvent(t_ns=best.t_ns, kind="overruled", text=text),)
        return moved_m

    def _close_loop(self, matches: list[Match], routes: Routes, was_matching: bool, moved_m: float) -> bool:
        """Adds the matches to the graph. Returns whether they are a relocalisation."""
        first_node = self._chain.first_node
        first = [m for m in matches if m.keyframe < first_node and not self._localised]
        best = max(first or matches, key=lambda match: (match.node, match.inliers))
        pose = self._graph.poses(best.node)
        (there,), (P_there,) = implied([best], self._graph, best.node)
        bridged = routes.bridge(best.keyframe)
        if first:
            self._chain.move(motion_between(pose, there))
            self._localised = self._placed = True
        for match in matches:
            # The matches of one keyframe share the errors of its points, so each says less than the last.
            measured = Relative(match.relative.pose, (1 + match.repeats) * match.relative.P)
            self._graph.add_edge(match.keyframe, match.node, measured, Kind.PLACE)
            self.on_match(match.t_ns, match.same_ids)
        self._has_matches = True
        self._unoptimised_views = max(self._unoptimised_views, 1)
        error, relocalised = difference(there, pose), bool(first or bridged)
        if relocalised:
            cut = first_node if first else max(bridged)
            self._open_link(cut, best_inliers(match for match in matches if match.keyframe < cut))
        if relocalised or not was_matching:
            spans_ns = [(b.start_ns, b.end_ns) for end in bridged for b in self._chain.blind_stretches(end)]
            keyframe_ns = self._database.keyframes[best.keyframe].t_ns
            saved_m = self._graph.poses(best.keyframe)[:3] if best.keyframe < first_node else None
            found = Recognition(
                best, keyframe_ns, moved_m + float(norm(error[:3])), relocalised, saved_m, spans_ns
            )
            self._recognitions += (found,)
        if relocalised or not was_matching or chi_square(error, P_there) > _URGENT_CHI_SQUARE:
            self._optimise()
        return relocalised

    def _open_link(self, first: int, inliers: dict[int, int]) -> None:
        """The link to the saved map stays open to challenge, and so does that across the latest gap."""
        links, first_node = self._recogniser.links, self._chain.first_node
        if same := [link for link in links if link.first == first]:
            same[0].inliers.update(inliers)
        elif self._chain.can_cut(first) and self._prior(first).P[:3, :3].trace() > _DOUBTFUL_M**2:
            links[:] = [link for link in links if link.first == first_node or first == first_node]
            links.append(Link(first, partial(self._prior, first), inliers))

    def _prior(self, first: int) -> Relative:
        """Where the odometry alone puts the first node after a link, in `map`."""
        if first == self._chain.first_node:
            return Relative(self._graph.poses(first), UNKNOWN_P)
        pose, P = self._chain.measured(first)
        return Relative(self._graph.poses(first - 1), np.zeros((4, 4))).then(Relative(pose, _GAP_TAIL * P))

    def _optimise(self) -> None:
        if len(self._graph):
            self._graph.optimise()
        if self._has_matches:
            self._chain.smooth_gaps_again()
        self._unoptimised_views = 0
        self._publish()

    def _publish(self) -> None:
        # Until there is a match, the graph only repeats the odometry.
        corrections = self._chain.corrections(with_nodes=self._has_matches)
        T_map_odom = self._path.map_from_odom(corrections)
        if not np.isfinite(T_map_odom).all():
            raise FloatingPointError("the correction is not finite")
        self._published = corrections, T_map_odom

    def _marginalise(self, unrepaired: list[range]) -> None:
        """Keeps the graph's size in step with the keyframes, and not with time."""
        old = [n for n in self._passing[:-_MAX_PASSING_NODES] if not self._chain.awaits_repair(n, unrepaired)]
        # One that has lost its keyframe may still be recent enough for a match to refer to it.
        for node in [n for n in old if n < len(self._graph) - _MAX_PASSING_NODES][:2]:
            self._graph.marginalise(node)
            self._chain.forget_edge(node)
            self._passing.remove(node)
        self._recogniser.links = [link for link in self._recogniser.links if self._chain.can_cut(link.first)]


def _renumbered(match: Match, shift: int) -> Match:
    return replace(match, keyframe=match.keyframe + shift, node=match.node + shift)
