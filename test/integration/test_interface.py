"""The Python interface is a promise: what it is, and how it refuses bad input."""

import inspect
import re
from collections import deque
from dataclasses import MISSING, asdict, fields, replace

import numpy as np
import pytest
from core_bench import run, stamp_ns

import spvio_ros
from spvio_ros import Camera, Config, ImuNoise, InputError, Odometry, Rig, SpvioError, State, Tracks
from spvio_ros.sensors.measurements import Frame, WheelSample
from spvio_ros.simulation.simulate import simulate

# As released in 1.0.0. A name that ends in = has a default.
FIELDS = {
    "BacktrackReport": "corrected message",
    "Camera": "lens T_imu_cam pixel_noise_px=",
    "Dropout": "start_ns end_ns cause ended= corrected= correction_m=",
    "Estimate": "t_ns state position_m R_odom_imu velocity_m_s angular_rate_rad_s gyro_bias_rad_s "
    "accel_bias_m_s2 covariance= pose_covariance twist_covariance T_map_odom time_offset_s features at_rest "
    "scale_known tracking_ms= estimation_ms=",
    "ImuNoise": "gyro_noise_density= gyro_random_walk= accel_noise_density= accel_random_walk= exact=",
    "InitialState": "t_ns position_m R_odom_imu velocity_m_s gyro_bias_rad_s= accel_bias_m_s2= covariance=",
    "Lens": "width_px height_px fx fy cx cy model= distortion=",
    "Rig": "cameras imu_noise= time_offset_s=",
    "Trajectory": "t_ns positions_m orientations_xyzw",
}
SIGNATURES = {
    "load_config": "(path=None, overrides=())",
    "load_rig": "(path, cameras=2)",
    "Odometry": "(rig, config=None, *, initial_state=None)",
}
METHODS = {
    "add_imu": "(t_ns, gyro, accel)",
    "add_frame": "(t_ns, images)",
    "finish": "()",
    "backtrack": "()",
    "trajectory": "()",
    "landmarks": "()",
}
SETTINGS = {
    "max_features": 150,
    "max_clones": 11,
    "max_landmarks": 50,
    "max_tracks_per_update": 60,
    "clone_parallax_px": 10.0,
    "error_model": "dst_scale",
    "visual_update": "pose_only",
    "robust_tracks": True,
    "min_gyro_noise": 0.001,
    "min_accel_noise": 0.02,
    "estimate_time_offset": True,
    "estimate_extrinsics": True,
    "detect_standstill": True,
    "gravity_m_s2": 9.81,
    "earth_rotation": False,
    "latitude_deg": 0.0,
    "heading_deg": 0.0,
    "auto_backtrack": True,
    "backtrack_measurement": "full_state",
    "max_gap_s": 300.0,
}

SIMULATION = simulate("room", duration_s=0.2)
RIG, START = SIMULATION.rig, SIMULATION.state_at(stamp_ns(0))
LENS, IMAGE = RIG.cameras[0].lens, np.zeros((480, 752), np.uint8)


def assert_still_callable(function, released):
    """The released parameters keep their order, kind and defaults, and every later one is optional."""
    parameters = inspect.signature(function).parameters.values()
    names = re.findall(r"(\w+)(?:=[^,]*)?[,)]", released)
    kept = [p.replace(annotation=p.empty) for p in parameters if p.name in names]
    assert str(inspect.Signature(kept)) == released
    positional = [p.name for p in parameters if p.kind is p.POSITIONAL_OR_KEYWORD]
    assert positional == sorted(positional, key=lambda name: name not in names)
    assert all(p.default is not p.empty for p in parameters if p.name not in names)


def test_the_released_names_are_public():
    assert set(spvio_ros.__all__) >= {*FIELDS, *SIGNATURES, "Config", "InputError", "SpvioError", "State"}
    assert all(getattr(spvio_ros, name) for name in spvio_ros.__all__)
    assert issubclass(InputError, SpvioError)
    assert {state.name: str(state) for state in State} == {"TRACKING": "tracking", "COASTING": "coasting"}
    assert isinstance(spvio_ros.Estimate.orientation_xyzw, property)
    assert not hasattr(spvio_ros, "Filter")


@pytest.mark.parametrize("name", FIELDS)
def test_the_released_fields_stay_and_later_ones_are_optional(name):
    declared = fields(getattr(spvio_ros, name))
    found = [f.name + "=" * ((f.default, f.default_factory) != (MISSING, MISSING)) for f in declared]
    released = FIELDS[name].split()
    assert [field for field in found if field in released] == released
    assert all(field.endswith("=") for field in found if field not in released)
    if not all(f.kw_only for f in declared):
        assert found[: len(released)] == released


