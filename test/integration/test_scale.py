"""The metric scale where it is hard to get, and the second opinion that checks it, on simulated tracks."""

import os
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from core_bench import run, stamp_ns
from rough_runs import ROOM, RoughRun, seconds

from benchmarks.cases import data_of, draw, simulated_scenes
from spvio_ros import Config, Odometry, State
from spvio_ros.geometry.rotations import norm
from spvio_ros.pipeline import review
from spvio_ros.simulation.scenarios import SCENARIOS
from spvio_ros.simulation.simulate import simulate
from spvio_ros.smoothing.second_opinion import second_opinion


def sparse(name, **changes):
    return replace(SCENARIOS[name], **{"points": 60, "pixel_noise_px": 0.3, "imu_hz": 100, **changes})


def speed_ratios(simulation, estimates):
    """Each estimate's speed over the true one."""
    return np.array(
        [norm(e.velocity_m_s) / norm(simulation.state_at(e.t_ns).velocity_m_s) for e in estimates]
    )


def test_a_start_in_level_flight_keeps_its_guess_of_the_scale_and_owns_up_to_it():
    simulation = simulate(sparse("climb"), duration_s=35)
    found = RoughRun(simulation, simulation.events(start_s=26, duration_s=8.5))
    ratios = speed_ratios(simulation, found.estimates)
    assert len(ratios) > 50 and ratios[0] < 0.5  # nothing tells that the ground is 50 m away
    assert ratios == pytest.approx(ratios[0], rel=0.25)
    # The guess is a twelfth of the truth, which is about 3σ. The trials call 5σ silently wrong.
    assert (np.abs(found.errors_m) < 5 * found.sigmas_m + 0.01).all()
    assert not found.column("scale_known").any()


def test_level_flight_that_never_shows_its_scale_is_not_called_reliable():
    climb = sparse("climb")
    steady = replace(
        climb,
        poses=lambda t_s: (
            np.outer(t_s, [9.0, 0, 0]) + np.array([0, 0, 150]),
            np.tile(np.eye(3), (len(t_s), 1, 1)),
        ),
    )
    found = RoughRun(simulate(steady, duration_s=13))
    assert found.warns_of("the scale is a guess")
    assert not found.odometry.reliable and not found.estimates[-1].reliable


def test_an_imu_at_10_hz_keeps_a_walkers_scale():
    simulation = simulate(sparse("pedestrian", imu_hz=10), duration_s=12)
    found = RoughRun(simulation)
    assert np.median(speed_ratios(simulation, found.estimates)) == pytest.approx(1, abs=0.06)
    assert found.honest


@pytest.mark.parametrize("factor", [1.1, 2.0, 0.6])
def test_a_wrong_stereo_baseline_is_found_and_named_before_it_has_cost_much(factor):
    simulation = simulate(replace(ROOM, points=40), stereo=True, duration_s=12)
    left, right = simulation.rig.cameras
    wrong = replace(right, T_imu_cam=left.T_imu_cam + factor * (right.T_imu_cam - left.T_imu_cam))
    found = RoughRun(simulation, rig=replace(simulation.rig, cameras=(left, wrong)))
    left, right = found.odometry.rig.cameras
    assert norm((right.T_imu_cam - left.T_imu_cam)[:3, 3]) == pytest.approx(ROOM.baseline_m, rel=0.025)
    assert found.warns_of(f"The stereo baseline is {factor * ROOM.baseline_m:.4g} m")
    assert np.median(speed_ratios(simulation, found.estimates[-30:])) == pytest.approx(1, abs=0.03)
    assert norm(found.errors_m[-1]) < 0.05 and found.odometry.reliable


@pytest.mark.parametrize("seed", [4261, 4320, 4483], ids=["a slow IMU", "leaving a rest", "a creep"])
def test_a_right_baseline_is_not_refuted(seed):
    scenes = simulated_scenes()
    case = replace(draw(seed, scenes), duration_s=9, blackouts=())
    data, _ = data_of(case, scenes[case.scene])
    odometry, _ = run(data.rig, data.events)
    assert case.stereo and not odometry.pipeline.estimation.estimator.filter.state.calibration.rough
    assert odometry.reliable


def test_a_wrong_baseline_that_shows_late_makes_the_run_unreliable():
    simulation = simulate(
        sparse("car", poses=cruise_then_brake, depths_m=(5, 25)), stereo=True, duration_s=11.5
    )
    left, right = simulation.rig.cameras
    wrong = replace(right, T_imu_cam=left.T_imu_cam + 1.4 * (right.T_imu_cam - left.T_imu_cam))
    found = RoughRun(simulation, rig=replace(simulation.rig, cameras=(left, wrong)))
    assert found.warns_of("has the stereo baseline's scale") and not found.odometry.reliable


def cruise_then_brake(t_s):
    along_m = 14 * t_s - 3.0 * np.logaddexp(0, 2 * (t_s - 8)) ** 2 / 8
    wobble_m = 0.01 * np.sin(t_s[:, None] * [0, 4.1, 5.3])
    return np.outer(along_m, [1, 0, 0]) + wobble_m, np.tile(np.eye(3), (len(t_s), 1, 1))


