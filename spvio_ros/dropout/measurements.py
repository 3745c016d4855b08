"""What the odometry knows of its state once vision is back, in terms that need no position or yaw."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.filter.state.navigation import BIASES, PHI, VEL, NavState
from spvio_ros.geometry.rotations import skew

SCALE = slice(15, 18)  # the forward filter's extra error: the recovered velocity's scale along each axis
SIZE = 18
_UP = np.array([0.0, 0.0, 1.0])
_MIN_NEWS = 1e-3  # a direction whose information grew by less than this share is left out


class StateWithCovariance(NamedTuple):
    nav: NavState
    P: Array  # 15 x 15


def _body_terms(nav: NavState, reference: NavState) -> tuple[Array, Array]:
    """Gravity (2), body velocity (3) and biases (6), less the reference's; and their Jacobian."""
    turn = reference.R @ nav.R.T
    H = np.zeros((11, 15))
    H[:2, PHI], H[2:5, VEL], H[5:, BIASES] = (turn @ skew(_UP))[:2], turn, np.eye(6)
    biases = [nav.gyro_bias - reference.gyro_bias, nav.accel_bias - reference.accel_bias]
    return np.concatenate([turn[:2, 2], turn @ nav.v - reference.v, *biases]), H


@dataclass(frozen=True, eq=False)
class Recovered:
    """A whitened measurement of the coasted state at one instant."""

    t_ns: int
    reference: NavState
    whitener: Array  # (m, 11)
    value: Array  # (m,)

    @classmethod
    def velocity(cls, t_ns: int, belief: StateWithCovariance, inflation: float) -> Recovered:
        """The paper's measurement: body velocity alone."""
        whitener = np.zeros((3, 11))
        whitener[:, 2:5] = np.linalg.inv(np.linalg.cholesky(inflation * belief.P[VEL, VEL]))
        return cls(t_ns, belief.nav, whitener, np.zeros(3))

    @classmethod
    def full_state(cls, t_ns: int, before: StateWithCovariance, after: StateWithCovariance) -> Recovered:
        """What the data after the gap added to a belief. Taking `before` out avoids counting it twice."""
        _, H = _body_terms(after.nav, after.nav)
        L = np.linalg.cholesky(H @ after.P @ H.T + 1e-16 * np.eye(11))
        mean, H = _body_terms(before.nav, after.nav)
        known = L.T @ np.linalg.inv(H @ before.P @ H.T + 1e-16 * np.eye(11))
        news, axes = np.linalg.eigh(np.eye(11) - known @ L)
        root, axes = np.sqrt(news[news > _MIN_NEWS]), axes[:, news > _MIN_NEWS]
        return cls(t_ns, after.nav, (axes * root).T @ np.linalg.inv(L), -(axes / root).T @ known @ mean)

    def linearised(self, nav: NavState) -> tuple[Array, Array]:
        """H and the residual at a coasted state. True body velocity = recovered · (1 + scale)."""
        terms, H_nav = _body_terms(nav, self.reference)
        H = np.zeros((11, SIZE))
        H[:, :15] = H_nav
        H[2:5, SCALE] = -self.reference.R * (self.reference.R.T @ self.reference.v)
        return self.whitener @ H, self.value - self.whitener @ terms
