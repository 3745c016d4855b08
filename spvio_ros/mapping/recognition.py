"""Decides which matches to believe: docs/mapping.md, "Recognising a place"."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.geometry.rotations import norm
from spvio_ros.mapping.keyframe_database import KeyframeDatabase
from spvio_ros.mapping.keyframes import View
from spvio_ros.mapping.pose_graph import (
    PoseGraph,
    Relative,
    Routes,
    chi_square,
    difference,
    lever,
    yaw_matrix,
)
from spvio_ros.mapping.verification import locate

MEMORY_NODES = 12  # for how many views a match counts for or against another
_MIN_VOTES = 6
_CANDIDATES = 8
_TRIES, _TRIES_WHILE_MATCHING = 3, 2
_LOOSER = 4.0
_GATE_CHI_SQUARE = 23.5  # 99.99 % with four degrees of freedom
_MIN_VIEWS = 3
_DOMINANCE = 2.0  # by how much a place must outweigh all that contradict it
_MAP_SIGMAS = np.array([0.03, 0.03, 0.03, 0.01])  # m and rad, between two keyframes near each other


@dataclass(eq=False)
class Match:
    keyframe: int  # its node
    node: int
    t_ns: int
    relative: Relative  # the node in the keyframe's frame
    inliers: int
    repeats: int  # recent matches of the same keyframe
    accepted: bool = False

    def implied(self, graph: PoseGraph, node: int) -> Relative:
        """Where this match and the odometry since put a node, in `map`."""
        keyframe, own, later = graph.poses(np.array([self.keyframe, self.node, node]))
        located = Relative(keyframe, np.zeros((4, 4))).then(self.relative)
        offset = yaw_matrix(located.pose[3] - own[3], 4) @ (later - own)
        return Relative(located.pose + offset, lever(offset) @ located.P @ lever(offset).T)


class PlaceRecogniser:
    def __init__(self, graph: PoseGraph, database: KeyframeDatabase) -> None:
        self._graph, self._database = graph, database
        self._recent: list[Match] = []

    @property
    def matching(self) -> bool:
        """Whether a match has been accepted lately."""
        return any(match.accepted for match in self._recent)

    @property
    def undecided(self) -> bool:
        return bool(self._recent) and not self.matching

    def forget(self) -> None:
        """After a gap: the odometry no longer ties earlier matches to later ones."""
        self._recent = []

    def recognise(self, view: View, node: int, routes: Routes) -> list[Match]:
        """The matches that this view makes credible: its own, and earlier ones that waited for support."""
        known = self._database.keyframes
        self._recent = [m for m in self._recent if node - m.node < MEMORY_NODES and m.keyframe in known]
        found = self._find(view, node, routes)
        self._recent += found
        if not found:
            return []
        implied = [self._carried(match, node, routes) for match in self._recent]
        poses, P = np.array([i.pose for i in implied]), np.array([i.P for i in implied])
        segments = None
        accepted = []
        for k in range(len(self._recent) - len(found), len(self._recent)):
            agree = (
                chi_square(difference(poses, poses[k]), P + P[k] + np.diag(_MAP_SIGMAS**2)) < _GATE_CHI_SQUARE
            )
            if not agree.all() and segments is None:
                segments = self._graph.segments()
            support = [match for match, agrees in zip(self._recent, agree, strict=True) if agrees]
            # Two parts of the map that nothing yet joins may both hold this place, and are no rivals.
            rivals = [
                match
                for match, agrees in zip(self._recent, agree, strict=True)
                if not agrees and segments[match.keyframe] == segments[self._recent[k].keyframe]
            ]
            if len({match.node for match in support}) >= _MIN_VIEWS and _weight(
                support
            ) >= _DOMINANCE * _weight(rivals):
                for match in support:
                    if not match.accepted:
                        match.accepted = True
                        accepted.append(match)
        return accepted

    def _carried(self, match: Match, node: int, routes: Routes) -> Relative:
        pose, P = match.implied(self._graph, node)
        if match.node == node:
            return Relative(pose, P)
        R = yaw_matrix(pose[3] - self._graph.poses(node)[3], 4)
        return Relative(pose, P + R @ routes.covariance(match.node) @ R.T)

    def _find(self, view: View, node: int, routes: Routes) -> list[Match]:
        """The likeliest keyframes that the geometry confirms and the odometry allows."""
        candidates = self._database.candidates(view, _MIN_VOTES)[:_CANDIDATES]
        pose, found = self._graph.poses(node), []
        tries = _TRIES_WHILE_MATCHING if self.matching else _TRIES
        covariances = {number: routes.covariance(number) for number in candidates}
        candidates = [n for n, P in covariances.items() if P is None or self._may_overlap(view, pose, n, P)]
        # After the likeliest comes the one that would tell most: it may be older, with drift in between.
        sizes = {n: np.inf if P is None else P[:3, :3].trace() for n, P in covariances.items()}
        if (
            len(candidates) > 2
            and sizes[loosest := max(candidates, key=sizes.__getitem__)] > _LOOSER * sizes[candidates[0]]
        ):
            candidates.insert(1, candidates.pop(candidates.index(loosest)))
        for number in candidates[:tries]:
            P = covariances[number]
            if located := locate(view, self._database.keyframes[number]):
                repeats = sum(earlier.keyframe == number for earlier in self._recent)
                match = Match(number, node, view.estimate.t_ns, *located, repeats)
                implied = match.implied(self._graph, node)
                if P is None or chi_square(difference(implied.pose, pose), P + implied.P) < _GATE_CHI_SQUARE:
                    found.append(match)
        return found

    def _may_overlap(self, view: View, pose: Array, number: int, P: Array) -> bool:
        """A quick form of the gate, which keeps look-alikes elsewhere from using up the tries."""
        keyframe, there = self._database.keyframes[number], self._graph.poses(number)
        axis = yaw_matrix(pose[3] - there[3]) @ view.R_node_cam[:, 2]
        half_angle_rad = np.arccos(np.clip((keyframe.bearings @ keyframe.axis).min(), -1, 1))
        turned_rad = np.arccos(np.clip(axis @ keyframe.axis, -1, 1))
        depth_m = 1 / max(np.median(keyframe.inverse_depths), 1e-3)
        near = norm((pose - there)[:3]) < depth_m + 5 * np.sqrt(P[:3, :3].trace())
        return bool(near and turned_rad < 2 * half_angle_rad + 5 * np.sqrt(P[3, 3]))


def _weight(matches: list[Match]) -> int:
    """The inliers of each view's best match, summed."""
    best: dict[int, int] = {}
    for match in matches:
        best[match.node] = max(best.get(match.node, 0), match.inliers)
    return sum(best.values())
