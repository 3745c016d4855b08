"""A segment's normal equations, built and eliminated a few keyframes at a time."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix

from spvio_ros.arrays import Array
from spvio_ros.geometry.rotations import I3, apply, transposed
from spvio_ros.smoothing.elimination import Elimination
from spvio_ros.smoothing.factors import Rows
from spvio_ros.smoothing.parameters import TIME_OFFSET, SharedParameters
from spvio_ros.smoothing.reprojection import Exposures, Projection, Sightings
from spvio_ros.smoothing.state import DELAY, POSITION, SegmentState

_LEAST_INVERSE_DEPTH = 0.002
_LEAST_INFORMATION = 1e-6  # of a landmark, so that one of nothing but outliers can be eliminated
_DEPTH_SPREAD = 10.0  # of inverse depths, in units of their median


class Front(NamedTuple):
    """What is added to the elimination at once."""

    keyframes: slice  # that are eliminated
    seen_until: int  # the keyframe after the last in which its landmarks were seen
    rows: list[slice]  # of each of the segment's `sightings`
    landmarks: Array  # increasing
    revisited: Array  # for each of those, whether it stays in the front as an unknown
    closed: Array  # the revisited landmarks that no later front has


class VisualTerms:
    """The normal equations of one front's pixels. Columns: its keyframes, the optics, and the residuals."""

    def __init__(self, front: Front, width: int, parameters: SharedParameters) -> None:
        self.front, self.width, self._parameters = front, width, parameters
        self._keyframes, landmarks = front.seen_until - front.keyframes.start, len(front.landmarks)
        optics = parameters.optics.stop - parameters.optics.start + 1
        self._normal = np.zeros((self._keyframes * width + optics,) * 2)
        # The landmarks' own information, and theirs with the optics and, pixel by pixel, with the keyframes.
        self.own, self.by_optics = np.zeros((landmarks, 3, 3)), np.zeros((landmarks, 3, optics))
        self._by_keyframes: list[tuple[Array, Array, Array]] = []

    def add(self, seen: Sightings, exposures: Exposures, weights: Array) -> None:
        width, count, poses = self.width, len(weights), self._keyframes * self.width
        found = Projection(seen, exposures)
        by_keyframe, by_landmark, by_camera = found.jacobians(width)
        parts = (
            by_keyframe,
            by_keyframe[..., DELAY, None],
            by_camera,
            found.residuals_px[..., None],
            by_landmark,
        )
        J = np.concatenate(parts, 2)
        J *= weights[:, None, None]
        shared = np.r_[TIME_OFFSET, self._parameters.camera_parts[seen.camera], self._parameters.optics.stop]
        shared -= TIME_OFFSET

        keyframes = seen.keyframes - self.front.keyframes.start
        ends = (2 * keyframes.searchsorted(np.arange(self._keyframes + 1))).tolist()
        flat = J.reshape(2 * count, -1)
        blocks = np.array([flat[a:b].T @ flat[a:b] for a, b in pairwise(ends)])[:, :-3, :-3]
        own_columns = np.arange(poses).reshape(-1, width)
        self._normal[own_columns[..., None], own_columns[:, None]] += blocks[:, :width, :width]
        border = blocks[:, :width, width:].reshape(poses, -1)
        self._normal[:poses, poses + shared] += border
        self._normal[poses + shared, :poses] += border.T
        self._normal[np.ix_(poses + shared, poses + shared)] += blocks[:, width:, width:].sum(0)

        products = np.ascontiguousarray(transposed(J[..., -3:])) @ J
        landmarks = self.front.landmarks.searchsorted(seen.landmarks)
        by_id = csr_matrix((np.ones(count), landmarks, np.arange(count + 1)), (count, len(self.own))).T
        sums = (by_id @ products.reshape(count, -1)).reshape(len(self.own), 3, -1)
        self.by_optics[..., shared] += sums[..., width:-3]
        self.own += sums[..., -3:]
        self._by_keyframes.append((landmarks, keyframes, products[..., :width].copy()))

    def damp(self, state: SegmentState) -> None:
        """For landmarks with no parallax or with only outliers. A prior on depth would bias the scale.

        What is damped is the depth from the anchor. A damped place in the world would hold the path back.
        """
        self.own += _LEAST_INFORMATION * I3
        rows = np.flatnonzero(state.anchors[self.front.landmarks] >= self.front.keyframes.start)
        landmarks = self.front.landmarks[rows]
        keyframes, inverse_depths = (
            state.anchors[landmarks] - self.front.keyframes.start,
            state.inverse_depths[landmarks],
        )
        usual = max(float(np.median(np.abs(inverse_depths))) if len(rows) else 0, _LEAST_INVERSE_DEPTH)
        weight, by_anchor = (
            (_DEPTH_SPREAD * usual) ** -2,
            inverse_depths[:, None] ** 2 * state.directions[landmarks],
        )
        self.own[rows, 2, 2] += weight
        products = np.zeros((len(rows), 3, self.width))
        products[:, 2, POSITION] = weight * by_anchor
        self._by_keyframes.append((rows, keyframes, products))
        columns = self.width * keyframes[:, None] + np.r_[POSITION]
        np.add.at(
            self._normal,
            (columns[..., None], columns[:, None]),
            weight * by_anchor[..., None] * by_anchor[:, None],
        )

    def reduced(self) -> Array:
        """With the landmarks eliminated, but for the revisited ones, whose columns come last. Call once."""
        coupling = np.zeros((len(self.own), 3, len(self._normal)))
        for landmarks, keyframes, products in self._by_keyframes:
            columns = self.width * keyframes[:, None, None] + np.arange(self.width)
            rows = 3 * landmarks[:, None, None] + np.arange(3)[:, None]
            coupling.ravel()[(len(self._normal) * rows + columns).ravel()] += products.ravel()
        coupling[..., -self.by_optics.shape[2] :] = self.by_optics
        kept, size = self.front.revisited, len(self._normal)
        whiten = np.linalg.inv(np.linalg.cholesky(self.own)) * ~kept[:, None, None]
        whitened = (whiten @ coupling).reshape(-1, size)
        normal = np.zeros((size + 3 * kept.sum(),) * 2)
        normal[:size, :size] = self._normal - whitened.T @ whitened
        normal[size:, :size] = coupling[kept].reshape(-1, size)
        normal[:size, size:] = normal[size:, :size].T
        columns = np.arange(size, len(normal)).reshape(-1, 3)
        normal[columns[..., None], columns[:, None]] = self.own[kept]
        # What stays for the steps is most of a long run's memory, and needs few digits.
        self._by_keyframes = [(a, b, products.astype(np.float32)) for a, b, products in self._by_keyframes]
        self.by_optics, self.own = self.by_optics.astype(np.float32), transposed(whiten) @ whiten
        del self._normal
        return normal

    def landmark_steps(self, steps: Array, optics_step: Array) -> Array:
        """After `reduced`, from the steps of all keyframes and of the last columns."""
        pull, steps = self.by_optics @ optics_step, steps[self.front.keyframes.start :, : self.width]
        for landmarks, keyframes, products in self._by_keyframes:
            for axis, values in enumerate(apply(products, steps[keyframes]).T):
                pull[:, axis] += np.bincount(landmarks, values, len(pull))
        return -apply(self.own, pull)


