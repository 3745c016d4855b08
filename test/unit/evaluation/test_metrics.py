"""ATE, relative error and the start from truth, against known answers and against evo."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from spvio_ros.errors import InputError
from spvio_ros.evaluation.metrics import Comparison, coverage, resampled
from spvio_ros.evaluation.truth_start import start_from_truth
from spvio_ros.geometry.trajectory import Trajectory
from spvio_ros.sensors.measurements import Frame
from spvio_ros.simulation.simulate import FIRST_FRAME_NS, simulate

YAW = Rotation.from_rotvec([0, 0, 2.0])
TUMBLE = Rotation.from_rotvec([0.9, -0.5, 2.0])


@pytest.fixture(scope="module")
def flight():
    return simulate("uav", duration_s=20)


def picked(trajectory, rows):
    return Trajectory(trajectory.t_ns[rows], trajectory.positions_m[rows], trajectory.orientations_xyzw[rows])


def moved(trajectory, rotation, errors_m=0.0, scale=1.0):
    return Trajectory(
        trajectory.t_ns,
        rotation.apply(scale * trajectory.positions_m + errors_m) + np.array([5, -3, 2]),
        (rotation * Rotation.from_quat(trajectory.orientations_xyzw)).as_quat(),
    )


def test_a_rigid_motion_costs_nothing_but_a_wrong_scale_does(flight):
    truth = picked(flight.truth, slice(None, None, 40))
    assert Comparison(moved(truth, TUMBLE), truth).ate_m() < 1e-9
    stretched = Comparison(moved(truth, TUMBLE, scale=1.02), truth)
    assert stretched.ate_m() == pytest.approx(0.02 * np.sqrt(truth.positions_m.var(0).sum()))
    assert stretched.scale_free_ate_m() < 1e-9
    assert stretched.relative_error(10) == pytest.approx((0.2, 0), abs=0.005)
    assert stretched.relative_error(1000) is None


def test_the_metrics_are_evos(flight):
    metrics, trajectory = (pytest.importorskip(f"evo.core.{name}") for name in ("metrics", "trajectory"))
    rng, truth = np.random.default_rng(0), picked(flight.truth, slice(None, None, 40))
    drifted = moved(truth, TUMBLE, rng.normal(0, 0.05, (len(truth), 3)).cumsum(0))
    shaken = Rotation.from_quat(drifted.orientations_xyzw) * Rotation.from_rotvec(
        rng.normal(0, 0.01, (len(truth), 3))
    )
    estimate = Trajectory(truth.t_ns, drifted.positions_m, shaken.as_quat())
    pair = tuple(
        trajectory.PosePath3D(t.positions_m, np.roll(t.orientations_xyzw, 1, 1)) for t in (truth, estimate)
    )
    pair[1].align(pair[0])

    def rmse(metric):
        metric.process_data(pair)
        return metric.get_statistic(metrics.StatisticsType.rmse)

    shift, turn = metrics.PoseRelation.translation_part, metrics.PoseRelation.rotation_angle_deg
    stretches = {
        "delta": 10,
        "delta_unit": metrics.Unit.meters,
        "all_pairs": True,
        "pairs_from_reference": True,
    }
    ours = Comparison(estimate, truth)
    assert ours.ate_m() == pytest.approx(rmse(metrics.APE(shift)))
    assert ours.relative_error(10) == pytest.approx(
        [rmse(metrics.RPE(part, **stretches)) for part in (shift, turn)]
    )


def test_truth_is_interpolated_but_not_across_a_gap_or_past_its_ends(flight):
    holed = picked(flight.truth, np.r_[400:2000:8, 2400:4000:8])
    known, between = resampled(holed, flight.truth.t_ns)
    assert np.array_equal(np.flatnonzero(known), np.r_[400:1993, 2400:3993])
    assert np.abs(between.positions_m - flight.truth.positions_m[known]).max() < 1e-3
    assert np.abs(between.orientations_xyzw - flight.truth.orientations_xyzw[known]).max() < 1e-4


def test_sparse_truth_is_compared_at_its_own_stamps(flight):
    truth = picked(flight.truth, slice(207, None, 400))
    compared = Comparison(picked(flight.truth, slice(None, None, 20)), truth)
    assert np.array_equal(compared.t_ns, truth.t_ns)
    assert compared.ate_m() < 2e-3


def test_truth_on_another_clock_is_refused(flight):
    truth = flight.truth
    with pytest.raises(InputError, match="same clock"):
        Comparison(Trajectory(truth.t_ns - FIRST_FRAME_NS, truth.positions_m, truth.orientations_xyzw), truth)


def test_aligning_the_start_leaves_the_drift_along_odoms_axes(flight):
    drift_m = np.linspace([0, 0, 0], [1, 2, 3], len(flight.truth))
    compared = Comparison(moved(flight.truth, YAW, drift_m), flight.truth)
    assert np.allclose(compared.positions_m - compared.truth_in_odom_m(), YAW.apply(drift_m))
    tilted = Comparison(flight.truth, moved(flight.truth, TUMBLE))
    assert np.allclose(tilted.positions_m, tilted.truth_in_odom_m())


def test_coverage_is_the_share_of_frames_with_a_pose(flight):
    poses = picked(flight.truth, np.isin(flight.truth.t_ns, flight.frame_stamps_ns[50:]))
    assert coverage(poses, flight.frame_stamps_ns) == 0.75


def test_a_start_from_truth_waits_for_the_truth_and_finds_its_velocity(flight):
    start, events = start_from_truth(picked(flight.truth, slice(995, None, 4)), flight.events())
    exact = flight.state_at(FIRST_FRAME_NS + 2 * 10**9)
    assert start.t_ns == exact.t_ns == next(event.t_ns for event in events if isinstance(event, Frame))
    assert np.allclose(start.position_m, exact.position_m, atol=1e-3)
    assert np.allclose(start.R_odom_imu, exact.R_odom_imu, atol=1e-3)
    assert np.allclose(start.velocity_m_s, exact.velocity_m_s, atol=0.01)


def test_a_start_needs_a_truth_with_z_up(flight):
    with pytest.raises(InputError, match="z up"):
        start_from_truth(moved(flight.truth, Rotation.from_rotvec([np.pi / 2, 0, 0])), flight.events())
    with pytest.raises(InputError, match="no ground truth"):
        start_from_truth(None, flight.events())
