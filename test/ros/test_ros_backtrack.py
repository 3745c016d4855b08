import numpy as np
from nav_msgs.msg import Path
from ros_bench import LOSSLESS, as_the_node_sees, estimates_of, first_seconds, xyzw
from tf2_msgs.msg import TFMessage

from spvio_ros import Config
from spvio_ros.geometry.rotations import from_quaternion
from spvio_ros.ros.messages import latched, stamp_ns, xyz
from spvio_ros.sensors.measurements import Frame
from spvio_ros.simulation.simulate import simulate


def points(path):
    return np.array([xyz(pose.pose.position) for pose in path.poses])


def test_the_service_moves_the_corrected_path_and_not_odom(ros):
    simulation = simulate("room", seed=2, images=True, duration_s=23)
    rig = as_the_node_sees(simulation.rig)
    events = first_seconds(list(simulation.events(blackouts=[(5, 10)])), 23)
    before = first_seconds(events, 22)
    fed = set(map(id, before))
    after = [event for event in events if id(event) not in fed]
    node = ros.start_node(auto_backtrack=False, **LOSSLESS)
    live, tf = ros.listen(Path, "spvio/path"), ros.listen(TFMessage, "/tf")
    corrected = ros.listen(Path, "spvio/path_corrected", latched(5))
    driver = ros.driver(rig).connect()
    too_early = ros.call("spvio/backtrack")
    assert not too_early.success and "Nothing" in too_early.message

    driver.feed(before)
    last_ns = max(event.t_ns for event in before if isinstance(event, Frame))
    ros.until(lambda: live and corrected and stamp_ns(live[-1]) == stamp_ns(corrected[-1]) == last_ns)
    live_before, corrected_before = points(live[-1]), points(corrected[-1])
    assert "State: coasting" in node.log

    reply = ros.call("spvio/backtrack")
    assert reply.success and " m" in reply.message
    ros.until(lambda: not np.array_equal(points(corrected[-1]), corrected_before))
    moved_m = np.linalg.norm(points(corrected[-1]) - corrected_before, axis=1)
    assert moved_m[:40].max() < 1e-6 and moved_m[-1] > 0.02
    again = ros.call("spvio/backtrack")
    assert not again.success and again.message
    assert np.array_equal(points(live[-1]), live_before)

    driver.feed(after)
    driver.assert_follows(estimates_of(rig, events, Config(auto_backtrack=False)))  # as if never called
    ros.until(lambda: stamp_ns(tf[-1].transforms[0]) == stamp_ns(corrected[-1]) == stamp_ns(driver.poses[-1]))
    in_odom, in_map = (link.transform for link in tf[-1].transforms)
    R_map_odom = from_quaternion(xyzw(in_map.rotation))
    assert np.allclose(
        R_map_odom @ xyz(in_odom.translation) + xyz(in_map.translation), points(corrected[-1])[-1]
    )

    late_joiner = ros.listen(Path, "spvio/path_corrected", latched(1))
    assert ros.until(lambda: late_joiner)[0] == corrected[-1]