def test_the_released_calls_still_work():
    for name, released in SIGNATURES.items():
        assert_still_callable(getattr(spvio_ros, name), released)
    odometry = Odometry(RIG)
    for name, released in METHODS.items():
        assert_still_callable(getattr(odometry, name), released)
    assert {"config", "dropouts", "rig", "warnings"} <= set(dir(odometry))


def test_the_released_settings_still_take_their_released_values():
    assert asdict(Config(**SETTINGS)).items() >= SETTINGS.items()


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *(("max_features", value) for value in (19, 1001, 100.5, True, None, "many", [150])),
        *(("gravity_m_s2", value) for value in (np.nan, np.inf, -9.81, "nan")),
        *(("auto_backtrack", value) for value in (1, "yes", None)),
        *(("error_model", value) for value in ("DST", 0)),
    ],
)
def test_a_bad_setting_is_named_with_what_it_takes(name, value):
    with pytest.raises(InputError, match=rf"{name} cannot be .*\. Give "):
        Config(**{name: value})


def test_settings_may_be_text_and_a_misspelt_one_gets_a_hint():
    changes = {"max_features": "200", "gravity_m_s2": np.int64(10), "auto_backtrack": "False"}
    found = Config().updated(changes)
    assert [repr(getattr(found, name)) for name in changes] == ["200", "10.0", "False"]
    with pytest.raises(InputError, match="Did you mean max_features"):
        Config().updated({"max_feature": 200})


def give_frame(images):
    odometry, _ = run(RIG, (event for event in SIMULATION.events() if len(event) == 3))
    odometry.add_frame(stamp_ns(0), images)


def start_from(**changes):
    run(RIG, SIMULATION.events(), start=replace(START, **changes))


def mounted(T_imu_cam):
    return Camera(lens=LENS, T_imu_cam=T_imu_cam)


MISTAKES = {
    "image of another size": (lambda: give_frame(IMAGE[::2, ::2]), "376 x 240.*752 x 480"),
    "image of floats": (lambda: give_frame(IMAGE / 255), "uint8"),
    "image of two channels": (lambda: give_frame(np.dstack([IMAGE, IMAGE])), "grey or BGR"),
    "two images for one camera": (lambda: give_frame([IMAGE, IMAGE]), "2 images.*1 camera"),
    "tracks without their pixels": (lambda: give_frame(Tracks([1, 2], [[3, 4]])), "n x 2 pixels"),
    "an image's file name": (lambda: give_frame("image.png"), "not an 8-bit array"),
    "fractions as ids": (lambda: give_frame(Tracks([0.1, 0.2], [[3, 4], [5, 6]])), "whole numbers"),
    "ragged pixels": (lambda: give_frame(Tracks([1, 2], [[3, 4], [5]])), "n x 2 pixels"),
    "tracks as a plain pair": (lambda: Odometry(RIG).add_frame(0, IMAGE, ([1], [[3, 4]])), "one `Tracks`"),
    "wheel sample without wheels": (lambda: Odometry(RIG).add(WheelSample(0, 1, 0)), "no wheels"),
    "a file's name as the rig": (lambda: Odometry("camchain.yaml"), "load_rig"),
    "a camera that is in no list": (lambda: Rig(cameras=RIG.cameras[0]), "list of cameras"),
    "a lens as the camera": (lambda: Rig(cameras=[LENS]), "list of cameras"),
    "ragged mount": (lambda: mounted([[1, 0, 0, 0], [0, 1, 0]]), "4 x 4"),
    "stamp in seconds": (lambda: Odometry(RIG).add_frame(1.5, IMAGE), "nanoseconds"),
    "start that is no rotation": (lambda: start_from(R_odom_imu=2 * np.eye(3)), "initial state"),
    "start in a mirror": (lambda: start_from(R_odom_imu=np.diag([1, 1, -1])), "initial state"),
    "start that is not finite": (lambda: start_from(velocity_m_s=[0, np.nan, 0]), "initial state"),
    "start with a pose's covariance": (lambda: start_from(covariance=np.eye(6)), "15 x 15"),
    "start with negative variances": (lambda: start_from(covariance=-np.eye(15)), "15 x 15"),
    "start with unknown variances": (lambda: start_from(covariance=np.nan * np.eye(15)), "15 x 15"),
    "no camera": (lambda: Rig(cameras=()), "0 cameras"),
    "endless time offset": (lambda: replace(RIG, time_offset_s=np.inf), "time offset"),
    "negative noise": (lambda: ImuNoise(gyro_random_walk=-1), "gyro_random_walk"),
    "mount of 3 x 4": (lambda: mounted(np.eye(4)[:3]), "4 x 4"),
    "transposed mount": (lambda: mounted(RIG.cameras[0].T_imu_cam.T), "not transposed"),
    "mirrored mount": (lambda: mounted(np.diag([1, 1, -1, 1])), "not a rotation"),
    "unknown lens model": (lambda: replace(LENS, model="omni"), "omni.*equidistant"),
    "too few coefficients": (lambda: replace(LENS, distortion=(0.1, 0.2)), "2 coefficients"),
    "focal length in metres": (lambda: replace(LENS, fx=0.004), "in pixels"),
}


