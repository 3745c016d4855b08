"""Wheels, masks, and recordings that have no calibration."""

from dataclasses import replace

import cv2
import numpy as np
import pytest
from bag_writing import KINDS, write_bag
from sample_files import T0_NS, euroc, make_events, make_rig, plain, pose, write

from spvio_ros.errors import InputError
from spvio_ros.io.calibration import NoCalibration
from spvio_ros.io.datasets.euroc_writer import write_euroc
from spvio_ros.io.opening import open_recording, open_uncalibrated
from spvio_ros.sensors.measurements import GnssSample, WheelSample
from spvio_ros.sensors.rig import ImuNoise, Wheels

WHEELED = replace(make_rig(cameras=1), wheels=Wheels(T_imu_wheels=pose([0.1, 0.2, 1.5], [0.1, -0.2, -0.6])))


def driving(late_ns=0):
    samples = [WheelSample(T0_NS + late_ns + 7 + k * 20_000_000, 0.01 * k, -0.3) for k in range(48)]
    return sorted([*make_events(cameras=1), *samples], key=lambda event: event.t_ns)


@pytest.mark.parametrize("kind", ["folder", *KINDS])
def test_wheel_samples_are_merged_in_time_and_only_on_request(tmp_path, kind):
    if kind == "folder":
        write_euroc(tmp_path, WHEELED, driving())
    path = tmp_path if kind == "folder" else write_bag(tmp_path, kind, WHEELED, driving())
    recording = open_recording(path, wheels=True)
    assert recording.rig.wheels == WHEELED.wheels
    assert plain(recording.events()) == plain(driving())
    assert not recording.warnings
    without = open_recording(path)
    assert without.rig.wheels is None
    assert plain(without.events()) == plain(make_events(cameras=1))


def test_the_wheels_and_the_imu_are_placed_on_one_body(tmp_path):
    write_euroc(tmp_path, WHEELED, driving())
    euroc(tmp_path, WHEELED)  # moves the body's frame away from the IMU
    T_body_wheels = pose([0.5, 0.1, 0.2], [1, 2, 3]) @ WHEELED.wheels.T_imu_wheels
    write(tmp_path / "mav0/wheel0/sensor.yaml", f"T_BS: {T_body_wheels.tolist()}")
    assert open_recording(tmp_path, wheels=True).rig.wheels == WHEELED.wheels


def test_wheel_columns_go_by_their_headings_and_other_quantities_are_refused(tmp_path):
    write_euroc(tmp_path, WHEELED, driving())
    path = write(tmp_path / "mav0/wheel0/data.csv", f"yaw_rate,left,time,speed\n0.25,7,{T0_NS},0.5\n")
    events = open_recording(tmp_path, wheels=True).events()
    assert [event for event in events if isinstance(event, WheelSample)] == [(T0_NS, 0.5, 0.25)]
    write(path, f"t,v [km/h],w [deg/s]\n{T0_NS},36,180\n")
    events = open_recording(tmp_path, wheels=True).events()
    assert [event[1:] for event in events if isinstance(event, WheelSample)] == [pytest.approx((10, np.pi))]
    for header in ("t,v_left,v_right", "t,v [m/s],w [rpm]", "t,speed,steering_angle", "t,x [m],y [m]"):
        write(path, f"{header}\n{T0_NS},0.5,0.25\n")
        with pytest.raises(InputError, match="Convert it"):
            open_recording(tmp_path, wheels=True)


def test_a_receivers_columns_are_not_taken_for_each_other(tmp_path):
    write_euroc(tmp_path, WHEELED, driving())
    path = write(tmp_path / "mav0/gnss0/data.csv", f"time,gps_lon,gps_lat,gps_alt\n{T0_NS},8.5,47.4,450\n")
    events = open_recording(tmp_path, gnss=True).events()
    assert [event[1:4] for event in events if isinstance(event, GnssSample)] == [(47.4, 8.5, 450)]
    write(path, f"time,lat,lon,speed,alt_msl\n{T0_NS},47.4,8.5,20,450\n")
    with pytest.raises(InputError, match="has the column 'speed'"):
        open_recording(tmp_path, gnss=True)


