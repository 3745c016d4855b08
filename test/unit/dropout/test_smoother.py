"""The repair of a dropout, piece by piece: the RTS pass, what is recovered, and the edits of the path."""

from dataclasses import replace

import numpy as np
import pytest
from core_bench import (
    NAV_STATE,
    NOISELESS,
    assert_close,
    imu_window,
    nav_of,
    random_covariance,
    run,
    slopes,
    stamp_ns,
)
from scipy.linalg import block_diag

from spvio_ros import Config
from spvio_ros.dropout import gap_correction, rts
from spvio_ros.dropout.measurements import SIZE, KnownPose, Recovered, StateWithCovariance
from spvio_ros.dropout.smoother import Gap, poses_at, smooth
from spvio_ros.evaluation.consistency import nees, perturbed
from spvio_ros.filter.propagation import ImuModel
from spvio_ros.filter.state import kalman
from spvio_ros.filter.state.kalman import Measurement
from spvio_ros.filter.state.navigation import GAUGE, NAV, POS, VEL
from spvio_ros.geometry.rotations import (
    exp,
    log,
    nearest_yaw,
    norm,
)
from spvio_ros.simulation.scenarios import MEMS, SCENARIOS
from spvio_ros.simulation.simulate import simulate

YAW = exp(np.array([0, 0, 2.0]))
MODEL = ImuModel(MEMS, Config())


@pytest.mark.parametrize("units", [np.ones(4), np.array([1e-6, 1e-2, 1, 1e3])], ids=["alike", "far apart"])
def test_the_rts_pass_is_the_batch_least_squares_solution(units):
    rng, size, nodes = np.random.default_rng(0), 4, 7
    first, P = rng.normal(size=size), random_covariance(size)
    links = [
        rts.NodeLink(
            np.eye(size) + rng.normal(0, 0.3, (size, size)), rng.normal(size=size), random_covariance(size, k)
        )
        for k in range(1, nodes)
    ]
    seen = [(rng.normal(size=(2, size)), rng.normal(size=2), node) for node in (0, 4, 6, 6)]

    at = np.eye(nodes * size).reshape(nodes, size, -1)
    A = np.vstack(
        [
            at[0],
            *(at[k + 1] - link.Phi @ at[k] for k, link in enumerate(links)),
            *(H @ at[k] for H, _, k in seen),
        ]
    )
    b = np.concatenate([first, *(link.defect for link in links), *(z for _, z, _ in seen)])
    weights = np.linalg.inv(block_diag(P, *(link.Q for link in links), np.eye(2 * len(seen))))
    covariance = np.linalg.inv(A.T @ weights @ A)

    squares = np.outer(units, units)
    links = [
        rts.NodeLink(units[:, None] * Phi / units, units * defect, squares * Q) for Phi, defect, Q in links
    ]
    measurements = [
        [Measurement(H / units, z, slice(0, size)) for H, z, k in seen if k == node] for node in range(nodes)
    ]
    errors, covariances = rts.backward(rts.forward(units * first, squares * P, links, measurements), links)
    assert_close(errors / units, at @ covariance @ A.T @ weights @ b, 1e-9)
    assert_close(covariances / squares, at @ covariance @ at.swapaxes(1, 2), 1e-9)


def test_the_jacobian_of_what_is_recovered():
    reference = NAV_STATE.plus(np.full(15, 0.05)).moved(YAW, np.ones(3))
    recovered = Recovered(0, reference, np.eye(11), np.zeros(11))
    H, _ = recovered.linearised(NAV_STATE)
    assert_close(H[:, NAV], slopes(lambda e: -recovered.linearised(NAV_STATE.plus(e))[1], 15))
    assert not H[:, GAUGE].any()


def test_the_jacobian_of_a_known_pose():
    known = KnownPose(0, NAV_STATE.R, NAV_STATE.p)
    H, _ = known.linearised(NAV_STATE)
    assert_close(H[:, NAV], slopes(lambda e: -known.linearised(NAV_STATE.plus(e))[1], 15))


