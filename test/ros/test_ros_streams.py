"""The node gives the library's poses, however the messages come."""

import signal
import time
from array import array

import cv2
import numpy as np
from diagnostic_msgs.msg import DiagnosticArray
from nav_msgs.msg import Path
from ros_bench import LOSSLESS, as_the_node_sees, estimates_of, first_seconds, interrupt, links, positions
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import CameraInfo, CompressedImage, Image, Imu, NavSatFix
from tf2_msgs.msg import TFMessage

from spvio_ros.io.trajectories import read_trajectory
from spvio_ros.ros.inputs.receiver import MessageReceiver, Urgency
from spvio_ros.ros.messages import header, latched, reliable, stamp_ns, time_message
from spvio_ros.ros.player.driver import camera_info_message
from spvio_ros.sensors.measurements import Frame

IMPORTS = "from spvio_ros.ros import main; from spvio_ros.ros.inputs import decoding"


def test_two_namespaces_a_reset_a_loop_and_a_closed_terminal(ros, flight, tmp_path):
    simulation, events = flight
    rig = as_the_node_sees(simulation.rig)
    early = first_seconds(events, 3)
    late = first_seconds([event for event in events if event.t_ns > early[-1].t_ns], 3)
    nodes = [
        ros.start_node(
            namespace=name, odom_frame=f"{name}/odom", trajectory_file=tmp_path / f"{name}.tum", **LOSSLESS
        )
        for name in "ab"
    ]
    a, b = ros.driver(rig, "a"), ros.driver(rig, "b")
    paths = ros.listen(Path, "a/spvio/path_corrected", latched(5))
    expected_early, expected_late = estimates_of(rig, early), estimates_of(rig, late)

    def play_both(for_a, for_b):
        steps = [a.steps(for_a), b.steps(for_b)]
        while steps := [step for step in steps if next(step, "end") != "end"]:
            pass

    a.connect(), b.connect()
    play_both(early, late)
    a.assert_follows(expected_early)
    b.assert_follows(expected_late)
    assert (a.poses[0].header.frame_id, b.poses[0].child_frame_id) == ("a/odom", "b/imu")

    ros.until(lambda: paths)
    assert ros.call("a/spvio/reset").success
    ros.until(lambda: not paths[-1].poses)
    a.poses.clear(), b.poses.clear()
    play_both(late, early)  # for a, time goes on after a reset; for b, it jumps back
    a.assert_follows(expected_late)
    b.assert_follows(expected_early)
    assert ["Time jumped back" in node.log for node in nodes] == [False, True]
    assert nodes[1].log.count("Time jumped back") == 1

    assert nodes[1].exit_status(signal.SIGHUP) == 0
    for name, expected in (("b.tum", expected_late), ("b.1.tum", expected_early)):
        assert read_trajectory(tmp_path / name).t_ns.tolist() == [estimate.t_ns for estimate in expected]


def test_late_compressed_images_with_a_latched_camera_info_and_the_transform_on_tf(ros, flight):
    simulation, events = flight
    rig, events = as_the_node_sees(simulation.rig), first_seconds(events, 3)
    info = camera_info_message(rig.cameras[0].lens, "optical")
    ros.node.create_publisher(CameraInfo, "camera_info", latched(1)).publish(info)
    images = ros.node.create_publisher(CompressedImage, "camera/raw/compressed", reliable(100))
    tf = ros.node.create_publisher(TFMessage, "/tf", reliable(10))
    ros.start_node("-r", "image:=camera/raw", **LOSSLESS)
    driver = ros.driver(rig).connect()
    ros.until(lambda: images.get_subscription_count() and ros.node.count_subscribers("/camera_info") == 2)

    def publish(event):
        if not isinstance(event, Frame):
            return driver.player.publish(event)
        tf.publish(TFMessage(transforms=links(("imu", "optical", rig.cameras[0].T_imu_cam))))
        data = array("B", cv2.imencode(".png", event.views[0])[1].tobytes())
        images.publish(CompressedImage(header=header(event.t_ns, "optical"), format="png", data=data))

    driver.feed(
        sorted(events, key=lambda event: event.t_ns + 200_000_000 * isinstance(event, Frame)), publish
    )
    driver.assert_follows(estimates_of(rig, events))


def test_stereo_carries_on_when_either_camera_fails(ros, flight):
    simulation, events = flight
    rig, start_ns = as_the_node_sees(simulation.rig, cameras=2), simulation.frame_stamps_ns[0]

    def failing(frame):
        (left, right), t_s = frame.views, (frame.t_ns - start_ns) * 1e-9
        return Frame(frame.t_ns, (None if 5 < t_s < 6.5 else left, None if 2.5 < t_s < 4 else right))

    events = [failing(event) if isinstance(event, Frame) else event for event in first_seconds(events, 7.5)]
    ros.start_node(stereo=True, **LOSSLESS)
    driver = ros.driver(rig).connect()
    driver.feed(events)
    expected = estimates_of(rig, events)
    # Nobody waits for a camera that had fallen silent, so its first image may come too late to be used.
    driver.assert_follows([estimate for estimate in expected if estimate.t_ns - start_ns < 4e9])
    driver.assert_follows(expected, tolerance_m=0.05)
    assert ros.status(bool)["dropouts"] == "0"


