import sqlite3
import sys
from contextlib import closing
from dataclasses import replace
from itertools import count

import numpy as np
import pytest
import sample_files as files
from sample_files import T0_NS, make_events, make_rig, plain

from spvio_ros.errors import InputError
from spvio_ros.io.opening import open_recording
from spvio_ros.odometry import Odometry
from spvio_ros.sensors.measurements import Frame, ImuSample
from spvio_ros.sensors.rig import ImuNoise
from spvio_ros.threads import use_one_thread_a_library

pytest.importorskip("rosbags")
from bag_writing import KINDS, BagWriter, write_bag

RIG, EVENTS = replace(make_rig(), imu_noise=ImuNoise()), make_events()
LEFT = "/cam0/image_raw"


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_a_bag_gives_its_events_and_its_own_calibration(tmp_path, kind, compressed):
    recording = open_recording(write_bag(tmp_path, kind, RIG, EVENTS, compressed=compressed), stereo=True)
    assert (recording.rig, plain(recording.events())) == (RIG, plain(EVENTS))
    assert (recording.frame_count, recording.warnings, recording.truth()) == (20, [], None)


@pytest.mark.parametrize(
    ("kind", "compression"),
    [("ros1", "BZ2"), ("ros1", "LZ4"), ("sqlite3", "FILE"), ("sqlite3", "MESSAGE"), ("mcap", "STORAGE")],
)
def test_compressed_bags(tmp_path, kind, compression):
    path = write_bag(tmp_path, kind, RIG, EVENTS, compression=compression)
    assert plain(open_recording(path, stereo=True).events()) == plain(EVENTS)


@pytest.mark.parametrize("kind", KINDS)
def test_the_real_recording_is_the_same_as_a_bag(tmp_path, recordings, kind):
    folder = open_recording(recordings / "real/euroc_mh01", stereo=True)
    events = list(folder.events(duration_s=2))
    bag = open_recording(write_bag(tmp_path, kind, folder.rig, events), stereo=True)
    assert (bag.rig.cameras, plain(bag.events())) == (folder.rig.cameras, plain(events))


@pytest.mark.parametrize("kind", KINDS)
def test_the_real_recording_gives_the_same_path_as_a_bag(tmp_path, recordings, kind):
    def path_of(recording):
        odometry = Odometry(replace(recording.rig, imu_noise=ImuNoise()))
        for event in recording.events(duration_s=3):
            (odometry.add_imu if isinstance(event, ImuSample) else odometry.add_frame)(*event)
        odometry.finish()
        return odometry.trajectory()

    use_one_thread_a_library()
    folder = open_recording(recordings / "real/euroc_mh01")
    bag = open_recording(write_bag(tmp_path, kind, folder.rig, folder.events(duration_s=3)))
    expected, found = path_of(folder), path_of(bag)
    assert len(found) > 15
    assert found.t_ns.tolist() == expected.t_ns.tolist()
    assert found.positions_m == pytest.approx(expected.positions_m, abs=1e-3)


@pytest.mark.parametrize("kind", KINDS)
def test_only_header_stamps_count(tmp_path, kind):
    path = tmp_path / ("late.bag" if kind == "ros1" else "late")
    with BagWriter(path, kind) as bag:
        bag.events(sorted(EVENTS, key=lambda event: isinstance(event, ImuSample)), recorded_ns=count(1))
    with pytest.raises(InputError, match=r"no camera_info for /cam0/image_raw.*--calibration"):
        open_recording(path, stereo=True)
    recording = open_recording(path, stereo=True, calibration=files.kalibr(tmp_path, make_rig()))
    assert (recording.rig, plain(recording.events())) == (make_rig(), plain(EVENTS))


def test_a_bag_with_no_metadata_and_no_type_definitions(tmp_path):
    path = write_bag(tmp_path, "sqlite3", RIG, EVENTS)
    (path / "metadata.yaml").unlink()
    (file,) = path.iterdir()
    with closing(sqlite3.connect(file)) as database:
        database.executescript("DROP TABLE message_definitions; UPDATE schema SET schema_version = 3")
    recording = open_recording(path, stereo=True)
    assert plain(recording.events()) == plain(open_recording(file, stereo=True).events()) == plain(EVENTS)
    assert "Bag was not closed" in recording.warnings[0]


