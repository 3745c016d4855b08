"""Decides which matches to believe: docs/map-method.md, "Recognising a place"."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cache
from itertools import compress

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.geometry.rotations import transposed
from spvio_ros.mapping.keyframe_database import KeyframeDatabase
from spvio_ros.mapping.keyframes import View
from spvio_ros.mapping.pose_graph import (
    PoseGraph,
    Relative,
    Routes,
    between,
    chi_square,
    compose,
    difference,
    lever,
    yaw_matrix,
)
from spvio_ros.mapping.verification import locate

_MEMORY_NODES = 12  # for how many views a match counts for or against another
_CHALLENGE_NODES = 60  # and against a link
_MIN_VOTES = 6
_CANDIDATES = 24
_TRIES = 3
_GATE_CHI_SQUARE = 23.5  # 99.99 % with four degrees of freedom
_MIN_VIEWS = 3
_DOMINANCE = 2.0  # by how much a place must outweigh all that contradict it
_OVERRULING = 1.5  # and by how much a link, so that two like places do not take turns
_SETTLED_INLIERS = 1500  # a link with so many is no longer questioned
MAP_P = np.diag([0.03, 0.03, 0.03, 0.01]) ** 2  # m and rad, between two keyframes near each other


@dataclass(eq=False)
class Match:
    """A view that was located on a keyframe's points. It enters the graph only once it is `accepted`."""

    keyframe: int  # its node
    node: int
    t_ns: int
    relative: Relative  # the node in the keyframe's frame
    inliers: int
    same_ids: Array  # (n, 2) the front end's ids of one point, in the keyframe and in the view
    repeats: int  # recent matches of the same keyframe
    accepted: bool = False


@dataclass(eq=False)
class Link:
    """What ties the nodes from `first` on to those before, maybe wrongly: a match, a hint or a gap."""

    first: int
    prior: Callable[[], Relative]  # gives that node in `map`, as the odometry alone has it
    inliers: dict[int, int] = field(default_factory=dict)  # the most that each earlier keyframe has had
    challengers: list[Match] = field(default_factory=list)  # matches that contradict it

    def crosses(self, match: Match) -> bool:
        return match.keyframe < self.first <= match.node

    @property
    def weight(self) -> int:
        return sum(self.inliers.values())


def best_inliers(matches: Iterable[Match]) -> dict[int, int]:
    """By keyframe and not by view, so that a long look at one moved object gains nothing."""
    return {match.keyframe: match.inliers for match in sorted(matches, key=lambda match: match.inliers)}


def implied(matches: list[Match], graph: PoseGraph, node: int) -> tuple[Array, Array]:
    """Where each match and the odometry since put a node in `map` (n, 4), with the match's covariance."""
    keyframes, own = graph.poses(np.array([(m.keyframe, m.node) for m in matches])).swapaxes(0, 1)
    located = compose(keyframes, np.array([m.relative.pose for m in matches]))
    poses = compose(located, between(own, graph.poses(node)))
    J = lever(poses - located) @ yaw_matrix(keyframes[:, 3], 4)
    return poses, J @ np.array([m.relative.P for m in matches]) @ transposed(J)