def test_a_known_pose_is_shared_out_as_the_derivation_says():
    """With only white acceleration noise and both velocities known: 3s² − 2s³ at the fraction s."""
    simulation = simulate("pedestrian", duration_s=8, imu_noise=NOISELESS, rests=[(-5, 20)])
    start_ns, end_ns = stamp_ns(0), stamp_ns(8)
    start = replace(nav_of(simulation.state_at(start_ns)), p=np.zeros(3))
    model = ImuModel(replace(NOISELESS, accel_noise_density=0.5), Config())
    gap = Gap(
        start_ns,
        StateWithCovariance(start, np.zeros((15, 15))),
        imu_window(simulation.events()),
        end_ns,
        start_ns,
        end_ns,
    )
    velocity = Recovered(end_ns, start, 1e3 * np.eye(11)[2:5], np.zeros(3))
    shift_m = np.array([3.0, -2.0, 1.0])
    smoothed = smooth(gap._replace(recovered=[velocity], poses=[KnownPose(end_ns, start.R, shift_m)]), model)
    s = (smoothed.t_ns - start_ns) / 8e9
    assert_close(
        np.array([state.p for state in smoothed.states]), np.outer(3 * s**2 - 2 * s**3, shift_m), 2e-3
    )
    assert smoothed.P[10][POS, POS][0, 0] == pytest.approx(0.5**2 * 8**3 / 192, rel=0.01)


def test_a_recovered_velocity_is_off_by_its_scale_error_along_the_imus_axes():
    P, scale = random_covariance(15), np.array([0.02, -0.01, 0.03])
    recovered = Recovered.velocity(0, StateWithCovariance(NAV_STATE.moved(YAW, np.ones(3)), P), inflation=4)
    true = replace(NAV_STATE, v=NAV_STATE.R @ (NAV_STATE.R.T @ NAV_STATE.v * (1 + scale)))
    H, residual = recovered.linearised(true)
    assert_close(residual, H @ np.pad(scale, (15, 0)))
    assert_close(H[:, VEL].T @ H[:, VEL], YAW.T @ np.linalg.inv(4 * P[VEL, VEL]) @ YAW)


def test_the_full_state_holds_the_news_and_not_the_prior():
    """Given to another belief, it must do what the measurement itself would have done."""
    rng = np.random.default_rng(0)
    H = rng.normal(0, 1e4, (6, 15))
    H[:, GAUGE] = 0
    measured = Measurement(H, rng.normal(size=6), NAV)
    before, P_after = (
        StateWithCovariance(NAV_STATE, 1e-8 * random_covariance(15)),
        1e-8 * random_covariance(15),
    )
    after = StateWithCovariance(NAV_STATE.plus(kalman.update(P_after, [measured])), P_after)
    H_found, residual = Recovered.full_state(0, before, after).linearised(NAV_STATE)
    assert H_found.shape == (6, SIZE)
    assert_close(H_found[:, NAV].T @ H_found[:, NAV], H.T @ H, 1e-3)
    assert_close(H_found[:, NAV].T @ residual, H.T @ measured.residual, 1e-3)


def worst_errors(error, *, recovered_sigma=None, resting=False):
    """Of rotation and position, through a gap of 5 s on a noiseless IMU, from a start that is this wrong."""
    simulation = simulate("pedestrian", duration_s=5, imu_noise=NOISELESS, rests=[(0, 9)] * resting)
    imu, stamps_ns = imu_window(simulation.events()), stamp_ns(0) + np.linspace(0, 5e9, 38).astype(np.int64)
    truths = [nav_of(simulation.state_at(t_ns)) for t_ns in stamps_ns]
    start, (start_ns, end_ns) = replace(truths[0], p=np.zeros(3)), stamps_ns[[0, -1]]
    recovered = []
    if recovered_sigma:
        elsewhere = truths[-1].moved(YAW, np.ones(3))
        recovered = [Recovered(end_ns, elsewhere, np.eye(11) / recovered_sigma, np.zeros(11))]
    belief, at_rest_until_ns = (
        StateWithCovariance(start.plus(error), np.diag(error**2)),
        end_ns if resting else start_ns,
    )
    gap = Gap(start_ns, belief, imu, end_ns, at_rest_until_ns, end_ns, recovered, 0.0)
    R, p = poses_at(*smooth(gap, MODEL)[:2], stamps_ns, imu, MODEL)
    return norm(log(R @ [t.R.T for t in truths])).max(), norm(p + truths[0].p - [t.p for t in truths]).max()


