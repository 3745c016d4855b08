"""The derivatives and the linear algebra of the bundle adjustment."""

import numpy as np
import pytest
from kept_runs import kept_run

from spvio_ros.smoothing.adjustment import adjust, covariance
from spvio_ros.smoothing.aiding_factors import SideSlipFactor
from spvio_ros.smoothing.elimination import Elimination
from spvio_ros.smoothing.factors import PlacementFactor, RestFactor
from spvio_ros.smoothing.parameters import TIME_OFFSET
from spvio_ros.smoothing.preintegration import GYRO_BIAS, IMU_ERRORS
from spvio_ros.smoothing.problem import BundleProblem
from spvio_ros.smoothing.refining import add_aiding
from spvio_ros.smoothing.reprojection import Exposures, Projection
from spvio_ros.smoothing.solver import damped_step
from spvio_ros.smoothing.state import DELAY, VELOCITY
from spvio_ros.smoothing.triangulation import triangulate


@pytest.fixture(scope="module")
def fitted():
    """A stereo run with every kind of factor and a revisit, near its optimum, where no parameter is zero."""
    sensors = dict.fromkeys(("stereo", "wheels", "gnss", "barometer"), True)
    run = kept_run("rover", start_s=8, duration_s=4, points=12, readout_s=0.03, planar=True, **sensors)
    # One feature gets a new id half way, and the map finds it to be the old one near the end.
    frames = run.history.frames
    old = np.intersect1d(frames[10].tracks[0].ids, frames[-1].tracks[0].ids)[0]
    for frame in list(frames)[len(frames) // 2 :]:
        for tracks in frame.tracks:
            tracks.ids[tracks.ids == old] = -1
    run.history.add_match(frames[-1].t_ns, np.array([[old, -1]]))
    problem = BundleProblem(run.history, run.path, run.assumed, 0.2)
    add_aiding(problem, run.aiding)
    SideSlipFactor(problem)
    segment = problem.segment
    parameters = adjust([segment], problem.parameters, problem.prior, 4)
    assert len(segment.sightings) == 3
    return problem, parameters.moved(np.random.default_rng(0).normal(0, 1e-3, parameters.size))


def differences(function, size, step=1e-6):
    return np.stack([(function(step * e) - function(-step * e)) / (2 * step) for e in np.eye(size)], -1)


def assert_close(analytic, numeric, tolerance):
    """Column by column, since their units differ."""
    axes = tuple(range(numeric.ndim - 1))
    assert (np.abs(analytic - numeric).max(axes) <= tolerance * np.abs(numeric).max(axes) + 1e-6).all()


@pytest.mark.parametrize("camera", [0, 1])
def test_reprojection_jacobians_match_finite_differences(fitted, camera):
    problem, parameters = fitted
    segment, state = problem.segment, problem.segment.state

    def projection(keyframe=(0,) * VELOCITY.stop, landmark=(0, 0, 0), shared=None):
        steps = np.zeros_like(state.values)
        steps[:, : VELOCITY.stop] = keyframe
        moved = state.moved(steps, np.tile(landmark, (len(state.anchors), 1)))
        own = parameters if shared is None else parameters.moved(shared)
        return Projection(segment.sightings[camera], Exposures(segment.times, moved, own, camera))

    by_keyframe, by_landmark, by_camera = projection().jacobians()
    by_shared = differences(lambda e: projection(shared=e).residuals_px, parameters.size)
    numeric = differences(lambda e: projection(keyframe=e).residuals_px, VELOCITY.stop)
    # The rate is taken as a straight line during the readout, which only the derivatives by time can show.
    assert_close(np.delete(by_keyframe, DELAY, 2), np.delete(numeric, DELAY, 2), 2e-3)
    assert_close(
        by_keyframe[..., [DELAY, DELAY]], np.dstack([numeric[..., DELAY], by_shared[..., TIME_OFFSET]]), 0.02
    )
    assert_close(by_landmark, differences(lambda e: projection(landmark=e).residuals_px, 3), 1e-5)
    assert_close(by_camera, by_shared[..., parameters.camera_parts[camera]], 0.02)
    # Left out, as too small to matter: a bias of 1 mrad/s moves no pixel by 0.01.
    assert np.abs(by_shared[..., GYRO_BIAS]).max() * 1e-3 < 0.01


def test_every_factor_has_the_jacobian_of_its_residuals(fitted):
    problem, parameters = fitted
    state, some = problem.segment.state, np.array([2, 5])
    size, unmoved = state.values.shape[1], np.zeros_like(state.directions)
    factors = [*problem.segment.factors, RestFactor(some), PlacementFactor(some, state, np.ones(4), True)]
    names = {type(factor).__name__.removesuffix("Factor") for factor in factors}
    assert names >= {"Inertial", "Drift", "Wheel", "SideSlip", "Floor", "Gnss", "Barometer"}
    for factor in factors:
        residuals, differentiate = factor.measure(state, parameters)
        J = np.zeros((*residuals.shape, 2 * size + parameters.size))
        differentiate(*np.split(J, [size, 2 * size], 2))

        def by_keyframes(e, parity, factor=factor):
            steps = np.outer(np.arange(len(state.values)) % 2 == parity, e)
            return factor.measure(state.moved(steps, unmoved), parameters)[0]

        even, odd = (differences(lambda e, k=k: by_keyframes(e, k), size) for k in (0, 1))
        is_even = (factor.keyframes % 2 == 0)[:, None, None]
        shared = differences(lambda e, f=factor: f.measure(state, parameters.moved(e))[0], parameters.size)
        numeric = np.concatenate([np.where(is_even, even, odd), np.where(is_even, odd, even), shared], 2)
        if type(factor).__name__ == "WheelFactor":  # by the lag it is a smoothed slope, on purpose
            lag = 2 * size + factor._columns[-1]
            assert np.corrcoef(J[:, 3, lag], numeric[:, 3, lag])[0, 1] > 0.5
            J[..., lag] = numeric[..., lag]
        # The few terms that are left out are below a hundredth of the factor's largest.
        np.testing.assert_allclose(J, numeric, 0.01, 2e-3 * np.abs(numeric).max(), err_msg=str(factor))


def test_the_eliminated_system_has_the_gradient_of_the_cost(fitted):
    """Along any step of the parameters, with the states and landmarks following as the elimination says."""
    problem, parameters = fitted
    segment = problem.segment
    system = segment.linearise(parameters)
    sigmas, optics = 1 / np.sqrt(np.abs(system.information.diagonal()) + 1), parameters.optics

    def cost(e):
        step = np.zeros(parameters.size)
        step[optics] = e * sigmas[optics]
        return segment.cost(segment.state.moved(*system.steps(step, 0.0)), parameters.moved(step))

    numeric = differences(cost, optics.stop - IMU_ERRORS, 1e-4) / 2
    assert np.abs(numeric).max() > 1
    np.testing.assert_allclose((system.gradient * sigmas)[optics], numeric, atol=0.05, rtol=0.02)


def test_a_fixed_parameter_has_no_variance(fitted):
    problem, parameters = fitted
    free = np.delete(problem.prior.free, TIME_OFFSET)
    variances = covariance(problem.segment.linearise(parameters), parameters, problem.prior, free).diagonal()
    assert variances[TIME_OFFSET] == 0
    assert (variances[free] > 0).all()


def test_the_frontal_elimination_equals_a_dense_solution():
    """Unknown 0 stays to the end, as a revisited landmark does. 9 is left, and 10 is the residuals."""
    rng, elimination, dense = np.random.default_rng(0), Elimination(11), np.zeros((11, 11))
    fronts = [([0, 1, 2, 3], [1, 2]), ([3, 4, 5, 6], [3, 4, 5]), ([0, 6, 7, 8], [0, 6, 7, 8])]
    for unknowns, finished in fronts:
        unknowns, J = np.array([*unknowns, 9, 10]), rng.normal(size=(9, 6))
        elimination.add([(unknowns, J.T @ J)], np.array(finished))
        dense[np.ix_(unknowns, unknowns)] += J.T @ J
    P = np.linalg.inv(dense[:10, :10])
    (information, gradient), _ = elimination.normal
    step = elimination.solve(np.array([-gradient / information, 1]))
    np.testing.assert_allclose(step[:10], -P @ dense[:10, 10])
    wanted = [np.array([*unknowns, 9]) for unknowns, _ in fronts]
    found = dict(elimination.covariances(np.diag([1 / information, 0]), wanted))
    for number, unknowns in enumerate(wanted):
        np.testing.assert_allclose(found[number], P[np.ix_(unknowns, unknowns)])


def test_the_damped_step_is_the_weighted_least_squares_solution():
    rng = np.random.default_rng(0)
    J, residuals, weights = (
        rng.normal(size=(2, 8, 3)) * [1e6, 1, 1e-3],
        rng.normal(size=(2, 8)),
        rng.random((2, 8)),
    )
    steps, _ = damped_step(J, residuals, weights, 1e-6)
    rows = np.vstack([J[1] * np.sqrt(weights[1])[:, None], 1e-3 * np.eye(3)])
    expected = np.linalg.lstsq(rows, -np.r_[residuals[1] * np.sqrt(weights[1]), 0, 0, 0], rcond=None)[0]
    np.testing.assert_allclose(steps[1], expected, rtol=1e-5)


def test_triangulation_finds_a_near_point_and_one_at_infinity():
    directions, baselines_m = (
        np.array([[0, 0.6, 0.8], [0, 0, 1.0]]),
        np.array([[1.0, 0, 0], [0, 2, 0], [1, 0, 0]]),
    )
    rays = np.vstack([4 * directions[0] - baselines_m[:2], directions[1]])
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    inverse_depths, _, errors_rad = triangulate(directions, np.array([0, 0, 1]), rays, baselines_m)
    np.testing.assert_allclose([*inverse_depths, *errors_rad], [0.25, 0, 0, 0], atol=1e-9)
