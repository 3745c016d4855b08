"""The ways of losing vision, told from rendered images alone."""

from dataclasses import replace

import cv2
import numpy as np
import pytest

from spvio_ros import Odometry
from spvio_ros.evaluation.consistency import estimates_of
from spvio_ros.geometry.rotations import norm
from spvio_ros.sensors.measurements import Frame
from spvio_ros.simulation import rendering
from spvio_ros.simulation.scenarios import LENS, SCENARIOS
from spvio_ros.simulation.simulate import FIRST_FRAME_NS, simulate

SMALL = replace(
    LENS,
    width_px=LENS.width_px // 2,
    height_px=LENS.height_px // 2,
    **{name: getattr(LENS, name) / 2 for name in ("fx", "fy", "cx", "cy")},
)
ROOM = replace(SCENARIOS["room"], lens=SMALL, camera_hz=10, imu_hz=100)
SHAPE = SMALL.height_px, SMALL.width_px
VIGNETTE = 1 - 0.35 * ((np.indices(SHAPE).T / SHAPE * 2 - 1) ** 2).sum(2).T
_fixed = np.random.default_rng(0)
HOT_PIXELS = 200 * (_fixed.random(SHAPE) < 1e-3)
PATTERN = _fixed.normal(0, 5, SHAPE) + _fixed.normal(0, 2, SHAPE[1])


def seconds(t_ns):
    return round((t_ns - FIRST_FRAME_NS) / 1e9, 2)


def grey(values):
    return np.clip(np.rint(values), 0, 255).astype(np.uint8)


def jpeg(values):
    return cv2.imdecode(cv2.imencode(".jpg", grey(values), [cv2.IMWRITE_JPEG_QUALITY, 60])[1], 0)


def spoilt(events, spoil, start_s, end_s):
    """The first camera's image becomes spoil(image, the last good one, unit noise); None drops the frame."""
    rng, last = np.random.default_rng(1), None
    for event in events:
        if not isinstance(event, Frame):
            yield event
        elif not start_s <= seconds(event.t_ns) < end_s:
            last = event.views[0]
            yield event
        elif spoil:
            image = grey(spoil(event.views[0], last, rng.standard_normal(SHAPE)))
            yield Frame(event.t_ns, (image, *event.views[1:]))


def run(simulation, events):
    """The odometry, when it coasted after the first frame, and the corrected path's last error."""
    start = replace(simulation.state_at(FIRST_FRAME_NS), covariance=1e-7 * np.eye(15))
    odometry = Odometry(simulation.rig, initial_state=start)
    estimates = list(estimates_of(odometry, events))
    path = odometry.trajectory()
    error_m = norm(path.positions_m[-1] - simulation.state_at(path.t_ns[-1]).position_m)
    return odometry, [seconds(e.t_ns) for e in estimates if e.state == "coasting"][1:], error_m


@pytest.fixture(scope="module")
def flight():
    simulation = simulate(ROOM, images=True, duration_s=5.5)
    return simulation, list(simulation.events())


@pytest.fixture(scope="module")
def black_error_m(flight):
    simulation, events = flight
    return run(simulation, spoilt(events, lambda image, *_: 0 * image, 2, 4))[2]


LOSSES = {
    "glare": ("saturated image", lambda image, _, noise: 30.0 * image + noise),
    "fog": ("blank image", lambda image, _, noise: 170 + 0.01 * image + noise),
    "blur": ("fog, blur or no texture", lambda image, *_: cv2.GaussianBlur(image, (0, 0), 16)),
    "noise": ("only sensor noise", lambda _, __, noise: 40 + 20 * noise),
    "hot pixels": ("only sensor noise", lambda _, __, noise: 30 * VIGNETTE + HOT_PIXELS + 2 * noise),
    "pattern": ("only sensor noise", lambda _, __, noise: jpeg(40 * VIGNETTE + PATTERN + 3 * noise)),
    "frozen": ("frozen image", lambda _, last, __: last),
    "frozen under noise": ("frozen image", lambda _, last, noise: last + noise),
    "no frames": ("no image", None),
}


@pytest.mark.parametrize(("cause", "spoil"), LOSSES.values(), ids=LOSSES)
def test_each_loss_is_named_at_once_and_does_as_well_as_black(flight, black_error_m, cause, spoil):
    simulation, events = flight
    odometry, coasted_s, error_m = run(simulation, spoilt(events, spoil, 2, 4))
    (dropout,) = odometry.dropouts
    assert dropout.cause == cause and dropout.corrected
    assert 2 <= seconds(dropout.start_ns) <= 2.2 and coasted_s[-1] <= 4.2
    assert error_m < black_error_m + 0.02


def test_thin_fog_is_tracked_through(flight):
    simulation, events = flight
    _, coasted_s, error_m = run(simulation, spoilt(events, lambda image, _, n: 150 + 0.2 * image + n, 2, 4))
    assert coasted_s == [] and error_m < 0.05


@pytest.mark.parametrize("loss", ["noise", "frozen"])
def test_one_bad_frame_is_not_a_dropout(flight, loss):
    simulation, events = flight
    odometry, coasted_s, _ = run(simulation, spoilt(events, LOSSES[loss][1], 2, 2.1))
    assert odometry.dropouts == () and coasted_s == [2]


@pytest.mark.parametrize("loss", ["hot pixels", "frozen"])
def test_stereo_goes_on_with_the_camera_that_is_left(loss):
    simulation = simulate(ROOM, images=True, stereo=True, duration_s=4)
    odometry, _, error_m = run(simulation, spoilt(simulation.events(), LOSSES[loss][1], 1.5, 3))
    assert odometry.dropouts == () and error_m < 0.05


def test_a_noise_free_camera_that_comes_to_rest_is_not_frozen(monkeypatch):
    monkeypatch.setattr(rendering, "_NOISE_GREY", 0)
    simulation = simulate(ROOM, images=True, duration_s=6, rests=[(4, 9)])
    # As in a game engine, the picture stops dead while the filter still has the rig creeping.
    odometry, _, _ = run(simulation, spoilt(simulation.events(), LOSSES["frozen"][1], 3.3, 6))
    assert odometry.dropouts == ()


def test_a_camera_that_freezes_at_rest_is_found_out_when_the_rig_moves():
    simulation = simulate(ROOM, images=True, duration_s=8, rests=[(-5, 7)])
    odometry, _, error_m = run(simulation, spoilt(simulation.events(), LOSSES["frozen"][1], 1.5, 6))
    (dropout,) = odometry.dropouts
    assert dropout.cause == "frozen image" and 2 < seconds(dropout.start_ns) < 4.2
    assert error_m < 0.15
