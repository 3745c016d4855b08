"""Each compiled kernel gives what its NumPy twin gives, refuses wrong shapes, and survives any values.

CI runs this file under the address and undefined-behaviour sanitizers too.
"""

from contextlib import suppress
from copy import deepcopy

import cv2
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from spvio_ros import Lens, Odometry  # noqa: F401  (importing the whole pipeline registers every twin)
from spvio_ros.frontend.templates import warps_at
from spvio_ros.geometry.rotations import exp, transposed, unit
from spvio_ros.kernels import COMPILED, IN_USE, TWINS
from spvio_ros.sensors.cameras.projection import MODELS, field_of

pytestmark = pytest.mark.skipif(not COMPILED, reason=f"runs on {IN_USE}")

DISTORTIONS = [
    ("radial-tangential", (-0.28, 0.07, 2e-3, -1e-3)),
    ("radial-tangential", (-0.3, 0.12, 2e-3, -1e-3, -0.02)),
    ("radial-tangential", (0.5, 0.1, 2e-3, -1e-3, 0.03, 0.8, 0.15, 0.02)),
    ("equidistant", (0.02, -0.01, 0.005, -0.001)),
    ("unified", (1.7, -0.05, 0.2, 2e-3, -1e-3)),
    ("double-sphere", (-0.19, 0.59)),
    ("extended-unified", (0.63, 1.04)),
    ("fov", (0.93,)),
]
CASES = {}


def case(tolerance):
    """Registers a maker of sound arguments for the kernel whose name it has."""

    def register(make):
        CASES[make.__name__] = make, tolerance

    return register


def scene(rng):
    """A textured image, and pixels in it, some so near the edge that their patches cross it."""
    shape = rng.integers(90, 130, 2)
    image = cv2.GaussianBlur(rng.normal(128, 250, shape), (0, 0), 2).clip(0, 255).astype(np.uint8)
    return image, rng.uniform(4, shape[::-1] - 5, (rng.integers(30), 2)).astype(np.float32)


def guesses_near(rng, pixels, sigma_px):
    return warps_at(pixels) + rng.normal(0, (0.02, 0.02, sigma_px), (len(pixels), 2, 3)).astype(np.float32)


def any_lens(rng):
    model, distortion = DISTORTIONS[rng.integers(len(DISTORTIONS))]
    return Lens(
        width_px=640, height_px=480, fx=300, fy=310, cx=320, cy=240, model=model, distortion=distortion
    )


# OpenCV 4 rounds the twins' sampling to 1/32 of a pixel.
@case(tolerance=0.03)
def cut_patches(rng):
    return *scene(rng), int(rng.integers(4, 16))


@case(tolerance=1e-3)
def align_patches(rng):
    image, pixels = scene(rng)
    templates = TWINS["cut_patches"](image, pixels, int(rng.integers(6, 16)))[0]
    slots = rng.permutation(len(pixels))
    return image, templates, slots, guesses_near(rng, pixels[slots], 0.4)