def test_an_opinion_can_refute_an_unproven_scale_but_not_prove_one(monkeypatch):
    def too_fast(*arguments):
        found = second_opinion(*arguments)
        return replace(found, velocity_imu_m_s=3 * found.velocity_imu_m_s, covariance=0.01 * found.covariance)

    monkeypatch.setattr(review, "second_opinion", too_fast)
    found = RoughRun(simulate(sparse("car", poses=cruise_then_brake), duration_s=7.5))
    assert found.warns_of("refutes the filter's speed") and norm(found.estimates[-1].velocity_m_s) > 20
    assert not found.column("scale_known").any()


def test_a_car_that_starts_at_a_steady_speed_owns_up_to_its_scale_until_it_brakes():
    found = RoughRun(simulate(sparse("car", poses=cruise_then_brake), duration_s=11.5))
    speeds_m_s = norm(found.column("velocity_m_s"))
    sigmas_m_s = np.sqrt(found.column("twist_covariance")[:, :3, :3].trace(0, 1, 2))
    assert (sigmas_m_s > 0.9 * speeds_m_s)[found.t_s < 7].all()
    assert found.estimates[-1].scale_known and found.honest


@pytest.fixture(scope="module")
def flight():
    return simulate(sparse("uav"), duration_s=9)


def too_slow(simulation):
    """A start that is sure of a wrong speed."""
    start = simulation.state_at(stamp_ns(0))
    return replace(start, velocity_m_s=0.5 * start.velocity_m_s)


def test_the_second_opinion_replaces_a_filter_whose_scale_is_wrong(flight):
    odometry, estimates = run(flight.rig, flight.events(), start=too_slow(flight))
    (event,) = odometry.pipeline.events()
    assert event.kind == "second_opinion"
    at = [e.t_ns for e in estimates].index(event.t_ns)
    ratios = speed_ratios(flight, estimates)
    assert ratios[at - 1] < 0.75 and ratios[-1] == pytest.approx(1, abs=0.1)

    events = flight.events(duration_s=seconds(event.t_ns) + 0.05)
    unchecked = run(flight.rig, events, Config(second_opinion=False), too_slow(flight))[1]
    assert estimates[at].position_m == pytest.approx(unchecked[at].position_m, abs=1e-6)  # no jump
    assert all(e.state is State.TRACKING for e in estimates) and not odometry.dropouts
    assert not estimates[at].reliable and estimates[-1].reliable
    assert not odometry.reliable and "refutes the filter's speed since 0.0 s" in " ".join(odometry.warnings)


def test_a_right_filter_is_left_as_it_is_whatever_the_caller_does_to_its_estimates(flight):
    start = flight.state_at(stamp_ns(0))
    expected = run(flight.rig, flight.events(duration_s=5), Config(second_opinion=False), start)[1]
    odometry, positions_m = Odometry(flight.rig, initial_state=start), []
    for event in flight.events(duration_s=5):
        for estimate in odometry.add(event):
            positions_m.append(estimate.position_m.copy())
            estimate.velocity_m_s[:] *= 3.6
    assert np.array_equal(positions_m, [e.position_m for e in expected]) and odometry.reliable


def test_an_opinion_from_before_a_long_dropout_is_dropped():
    """The samples that would carry its state up to the present are no longer kept."""
    simulation = simulate(sparse("uav"), duration_s=19)
    odometry = Odometry(simulation.rig, initial_state=too_slow(simulation))
    review, pending_s = odometry.pipeline.estimation.estimator._review, []
    for event in simulation.events(blackouts=[(3.5, 20)]):
        pending_s += [seconds(e.t_ns) for e in odometry.add(event) if review._question]
    assert pending_s[0] < 3.5 and pending_s[-1] - pending_s[0] == pytest.approx(15, abs=0.2)


def test_an_error_in_the_second_opinion_is_named_and_the_odometry_goes_on(flight, monkeypatch):
    monkeypatch.setattr("spvio_ros.pipeline.review.second_opinion", lambda *_: [][0])
    odometry, estimates = run(flight.rig, flight.events(duration_s=5), start=flight.state_at(stamp_ns(0)))
    assert len(estimates) == 50
    assert "A second opinion failed with an internal error (IndexError" in " ".join(odometry.warnings)


def test_the_odometry_works_on_a_thread_that_outlives_the_main_one():
    program = """
import threading
from spvio_ros import Odometry
from spvio_ros.simulation.simulate import FIRST_FRAME_NS, simulate

simulation = simulate("uav", duration_s=4.5)
odometry = Odometry(simulation.rig, initial_state=simulation.state_at(FIRST_FRAME_NS))

def work():
    threading.main_thread().join()
    print(sum(len(odometry.add(event)) for event in simulation.events()), odometry.warnings)

threading.Thread(target=work).start()
"""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, env=environment)
    assert done.stdout == "45 []\n", done.stderr
