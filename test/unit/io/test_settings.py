import pytest
from sample_files import write

from spvio_ros.config import Config
from spvio_ros.errors import InputError
from spvio_ros.io.settings import load_config


@pytest.mark.parametrize(
    "text",
    [
        "max_features: 90\nmax_gap_s: 1e2\nauto_backtrack: no\nmax_clones: 5\n",
        "/**:\n  ros__parameters: {max_features: 80, max_gap_s: 100.0, use_sim_time: true}\n"
        "other:\n  ros__parameters: {max_features: 70}\n"
        "robot:\n  spvio:\n    ros__parameters: {max_features: 90, auto_backtrack: False, odom_frame: a}\n",
    ],
)
def test_overrides_go_over_the_file(tmp_path, text):
    config = load_config(write(tmp_path / "settings.yaml", text), ["max_clones = 7"])
    assert config == Config(max_features=90, max_gap_s=100, auto_backtrack=False, max_clones=7)


def test_no_file_and_an_empty_one_give_the_defaults(tmp_path):
    assert load_config() == load_config(write(tmp_path / "settings.yaml", "# nothing\n")) == Config()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("\nmax_feature: 90\n", "line 2: .*Did you mean max_features"),
        ("spvio:\n  ros__parameters:\n    max_feature: 90\n", "line 3: .*Did you mean max_features"),
        ("max_features: 5\n", "line 1: .*from 20 to"),
        ("max_features: [90]\n", "line 1: max_features holds several values"),
        ("max_features: 90\nmax_features: 80\n", "line 2: max_features is given twice"),
        ("a:\n  ros__parameters: {}\nb:\n  ros__parameters: {}\n", "which of the nodes /a, /b"),
    ],
)
def test_a_mistake_is_named(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        load_config(write(tmp_path / "settings.yaml", text))


def test_an_override_needs_a_value():
    with pytest.raises(InputError, match="KEY=VALUE"):
        load_config(None, ["max_features"])
