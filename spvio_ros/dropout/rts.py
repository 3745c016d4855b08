"""The forward Kalman filter and the Rauch-Tung-Striebel pass, over a chain of linearised nodes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.filter.state import kalman
from spvio_ros.filter.state.kalman import Measurement
from spvio_ros.geometry.rotations import transposed


class NodeLink(NamedTuple):
    """next error = Phi · error + defect + noise of covariance Q."""

    Phi: Array
    defect: Array
    Q: Array


class Forward(NamedTuple):
    """At each node, before and after its measurements."""

    predicted: Array
    P_predicted: Array
    filtered: Array
    P_filtered: Array


def forward(
    error: Array, P: Array, links: Sequence[NodeLink], measurements: Sequence[Sequence[Measurement]]
) -> Forward:
    """Predicts while vision is lost, and updates at the nodes that have measurements."""
    history = []
    for node, measured in enumerate(measurements):
        if node:
            Phi, defect, Q = links[node - 1]
            error, P = Phi @ error + defect, Phi @ P @ Phi.T + Q
        predicted = error, P
        if measured:
            P = P.copy()
            error = error + kalman.update(
                P, [m._replace(residual=m.residual - m.H @ error[m.columns]) for m in measured]
            )
        history.append((*predicted, error, P))
    return Forward(*map(np.array, zip(*history, strict=True)))


def backward(passed: Forward, links: Sequence[NodeLink]) -> tuple[Array, Array]:
    """The smoothed errors and their covariances."""
    errors, P = passed.filtered.copy(), passed.P_filtered.copy()
    # Balanced first: the variances run from a bias's 1e-12 to a position's 1e6, and some are zero.
    sigmas = np.sqrt(np.einsum("nii->ni", passed.P_predicted[1:]))[..., None] + 1e-30
    balanced = passed.P_predicted[1:] / sigmas / transposed(sigmas) + 1e-13 * np.eye(errors.shape[1])
    ahead = np.array([link.Phi for link in links]) @ P[:-1]
    gains = transposed(np.linalg.solve(balanced, ahead / sigmas) / sigmas)
    for node in reversed(range(len(links))):
        gain = gains[node]
        errors[node] += gain @ (errors[node + 1] - passed.predicted[node + 1])
        P[node] += gain @ (P[node + 1] - passed.P_predicted[node + 1]) @ gain.T
    return errors, P
