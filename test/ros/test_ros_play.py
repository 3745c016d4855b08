"""`spvio play` into the node, against `spvio run`."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
from nav_msgs.msg import Odometry
from ros_bench import LOSSLESS, as_the_node_sees, estimates_of, first_seconds, interrupt, positions
from rosgraph_msgs.msg import Clock
from tf2_msgs.msg import TFMessage

from spvio_ros.geometry.rotations import transform
from spvio_ros.io.datasets.euroc_writer import write_euroc
from spvio_ros.io.opening import open_recording
from spvio_ros.io.trajectories import read_trajectory
from spvio_ros.ros.messages import stamp_ns
from spvio_ros.sensors.measurements import Frame, WheelSample
from spvio_ros.sensors.rig import Wheels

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


def test_a_compressed_bag_is_played_with_its_tf_and_wheels_but_not_its_odom(ros, flight, tmp_path):
    bag_writing = pytest.importorskip("bag_writing")
    simulation, events = flight
    T_imu_base = transform(np.eye(3), [0.1, 0.2, -0.6])
    rig = replace(as_the_node_sees(simulation.rig), wheels=Wheels(T_imu_wheels=T_imu_base))
    events = [
        e._replace(views=e.views[:1]) if isinstance(e, Frame) else e for e in first_seconds(events, 0.6)
    ]
    start_ns = events[0].t_ns
    with bag_writing.BagWriter(path := tmp_path / "robot", "sqlite3", "FILE") as bag:
        bag.calibration(start_ns, rig)
        moving = [("odom", "base_link", np.eye(4)), ("base_link", "wheel", np.eye(4))]
        bag.write("/tf", start_ns, bag.tf(start_ns, moving))
        bag.events([*events, *(WheelSample(start_ns + k * 20_000_000, 0.5, 0.1) for k in range(30))])
    tf, wheels = ros.listen(TFMessage, "/tf"), ros.listen(Odometry, "wheel_odometry")
    node = ros.start_node(**LOSSLESS)
    assert ros.run(*SPVIO, "play", path, "--wheels").exit_status() == 0
    ros.status(lambda status: status["wheel_samples"] == "30" and status["frames"] == "12")
    assert "pose is that of the frame 'base_link'" in node.log and "not used" not in node.log
    assert [link.child_frame_id for link in tf[0].transforms] == ["wheel"]
    assert (wheels[0].twist.twist.linear.x, wheels[0].twist.twist.angular.z) == (0.5, 0.1)