class Linearised:
    """A segment's normal equations. Once all fronts are added, only the parameters are left."""

    def __init__(
        self,
        state: SegmentState,
        revisited: Array,
        rows: list[Rows],
        parameters: SharedParameters,
        damping: float,
    ) -> None:
        self.rows, self._state, self._revisited = rows, state, revisited
        self._shared = state.values.size + 3 * len(revisited) + np.arange(parameters.size + 1)
        self._optics = self._shared[np.r_[parameters.optics, -1]]
        self._elimination = Elimination(self._shared[-1] + 1, damping)
        self._damping = damping
        self._terms: list[VisualTerms] = []

    @property
    def information(self) -> Array:
        return self._elimination.normal[:-1, :-1]

    @property
    def gradient(self) -> Array:
        return self._elimination.normal[:-1, -1]

    def add(self, terms: VisualTerms) -> None:
        front, size = terms.front, self._state.values.shape[1]
        terms.own *= 1 + self._damping * I3
        J = np.vstack([dense for _, dense in self._factor_rows(front)])
        poses = size * np.arange(front.keyframes.start, front.seen_until)[:, None] + np.arange(terms.width)
        revisited = self._unknowns_of(front.landmarks[front.revisited])
        finished = np.r_[
            size * front.keyframes.start : size * front.keyframes.stop, self._unknowns_of(front.closed)
        ]
        visual = np.concatenate([poses.ravel(), self._optics, revisited]), terms.reduced()
        self._elimination.add([(self._chain(front), J.T @ J), visual], finished)
        self._terms.append(terms)

    def _unknowns_of(self, landmarks: Array) -> Array:
        return (
            self._state.values.size + 3 * self._revisited.searchsorted(landmarks)[:, None] + range(3)
        ).ravel()

    def _chain(self, front: Front) -> Array:
        """The unknowns of a front's factors: its keyframes, the next, the parameters and the residuals."""
        count, size = self._state.values.shape
        return np.r_[size * front.keyframes.start : size * min(front.keyframes.stop + 1, count), self._shared]

    def _factor_rows(self, front: Front) -> Iterator[tuple[slice, Array]]:
        """For each factor: its blocks in this front, and their rows over the unknowns of `_chain`."""
        (count, size), start, stop = self._state.values.shape, front.keyframes.start, front.keyframes.stop
        for keyframes, residuals, J in self.rows:
            own = slice(*keyframes.searchsorted((start, stop)).tolist())
            J, at = J[own], keyframes[own] - start
            dense = np.zeros((*J.shape[:2], stop + 1 - start, size))
            dense[range(len(J)), :, at], dense[range(len(J)), :, at + 1] = (
                J[..., :size],
                J[..., size : 2 * size],
            )
            dense = dense.reshape(*J.shape[:2], (stop + 1 - start) * size)[..., : (count - start) * size]
            dense = np.concatenate([dense, J[..., 2 * size :], residuals[own, :, None]], 2)
            yield own, dense.reshape(-1, dense.shape[2])

    def steps(self, parameter_step: Array, own_fraction: float = 1.0) -> tuple[Array, Array]:
        """The steps of the keyframes and of the landmarks that go with one of the parameters.

        They include `own_fraction` of the steps that they would take if the parameters stood still.
        """
        step, values = self._elimination.solve(np.append(parameter_step, own_fraction)), self._state.values
        steps, landmark_steps = (
            step[: values.size].reshape(values.shape),
            np.zeros_like(self._state.directions),
        )
        for terms in self._terms:
            landmark_steps[terms.front.landmarks] = terms.landmark_steps(steps, step[self._optics])
        landmark_steps[self._revisited] = step[values.size : self._shared[0]].reshape(-1, 3)
        return steps, landmark_steps

    def covariances(self, P_parameters: Array) -> Iterator[tuple[slice, Array]]:
        """Runs of keyframes, the last first. Each with the covariance of it, the next and the parameters."""
        wanted = [self._chain(terms.front)[:-1] for terms in self._terms]
        for number, P in self._elimination.covariances(np.pad(P_parameters, (0, 1)), wanted):
            yield self._terms[number].front.keyframes, P

    def redundancies(self) -> list[Array]:
        """For each of `rows`, the fraction of each residual's noise that the fit does not absorb."""
        found = [np.empty(rows.residuals.shape) for rows in self.rows]
        covariances = self.covariances(np.zeros(self.information.shape))
        for terms, (_, P) in zip(reversed(self._terms), covariances, strict=True):
            for part, (own, J) in zip(found, self._factor_rows(terms.front), strict=True):
                part[own] = 1 - np.einsum("ij,ij->i", J[:, :-1] @ P, J[:, :-1]).reshape(part[own].shape)
        return found
