"""What the launch file would start. `launch` has no wheel, so its actions are stood in for."""

import runpy
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import yaml

ROOT = Path(__file__).parents[3]


def action(*positional, **named):
    return SimpleNamespace(positional=positional, **named)


@pytest.fixture
def started(monkeypatch):
    """Call it with launch arguments, for the actions by their program's name."""
    names = "DeclareLaunchArgument", "ExecuteProcess", "LogInfo", "Node", "OpaqueFunction", "Shutdown"
    stand_in = SimpleNamespace(**dict.fromkeys(names, action), LaunchContext=None, LaunchDescription=list)
    for module in ("launch", "launch.actions", "launch_ros", "launch_ros.actions"):
        monkeypatch.setitem(sys.modules, module, stand_in)

    def start(has_rosbags=True, **given):
        monkeypatch.setattr("importlib.util.find_spec", lambda _: has_rosbags)
        *declared, opaque = runpy.run_path(str(ROOT / "launch/spvio.launch.py"))[
            "generate_launch_description"
        ]()
        values = {argument.positional[0]: argument.default_value for argument in declared}
        assert given.keys() <= values.keys()
        values |= {name: str(value) for name, value in given.items()}
        actions = opaque.function(SimpleNamespace(launch_configurations=values))
        return {getattr(each, "executable", None) or each.cmd[0]: each for each in actions}

    return start


def test_a_drivers_topics_are_remapped_with_camera_info_beside_each_image(started):
    (node,) = started(
        imu_topic="/oak/imu",
        image_topic="/oak/left/image_raw/compressed",
        image_right_topic="/oak/right/image_raw",
        params_file="realsense",
    ).values()
    assert dict(node.remappings) == {
        "imu": "/oak/imu",
        "image/compressed": "/oak/left/image_raw/compressed",
        "camera_info": "/oak/left/camera_info",
        "image_right": "/oak/right/image_raw",
        "camera_info_right": "/oak/right/camera_info",
    }
    assert node.parameters == [str(ROOT / "config/realsense.yaml"), {"use_sim_time": False, "stereo": True}]


def test_a_bag_is_played_without_loss_beside_rviz_in_one_namespace(started, tmp_path):
    (bag := tmp_path / "flight.mcap").touch()
    programs = started(bag=bag, image_topic="/cam0", namespace="robot", rviz="true")
    assert programs["spvio"].arguments == ["play", str(bag), "--rate", "1", "--image-topic", "/cam0"]
    assert [program.namespace for program in programs.values()] == ["robot"] * 3
    node = programs["spvio_node"]
    assert node.remappings == [] and node.parameters[0]["drop_frames"] is False

    view = yaml.safe_load(Path(programs["rviz2"].arguments[1]).read_text())["Visualization Manager"]
    topics = {display["Topic"]["Value"] for display in view["Displays"] if "Topic" in display}
    assert topics == {
        f"spvio/{n}" for n in ("path", "path_corrected", "odometry", "landmarks", "tracks_image")
    }


def test_without_rosbags_ros_plays_the_bag_under_its_own_names(started, tmp_path):
    (tmp_path / "flight_0.db3").touch()
    programs = started(has_rosbags=False, bag=tmp_path, imu_topic="/imu0")
    assert programs["ros2"].cmd[:4] == ["ros2", "bag", "play", str(tmp_path)]
    assert programs["spvio_node"].remappings == [("imu", "/imu0")]


@pytest.mark.parametrize("name", ["bag", "calibration_file", "params_file", "rviz", "stereo", "use_sim_time"])
def test_a_wrong_argument_is_named(started, name):
    with pytest.raises(ValueError, match=f"^{name}.*nonsense"):
        started(**{name: "nonsense"})
