"""Gauss-Newton over the segments, and the uncertainty of its result."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.calibration.parameters import Parameters
from spvio_ros.calibration.segment import Linearised, Segment

ALL, NONE = slice(None), slice(0)
_FRACTIONS = (1.0, 0.4, 0.1, 0.02)  # of a step, tried in this order
_CAUTIOUS = 0.1
_CONVERGED = 2e-3  # the cost's decrease, as a fraction of it


def adjust(
    segments: Sequence[Segment],
    parameters: Parameters,
    iterations: int,
    *,
    free: slice = ALL,
    estimate_noise: bool = False,
    tolerance: float = _CONVERGED,
    on_iteration: Callable[[], object] = lambda: None,
) -> Parameters:
    """Moves the segments' states to the optimum, and returns the parameters there.

    Only the `free` parameters change. The pixel noise follows the residuals, so that the robust
    loss is wide at first and narrows as the fit improves.
    """
    for _ in range(iterations):
        systems = [segment.linearise(parameters) for segment in segments]
        step = _parameter_step(systems, parameters, free)
        parameters, decrease = _line_search(segments, systems, parameters, step)
        if estimate_noise:
            for segment, system in zip(segments, systems, strict=True):
                segment.estimate_noise(system)
        on_iteration()
        if decrease < tolerance:
            break
    return parameters


def _parameter_step(systems: Sequence[Linearised], parameters: Parameters, free: slice) -> Array:
    step, chosen = np.zeros(parameters.size), np.arange(parameters.size)[free]
    if not len(chosen):
        return step
    information, gradient = _normal_equations(systems, parameters)
    step[chosen] = -_solve(information[np.ix_(chosen, chosen)], gradient[chosen])
    # A parameter that meets the end of its range stays there, and the others make up for it.
    cut = parameters.within_range(step)
    chosen = chosen[cut[chosen] == step[chosen]]
    cut[chosen] -= _solve(information[np.ix_(chosen, chosen)], (gradient + information @ cut)[chosen])
    return cut


def _normal_equations(systems: Sequence[Linearised], parameters: Parameters) -> tuple[Array, Array]:
    residuals, J = parameters.prior()
    return (
        J.T @ J + sum(system.information for system in systems),
        J.T @ residuals + sum(system.gradient for system in systems),
    )


def _solve(information: Array, right: Array) -> Array:
    scale = 1 / np.sqrt(np.abs(information.diagonal()))  # the unknowns' units differ by many powers of ten
    return (np.linalg.solve(information * scale * scale[:, None], (right.T * scale).T).T * scale).T


def _line_search(
    segments: Sequence[Segment], systems: Sequence[Linearised], parameters: Parameters, step: Array
) -> tuple[Parameters, float]:
    """Takes the longest fraction of the step that lowers the cost. Also gives the relative decrease."""
    before = np.array([segment.cost(segment.state, parameters) for segment in segments])
    total = before.sum() + np.sum(parameters.prior()[0] ** 2)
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
        decrease = total - after.sum() - np.sum(moved.prior()[0] ** 2)
        if decrease > 0:
            for segment, state in zip(segments, states, strict=True):
                segment.state = state
            return moved, decrease / total / fraction
    return parameters, 0.0


def covariance(segments: Sequence[Segment], parameters: Parameters) -> Array:
    """Of the parameters: what the noise model predicts, plus what the segments' disagreement shows.

    The first part alone is far too small, since a track's errors are not independent. The second is the
    jackknife: the scatter of the results that leave out one segment each. It needs four segments or more.
    """
    systems = [segment.linearise(parameters) for segment in segments]
    information, gradient = _normal_equations(systems, parameters)
    without = np.array([_solve(information - s.information, gradient - s.gradient) for s in systems])
    without -= without.mean(0)
    count = len(segments)
    student = (count - 1) / (count - 3)  # a scatter that is measured on few segments is itself uncertain
    return _solve(information, np.eye(parameters.size)) + without.T @ without * (count - 1) / count * student