@pytest.mark.parametrize(("mistake", "message"), MISTAKES.values(), ids=MISTAKES)
def test_bad_input_is_refused_with_its_cure(mistake, message):
    with pytest.raises(InputError, match=message):
        mistake()


def test_every_call_that_raises_leaves_the_odometry_as_it_was(tmp_path):
    def unreadable():
        raise OSError("the image cannot be decoded")

    simulation = simulate("room", duration_s=1)
    odometry, estimates = Odometry(RIG, initial_state=START), []
    mistakes = [
        lambda t_ns: odometry.add_frame(t_ns, IMAGE[::2]),
        lambda t_ns: odometry.add_frame(t_ns, "image.png"),
        lambda t_ns: odometry.add_frame(t_ns, 7),
        lambda t_ns: odometry.add_frame(1.5, IMAGE),
        lambda t_ns: odometry.add_imu(1.5, [0, 0, 0], [0, 0, 9.81]),
        lambda t_ns: odometry.add_imu(t_ns, [0, 0], [0, 0, 9.81]),
        lambda t_ns: odometry.add_wheels(t_ns, 1, 0),
        lambda t_ns: odometry.set_pose(np.eye(3)),
        lambda t_ns: odometry.save_map(tmp_path / "map"),
        lambda t_ns: odometry.save_trajectory(tmp_path),
    ]
    for event in simulation.events():
        if isinstance(event, Frame):
            for mistake in mistakes:
                with pytest.raises(SpvioError):
                    mistake(event.t_ns + 1)
        estimates += (odometry.add_frame if isinstance(event, Frame) else odometry.add_imu)(*event)
    _, undisturbed = run(RIG, simulation.events(), start=START)
    assert np.array_equal(
        *([e.position_m for e in each] for each in (estimates + odometry.finish(), undisturbed))
    )

    # A frame that is decoded late fails in a later call, and costs only itself.
    odometry, estimates, failures = Odometry(RIG, initial_state=START), [], 0
    for event in simulation.events():
        try:
            if isinstance(event, Frame):
                estimates += odometry.add_frame(
                    event.t_ns, unreadable if 5 <= len(estimates) + failures < 11 else event.views
                )
            else:
                estimates += odometry.add_imu(*event)
        except OSError:
            failures += 1
    assert failures >= 6 and len(estimates + odometry.finish()) + failures == 20


def tracked_image(give):
    """What the front end gets of the first frame, which `give` adds before the IMU's samples."""
    odometry = Odometry(RIG)
    give(odometry)
    for sample in SIMULATION.imu_samples():
        odometry.add(sample)
    return odometry.pipeline.estimation.last_frame.images[0]


@pytest.mark.parametrize("container", [list, deque, iter])
def test_the_caller_may_refill_its_image_at_once(container):
    def give(odometry):
        buffer = IMAGE.copy()
        odometry.add_frame(stamp_ns(0), container([buffer]))
        buffer[:] = 255

    assert not tracked_image(give).any()


def test_a_refused_16_bit_image_does_not_set_the_contrast_of_later_ones():
    deep = np.random.default_rng(0).integers(8000, 8400, IMAGE.shape, np.uint16)

    def give(odometry):
        with pytest.raises(InputError, match="376 x 240"):
            odometry.add_frame(stamp_ns(0), (deep[::2, ::2] - 8000) * 100)
        odometry.add_frame(stamp_ns(0), deep)

    alone = tracked_image(lambda odometry: odometry.add_frame(stamp_ns(0), deep))
    assert np.array_equal(tracked_image(give), alone)


def test_a_16_bit_image_is_taken():
    events = simulate("room", duration_s=0.2, images=True).events()
    deep = (
        e._replace(views=4 * e.views[0].astype(np.uint16) + 8000) if isinstance(e, Frame) else e
        for e in events
    )
    assert run(RIG, deep, start=START)[1][-1].features > 100
