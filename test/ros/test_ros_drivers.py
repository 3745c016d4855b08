"""The node under mocks of the common camera drivers."""

from array import array
from dataclasses import replace

import cv2
import numpy as np
import pytest
from mock_drivers import MockCamera, MockTf, rectified_info
from rcl_interfaces.srv import GetParameters
from rclpy.qos import ReliabilityPolicy
from ros_bench import CONFIG, LOSSLESS, as_the_node_sees, estimates_of, first_seconds, positions
from sensor_msgs.msg import CompressedImage, Image

from spvio_ros.geometry.rotations import I3, inverse, transform
from spvio_ros.ros.diagnostics.problems import Problems
from spvio_ros.ros.inputs.decoding import Decoder
from spvio_ros.ros.messages import best_effort, header, image_message, reliable, stamp_ns
from spvio_ros.ros.player.driver import camera_info_message
from spvio_ros.sensors.measurements import Frame


@pytest.fixture(scope="module")
def rectified(flight):
    """Three seconds of the flight, as a rectified stereo pair: the rig and the events."""
    simulation, events = flight
    rig = as_the_node_sees(simulation.rig, cameras=2)
    left, right = rig.cameras
    lens = replace(left.lens, distortion=())
    baseline_m = np.linalg.norm(right.T_imu_cam[:3, 3] - left.T_imu_cam[:3, 3])
    pair = [
        replace(left, lens=lens, T_imu_cam=left.T_imu_cam @ transform(I3, [x, 0, 0])) for x in (0, baseline_m)
    ]
    v, u = np.mgrid[: lens.height_px, : lens.width_px].reshape(2, -1)
    rays = np.column_stack([(u - lens.cx) / lens.fx, (v - lens.cy) / lens.fy, np.ones(len(u))])
    maps = [
        camera.lens.project(rays @ left.T_imu_cam[:3, :3].T @ camera.T_imu_cam[:3, :3])
        .reshape(lens.height_px, lens.width_px, 2)
        .astype(np.float32)
        for camera in rig.cameras
    ]

    def rectify(frame):
        views = zip(frame.views, maps, strict=True)
        return Frame(
            frame.t_ns, tuple(cv2.remap(view, to_raw, None, cv2.INTER_LINEAR) for view, to_raw in views)
        )

    events = [rectify(event) if isinstance(event, Frame) else event for event in first_seconds(events, 3)]
    return replace(rig, cameras=tuple(pair)), events


def test_a_stereo_realsense_loses_no_image_by_default_and_is_taken_as_rectified(ros, rectified):
    rig, events = rectified
    left, right = rig.cameras
    infos = [rectified_info(left.lens, "camera_infra1_optical_frame") for _ in range(2)]
    infos[1].p[3] = -left.lens.fx * (inverse(left.T_imu_cam) @ right.T_imu_cam)[0, 3]
    topics = [f"/camera/camera/infra{n}/image_rect_raw" for n in (1, 2)]
    images = zip(topics, infos, strict=True)
    camera = MockCamera(ros, "/camera/camera/imu", "camera_imu", images, imu_qos=best_effort(400))
    MockTf(ros).fix(("camera_imu", "camera_infra1_optical_frame", left.T_imu_cam))
    ros.start_node(*camera.remappings, stereo=True, drop_frames=False)
    feeder = ros.feeder()
    camera.connect(subscriptions=2)
    feeder.feed(events, camera.publish)
    feeder.assert_follows(estimates_of(rig, events))

    def deliveries(topic):
        return [each.qos_profile.reliability for each in ros.node.get_subscriptions_info_by_topic(topic)]

    ros.until(lambda: all(deliveries(topic) == [ReliabilityPolicy.RELIABLE] for topic in topics))
    assert deliveries("/camera/camera/imu") == [ReliabilityPolicy.BEST_EFFORT]
    status = ros.status(bool)
    assert (status["frames"], status["frames_dropped"]) == ("60", "0")


def test_an_explicit_rectified_images_wins_over_the_topics_name(ros):
    ros.start_node("-r", "image:=/left/image_rect", rectified_images=False)
    assert (
        not ros.call("spvio/get_parameters", GetParameters, names=["rectified_images"]).values[0].bool_value
    )


def test_beside_a_zeds_own_tracking_the_node_yields_both_transforms(ros, rectified):
    rig, events = rectified
    left = rig.cameras[0]
    images = [
        ("/zed/zed_node/left/gray/rect/image", rectified_info(left.lens, "zed_left_camera_frame_optical"))
    ]
    camera, tf = MockCamera(ros, "/zed/zed_node/imu/data", "zed_imu_link", images), MockTf(ros)
    node = ros.start_node("--params-file", CONFIG / "zed.yaml", *camera.remappings, drop_frames=False)
    feeder = ros.feeder()
    camera.connect(subscriptions=2)
    T_link_optical = transform(np.array([[0, 0, 1], [-1, 0, 0], [0, -1, 0]]), [0, 0.06, 0])

    def publish(event):
        if isinstance(event, Frame):
            tf.send(
                event.t_ns + 1,
                ("map", "odom", np.eye(4)),
                ("odom", "zed_camera_link", transform(I3, [event.t_ns % 10**10 * 1e-9, 0, 0])),
                ("zed_camera_link", "zed_left_camera_frame_optical", T_link_optical),
                ("zed_left_camera_frame_optical", "zed_imu_link", inverse(left.T_imu_cam)),
            )
        camera.publish(event)

    feeder.feed(events, publish)
    status = ros.status(lambda status: "odom -> zed_camera_link" in status["message"])
    assert "publish_odom_to_base_tf" in status["message"] and "publish_map_to_odom_tf" in status["message"]
    assert ros.until(lambda: feeder.poses)[-1].child_frame_id == "zed_camera_link"
    assert not tf.of_the_node("zed_camera_link") and not tf.of_the_node("odom")
    assert "Traceback" not in node.log