class PlaceRecogniser:
    def __init__(self, graph: PoseGraph, database: KeyframeDatabase) -> None:
        self._graph, self._database = graph, database
        self._recent: list[Match] = []
        self.links: list[Link] = []  # those that are open to challenge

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
        for link in self.links:
            link.challengers = []

    def recognise(self, views: Iterable[View], node: int, routes: Routes) -> list[Match]:
        """The matches that this node makes credible: its own, and earlier ones that waited for support.

        `views` are its image at several scales, of which the first that gives a match is used.
        """
        self._recent = self._remembered(self._recent, node - _MEMORY_NODES)
        found: list[Match] = next(filter(None, (self._find(view, node, routes) for view in views)), [])
        self._recent += found
        if not found:
            return []
        accepted = []
        for match, agree in zip(found, self._agreement(self._recent, routes), strict=True):
            support = list(compress(self._recent, agree))
            rivals = self._in_segment_of(match, list(compress(self._recent, ~agree)))
            if _views(support) >= _MIN_VIEWS and _weight(support) >= _DOMINANCE * _weight(rivals):
                accepted += [match for match in support if not match.accepted]
                for supporter in support:
                    supporter.accepted = True
        for link in self.links:
            for match in filter(link.crosses, accepted):
                link.inliers[match.keyframe] = max(link.inliers.get(match.keyframe, 0), match.inliers)
        self.links = [link for link in self.links if link.weight < _SETTLED_INLIERS]
        return accepted

    def overrule(self, node: int, routes: Routes) -> tuple[Link, list[Match]] | None:
        """A link that its challengers have come to outweigh at this node, with those. They take its place."""
        for link in self.links:
            if link.challengers and link.challengers[-1].node == node:
                support = list(compress(link.challengers, self._agreement(link.challengers, routes)[-1]))
                inliers = best_inliers(support)
                if _views(support) >= _MIN_VIEWS and sum(inliers.values()) > _OVERRULING * link.weight:
                    for match in support:
                        match.accepted = True
                    self._recent, link.inliers, link.challengers = list(support), inliers, []
                    return link, support
        return None

    def _remembered(self, matches: list[Match], after_node: int) -> list[Match]:
        return [m for m in matches if m.node > after_node and m.keyframe in self._database.keyframes]

    def _agreement(self, matches: list[Match], routes: Routes) -> Array:
        """(m, n): for each match of the latest node, which of all put that node in the same place."""
        poses, P = implied(matches, self._graph, routes.node)
        R = yaw_matrix(poses[:, 3] - self._graph.poses(routes.node)[3], 4)
        P += R @ routes.covariances([match.node for match in matches]) @ transposed(R)
        latest = [match.node == routes.node for match in matches]
        errors = difference(poses, poses[latest, None])
        return chi_square(errors, P + P[latest, None] + MAP_P) < _GATE_CHI_SQUARE

    def _in_segment_of(self, match: Match, others: list[Match]) -> list[Match]:
        """Two parts of the map that nothing yet joins may both hold one place, and are no rivals."""
        if not others:
            return []
        segments = self._graph.segments()
        return [other for other in others if segments[other.keyframe] == segments[match.keyframe]]

    def _find(self, view: View, node: int, routes: Routes) -> list[Match]:
        """The likeliest keyframes that the geometry confirms and the odometry allows."""
        candidates = self._database.candidates(view, _MIN_VOTES)[:_CANDIDATES]
        if not candidates:
            return []

        @cache
        def matched(keyframe: int) -> Match | None:
            located = locate(view, self._database.keyframes[keyframe])
            repeats = sum(earlier.keyframe == keyframe for earlier in self._recent)
            return Match(keyframe, node, view.estimate.t_ns, *located, repeats) if located else None

        pose, P = self._graph.poses(node), routes.covariances(candidates)
        # A quick form of the gate first, so that look-alikes elsewhere do not use up the tries.
        near = self._database.may_overlap(view, pose, candidates, P)
        order = np.flatnonzero(near)[: 1 if self.matching else _TRIES].tolist()
        tried = [(matched(candidates[k]), P[k]) for k in order]
        found = [match for match, P_route in tried if match and self._allows(match, pose, P_route)]
        refused = [match.keyframe for match, _ in tried if match and match not in found]
        for link in self.links:
            self._challenge(link, view, [*refused, *compress(candidates, ~near)], matched, routes)
        return found

    def _challenge(
        self,
        link: Link,
        view: View,
        keyframes: list[int],
        matched: Callable[[int], Match | None],
        routes: Routes,
    ) -> None:
        """Tries the likeliest of the keyframes that only this link rules out."""
        link.challengers = self._remembered(link.challengers, routes.node - _CHALLENGE_NODES)
        if keyframes := [keyframe for keyframe in keyframes if keyframe < link.first]:
            prior = link.prior()
            pose = compose(prior.pose, between(*self._graph.poses(np.array([link.first, routes.node]))))
            J = lever(pose - prior.pose)
            P = J @ prior.P @ J.T + routes.covariances([link.first])
            for keyframe in list(compress(keyframes, self._database.may_overlap(view, pose, keyframes, P)))[
                :2
            ]:
                if (match := matched(keyframe)) and self._allows(match, pose, P[0]):
                    link.challengers.append(match)

    def _allows(self, match: Match, pose: Array, P: Array) -> bool:
        there, P_there = implied([match], self._graph, match.node)
        return bool(chi_square(difference(there, pose), P + P_there)[0] < _GATE_CHI_SQUARE)


def _views(matches: list[Match]) -> int:
    return len({match.node for match in matches})


def _weight(matches: list[Match]) -> int:
    """The inliers of each view's best match, summed."""
    best: dict[int, int] = {}
    for match in matches:
        best[match.node] = max(best.get(match.node, 0), match.inliers)
    return sum(best.values())