def test_with_default_parameters_and_nothing_from_pypi_poses_go_on_while_no_images_come(ros, flight):
    simulation, events = flight
    start_ns = simulation.frame_stamps_ns[0]
    bare = "import sys; sys.modules.update(rosbags=None, threadpoolctl=None, pymap3d=None)"
    node = ros.start_node(program=["-c", f"{bare}; from spvio_ros.ros import main; main.main()"])
    gnss = ros.node.create_publisher(NavSatFix, "gnss", reliable(1))
    driver = ros.driver(as_the_node_sees(simulation.rig)).connect()

    def publish(event):
        if not (isinstance(event, Frame) and 3e9 < event.t_ns - start_ns < 5e9):
            driver.player.publish(event)
        if isinstance(event, Frame):
            fix = NavSatFix(header=header(event.t_ns, "imu"), latitude=50.0, longitude=8.0)
            fix.status.status = 0
            gnss.publish(fix)

    driver.feed(events, publish, ahead=15)
    ros.until(lambda: driver.poses and stamp_ns(driver.poses[-1]) >= simulation.frame_stamps_ns[-10])
    blind = [pose for pose in driver.poses if 3e9 < stamp_ns(pose) - start_ns < 5e9]
    assert len(blind) > 35 and np.median(np.diff([stamp_ns(pose) for pose in blind])) == 50_000_000
    assert blind[-1].twist.covariance[0] > 2 * blind[0].twist.covariance[0]
    assert ros.status(bool)["dropouts"] == "1" and "Traceback" not in node.log
    assert "pymap3d" in node.log


def test_playback_far_too_fast_drops_frames_and_keeps_tracking(ros, flight):
    simulation, events = flight
    # A slow front end, so that this is too fast on any machine, and yet no strain on DDS.
    slowed = (
        f"{IMPORTS}; import time; view = decoding.Decoder.view; "
        "decoding.Decoder.view = lambda *a: time.sleep(0.05) or view(*a); main.main()"
    )
    node = ros.start_node(program=["-c", slowed], image_qos="DEFAULT", imu_qos="DEFAULT")
    driver = ros.driver(as_the_node_sees(simulation.rig)).connect()
    events = first_seconds(events, 8)
    driver.player.play(events, rate=2.5)
    ros.until(lambda: driver.poses and stamp_ns(driver.poses[-1]) >= simulation.frame_stamps_ns[-2])

    status = ros.status(bool)
    assert int(status["frames_dropped"]) > 30 and int(status["features"]) > 20
    assert int(status["imu_samples"]) == sum(not isinstance(event, Frame) for event in events)
    assert "Frames dropped" in node.log
    truth = np.array([simulation.state_at(stamp_ns(m)).position_m for m in driver.poses])
    travelled = [np.linalg.norm(path - path[0], axis=1) for path in (truth, positions(driver.poses))]
    assert travelled[0].max() > 1 and np.abs(travelled[0] - travelled[1]).max() < 0.3


def test_a_backlog_of_imu_samples_does_not_overtake_the_images(ros):
    node, heard = ros.new_node(""), []
    receiver, kinds = MessageReceiver(node), {"imu": Imu, "image": Image}
    topics = [node.create_publisher(kind, name, reliable(200)) for name, kind in kinds.items()]

    def on_message(t_ns, _):
        heard.append(t_ns)
        if len(heard) == 1:  # the rest comes while the receiver is busy with the first sample
            for t_ns in range(1, 100):
                topic = topics[t_ns % 10 == 0]
                topic.publish(topic.msg_type(header=header(t_ns, "")))
            for topic in topics:
                topic.wait_for_all_acked()

    for name, kind in kinds.items():
        receiver.subscribe(kind, name, on_message, reliable(200), Urgency.SAMPLE)
    ros.until(lambda: all(topic.get_subscription_count() for topic in topics))
    topics[0].publish(Imu())
    receiver.start()
    ros.until(lambda: len(heard) == 100)
    receiver.stop()
    assert heard == list(range(100))


def test_ctrl_c_ends_a_busy_node_cleanly(ros, flight):
    simulation, events = flight
    node = ros.start_node(**LOSSLESS)
    driver = ros.driver(as_the_node_sees(simulation.rig)).connect()
    for event in events:
        driver.player.publish(event)
        time.sleep(0.002 * isinstance(event, Frame))
    ros.until(lambda: driver.poses)
    assert interrupt(node) == 0
    assert "Traceback" not in node.log


def test_an_exception_on_a_worker_thread_ends_the_node(ros, flight):
    simulation, events = flight
    broken = f"{IMPORTS}; decoding.Decoder.view = lambda *_: 1 / 0; main.main()"
    node = ros.start_node(program=["-c", broken], **LOSSLESS)
    ros.driver(as_the_node_sees(simulation.rig)).connect().feed(first_seconds(events, 0.3))
    assert node.exit_status() == 1
    assert "ZeroDivisionError" in node.log


def test_a_fast_clock_does_not_wake_the_executor_and_still_stamps_the_diagnostics(ros):
    counting = (
        "from rclpy.executors import Executor as E; nodes = E.get_nodes; "  # asked before each wait
        "E.get_nodes = lambda self: print('executor woke', flush=True) or nodes(self)"
    )
    node = ros.start_node(program=["-c", f"{IMPORTS}; {counting}; main.main()"], use_sim_time=True)
    clock, reports = (
        ros.node.create_publisher(Clock, "/clock", reliable(1)),
        ros.listen(DiagnosticArray, "/diagnostics"),
    )
    ros.until(lambda: reports and clock.get_subscription_count())
    wakes, ticks = node.log.count("executor woke"), len(reports)
    for t_ms in range(1000):
        clock.publish(Clock(clock=time_message(t_ms * 10**6 + 5 * 10**9)))
        time.sleep(0.001)
    ros.until(lambda: reports[-1].header.stamp.sec == 5)
    assert 0 < node.log.count("executor woke") - wakes < 20 + 10 * (len(reports) - ticks)
