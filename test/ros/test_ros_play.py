"""`spvio play` into the node, against `spvio run`."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
from nav_msgs.msg import Odometry
from ros_bench import LOSSLESS, estimates_of, interrupt, positions
from rosgraph_msgs.msg import Clock

from spvio_ros.io.euroc_writer import write_euroc
from spvio_ros.io.opening import open_recording
from spvio_ros.io.trajectories import read_trajectory
from spvio_ros.ros.messages import stamp_ns

SPVIO = ["-m", "spvio_ros"]


def the_commands_path(ros, out, *arguments):
    assert ros.run(*SPVIO, "run", *arguments, "--out", out, "--no-plot").exit_status() == 0
    return read_trajectory(out / "live.tum")


def assert_same(live, stamps_ns, positions_m):
    # At the end of its data the command flushes one more pose; others cannot know that nothing will come.
    count = len(live) - 1
    assert stamps_ns[:count] == live.t_ns[:count].tolist()
    np.testing.assert_allclose(positions_m[:count], live.positions_m[:count], rtol=0, atol=1e-3)


def assert_node_gives(ros, live, poses):
    ros.until(lambda: poses and stamp_ns(poses[-1]) >= live.t_ns[-2])
    assert_same(live, [stamp_ns(pose) for pose in poses], positions(poses))


def test_real_images_give_one_path_as_a_folder_as_bags_and_live_through_the_node(ros, recordings, tmp_path):
    """In real time. The bags and the node are calibrated by camera_info and /tf_static alone."""
    bag_writing = pytest.importorskip("bag_writing")
    folder = recordings / "real/euroc_mh01"
    recording = open_recording(folder)
    noise = recording.rig.imu_noise
    poses = ros.listen(Odometry, "spvio/odometry")
    player = ros.run(*SPVIO, "play", folder)  # first: it has to wait for the node
    ros.until(lambda: "Waiting" in player.log)
    ros.start_node(**{name: value for name, value in vars(noise).items() if name != "exact"}, **LOSSLESS)

    live = the_commands_path(ros, tmp_path / "out", folder)
    assert len(live) > 550
    events = list(recording.events())
    for kind in bag_writing.KINDS:
        (bags := tmp_path / kind).mkdir()
        bag = open_recording(bag_writing.write_bag(bags, kind, recording.rig, events))
        estimates = estimates_of(replace(bag.rig, imu_noise=noise), bag.events())
        assert_same(live, [e.t_ns for e in estimates], [e.position_m for e in estimates])
        shutil.rmtree(bags)  # 200 MB

    assert player.exit_status() == 0
    assert_node_gives(ros, live, poses)
    status = ros.status(bool)
    assert (status["frames"], status["frames_dropped"]) == ("600", "0")
    assert ros.status(bool, "spvio: warnings")["message"] == "none"


@pytest.fixture(scope="module")
def folder(flight, tmp_path_factory):
    simulation, events = flight
    path = tmp_path_factory.mktemp("flight")
    write_euroc(path, simulation.rig, events[: len(events) // 2], simulation.truth)
    return path


def test_a_calibration_file_a_namespace_a_blackout_and_sim_time(ros, folder, tmp_path):
    poses, clock = ros.listen(Odometry, "robot/spvio/odometry"), ros.listen(Clock, "/clock")
    ros.start_node(namespace="robot", calibration_file=folder, use_sim_time=True, **LOSSLESS)
    player = ros.run(*SPVIO, "play", folder, "--blackout", "2.5:0.5", "--ros-args", "-r", "__ns:=/robot")
    live = the_commands_path(ros, tmp_path / "out", folder, "--blackout", "2.5:0.5")
    assert player.exit_status() == 0
    assert_node_gives(ros, live, poses)
    assert abs(clock[-1].clock.sec - poses[-1].header.stamp.sec) <= 1


def test_ctrl_c_ends_a_waiting_player(ros, folder):
    player = ros.run(*SPVIO, "play", folder)
    ros.until(lambda: "Waiting" in player.log)
    assert interrupt(player) == 0
    assert "Traceback" not in player.log