@case(tolerance=3e-3)
def flow_patches(rng):
    image, pixels = scene(rng)
    halves = [cv2.pyrDown(image), cv2.pyrDown(cv2.pyrDown(image))]
    return halves, [half // 2 + 40 for half in halves], pixels, guesses_near(rng, pixels, 1)


@case(tolerance=0)
def strong_corners(rng):
    image, _ = scene(rng)
    mask = np.ones_like(image)
    mask[20:50, 30:] = 0
    return image, mask, 0.003, int(rng.integers(2, 15))


@case(tolerance=1e-12)
def project(rng):
    lens = any_lens(rng)
    return lens.model, lens.parameters, rng.normal((0, 0, 1), 0.6, (rng.integers(30), 3))


@case(tolerance=1e-12)
def differentiate(rng):
    return CASES["project"][0](rng)


@case(tolerance=1e-8)
def unproject(rng):
    lens = any_lens(rng)
    radii, max_radius, _ = field_of(lens.model, lens.distortion)
    return lens.model, lens.parameters, radii, max_radius, rng.uniform(-50, 700, (rng.integers(30), 2))


def register_on_vectors(name, make):
    def over_leading_axes(rng):
        return (
            make(rng.normal(size=(*rng.integers(4, size=rng.integers(3)), 3)) * rng.choice([0, 1e-6, 2])),
        )

    CASES[name] = over_leading_axes, 1e-9


for name in ("skew", "exp", "left_jacobian"):
    register_on_vectors(name, np.asarray)
register_on_vectors("basis_around", lambda vectors: unit(vectors + 1e-3))
register_on_vectors("to_quaternion", exp)


def normal(rng, *shapes):
    return [rng.normal(size=shape) for shape in shapes]


@case(tolerance=1e-12)
def running_product(rng):
    return (exp(rng.normal(size=(rng.integers(20), 3))),)


@case(tolerance=1e-12)
def error_transition(rng):
    n = rng.integers(1, 20)
    t_s = np.r_[0, rng.uniform(0, 0.01, n - 1).cumsum()]
    return t_s, exp(rng.normal(size=(n, 3))), *normal(rng, (n, 3), (n, 3), 3, (n - 1, 2), 6)


@case(tolerance=1e-12)
def views_at_rows(rng):
    shape = _, clones, cameras = rng.integers(5), rng.integers(1, 5), rng.integers(1, 3)
    motions = exp(rng.normal(size=(clones, 3))), *rng.normal(size=(3, clones, 3))
    mounts = exp(rng.normal(size=(cameras, 3))), rng.normal(size=(cameras, 3))
    return rng.random(shape) < 0.7, *normal(rng, (*shape, 3), shape), 0.03, *motions, *mounts


@case(tolerance=1e-10)
def linearise_views(rng):
    lenses = [any_lens(rng) for _ in range(rng.integers(1, 3))]
    f, v = shape = rng.integers(5), len(lenses) * rng.integers(1, 4)
    directions = unit(rng.normal((0, 0, 1), 0.2, (f, 3)))
    points = [rng.normal(0, 0.3, (f, 3)), directions, rng.random(f), rng.normal(size=(f, 3, 2))]
    pixels, turns, centres, per_readout = normal(rng, (f, v, 2), (f, v, 3), (f, v, 3), (f, v, 6))
    bearings = unit(rng.normal((0, 0, 1), 0.15, (f, v, 3)))  # some too far from their points
    views = [pixels, bearings, exp(0.1 * turns), 0.3 * centres, per_readout]
    optics = [(x.model, x.parameters, rng.normal(size=(len(x.parameters),) * 2)) for x in lenses]
    return points, rng.random(shape) < 0.7, views, optics, 0.7


@case(tolerance=1e-9)
def eliminate_points(rng):
    f, clones, optics = rng.integers(5), int(rng.integers(3, 6)), rng.integers(1, 12)
    observed = 2 * clones
    rows = observed + rng.integers(2)
    *jacobians, last = normal(rng, (f, rows, 3), (f, observed, optics), (f, observed, 6), (f, rows, 2))
    jacobians[0][:, 2] = 0
    return *jacobians, np.arange(observed) // 2, clones, last, rng.random(3)


@case(tolerance=1e-10)
def normalised_innovations(rng):
    shape = rng.integers(5), rng.integers(1, 25)
    H, residuals = normal(rng, (*shape, 7), shape)
    return H @ transposed(H), residuals


@case(tolerance=1e-12)
def gathered_covariances(rng):
    count, width = rng.integers(5), rng.integers(1, 25)
    J, P = normal(rng, (count, rng.integers(1, 5), width), (30, 30))
    return J, rng.integers(30, size=(count, width)), P


@case(tolerance=1e-12)
def sparse_product(rng):
    height, depth, width = rng.integers(30, size=3)
    A, B = normal(rng, (height, depth), (depth, width))
    return A * (rng.random(A.shape) < rng.random()), B


@case(tolerance=0)
def mirror_lower(rng):
    return (rng.normal(size=(rng.integers(30),) * 2),)


def results_of(function, arguments):
    """A kernel that returns nothing works in place. No other may change its arguments."""
    copies = deepcopy(arguments)
    results = function(*copies)
    if results is None:
        return tuple(copies)
    np.testing.assert_equal(copies, arguments)
    return results if isinstance(results, tuple) else (results,)


def test_every_kernel_has_a_twin_and_a_case():
    assert {name for name in dir(COMPILED) if callable(getattr(COMPILED, name))} == set(TWINS) == set(CASES)
    assert {model for model, _ in DISTORTIONS} == set(MODELS)


@pytest.mark.parametrize("name", CASES)
def test_a_kernel_gives_what_its_twin_gives(name):
    make, tolerance = CASES[name]
    for seed in range(40):
        arguments = make(np.random.default_rng(seed))
        results = results_of(getattr(COMPILED, name), arguments)
        for found, expected in zip(results, results_of(TWINS[name], arguments), strict=True):
            assert np.shape(found) == np.shape(expected)
            found, expected = 1.0 * found, 1.0 * expected
            np.testing.assert_allclose(found, expected, 0, tolerance * np.abs(expected).max(initial=0))


@pytest.mark.parametrize("name", CASES)
def test_a_kernel_refuses_an_array_with_another_axis(name):
    arguments = CASES[name][0](np.random.default_rng(0))
    for k, argument in enumerate(arguments):
        if isinstance(argument, np.ndarray):
            with pytest.raises(ValueError, match="wrong shape"):
                getattr(COMPILED, name)(*arguments[:k], argument[..., None], *arguments[k + 1 :])


def spoilt(draw, rng, argument):
    """The argument with wild values, a size that is off, or another layout in memory."""
    wild_integers = st.integers(-3, 40) | st.integers(-(2**31), 2**31 - 1)
    wild_floats = st.sampled_from([np.nan, np.inf, -np.inf, 0, -1, 3e38]) | st.floats(-1e4, 1e4, width=32)
    if isinstance(argument, list):
        k = draw(st.integers(0, len(argument) - 1))
        return [
            *argument[:k],
            *[spoilt(draw, rng, argument[k])] * draw(st.integers(0, 1)),
            *argument[k + 1 :],
        ]
    if isinstance(argument, tuple):
        return tuple(spoilt(draw, rng, item) for item in argument)
    if not isinstance(argument, np.ndarray):
        return draw({int: wild_integers, float: wild_floats}.get(type(argument), st.just(argument)))
    how = draw(st.sampled_from(["values", "values", "size", "layout"]))
    if how == "size":
        axis = draw(st.integers(0, argument.ndim - 1))
        return argument.take(range(draw(st.integers(0, argument.shape[axis]))), axis)
    if how == "layout":
        return np.asfortranarray(argument[::-1])
    value = np.array(draw(wild_floats if argument.dtype.kind == "f" else wild_integers)).astype(
        argument.dtype
    )
    return np.where(rng.random(argument.shape) < draw(st.sampled_from([0.1, 1])), value, argument)


@pytest.mark.parametrize("name", CASES)
@settings(max_examples=30, derandomize=True, deadline=None, database=None)
@given(seed=st.integers(0, 1000), data=st.data())
def test_a_kernel_repeats_itself_on_any_input(name, seed, data):
    rng = np.random.default_rng(seed)
    arguments = list(CASES[name][0](rng))
    for k in data.draw(st.sets(st.integers(0, len(arguments) - 1), min_size=1, max_size=2)):
        arguments[k] = spoilt(data.draw, rng, arguments[k])
    with suppress(ValueError, TypeError):
        np.testing.assert_equal(*(results_of(getattr(COMPILED, name), arguments) for _ in range(2)))
