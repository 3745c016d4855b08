"""Rotations against SciPy and against finite differences."""

import numpy as np
from core_bench import assert_close, slopes
from scipy.spatial.transform import Rotation

from spvio_ros.geometry import rotations as so3

AXES = so3.unit(np.vstack([np.eye(3), -np.eye(3), np.random.default_rng(0).normal(size=(10, 3))]))
TURNS = np.vstack([angle * AXES for angle in (0, 1e-9, 1e-4, 1, 3, np.pi - 1e-7)])


def test_rotations_convert_as_scipys_do_from_no_turn_to_half_a_turn():
    expected = Rotation.from_rotvec(TURNS)
    assert_close(so3.exp(TURNS), expected.as_matrix(), 1e-12)
    assert_close(so3.log(expected.as_matrix()), TURNS, 1e-12)
    assert_close(so3.to_quaternion(expected.as_matrix()), expected.as_quat(), 1e-12)
    assert_close(so3.from_quaternion(-2 * expected.as_quat()), expected.as_matrix(), 1e-12)


def test_the_left_jacobian():
    found = slopes(lambda e: so3.log(so3.exp(TURNS + e) @ so3.transposed(so3.exp(TURNS))), 3)
    assert_close(so3.left_jacobian(TURNS), found)


def test_a_running_product_multiplies_from_the_left():
    R = so3.exp(AXES[:11])
    assert_close(so3.running_product(R)[1:], np.array([np.linalg.multi_dot(R[:n]) for n in range(2, 12)]))


def test_a_basis_around_any_direction_is_a_rotation():
    bases = so3.basis_around(AXES)
    assert_close(bases[..., 2], AXES)
    assert_close(np.array([so3.nearest_rotation(basis) for basis in bases]), bases)


def test_no_yaw_is_nearer_than_the_nearest():
    R = so3.exp(np.array([0.4, -0.3, 2.0]))
    yaws = so3.exp(np.linspace(-np.pi, np.pi, 2000)[:, None] * [0, 0, 1])
    assert_close(so3.nearest_yaw(R), yaws[so3.norm(so3.log(yaws @ R.T)).argmin()], 2e-3)
