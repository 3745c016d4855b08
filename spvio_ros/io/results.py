"""The files that a run leaves in its folder. docs/command.md gives their formats."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.errors import InputError
from spvio_ros.estimate import Dropout, Estimate, PlaceMatch, State
from spvio_ros.geometry.trajectory import Trajectory
from spvio_ros.io.trajectories import tum_line, write_tum
from spvio_ros.sensors.rig import Camera

FORMAT_VERSION = 1
LIVE, STATES = "live.tum", "states.csv"
CORRECTED, SUMMARY, REPORT = "trajectory.tum", "summary.json", "report.png"
_VECTORS = ("{}_m", "velocity_{}_m_s", "gyro_bias_{}_rad_s", "accel_bias_{}_m_s2", "sigma_{}_m")
_COLUMNS = {
    "t_ns": "i8",
    "state": "U16",
    **{name.format(axis): "f8" for name in _VECTORS for axis in "xyz"},
    **dict.fromkeys(("features", "at_rest", "scale_known"), "i4"),
    **dict.fromkeys(("time_offset_s", "tracking_ms", "estimation_ms"), "f8"),
}


class PoseLog:
    """Writes live.tum and states.csv line by line: memory stays flat, and a killed run keeps them."""

    def __init__(self, folder: Path) -> None:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            for name in (CORRECTED, SUMMARY, REPORT):  # an earlier run's must not pass for this one's
                (folder / name).unlink(missing_ok=True)
            self._live, self._states = ((folder / name).open("w", 1, "utf-8") for name in (LIVE, STATES))
        except OSError as error:
            raise InputError(
                f"Cannot write in {folder}: {error.strerror}. Give another folder with --out."
            ) from error
        print(*_COLUMNS, sep=",", file=self._states)
        self.poses = 0
        self.first_tracked_ns: int | None = None
        self._total_ms = {"tracking": 0.0, "estimation": 0.0}

    def add(self, e: Estimate) -> None:
        sigmas_m = np.sqrt(e.pose_covariance.diagonal()[:3])
        vectors = np.concatenate(
            [e.position_m, e.velocity_m_s, e.gyro_bias_rad_s, e.accel_bias_m_s2, sigmas_m]
        )
        self._live.write(tum_line(e.t_ns, e.position_m, e.orientation_xyzw))
        self._states.write(
            f"{e.t_ns},{e.state},{','.join(f'{value:.9g}' for value in vectors.tolist())},{e.features},"
            f"{int(e.at_rest)},{int(e.scale_known)},{e.time_offset_s:.6f},{e.tracking_ms:.3f},{e.estimation_ms:.3f}\n"
        )
        self.poses += 1
        self._total_ms["tracking"] += e.tracking_ms
        self._total_ms["estimation"] += e.estimation_ms
        if self.first_tracked_ns is None and e.state is State.TRACKING:
            self.first_tracked_ns = e.t_ns

    def ms_per_frame(self) -> dict[str, float]:
        return {part: round(total / max(self.poses, 1), 3) for part, total in self._total_ms.items()}

    def close(self) -> None:
        self._live.close()
        self._states.close()


def write_results(folder: Path, summary: dict[str, Any], corrected: Trajectory) -> None:
    (folder / SUMMARY).write_text(json.dumps(summary, indent=2) + "\n", "utf-8")
    write_tum(folder / CORRECTED, corrected)


def seconds_after(first_frame_ns: int, t_ns: int) -> float:
    return round(int(t_ns - first_frame_ns) * 1e-9, 3)


def dropout_entry(dropout: Dropout, first_frame_ns: int) -> dict[str, Any]:
    return {
        "start_s": seconds_after(first_frame_ns, dropout.start_ns),
        "end_s": seconds_after(first_frame_ns, dropout.end_ns),
        "cause": dropout.cause,
        "ended": bool(dropout.ended),
        "corrected": bool(dropout.corrected),
        "correction_m": round(float(dropout.correction_m), 4),
    }


def match_entry(match: PlaceMatch, first_frame_ns: int) -> dict[str, Any]:
    return {
        "t_s": seconds_after(first_frame_ns, match.t_ns),
        "keyframe_s": None if match.in_saved_map else seconds_after(first_frame_ns, match.keyframe_ns),
        "position_m": match.position_m.round(4).tolist(),
        "keyframe_position_m": match.keyframe_position_m.round(4).tolist(),
        "correction_m": round(match.correction_m, 4),
    }


def camera_entry(camera: Camera) -> dict[str, Any]:
    return {
        "T_imu_cam": camera.T_imu_cam.round(9).tolist(),
        "intrinsics": [round(value, 4) for value in camera.lens.parameters[:4].tolist()],
        "distortion": [round(value, 7) for value in camera.lens.distortion],
        "readout_s": round(camera.readout_s or 0.0, 6),
    }


def read_states(folder: Path) -> Array:
    """states.csv, as a record array with its columns' names."""
    return np.loadtxt(folder / STATES, list(_COLUMNS.items()), delimiter=",", skiprows=1, ndmin=1)


def vectors(states: Array, name: str) -> Array:
    """Three columns, such as those of "sigma_{}_m", side by side."""
    return np.column_stack([states[name.format(axis)] for axis in "xyz"])
