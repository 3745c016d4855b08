"""Gauss-Newton over the segments, and the uncertainty of its result."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.smoothing.normal_equations import Linearised
from spvio_ros.smoothing.parameters import SharedParameters
from spvio_ros.smoothing.segment import Segment
from spvio_ros.smoothing.solver import solve

ALL, NONE = slice(None), slice(0)
_FRACTIONS = (1.0, 0.4, 0.1, 0.02)  # of a step, tried in this order
_CAUTIOUS = 0.1
_CONVERGED = 2e-3  # the cost's decrease, as a fraction of it


# What is known of the parameters beforehand: residuals in units of σ, and their Jacobian.
Prior = Callable[[SharedParameters], tuple[Array, Array]]


def adjust(
    segments: Sequence[Segment],
    parameters: SharedParameters,
    prior: Prior,
    iterations: int,
    *,
    free: slice | Array = ALL,
    estimate_noise: bool = False,
    tolerance: float = _CONVERGED,
    on_front: Callable[[], object] = lambda: None,
) -> SharedParameters:
    """Moves the segments' states to the optimum, and returns the parameters there.

    Only the `free` parameters change. It ends once the cost falls by less than the fraction `tolerance`.
    `on_front` is called after every few milliseconds of work, and may raise to stop it.
    """
    for _ in range(iterations):
        parameters, decrease, systems = iterate(segments, parameters, prior, free, on_front)
        if estimate_noise:
            for segment, system in zip(segments, systems, strict=True):
                segment.estimate_noise(system, parameters)
        del systems  # they are most of the memory
        if decrease < tolerance:
            break
    return parameters


def iterate(
    segments: Sequence[Segment],
    parameters: SharedParameters,
    prior: Prior,
    free: slice | Array,
    on_front: Callable[[], object] = lambda: None,
) -> tuple[SharedParameters, float, list[Linearised]]:
    """One step: the parameters after it, the cost's relative decrease, and the equations that it solved."""
    systems = [segment.linearise(parameters, on_front) for segment in segments]
    step = _parameter_step(systems, parameters, prior, free)
    return *_line_search(segments, systems, parameters, prior, step), systems


def _parameter_step(
    systems: Sequence[Linearised], parameters: SharedParameters, prior: Prior, free: slice | Array
) -> Array:
    step, chosen = np.zeros(parameters.size), np.arange(parameters.size)[free]
    if not len(chosen):
        return step
    information, gradient = _normal_equations(systems, parameters, prior)
    step[chosen] = -_solve(information[np.ix_(chosen, chosen)], gradient[chosen])
    # A parameter that meets the end of its range stays there, and the others make up for it.
    cut = parameters.within_range(step)
    chosen = chosen[cut[chosen] == step[chosen]]
    cut[chosen] -= _solve(information[np.ix_(chosen, chosen)], (gradient + information @ cut)[chosen])
    return cut


def _normal_equations(
    systems: Sequence[Linearised], parameters: SharedParameters, prior: Prior
) -> tuple[Array, Array]:
    residuals, J = prior(parameters)
    return (
        J.T @ J + sum(system.information for system in systems),
        J.T @ residuals + sum(system.gradient for system in systems),
    )


def _solve(information: Array, right: Array) -> Array:
    return solve(information, right[:, None])[:, 0]


def _line_search(
    segments: Sequence[Segment],
    systems: Sequence[Linearised],
    parameters: SharedParameters,
    prior: Prior,
    step: Array,
) -> tuple[SharedParameters, float]:
    """Takes the longest fraction of the step that lowers the cost. Also gives the relative decrease."""
    before = np.array([segment.cost(segment.state, parameters) for segment in segments])
    total = before.sum() + np.sum(prior(parameters)[0] ** 2)
    steps = [system.steps(step) for system in systems]
    for fraction in _FRACTIONS:
        moved = parameters.moved(fraction * step)
        states = [
            s.state.moved(fraction * a, fraction * b) for s, (a, b) in zip(segments, steps, strict=True)
        ]
        after = np.array([s.cost(state, moved) for s, state in zip(segments, states, strict=True)])
        # A segment that is far from linear must not hold the others back. It still follows the parameters,
        # but goes only a little way towards its own optimum.
        for index in np.flatnonzero(~(after < before)).tolist() if len(segments) > 1 else ():
            segment, shorter = segments[index], systems[index].steps(step, _CAUTIOUS)
            state = segment.state.moved(fraction * shorter[0], fraction * shorter[1])
            if not (cost := segment.cost(state, moved)) >= after[index]:
                states[index], after[index] = state, cost
        decrease = total - after.sum() - np.sum(prior(moved)[0] ** 2)
        if decrease > 0:
            for segment, state in zip(segments, states, strict=True):
                segment.state = state
            return moved, decrease / total / fraction
    return parameters, 0.0


def covariance(system: Linearised, parameters: SharedParameters, prior: Prior, free: Array) -> Array:
    """Of the parameters, as the noise model predicts it. Those that are not `free` have none."""
    P, chosen = np.zeros(system.information.shape), np.ix_(free, free)
    P[chosen] = solve(_normal_equations([system], parameters, prior)[0][chosen], np.eye(len(free)))
    return P


def jackknife_covariance(
    segments: Sequence[Segment], parameters: SharedParameters, prior: Prior, free: slice | Array = ALL
) -> Array:
    """Of the `free` parameters: what the noise model predicts, plus what the segments' disagreement shows.

    The first part alone is far too small, since a track's errors are not independent. The second is the
    jackknife: the scatter of the results that leave out one segment each. It needs four segments or more.
    """
    systems = [segment.linearise(parameters) for segment in segments]
    information, gradient = _normal_equations(systems, parameters, prior)
    chosen = np.arange(parameters.size)[free]
    both = np.ix_(chosen, chosen)
    without = np.array(
        [_solve((information - s.information)[both], (gradient - s.gradient)[chosen]) for s in systems]
    )
    without -= without.mean(0)
    count = len(segments)
    student = (count - 1) / (count - 3)  # a scatter that is measured on few segments is itself uncertain
    return solve(information[both], np.eye(len(chosen))) + without.T @ without * (count - 1) / count * student
