"""One connected bundle adjustment: keyframes, landmarks, and all that was measured of them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.geometry.rotations import apply, basis_around, norm, unit
from spvio_ros.smoothing.factors import Factor
from spvio_ros.smoothing.normal_equations import Front, Linearised, VisualTerms
from spvio_ros.smoothing.parameters import SharedParameters
from spvio_ros.smoothing.reprojection import Exposures, KeyframeTimes, Projection, Sightings
from spvio_ros.smoothing.solver import cauchy_costs, cauchy_weights
from spvio_ros.smoothing.state import VELOCITY, SegmentState

FRONT_KEYFRAMES = 12  # are eliminated together
_CAUCHY_SIGMAS = 2.5
_LOST_SIGMAS = 30.0  # beyond this a ray may lie outside the lens model, where its derivatives mean nothing
_LEAST_PIXEL_NOISE_PX = 0.03
_MEDIAN_OF_RAYLEIGH = 1.177
_DAMPINGS = 0.0, 1e-12, 1e-9, 1e-6  # tried in this order, until rounding no longer breaks the factorisation
_ON_TIME_S = 0.003  # a pixel that is exposed so near its keyframe's time says next to nothing of the velocity
_BATCH = 4000  # pixels; so many stay in the processor's cache


class Segment:
    """Tracks and factors, and the state that they have been fitted to so far.

    `sightings` holds each camera's tracks, and then any `revisits`: single pixels of landmarks that were
    tracked long before. Time and memory grow with the square of a track's length, and of the number of
    landmarks that await a revisit at one time. `inflation` is the factor on the tracks' measured noise.
    """

    def __init__(
        self,
        times: KeyframeTimes,
        state: SegmentState,
        tracks: Sequence[Sightings],
        factors: Sequence[Factor],
        *,
        revisits: Sequence[Sightings] = (),
        inflation: float = 1.0,
    ) -> None:
        self.times, self.state, self.factors = times, state, list(factors)
        self._inflations = np.array([inflation] * len(tracks) + [1.0] * len(revisits))
        self.pixel_noise_px = np.ones(len(self._inflations))
        self._errors: list[tuple[SegmentState, SharedParameters, list[Array]]] = []
        self._plan(tracks, revisits)

    def _plan(self, tracks: Sequence[Sightings], revisits: Sequence[Sightings]) -> None:
        """A track belongs to the front of its first keyframe, and a revisit to that of its own."""
        count, first = len(self.state.values), np.full(len(self.state.anchors), len(self.state.values))
        for seen in tracks:
            np.minimum.at(first, seen.landmarks, seen.keyframes)
        owners = [first[s.landmarks] for s in tracks] + [s.keyframes for s in revisits]
        starts, last = np.r_[0:count:FRONT_KEYFRAMES, count], first.copy()
        self.sightings: list[Sightings] = []
        ends: list[list[int]] = []
        for seen, owner in zip([*tracks, *revisits], owners, strict=True):
            order = np.lexsort((seen.keyframes, owner // FRONT_KEYFRAMES))
            self.sightings.append(seen.of(order))
            ends.append(np.r_[0, np.bincount(owner, minlength=count).cumsum()][starts].tolist())
            np.maximum.at(last, seen.landmarks, owner)
        self._revisited = np.flatnonzero(last // FRONT_KEYFRAMES > first // FRONT_KEYFRAMES)
        self._fronts = []
        for number, (start, stop) in enumerate(zip(starts[:-1].tolist(), starts[1:].tolist(), strict=True)):
            rows = [slice(*bounds[number : number + 2]) for bounds in ends]
            own = [seen.of(part) for seen, part in zip(self.sightings, rows, strict=True)]
            landmarks = np.unique(np.concatenate([seen.landmarks for seen in own]))
            revisited = np.isin(landmarks, self._revisited)
            closing = landmarks[revisited & (last[landmarks] < stop)]
            until = max(int(seen.keyframes.max(initial=start)) for seen in own) + 1
            self._fronts.append(Front(slice(start, stop), until, rows, landmarks, revisited, closing))

    def errors_px(self, state: SegmentState, parameters: SharedParameters) -> list[Array]:
        """How far each of the `sightings` lies from its landmark. Empty for a camera not yet placed."""
        for known_state, known_parameters, errors in self._errors:
            if known_state is state and known_parameters is parameters:
                return errors
        errors = []
        for seen, exposures in zip(self.sightings, self._exposures(state, parameters), strict=True):
            batches = range(0, len(seen.pixels), _BATCH) if exposures else ()
            found = (Projection(seen.of(slice(k, k + _BATCH)), exposures).residuals_px for k in batches)  # type: ignore[arg-type]
            errors.append(np.concatenate([np.empty(0), *map(norm, found)]))
        self._errors = [*self._errors[-1:], (state, parameters, errors)]
        return errors

    def _exposures(self, state: SegmentState, parameters: SharedParameters) -> list[Exposures | None]:
        by_camera = {k: Exposures(self.times, state, parameters, k) for k in range(len(parameters.cameras))}
        return [by_camera.get(seen.camera) for seen in self.sightings]

    def cost(self, state: SegmentState, parameters: SharedParameters) -> float:
        """Twice the negative log-likelihood, at the noise of the last linearisation."""
        total = sum(factor.cost(state, parameters) for factor in self.factors)
        errors = self.errors_px(state, parameters)
        for errors_px, noise_px, inflation in zip(errors, self.pixel_noise_px, self._inflations, strict=True):
            squares = np.minimum(errors_px / noise_px, _LOST_SIGMAS) ** 2
            total += cauchy_costs(squares, _CAUCHY_SIGMAS).sum() / inflation**2
        return float(total)

    def _weights(self, parameters: SharedParameters) -> list[Array]:
        """Of the pixels' residuals. Their noise follows them, so the loss starts wide and narrows."""
        errors, weights = self.errors_px(self.state, parameters), []
        fitted = min(3 * len(self.state.anchors) / (2 * sum(map(len, errors))), 0.75)
        for k, errors_px in enumerate(errors):
            if len(errors_px):
                noise_px = np.median(errors_px) / _MEDIAN_OF_RAYLEIGH / np.sqrt(1 - fitted)
                self.pixel_noise_px[k] = max(noise_px, _LEAST_PIXEL_NOISE_PX)
            sigmas = errors_px / self.pixel_noise_px[k]
            robust = np.sqrt(cauchy_weights(sigmas**2, _CAUCHY_SIGMAS)) * (sigmas < _LOST_SIGMAS)
            weights.append(robust / (self.pixel_noise_px[k] * self._inflations[k]))
        return weights

    def _visual_terms(self, parameters: SharedParameters) -> Iterator[VisualTerms]:
        weights, exposures = self._weights(parameters), self._exposures(self.state, parameters)
        late_s = max(np.abs(e.late_s).max() + abs(e.camera.readout_s) / 2 for e in exposures if e)
        width = VELOCITY.stop if late_s > _ON_TIME_S else VELOCITY.start
        for front in self._fronts:
            terms = VisualTerms(front, width, parameters)
            for seen, rows, weight, exposure in zip(
                self.sightings, front.rows, weights, exposures, strict=True
            ):
                if exposure and rows.stop > rows.start:
                    terms.add(seen.of(rows), exposure, weight[rows])
            terms.damp(self.state)
            yield terms

    def fit_landmarks(self, parameters: SharedParameters) -> None:
        """One Gauss-Newton step of the landmarks alone."""
        steps = np.zeros_like(self.state.directions)
        for terms in self._visual_terms(parameters):
            steps[terms.front.landmarks] = -np.linalg.solve(terms.own, terms.by_optics[..., -1:])[..., 0]
        across = apply(basis_around(self.state.directions)[..., :2], steps[:, :2])
        self.state = replace(
            self.state,
            directions=unit(self.state.directions + across),
            inverse_depths=self.state.inverse_depths + steps[:, 2],
        )

    def linearise(
        self, parameters: SharedParameters, on_front: Callable[[], object] = lambda: None
    ) -> Linearised:
        """The normal equations at the present state, with all but the parameters eliminated."""
        rows = [factor.linearise(self.state, parameters) for factor in self.factors]
        for damping in _DAMPINGS:
            system = Linearised(self.state, self._revisited, rows, parameters, damping)
            try:
                for terms in self._visual_terms(parameters):
                    system.add(terms)
                    on_front()
            except np.linalg.LinAlgError:
                continue
            return system
        raise np.linalg.LinAlgError("the normal equations are singular")

    def estimate_noise(self, system: Linearised, parameters: SharedParameters) -> None:
        """Call after the step that `system` gave."""
        for factor, redundancies in zip(self.factors, system.redundancies(), strict=True):
            residuals = factor.measure(self.state, parameters)[0]
            factor.estimate_noise((residuals * factor.weights(residuals)) ** 2, redundancies)
