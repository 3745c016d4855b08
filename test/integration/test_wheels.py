"""A wheeled robot, on simulated tracks and wheel odometry."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from rough_runs import ROOM, ROVER, RoughRun, seconds

from spvio_ros import Config, InputError, Odometry, Wheels
from spvio_ros.aiding.wheels import LAG, SPEED_SCALE, TURN_SCALE
from spvio_ros.evaluation.consistency import perturbed, run_trial
from spvio_ros.geometry.rotations import I3, exp, norm
from spvio_ros.sensors.measurements import WheelSample
from spvio_ros.simulation import paths
from spvio_ros.simulation.faults import with_faults
from spvio_ros.simulation.scenarios import SCENARIOS
from spvio_ros.simulation.simulate import FIRST_FRAME_NS, simulate
from spvio_ros.simulation.wheels import WheelErrors

LIGHT = Config(second_opinion=False, loop_closure=False, max_landmarks=10, max_clones=7)
LIGHT_ROVER = replace(ROVER, camera_hz=5, imu_hz=100, points=40)
AISLE = simulate(LIGHT_ROVER, duration_s=14, wheels=True)


def test_the_covariance_with_wheels_is_honest():
    trials = []
    for seed in range(8):
        simulation = simulate(ROVER, seed=seed, duration_s=14, wheels=True)
        trials.append(run_trial(simulation, Config(), perturbed(simulation.state_at(FIRST_FRAME_NS), seed)))
    # Were each run's errors one draw, the mean of eight would lie in this range 99 times in 100.
    assert 1.2 < np.mean([t.position_nees for t in trials]) < 5.7
    assert 1.2 < np.mean([t.orientation_nees for t in trials]) < 5.7
    # Honest σ are no feat if the wheels do nothing. In the dark, the IMU alone leaves metres.
    start, dark = perturbed(simulation.state_at(FIRST_FRAME_NS), seed), simulation.events(blackouts=[(2, 12)])
    blind = run_trial(simulation, Config(), start, dark)
    assert blind.position_error_m.max() < 0.2 and blind.position_nees.mean() < 8


def test_the_wheels_scale_is_found_and_a_slip_is_left_out():
    errors = WheelErrors(scale_sigma=0.04, slips=[(6, 1.5)])
    simulation = simulate(ROVER, duration_s=24, wheels=errors)
    found = RoughRun(simulation)
    values = found.odometry.pipeline.estimation.estimator.filter.state.values
    offsets = np.r_[values[SPEED_SCALE], values[TURN_SCALE]]
    assert np.abs(np.array(simulation.wheel_scales) - 1).max() > 0.02
    assert (1 + offsets) * simulation.wheel_scales == pytest.approx(1, abs=0.012)
    assert found.worst_m < 0.12 and found.honest  # the slip alone is 0.37 m
    assert found.odometry.warnings == []


def test_wheels_give_a_start_at_a_steady_speed_its_scale():
    simulation = simulate(ROVER, duration_s=9, wheels=True)
    found = RoughRun(simulation, simulation.events(start_s=4))
    assert norm(found.estimates[0].velocity_m_s) == pytest.approx(0.5, abs=0.05)
    assert found.estimates[-1].scale_known and found.t_s[0] < 5.6


def test_wheels_carry_the_pose_and_its_repair_through_a_blackout():
    simulation = simulate(ROVER, duration_s=34, wheels=True)
    found = RoughRun(simulation, simulation.events(blackouts=[(14, 14)]))
    assert found.worst_m < 0.15 and found.honest
    assert norm(found.odometry.trajectory().positions_m - found.positions_m).max() < 0.15


def test_wheels_that_fall_silent_are_named_and_the_run_goes_on():
    simulation = simulate(ROVER, duration_s=12, wheels=True)
    found = RoughRun(
        simulation, (e for e in simulation.events() if not isinstance(e, WheelSample) or seconds(e.t_ns) < 6)
    )
    assert found.warns_of("wheels fell silent")
    assert np.diff(found.t_s).max() < 0.11 and found.t_s[-1] > 11.8
    assert found.worst_m < 0.2 and found.honest


def test_wheels_that_run_backwards_are_named():
    simulation = simulate(ROVER, duration_s=24, wheels=True)
    turned = Wheels(T_imu_wheels=simulation.rig.wheels.T_imu_wheels @ np.diag([-1.0, -1, 1, 1]))
    found = RoughRun(simulation, rig=replace(simulation.rig, wheels=turned))
    assert found.warns_of("wheels disagree")


def test_late_wheel_samples_change_nothing():
    simulation = simulate(ROVER, duration_s=5, wheels=True)
    late = sorted(simulation.events(), key=lambda e: e.t_ns + 200_000_000 * isinstance(e, WheelSample))
    on_time = RoughRun(simulation)
    assert np.array_equal(on_time.positions_m, RoughRun(simulation, late).positions_m)
    none = RoughRun(simulation, [e for e in late if not isinstance(e, WheelSample)])
    assert on_time.sigmas_m[-1].max() < 0.8 * none.sigmas_m[-1].max()


def test_planar_holds_the_height_through_a_blackout():
    """After the first turn, which shows that the floor is level."""
    simulation = simulate(ROVER, duration_s=24)
    free, planar = (
        RoughRun(simulation, simulation.events(blackouts=[(14, 10)]), config=Config(planar=on))
        for on in (False, True)
    )
    assert np.abs(planar.errors_m[:, 2]).max() < 0.03 < planar.sigmas_m[-1, 0]
    assert planar.sigmas_m[-1, 2] < 0.03 < 0.1 < free.sigmas_m[-1, 2]


def with_wheels(simulation, change, **options):
    """`change(t_s, speed, turn_rate)` returns the two new readings."""
    return (
        WheelSample(e.t_ns, *change(seconds(e.t_ns), *e[1:])) if isinstance(e, WheelSample) else e
        for e in simulation.events(**options)
    )


def faulty(change):
    """From rest along an aisle, and a turn on the spot."""
    return RoughRun(AISLE, with_wheels(AISLE, change), config=LIGHT)


@cache
def without_wheels():
    events = (e for e in AISLE.events() if not isinstance(e, WheelSample))
    return RoughRun(AISLE, events, config=LIGHT, rig=replace(AISLE.rig, wheels=None))


@pytest.mark.parametrize(
    ("change", "named"),
    [
        pytest.param(lambda t_s, u, w: (0.0, 0.0), "twist is filled in", id="twist left at zero"),
        pytest.param(lambda t_s, u, w: (u, w) if t_s < 5 else (0.0, 0.0), "wheels disagree", id="kidnapped"),
        pytest.param(lambda t_s, u, w: (u / 2, w), "factor of about 0.", id="half the speed"),
        pytest.param(lambda t_s, u, w: (2 * u, w), "factor of about ", id="double the speed"),
        pytest.param(lambda t_s, u, w: (u, -w), "turn rate disagrees", id="turn rate negated"),
        pytest.param(lambda t_s, u, w: (u, np.degrees(w)), "turn rate disagrees", id="turn rate in degrees"),
    ],
)
def test_faulty_wheels_are_named_and_no_worse_than_none(change, named):
    found = faulty(change)
    assert found.warns_of(named) and found.honest and found.odometry.reliable
    assert found.worst_m < without_wheels().worst_m + 0.02


def test_wheels_that_gave_a_steady_start_a_wrong_scale_make_the_run_unreliable():
    simulation = simulate(LIGHT_ROVER, duration_s=17, wheels=True)
    found = RoughRun(
        simulation, with_wheels(simulation, lambda t_s, u, w: (1.5 * u, w), start_s=5), config=LIGHT
    )
    assert found.warns_of("has the wheels' scale") and not found.odometry.reliable


def test_the_lag_of_an_averaged_speed_is_found():
    data = with_faults(AISLE.sensor_data(), {"wheel_speed_averaged": 1}, 0)
    found = RoughRun(AISLE, data.events, config=LIGHT)
    assert found.odometry.pipeline.estimation.estimator.filter.state.values[LAG] == pytest.approx(
        0.25, abs=0.04
    )
    assert found.worst_m < without_wheels().worst_m + 0.02 and found.honest


@pytest.mark.parametrize(("speed_m_s", "blackouts"), [(0.05, []), (0.1, [(2, 20)])], ids=["lit", "dark"])
def test_wheels_end_a_rest_when_the_robot_creeps_off(speed_m_s, blackouts):
    drive = paths.Drive([(4, 0, 0), (20, speed_m_s, 0), (2, 0, 0)])
    hall = replace(
        LIGHT_ROVER, poses=drive.at, T_imu_cam=ROOM.T_imu_cam, T_imu_wheels=np.eye(4), depths_m=(15, 30)
    )
    simulation = simulate(hall, duration_s=14, wheels=True)
    found = RoughRun(simulation, simulation.events(blackouts=blackouts), config=LIGHT)
    at_rest = found.column("at_rest")
    assert at_rest[found.t_s < 3].all() and not at_rest[found.t_s > 5].any()
    assert found.worst_m < 0.1 and found.honest


def test_a_rest_ends_though_every_feature_is_new_after_a_blackout():
    simulation = simulate(ROVER, duration_s=10)
    found = RoughRun(simulation, simulation.events(blackouts=[(1.5, 3)]))
    assert not found.column("at_rest")[(found.t_s > 2.5) & (found.t_s < 9)].any()
    assert norm(found.errors_m[found.t_s < 5]).max() < 0.15 and found.honest  # it has driven 1.5 m by then


def test_planar_finds_a_sloping_floor():
    R = exp(-0.05 * I3[1])

    def uphill(t_s):
        positions_m, rotations = paths.rover(t_s)
        return positions_m @ R.T, R @ rotations

    simulation = simulate(replace(LIGHT_ROVER, poses=uphill), duration_s=18, wheels=True)
    found = RoughRun(simulation, config=replace(LIGHT, planar=True))
    assert found.honest and abs(found.errors_m[-1, 2]) < 0.05  # it has risen by 0.2 m
    # Until the first turn, a slope passes for the accelerometer's bias, and the σ must say so.
    assert (np.abs(found.errors_m[:, 2]) < 3 * found.sigmas_m[:, 2] + 0.01).all()
    assert found.sigmas_m[found.t_s < 9, 2].max() > 0.03


def test_no_side_slip_holds_a_car_through_a_blackout():
    car = replace(SCENARIOS["car"], camera_hz=5, imu_hz=100, points=40, pixel_noise_px=0.2)
    simulation = simulate(car, duration_s=36, stereo=True)
    free, held = (
        RoughRun(
            simulation,
            simulation.events(start_s=6, blackouts=[(20, 20)]),
            config=replace(LIGHT, no_side_slip=on),
        )
        for on in (False, True)
    )
    assert held.honest and not held.warns_of("sideways")
    assert norm(held.sigmas_m[-1]) < 0.6 * norm(free.sigmas_m[-1])


def test_no_side_slip_is_named_on_a_rig_that_moves_sideways():
    def crabbing(t_s):
        positions_m, rotations = paths.uav(t_s)
        return positions_m, rotations @ exp(np.outer(0.4 + 0.4 * np.tanh(t_s - 10), I3[2]))

    uav = replace(SCENARIOS["uav"], poses=crabbing, camera_hz=5, imu_hz=100, points=40, pixel_noise_px=0.2)
    simulation = simulate(uav, duration_s=16)
    found = RoughRun(simulation, config=replace(LIGHT, no_side_slip=True))
    assert found.warns_of("moves sideways")


def test_a_rig_without_wheels_refuses_their_samples():
    with pytest.raises(InputError, match="no wheels"):
        Odometry(simulate(ROVER, duration_s=1).rig).add_wheels(0, 0.5, 0.0)