def test_a_true_state_after_the_gap_undoes_a_large_error_before_it():
    error = np.array([0.02, -0.02, 0, 0.5, -0.3, 0.2, 0, 0, 0, 0.005, -0.005, 0.005, 0.1, 0.1, -0.1])
    assert worst_errors(error)[1] > 3
    turn_rad, distance_m = worst_errors(error, recovered_sigma=1e-4)
    assert turn_rad < 2e-4
    assert distance_m < 0.01


def test_two_velocities_that_are_trusted_alike_meet_halfway():
    assert worst_errors(0.5 * np.eye(15)[3], recovered_sigma=0.5)[1] == pytest.approx(0.25 * 5, abs=0.01)


def test_a_rig_that_rested_through_the_gap_stays_in_place():
    error = np.array([0.01, -0.01, 0, 0.02, -0.02, 0.02, 0, 0, 0, 0, 0, 0, 0.05, 0.05, -0.05])
    assert worst_errors(error, resting=True)[1] < 0.001


def test_the_path_between_two_nodes_meets_both():
    imu, t_ns = imu_window(simulate("room", duration_s=1).events()), np.array([stamp_ns(0), stamp_ns(0.4)])
    nodes = [NAV_STATE, NAV_STATE.plus(np.pad(np.full(9, 0.1), (0, 6)))]
    R, p = poses_at(t_ns, nodes, t_ns, imu, MODEL)
    assert_close(R, np.array([node.R for node in nodes]), 1e-4)
    assert_close(p, np.array([node.p for node in nodes]), 1e-4)


@pytest.mark.parametrize(("measurement", "gap_s"), [("full_state", 2), ("full_state", 7), ("velocity", 7)])
def test_the_smoothers_covariance_is_honest(measurement, gap_s, monkeypatch):
    """The real odometry supplies what is recovered: the same filter after 2 s, a fresh one after 7."""
    smoothings = []

    def watched(*arguments):
        smoothings.append(smooth(*arguments))
        return smoothings[-1]

    monkeypatch.setattr(gap_correction, "smooth", watched)
    config = Config(backtrack_measurement=measurement)
    scenario, scores, gains = replace(SCENARIOS["room"], camera_hz=10, points=40), [], []
    for seed in range(8):
        simulation = simulate(scenario, seed=seed, duration_s=gap_s + 6)
        start = perturbed(simulation.state_at(stamp_ns(0)), seed)
        _, live = run(simulation.rig, simulation.events(blackouts=[(2, gap_s)]), config, start)
        t_ns, states, P = smoothings.pop()
        truths = [nav_of(simulation.state_at(t)) for t in t_ns]
        yaw = nearest_yaw(states[0].R @ truths[0].R.T)  # the gap's start defines yaw and position
        truths = [true.moved(yaw, -yaw @ truths[0].p) for true in truths]
        gap = np.flatnonzero((t_ns > stamp_ns(2.5)) & (t_ns < stamp_ns(2 + gap_s)))
        errors = np.array([truths[k].minus(states[k]) for k in gap])
        blocks = [slice(k, k + 3) for k in (0, 3, 6)]
        scores.append([nees(errors[:, b], P[gap][:, b, b]).mean() for b in blocks])
        coasted = min(live, key=lambda e: abs(e.t_ns - t_ns[gap[-1]]))
        gains.append([norm(coasted.velocity_m_s - truths[gap[-1]].v), norm(errors[-1, VEL])])
    # Were each run's errors one draw, the mean of eight would lie in this range 999 times in 1000.
    assert 0.93 < np.mean(scores, 0).min() <= np.mean(scores, 0).max() < 6.7, np.round(scores, 1).tolist()
    coasted_m_s, smoothed_m_s = np.mean(gains, 0)
    assert smoothed_m_s < coasted_m_s / 2
