"""Saving the map and the trajectory."""

from __future__ import annotations

import os
import time
from pathlib import Path

from spvio_ros.config import Config
from spvio_ros.errors import InputError, SpvioError
from spvio_ros.io.trajectories import write_tum
from spvio_ros.mapping.map_file import read_map
from spvio_ros.odometry import Odometry
from spvio_ros.ros.diagnostics.problems import Problems
from spvio_ros.ros.inputs.robot_frames import Body
from spvio_ros.ros.outputs.paths import path_of
from spvio_ros.ros.parameters import Parameters


class Files:
    """Parameters cannot change while the node runs, so with none given, files go to ROS's home folder."""

    def __init__(self, parameters: Parameters, config: Config, problems: Problems) -> None:
        self._map = _checked("map_file", parameters.map_file)
        self._trajectory = _checked("trajectory_file", parameters.trajectory_file)
        self._problems = problems
        self._loaded = False
        if self._map and not config.loop_closure:
            raise InputError("Parameter map_file needs loop_closure. Turn that on, or leave map_file empty.")
        if self._map and self._map.exists():
            read_map(self._map, config.max_keyframes)  # a damaged one should not wait for the first image

    def map_to_load(self) -> Path | None:
        missing = self._map and not self._map.exists()
        self._problems.set(
            "map_file",
            missing and f"No map is loaded: {self._map} does not exist yet. ~/save_map will write it.",
            blocking=False,
        )
        self._loaded = bool(self._map and not missing)
        return self._map if self._loaded else None

    def save_map(self, odometry: Odometry) -> str:
        if self._loaded and not odometry.localised:
            path = _in_ros_home("map", ".npz")
            return (
                f"Saved {odometry.save_map(path)} keyframes to {path}. {self._map} is left as it was, "
                "because this run has not found its place in it."
            )
        path = self._map or _in_ros_home("map", ".npz")
        count = odometry.save_map(path)
        self._problems.set("map_file", None)
        return f"Saved {count} keyframes to {path}."

    def save_trajectory(self, odometry: Odometry, base: Body) -> str:
        """All the poses of which ~/path_corrected shows some."""
        trajectory = odometry.trajectory()
        if not len(trajectory):
            raise SpvioError("Nothing to save: there is no pose yet.")
        path = self._trajectory or _in_ros_home("trajectory", ".tum")
        write_tum(path, path_of(base, trajectory))
        return f"Saved {len(trajectory)} poses of {base.frame} to {path}."


def _checked(parameter: str, value: str) -> Path | None:
    """A mistake should show at the start, not after an hour of driving."""
    path = Path(os.path.expanduser(value)).absolute()
    if value and (os.path.isdir(path) or not os.path.isdir(path.parent)):
        raise InputError(f"Parameter {parameter} cannot be {value!r}. Name a file in a folder that exists.")
    return path if value else None


def _in_ros_home(what: str, suffix: str) -> Path:
    folder = Path(os.path.expanduser(os.environ.get("ROS_HOME") or "~/.ros"))
    folder.mkdir(parents=True, exist_ok=True)
    return folder / f"spvio_{what}_{time.strftime('%Y%m%d_%H%M%S')}{suffix}"
