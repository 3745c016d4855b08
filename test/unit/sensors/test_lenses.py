"""Lenses against OpenCV, against the closed-form inverses of their papers, and against finite differences."""

from dataclasses import replace

import cv2
import numpy as np
import pytest
from core_bench import assert_close, slopes

from spvio_ros import InputError, Lens
from spvio_ros.geometry.rotations import norm, unit
from spvio_ros.sensors.cameras.projection import MODELS

pytestmark = pytest.mark.filterwarnings("error")


def make(model, focal_px, *distortion):
    size = {"width_px": 640, "height_px": 480, "cx": 322, "cy": 236}
    return Lens(fx=focal_px, fy=0.98 * focal_px, model=model, distortion=distortion, **size)


PINHOLES = [
    make("radial-tangential", 460, 0, 0, 0, 0),
    make("radial-tangential", 460, -0.28, 0.07, 2e-3, -1e-3),
    make("radial-tangential", 460, -0.3, 0.12, 2e-3, -1e-3, -0.02),
    make("radial-tangential", 460, 0.5, 0.1, 2e-3, -1e-3, 0.03, 0.8, 0.15, 0.02),
    make("radial-tangential", 9000, 2.0, -40, 2e-3, -1e-3),
]
FISHEYES = [
    make("equidistant", 140, 0.02, -0.01, 0.005, -0.001),
    make("unified", 400, 1.7, -0.05, 0.2, 2e-3, -1e-3),
    make("unified", 200, 0.9, 0, 0, 0, 0),
    make("double-sphere", 130, -0.19, 0.59),
    make("double-sphere", 160, 0.3, 0.45),
    make("extended-unified", 150, 0.63, 1.04),
    make("fov", 160, 0.93),
]
FOLDING = [  # polynomials that turn back inside the image
    make("radial-tangential", 400, -0.3, 0, 2e-3, -1e-3),
    make("radial-tangential", 200, 0.6, -0.4, 0, 0),
]
LENSES = [*PINHOLES, *FISHEYES, *FOLDING]
PIXELS = np.vstack([np.mgrid[0:639:41j, 0:479:31j].reshape(2, -1).T, [322, 236]])  # corners and centre too
SPHERE = unit(np.vstack([np.eye(3), -np.eye(3), np.random.default_rng(0).normal(size=(4000, 3))]))


def each(lenses):
    return pytest.mark.parametrize("lens", lenses, ids=lambda lens: f"{lens.model}{lens.distortion}")


def test_every_form_of_every_model_is_tested():
    forms = {(name, size) for name, model in MODELS.items() for size in model.sizes}
    assert {(lens.model, len(lens.distortion)) for lens in LENSES} == forms


@each([lens for lens in LENSES if lens.model in ("radial-tangential", "equidistant", "unified")])
def test_a_lens_projects_as_opencv_does(lens):
    points = np.random.default_rng(0).uniform((-2, -1.5, 3), (2, 1.5, 6), (50, 1, 3))
    K, k = np.array([[lens.fx, 0, lens.cx], [0, lens.fy, lens.cy], [0, 0, 1.0]]), np.array(lens.distortion)
    if lens.model == "unified":  # a pinhole, seen from behind the unit sphere's centre
        expected = cv2.projectPoints(unit(points), np.zeros(3), np.array([0, 0, k[0]]), K, k[1:])[0]
    else:
        project = cv2.fisheye.projectPoints if lens.model == "equidistant" else cv2.projectPoints
        expected = project(points, np.zeros(3), np.zeros(3), K, k)[0]
    assert_close(lens.project(points), expected, 1e-10)


def published_inverse(lens, pixels):
    """As collected by Usenko, Demmel and Cremers, The Double Sphere Camera Model, section 2."""
    m = (pixels - (lens.cx, lens.cy)) / (lens.fx, lens.fy)
    r2 = (m * m).sum(1)
    if lens.model == "fov":
        (w,), r = lens.distortion, np.sqrt(r2) + 1e-30
        return unit(np.c_[m * (np.sin(r * w) / (2 * r * np.tan(w / 2)))[:, None], np.cos(r * w)])
    xi, alpha, beta = {
        "unified": (lens.distortion[0], 0, 1),
        "double-sphere": (*lens.distortion[:2], 1),
        "extended-unified": (0, *lens.distortion[:2]),
    }[lens.model]
    mz = (1 - beta * alpha**2 * r2) / (alpha * np.sqrt(1 - (2 * alpha - 1) * beta * r2) + 1 - alpha)
    scale = (mz * xi + np.sqrt(mz**2 + (1 - xi**2) * r2)) / (mz**2 + r2)
    return scale[:, None] * np.c_[m, mz] - (0, 0, xi)


