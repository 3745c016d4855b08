"""Rotations against SciPy, lenses against OpenCV, and both against finite differences."""

import cv2
import numpy as np
import pytest
from core_bench import assert_close, slopes
from scipy.spatial.transform import Rotation

from spvio_ros import Lens
from spvio_ros.geometry import rotations as so3
from spvio_ros.sensors.cameras.lens import MODELS

AXES = so3.unit(np.vstack([np.eye(3), -np.eye(3), np.random.default_rng(0).normal(size=(10, 3))]))
TURNS = np.vstack([angle * AXES for angle in (0, 1e-9, 1e-4, 1, 3, np.pi - 1e-7)])
DISTORTIONS = [
    ("radial-tangential", (0, 0, 0, 0)),
    ("radial-tangential", (-0.28, 0.07, 2e-3, -1e-3)),
    ("radial-tangential", (-0.3, 0.12, 2e-3, -1e-3, -0.02)),
    ("radial-tangential", (0.5, 0.1, 2e-3, -1e-3, 0.03, 0.8, 0.15, 0.02)),
    ("equidistant", (0.02, -0.01, 0.005, -0.001)),
]
PIXELS = np.vstack([np.mgrid[0:639:9j, 0:479:9j].reshape(2, -1).T, [322, 236]])  # corners and centre too


@pytest.fixture(params=DISTORTIONS, ids=lambda case: f"{case[0]}-{np.count_nonzero(case[1])}")
def lens(request):
    model, distortion = request.param
    return Lens(
        width_px=640, height_px=480, fx=460, fy=450, cx=322, cy=236, model=model, distortion=distortion
    )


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


def test_every_form_of_every_lens_model_is_tested():
    forms = {(name, size) for name, model in MODELS.items() for size in model.sizes}
    assert {(name, len(distortion)) for name, distortion in DISTORTIONS} == forms


def test_a_lens_projects_as_opencv_does(lens):
    points = np.random.default_rng(0).uniform((-2, -1.5, 3), (2, 1.5, 6), (50, 3))
    project = cv2.fisheye.projectPoints if lens.model == "equidistant" else cv2.projectPoints
    K = np.array([[lens.fx, 0, lens.cx], [0, lens.fy, lens.cy], [0, 0, 1.0]])
    expected = project(points[:, None], np.zeros(3), np.zeros(3), K, np.array(lens.distortion))[0]
    assert_close(lens.project(points), expected[:, 0], 1e-10)


def test_pixels_survive_a_round_trip(lens):
    bearings = lens.bearings(PIXELS)
    assert so3.norm(bearings) == pytest.approx(1)
    assert np.abs(lens.project(3 * bearings) - PIXELS).max() < 1e-3


def test_the_lens_jacobian(lens):
    bearings = lens.bearings(PIXELS)
    assert_close(lens.jacobian(bearings), slopes(lambda e: lens.project(bearings + e), 3, 1e-5))


def test_a_fisheye_sees_behind_itself():
    model, distortion = DISTORTIONS[-1]
    lens = Lens(
        width_px=512, height_px=512, fx=140, fy=140, cx=256, cy=256, model=model, distortion=distortion
    )
    behind = so3.unit(np.array([[1, 1, -0.2], [-1, 0.3, -0.1]]))
    assert_close(lens.bearings(lens.project(behind)), behind)
