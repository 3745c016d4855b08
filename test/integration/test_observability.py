"""Yaw and position, and nothing else, stay unknown to a filter that linearises consistently."""

from pathlib import Path

import numpy as np
import pytest

from spvio_ros import Config, SpvioError, load_config
from spvio_ros.evaluation.consistency import perturbed
from spvio_ros.evaluation.observability import NULL_GAIN, PRIOR_SIGMAS, observe
from spvio_ros.simulation.scenarios import NAVIGATION_GRADE
from spvio_ros.simulation.simulate import FIRST_FRAME_NS, simulate

PAPER = load_config(Path(__file__).parents[2] / "config/paper.yaml")
UPDATES = pytest.mark.parametrize("update", ["pose_only", "triangulated"])


def observed(config, scenario="uav", duration_s=5, blackouts=(), **conditions):
    simulation = simulate(scenario, duration_s=duration_s, **conditions)
    start = perturbed(simulation.state_at(FIRST_FRAME_NS), seed=0)
    return observe(simulation.rig, config, start, simulation.events(blackouts=blackouts))


def assert_learns_all_but_yaw_and_position(found):
    assert found.null_dimension == 4
    assert abs(found.yaw_gain) < NULL_GAIN
    assert found.least_yaw_sigma_rad > 0.9999 * PRIOR_SIGMAS[0]


@UPDATES
def test_the_dst_error_keeps_the_null_space(update):
    assert_learns_all_but_yaw_and_position(observed(PAPER.updated({"visual_update": update})))


def test_so_do_landmarks_calibration_a_second_camera_and_a_move_of_the_origin():
    assert_learns_all_but_yaw_and_position(observed(Config(), "car", duration_s=8, stereo=True))


@UPDATES
def test_the_standard_error_learns_a_yaw_that_nothing_measures(update):
    found = observed(PAPER.updated({"error_model": "standard", "visual_update": update}))
    assert found.null_dimension == 3
    assert found.yaw_gain > 0.01
    assert found.least_yaw_sigma_rad < 0.99 * PRIOR_SIGMAS[0]


def test_a_gyro_that_feels_the_earth_turn_does_measure_yaw():
    config = PAPER.updated({"earth_rotation": True, "latitude_deg": 0, "heading_deg": 0})
    found = observed(config, imu_noise=NAVIGATION_GRADE, earth_rate_rad_s=np.array([7.292115e-5, 0, 0]))
    assert found.null_dimension == 3
    assert found.yaw_gain > NULL_GAIN


def test_a_dropout_is_refused():
    with pytest.raises(SpvioError, match="dropout"):
        observed(PAPER, duration_s=2, blackouts=[(1, 1)])