def test_the_parts_of_a_split_bag_are_read_in_order(tmp_path):
    write_bag(tmp_path, "ros1", RIG, EVENTS[:110]).rename(tmp_path / "run_9.bag")
    write_bag(tmp_path, "ros1", None, EVENTS[110:]).rename(tmp_path / "run_10.bag")
    assert plain(open_recording(tmp_path, stereo=True).events()) == plain(EVENTS)
    write_bag(tmp_path, "ros1", RIG, EVENTS)
    with pytest.raises(InputError, match=r"several bags: flight\.bag, run_9"):
        open_recording(tmp_path)


def cut(path):
    file = path if path.is_file() else max(path.iterdir(), key=lambda f: f.stat().st_size)
    file.write_bytes(file.read_bytes()[: file.stat().st_size * 2 // 3])
    return path


def test_a_cut_mcap_gives_what_it_holds(tmp_path):
    events = make_events(frames=400)
    recording = open_recording(cut(write_bag(tmp_path, "mcap", RIG, events)), stereo=True)
    read = plain(recording.events())
    assert len(read) > len(events) / 4
    assert read[:-1] == plain(events[: len(read) - 1])
    assert ["mcap recover" in line for line in recording.warnings] == [True]


@pytest.mark.parametrize(
    ("kind", "command"),
    [("ros1", "rosbag reindex"), ("sqlite3", r"sqlite3 .* \.recover"), ("mcap", "mcap recover")],
)
def test_a_cut_bag_with_nothing_to_give_names_the_repair(tmp_path, kind, command):
    with pytest.raises(InputError, match=command):
        open_recording(cut(write_bag(tmp_path, kind, RIG, EVENTS)))


def test_choices_are_listed(tmp_path):
    with BagWriter(tmp_path / "bag", "mcap") as bag:
        bag.calibration(T0_NS, RIG)
        bag.events(EVENTS)
        bag.events([event for event in EVENTS if isinstance(event, Frame)], compressed=True)
        bag.write("/depth/image", T0_NS, bag.image(T0_NS, "cam0", EVENTS[1].views[0]))
        bag.write("/other_imu", T0_NS, bag.imu(EVENTS[0]))
    for choice, message in [
        ({}, "several IMU topics. Choose with --imu-topic: /imu0, /other_imu"),
        ({"imu_topic": "/imu"}, "no IMU topic /imu. Choose with --imu-topic: /imu0"),
        ({"imu_topic": "imu0"}, r"Choose with --image-topic: /cam0/image_raw, /cam1/image_raw\.$"),
        ({"imu_topic": "imu0", "image_topic": "/cam1/image_raw", "stereo": True}, "LEFT,RIGHT"),
    ]:
        with pytest.raises(InputError, match=message):
            open_recording(tmp_path / "bag", **choice)
    for images, cameras in [
        ("/cam1/image_raw/compressed", RIG.cameras[1:]),
        (LEFT, RIG.cameras),
        (f"/cam1/image_raw,{LEFT}", RIG.cameras[::-1]),
    ]:
        recording = open_recording(
            tmp_path / "bag", imu_topic="/imu0", image_topic=images, stereo=len(cameras) > 1
        )
        assert recording.rig.cameras == cameras


def test_the_transform_may_be_on_tf_if_it_holds_still(tmp_path):
    assert open_recording(write_bag(tmp_path, "ros1", RIG, EVENTS, tf_topic="/tf"), stereo=True).rig == RIG
    with pytest.raises(
        InputError, match="no transform between the IMU's frame 'imu' and the camera's 'cam0'"
    ):
        open_recording(write_bag(tmp_path, "mcap", RIG, EVENTS, tf_topic=None), image_topic=LEFT)
    with BagWriter(tmp_path / "gimbal", "mcap") as bag:
        bag.calibration(T0_NS, RIG, "/tf")
        bag.events(EVENTS)
        bag.write("/tf", T0_NS + 1, bag.tf(T0_NS + 1, [("mount", "link", np.eye(4))]))
    with pytest.raises(InputError, match="the camera moves against the IMU"):
        open_recording(tmp_path / "gimbal", image_topic=LEFT)


def test_a_topic_named_rect_is_rectified(tmp_path):
    with BagWriter(tmp_path / "bag", "mcap") as bag:
        bag.calibration(T0_NS, RIG)
        bag.write("/imu", T0_NS, bag.imu(EVENTS[0]))
        bag.write("/cam0/image_rect_raw", T0_NS, bag.image(T0_NS, "cam0", EVENTS[1].views[0]))
    assert open_recording(tmp_path / "bag").rig.cameras[0].lens == replace(RIG.cameras[0].lens, distortion=())


def test_missing_rosbags_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "rosbags", None)
    with pytest.raises(InputError, match="pip install rosbags"):
        open_recording(files.write(tmp_path / "a.bag", ""))