def test_an_oak_that_skips_images_has_them_counted_by_stamps_and_a_mask_is_obeyed(ros, flight, tmp_path):
    simulation, events = flight
    rig = as_the_node_sees(simulation.rig)
    lens, mask = rig.cameras[0].lens, np.zeros((480, 752), np.uint8)
    mask[:, 200:] = 255
    cv2.imwrite(str(tmp_path / "mask.png"), mask)
    images = [("/oak/left/image_raw", camera_info_message(lens, "oak_left_camera_optical_frame"))]
    camera = MockCamera(ros, "/oak/imu/data", "oak_imu_frame", images)
    MockTf(ros).fix(("oak_imu_frame", "oak_left_camera_optical_frame", rig.cameras[0].T_imu_cam))
    ros.start_node(
        "--params-file",
        CONFIG / "oak.yaml",
        *camera.remappings,
        mask_file=tmp_path / "mask.png",
        drop_frames=False,
    )
    feeder = ros.feeder()
    camera.connect(subscriptions=2)
    skipped = set(simulation.frame_stamps_ns[5:55:7].tolist())
    events = [e for e in first_seconds(events, 3) if not (isinstance(e, Frame) and e.t_ns in skipped)]
    feeder.feed(events, camera.publish)
    feeder.assert_follows(estimates_of(replace(rig, cameras=(replace(rig.cameras[0], mask=mask),)), events))
    ros.status(
        lambda status: f"Messages lost on image: {len(skipped)}," in status["message"], "spvio: warnings"
    )
    assert ros.status(bool)["frames_dropped"] == str(len(skipped))


def test_sixteen_bit_images_at_a_capped_frame_rate(ros, flight):
    simulation, events = flight
    rig, events = as_the_node_sees(simulation.rig), first_seconds(events, 4)

    def deepen(image):
        data = array("B", (np.frombuffer(image.data, np.uint8).astype("<u2") << 4).tobytes())
        size = {"width": image.width, "height": image.height, "step": 2 * image.step}
        return Image(header=image.header, encoding="mono16", data=data, **size)

    images = [("/thermal/image_raw", camera_info_message(rig.cameras[0].lens, "optical"))]
    camera = MockCamera(ros, "/imu/data", "imu", images, encode=deepen)
    MockTf(ros).fix(("imu", "optical", rig.cameras[0].T_imu_cam))
    ros.start_node(*camera.remappings, max_frame_rate_hz=10, **LOSSLESS)
    feeder = ros.feeder()
    camera.connect()
    feeder.feed(events, camera.publish)
    ros.until(lambda: feeder.poses and stamp_ns(feeder.poses[-1]) >= simulation.frame_stamps_ns[76])
    assert set(np.diff([stamp_ns(pose) for pose in feeder.poses])) == {100_000_000}
    truth_m = np.array([simulation.state_at(stamp_ns(pose)).position_m for pose in feeder.poses])
    travelled_m = [np.linalg.norm(path[-1] - path[0]) for path in (truth_m, positions(feeder.poses))]
    assert travelled_m[0] > 0.3 and travelled_m[1] == pytest.approx(travelled_m[0], rel=0.25)
    assert ros.status(bool)["frames_dropped"] == "0"


def test_image_transports_bayer_jpeg_and_camera_ros_nv24_arrive_as_the_same_grey(ros, flight):
    simulation, events = flight
    grey = next(event.views[0] for event in events if isinstance(event, Frame))
    jpeg = cv2.imencode(".jpg", grey)[1]
    bayer = CompressedImage(
        header=header(1, "camera"),
        format="bayer_rggb8; jpeg compressed mono8",
        data=array("B", jpeg.tobytes()),
    )
    nv24 = image_message(
        1, "camera", np.vstack([grey, np.full((2 * len(grey), grey.shape[1]), 128, np.uint8)])
    )
    nv24.encoding, nv24.height = "nv24", len(grey)
    for topic, message, expected in (("bayer", bayer, cv2.imdecode(jpeg, 0)), ("nv24", nv24, grey)):
        heard = ros.listen(type(message), topic)
        publisher = ros.node.create_publisher(type(message), topic, reliable(1))
        ros.until(publisher.get_subscription_count)
        publisher.publish(message)
        (arrived,) = ros.until(heard.copy)
        assert np.array_equal(
            Decoder("image", simulation.rig.cameras[0].lens, Problems()).view(arrived), expected
        )


def test_this_fast_dds_accepts_our_profile(ros):
    program = ros.run(
        "-c",
        "import glob, os, rclpy; from spvio_ros.ros.process import make_room_for_images; "
        "before = set(glob.glob('/dev/shm/*')); make_room_for_images(); "
        "rclpy.init(); node = rclpy.create_node('a'); "
        "print(max(map(os.path.getsize, set(glob.glob('/dev/shm/*')) - before)))",
    )
    assert program.exit_status() == 0
    assert int(program.log) >= 16 << 20  # and nothing else was printed
