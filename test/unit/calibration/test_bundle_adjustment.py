"""The derivatives and the linear algebra of a segment."""

from dataclasses import replace

import numpy as np
import pytest
from waving import LENS, waving

from spvio_ros.calibration.adjustment import NONE, adjust
from spvio_ros.calibration.capture import capture
from spvio_ros.calibration.inertial import GYRO_BIAS, IMU_ERRORS, ImuSignal
from spvio_ros.calibration.lenses import centre_focal_lengths, converted, generic_lens
from spvio_ros.calibration.parameters import TIME_OFFSET, CameraParameters, Parameters
from spvio_ros.calibration.residuals import JITTER, KEYFRAME_SIZE
from spvio_ros.calibration.segment import Segment
from spvio_ros.sensors.cameras.projection import MODELS
from spvio_ros.simulation.simulate import simulate

KEYFRAMES = 6
STATES = KEYFRAMES * KEYFRAME_SIZE + 6


@pytest.fixture
def fitted():
    """A stereo segment near its optimum, where no parameter is zero."""
    simulation = simulate(waving(duration_s=1.2, points=15), stereo=True, readout_s=0.03)
    captured = capture(simulation.events(), simulation.rig)
    origin_ns, chosen = captured.frame_t_ns[0], list(captured.keyframes)[:KEYFRAMES]
    cameras = tuple(
        CameraParameters(c.lens, c.T_imu_cam[:3, :3], c.T_imu_cam[:3, 3], 0.03)
        for c in simulation.rig.cameras
    )
    parameters = Parameters(cameras, 0.0, np.random.default_rng(0).normal(0, 0.005, IMU_ERRORS))
    stamps_s, views = (
        (captured.frame_t_ns[chosen] - origin_ns) * 1e-9,
        [captured.keyframes[k] for k in chosen],
    )
    segment = Segment(ImuSignal(captured.imu, origin_ns), stamps_s, views, parameters)
    adjust([segment], parameters, 8, free=NONE)
    return segment, replace(parameters, time_offset_s=0.002)


def differences(function, size, step=1e-6):
    return np.stack([(function(step * e) - function(-step * e)) / (2 * step) for e in np.eye(size)], -1)


def assert_close(analytic, numeric, tolerance):
    """Column by column, since their units differ."""
    axes = tuple(range(numeric.ndim - 1))
    assert (np.abs(analytic - numeric).max(axes) <= tolerance * np.abs(numeric).max(axes) + 1e-6).all()


@pytest.mark.parametrize("camera", [0, 1])
def test_reprojection_jacobians_match_finite_differences(fitted, camera):
    segment, parameters = fitted
    state, landmarks = segment.state, len(segment.state.directions)

    def residuals(keyframe=(0,) * KEYFRAME_SIZE, landmark=(0, 0, 0), shared=None):
        moved = state.moved(np.r_[np.tile(keyframe, KEYFRAMES), [0] * 6], np.tile(landmark, (landmarks, 1)))
        return segment.reprojections(moved, parameters if shared is None else parameters.moved(shared))[
            camera
        ]

    by_keyframe, by_landmark, by_camera = residuals().jacobians()
    by_shared = differences(lambda e: residuals(shared=e).residuals_px, parameters.size)
    # The rate is taken as constant during the readout, which only the derivatives by time can show.
    assert_close(by_keyframe, differences(lambda e: residuals(keyframe=e).residuals_px, KEYFRAME_SIZE), 2e-3)
    assert_close(by_landmark, differences(lambda e: residuals(landmark=e).residuals_px, 3), 1e-5)
    assert_close(by_camera, by_shared[..., parameters.camera_parts[camera]], 2e-3)
    assert_close(by_keyframe[..., JITTER, None], by_shared[..., TIME_OFFSET, None], 2e-3)
    # Left out, as too small to matter: a bias of 1 mrad/s moves no pixel by 0.01.
    assert np.abs(by_shared[..., GYRO_BIAS]).max() * 1e-3 < 0.01


def test_inertial_jacobians_match_finite_differences(fitted):
    segment, parameters = fitted
    unmoved = np.zeros_like(segment.state.directions)

    def residuals(e):
        state = segment.state.moved(e[:STATES], unmoved)
        return segment.inertial(state, parameters.moved(e[STATES:])).residuals

    analytic = segment.inertial(segment.state, parameters).jacobian()
    assert_close(analytic, differences(residuals, STATES + parameters.size), 2e-3)


def test_the_eliminated_system_has_the_gradient_of_the_cost(fitted):
    """Along any step of the parameters, with the states and landmarks following as the elimination says."""
    segment, parameters = fitted
    system = segment.linearise(parameters)
    at_rest = system.steps(np.zeros(parameters.size))

    def cost(e):
        following = (moved - still for moved, still in zip(system.steps(e), at_rest, strict=True))
        return segment.cost(segment.state.moved(*following), parameters.moved(e))

    sigmas = 1 / np.sqrt(np.abs(system.information.diagonal()) + 1)
    numeric = differences(lambda e: cost(e * sigmas), parameters.size, 1e-4) / 2
    visual = np.s_[IMU_ERRORS:]
    assert np.abs(numeric[visual]).max() > 1
    np.testing.assert_allclose((system.gradient * sigmas)[visual], numeric[visual], atol=0.03, rtol=0.01)


@pytest.mark.parametrize("model", MODELS)
def test_every_model_can_stand_for_a_moderately_wide_lens(model):
    lens = generic_lens(LENS, 400.0)
    found, misfit = converted(lens, np.random.default_rng(0).uniform(0, (400, 300), (200, 2)), model)
    assert found.model == model
    assert misfit < 1e-3
    assert centre_focal_lengths(found)[0] == pytest.approx([400, 400], rel=0.005)
