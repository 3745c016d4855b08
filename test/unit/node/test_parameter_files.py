"""The shipped parameter files and the manual agree with the node's declarations."""

from pathlib import Path

import pytest
import yaml

from spvio_ros.ros.parameters import ALL_SETTINGS, NODE_SETTINGS, misspelt

ROOT = Path(__file__).parents[3]


@pytest.mark.parametrize(
    "name", [f.name for f in sorted((ROOT / "config").glob("*.yaml")) if f.stem != "paper"]
)
def test_our_parameter_files_hold_valid_values(name):
    sections = yaml.safe_load((ROOT / "config" / name).read_text())
    given = (sections.get("/**") or sections["/**/spvio"])["ros__parameters"]
    assert given == {key: ALL_SETTINGS[key].parse(value) for key, value in given.items()}


def test_the_manual_lists_every_parameter_with_its_help():
    manual = (ROOT / "docs/ros.md").read_text(encoding="utf-8").splitlines()
    for name, declared in NODE_SETTINGS.items():
        assert any(row.startswith(f"| `{name}` |") and declared.help in row for row in manual), name


def test_our_misspelt_parameters_are_told_from_those_of_nav2_and_the_drivers():
    for name in ("base_frme", "max_feature", "publish_map_to_odom", "callibration_file", "odom_farme"):
        assert misspelt(name), name
    for name in (
        "base_frame_id",
        "odom_frame_id",
        "robot_base_frame",
        "odom_topic",
        "map_name",
        "publish_tf",
    ):
        assert not misspelt(name), name
