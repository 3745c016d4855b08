"""A part of the robot in a stereo view, where the rig turns too little to give it away."""

import numpy as np
import pytest

from benchmarks.cases import Case, data_of, simulated_scenes
from benchmarks.trials import estimates_of
from spvio_ros import Odometry
from spvio_ros.initialization import first_guess


def first_speed_m_s(faults):
    case = Case(
        seed=2393,
        scene="highway",
        start_s=33.5,
        duration_s=4,
        imu_hz=200,
        camera_hz=10,
        stereo=True,
        faults=faults,
    )
    data, truth = data_of(case, simulated_scenes()[case.scene])
    first = next(estimates_of(Odometry(data.rig), data.events))
    true_m_s = np.linalg.norm(truth.path.positions_m[-1] - truth.path.positions_m[0]) / case.duration_s
    return np.linalg.norm(first.velocity_m_s), true_m_s


def test_a_stereo_rig_starts_on_a_highway_with_its_bonnet_in_view():
    speed_m_s, true_m_s = first_speed_m_s((("robot_in_view", 1.0),))
    assert speed_m_s == pytest.approx(true_m_s, rel=0.1)


def test_a_start_with_a_clear_view_uses_every_track(monkeypatch):
    found = first_speed_m_s(())
    monkeypatch.setattr(first_guess, "_on_the_robot", lambda _, seen: np.zeros(len(seen), bool))
    assert first_speed_m_s(()) == found
