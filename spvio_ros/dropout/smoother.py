"""DST-RTS: the best states through a gap, given the IMU and what was recovered after it."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from spvio_ros.aiding.zero_velocity import zero_velocity
from spvio_ros.arrays import Array
from spvio_ros.dropout import rts
from spvio_ros.dropout.measurements import SCALE, SIZE, KnownPose, Recovered, StateWithCovariance
from spvio_ros.filter.propagation import ImuModel
from spvio_ros.filter.state.kalman import Measurement
from spvio_ros.filter.state.navigation import NAV, POS, NavState
from spvio_ros.geometry.rotations import exp, log
from spvio_ros.sync.imu_window import ImuWindow

_REST_SIGMA_M = 0.001
_NODE_SPACING_NS = 400_000_000
_PASSES = 2


class Gap(NamedTuple):
    """All that the smoother needs. Times are on the IMU's clock."""

    start_ns: int
    start: StateWithCovariance
    imu: ImuWindow
    end_ns: int
    at_rest_until_ns: int
    cloned_ns: int  # where the path after the gap is joined on
    recovered: Sequence[Recovered] = ()
    scale_sigma: float = 0.0  # of the recovered velocities, along each of the IMU's axes
    poses: Sequence[KnownPose] = ()


class Smoothed(NamedTuple):
    t_ns: Array
    states: list[NavState]
    P: Array


def smooth(gap: Gap, model: ImuModel) -> Smoothed:
    """The paper's DST-RTS: see docs/map-method.md, "DST-RTS with a pose measurement"."""
    measured: list[Recovered | KnownPose] = [*gap.recovered, *gap.poses]
    even_ns = np.arange(gap.start_ns, gap.end_ns, _NODE_SPACING_NS)
    marked_ns = [gap.end_ns, gap.at_rest_until_ns, gap.cloned_ns, *(m.t_ns for m in measured)]
    t_ns = np.union1d(even_ns, np.clip(marked_ns, gap.start_ns, gap.end_ns))
    stretches = [gap.imu.between(*ends) for ends in pairwise(t_ns.tolist())]
    P_start = np.zeros((SIZE, SIZE))
    P_start[NAV, NAV], P_start[SCALE, SCALE] = gap.start.P, gap.scale_sigma**2 * np.eye(3)
    states = [gap.start.nav]
    for _ in range(_PASSES):  # first about the coasted path, then about the smoothed one
        links = []
        for node, stretch in enumerate(stretches):
            link = rts.NodeLink(np.eye(SIZE), np.zeros(SIZE), np.zeros((SIZE, SIZE)))
            end, link.Phi[NAV, NAV], link.Q[NAV, NAV] = model.propagate(states[node], stretch)
            if node + 1 == len(states):
                states.append(end)
            else:
                link.defect[NAV] = end.minus(states[node + 1])
            links.append(link)
        measurements = [
            [zero_velocity(s), _in_place(s, gap.start.nav)]
            if gap.start_ns < t <= gap.at_rest_until_ns
            else []
            for t, s in zip(t_ns, states, strict=True)
        ]
        for measurement in measured:
            node = int(t_ns.searchsorted(measurement.t_ns))
            measurements[node].append(Measurement(*measurement.linearised(states[node]), slice(0, SIZE)))
        first = np.pad(gap.start.nav.minus(states[0]), (0, 3))
        errors, P = rts.backward(rts.forward(first, P_start, links, measurements), links)
        states = [state.plus(error) for state, error in zip(states, errors, strict=True)]
    return Smoothed(t_ns, states, P[:, NAV, NAV])


def _in_place(nav: NavState, start: NavState) -> Measurement:
    return Measurement(nav.to_additive()[POS] / _REST_SIGMA_M, (start.p - nav.p) / _REST_SIGMA_M, NAV)


def poses_at(
    t_ns: Array, states: Sequence[NavState], stamps_ns: Array, imu: ImuWindow, model: ImuModel
) -> tuple[Array, Array]:
    """Rotations and positions between nodes: the IMU's path from one node, bent to meet the next."""
    R, p = np.empty((len(stamps_ns), 3, 3)), np.empty((len(stamps_ns), 3))
    nodes = np.clip(t_ns.searchsorted(stamps_ns) - 1, 0, len(t_ns) - 2)
    for node in np.unique(nodes):
        stretch = imu.between(*t_ns[node : node + 2].tolist())
        path, goal, rows = model.integrate(states[node], stretch), states[node + 1], nodes == node
        t_s = (stamps_ns[rows] - stretch.t_ns[0]) * 1e-9
        fraction = (t_s / stretch.t_s[-1])[:, None]
        before = np.clip(stretch.t_s.searchsorted(t_s) - 1, 0, len(stretch.t_s) - 2)
        ahead_s = (t_s - stretch.t_s[before])[:, None]
        rotation = exp((stretch.gyro_rad_s[before] - goal.gyro_bias) * ahead_s)
        R[rows] = exp(fraction * log(goal.R @ path.R[-1].T)) @ path.R[before] @ rotation
        p[rows] = path.p[before] + path.v[before] * ahead_s + fraction * (goal.p - path.p[-1])
    return R, p