@each(FISHEYES[2:])
def test_bearings_are_those_of_the_papers_closed_forms(lens):
    pixels = PIXELS[lens.valid(PIXELS)]
    assert_close(lens.bearings(pixels), published_inverse(lens, pixels), 1e-8)


@each(LENSES)
def test_valid_pixels_survive_a_round_trip_and_no_others_do(lens):
    bearings = lens.bearings(PIXELS)
    assert norm(bearings) == pytest.approx(1)
    assert np.array_equal(norm(lens.project(3 * bearings) - PIXELS) < 1e-5, lens.valid(PIXELS))
    assert lens.valid(PIXELS).all() or lens not in PINHOLES


def test_the_valid_field_ends_just_inside_the_models_own_limit():
    lens = make("double-sphere", 130, -0.19, 0.59)
    limit_px = 130 / np.sqrt(2 * 0.59 - 1)
    assert lens.valid(np.array([[322 + 0.99 * limit_px, 236], [322 + limit_px, 236]])).tolist() == [
        True,
        False,
    ]


@each([lens for lens in LENSES if lens.fx < 1000])
def test_what_a_lens_sees_comes_back_and_what_folds_into_the_image_is_not_seen(lens):
    seen = SPHERE[lens.sees(2 * SPHERE)]
    assert len(seen) > 100
    assert_close(lens.bearings(lens.project(seen)), seen, 1e-7)
    assert (seen[:, 2].min() < -0.2) == (lens in FISHEYES)  # more than 200°


@each(LENSES)
def test_the_jacobians(lens):
    bearings, by_bearing, by_parameters = lens.linearise(PIXELS[::7] if lens in FOLDING else PIXELS)
    assert_close(by_bearing, slopes(lambda e: lens.project(bearings + e), 3, 1e-6))
    assert_close(lens.jacobian(2 * bearings), by_bearing / 2)
    for index, step in enumerate(1e-6 * np.eye(len(lens.parameters))):
        ahead, behind = (lens.with_parameters(lens.parameters + s).project(bearings) for s in (step, -step))
        assert by_parameters[..., index] == pytest.approx((ahead - behind) / 2e-6, rel=1e-5, abs=1e-5)


@each(LENSES)
def test_every_result_is_finite_whatever_the_parameters_and_the_input(lens):
    random = np.random.default_rng(0)
    pixels, points = np.vstack([PIXELS[::9], [1e7, -1e7]]), np.vstack([SPHERE[:99], [0, 0, 0]])
    for size in (0, 0.3, 3, 1e3, 1e9, np.inf, np.nan):
        wild = lens.with_parameters(lens.parameters + size * random.normal(size=len(lens.parameters)))
        replace(wild)  # passes the constructor's checks
        bearings, *jacobians = wild.linearise(pixels)
        results = [*jacobians, wild.project(points), wild.jacobian(points), wild.distortion_sigmas]
        assert all(np.isfinite(result).all() for result in results)
        assert norm(bearings) == pytest.approx(1)
    assert [part.shape[0] for part in lens.linearise(np.empty((0, 2)))] == [0, 0, 0]


def test_refining_keeps_the_number_of_parameters():
    refined = PINHOLES[3].with_parameters(np.array([400.0, 400, 320, 240, *[0] * 8]))
    assert refined.parameters.tolist() == [400, 400, 320, 240, *[0] * 8]
    assert PINHOLES[3].fx == 460


@each([*PINHOLES, *FISHEYES, make("fov", 400, 0)])
def test_a_sigma_of_distortion_is_a_few_pixels_at_the_edge_of_any_lens(lens):
    sigmas = dict(zip(lens.distortion_names, lens.distortion_sigmas, strict=True))
    assert all(sigmas.get(name, 0) == 0 for name in ("xi", "beta", "k3", "k4", "k5", "k6"))
    edge = np.array([[560.0, 236]])
    moved = lens.with_parameters(lens.parameters + np.r_[0, 0, 0, 0, lens.distortion_sigmas])
    assert 0.05 < norm(moved.project(lens.bearings(edge)) - edge) < 6


@pytest.mark.parametrize(
    ("model", "distortion", "message"),
    [
        ("double-sphere", (), "Give 2: xi, alpha"),
        ("double-sphere", (0.59, -0.19), "alpha = -0.19.*the order is xi, alpha"),
        ("extended-unified", (0.6, 0), "beta = 0"),
        ("unified", (0.1, 0, 0, 0), "Give 5: xi, k1"),
        ("scaramuzza", (), "Give one of: radial-tangential"),
    ],
)
def test_a_lens_that_cannot_be_is_refused(model, distortion, message):
    with pytest.raises(InputError, match=message):
        make(model, 300, *distortion)