@pytest.mark.parametrize(
    ("option", "folder", "bad", "good", "said"),
    [
        (
            "gnss",
            "gnss0",
            "474000000,85000000,450",
            "47.4,8.5,",
            "4.74e+08, 8.5e+07, 450. Give latitude [deg]",
        ),
        ("barometer", "baro0", "nan", "95000", "nan. Give pressure [Pa]"),
        ("wheels", "wheel0", "0.5,nan", "0.5,0.1", "0.5, nan. Give forward speed [m/s], turn rate"),
    ],
)
def test_a_sensor_with_no_usable_sample_is_named(tmp_path, option, folder, bad, good, said):
    write_euroc(tmp_path, WHEELED, driving())
    for middle in (bad, good):
        rows = [f"{T0_NS + k * 10**8},{values}\n" for k, values in enumerate([bad, middle, bad])]
        write(tmp_path / "mav0" / folder / "data.csv", "".join(rows))
        recording = open_recording(tmp_path, **{option: True})
        list(recording.events())
        assert [said in warning for warning in recording.warnings] == [True] * (middle == bad)


def test_a_bag_without_tf_takes_its_wheel_frame_from_a_folder(tmp_path):
    bag = write_bag(tmp_path, "mcap", make_rig(cameras=1), driving())
    with pytest.raises(InputError, match=r"no transform .* 'base_link'.* T_imu_wheels inside cam0"):
        open_recording(bag, wheel_topic="odom")
    with pytest.raises(InputError, match=r"no odometry topic /wheels\. Choose with --wheel-topic: /odom"):
        open_recording(bag, wheel_topic="/wheels")
    write_euroc(tmp_path / "rig", WHEELED, [])
    assert open_recording(bag, wheels=True, calibration=tmp_path / "rig").rig == WHEELED


def test_wheels_that_are_missing_or_on_another_clock_are_named(tmp_path):
    write_euroc(tmp_path, WHEELED, driving(late_ns=10**12))
    recording = open_recording(tmp_path, wheels=True)
    assert plain(recording.events()) == plain(make_events(cameras=1))
    assert "No wheel sample" in recording.warnings[0]
    for name in ("sensor.yaml", "data.csv"):
        (tmp_path / "mav0/wheel0" / name).unlink()
        with pytest.raises(InputError, match=f"wheel0/{name} is missing"):
            open_recording(tmp_path, wheels=True)


@pytest.mark.parametrize(("name", "white"), [("a.png", 255), ("a.png", 1), ("a,b.jpg", 255)])
def test_a_mask_is_white_where_features_may_be(tmp_path, name, white):
    write_euroc(tmp_path, make_rig(), make_events())
    allowed = np.arange(64) < np.arange(48)[:, None] + 5
    cv2.imwrite(str(tmp_path / name), np.dstack([allowed * np.uint8(white)] * 3))
    for camera in open_recording(tmp_path, stereo=True, mask=tmp_path / name).rig.cameras:
        assert np.array_equal(camera.mask, allowed)


def test_each_camera_may_have_its_own_mask_and_a_wrong_one_is_named(tmp_path):
    write_euroc(tmp_path, make_rig(), make_events())
    top = np.repeat(np.arange(48)[:, None] < 20, 64, 1)
    for name, image in {"top": top, "bottom": ~top, "small": top[:40], "black": top & False}.items():
        cv2.imwrite(str(tmp_path / f"{name}.png"), image * np.uint8(255))
    rig = open_recording(tmp_path, stereo=True, mask=f"{tmp_path}/top.png,{tmp_path}/bottom.png").rig
    assert np.array_equal([camera.mask for camera in rig.cameras], [top, ~top])
    for name, cause in {"small": "64 x 48", "black": "black all over", "none": "No such file"}.items():
        with pytest.raises(InputError, match=f"{name}.png.*{cause}"):
            open_recording(tmp_path, mask=tmp_path / f"{name}.png")


@pytest.mark.parametrize("kind", ["folder", "mcap"])
def test_a_recording_without_a_calibration_gives_its_events_and_its_image_size(tmp_path, kind):
    if kind == "folder":
        write_euroc(tmp_path, make_rig(), make_events())
        (tmp_path / "mav0/cam0/sensor.yaml").unlink()
    path = tmp_path if kind == "folder" else write_bag(tmp_path, kind, None, make_events())
    with pytest.raises(NoCalibration):
        open_recording(path, stereo=True)
    recording = open_uncalibrated(path, stereo=True)
    assert [(c.lens.width_px, c.lens.height_px) for c in recording.rig.cameras] == [(64, 48)] * 2
    assert recording.rig.imu_noise == (make_rig().imu_noise if kind == "folder" else ImuNoise())
    assert plain(recording.events()) == plain(make_events())
