"""live.tum and states.csv: written line by line, so that memory stays flat and a killed run keeps them."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.estimate import Estimate, State
from spvio_ros.io.trajectories import tum_line

LIVE, STATES = "live.tum", "states.csv"
_VECTORS = ("{}_m", "velocity_{}_m_s", "gyro_bias_{}_rad_s", "accel_bias_{}_m_s2", "sigma_{}_m")
_COLUMNS = {
    "t_ns": "i8",
    "state": "U16",
    **{name.format(axis): "f8" for name in _VECTORS for axis in "xyz"},
    **dict.fromkeys(("features", "at_rest", "scale_known"), "i4"),
    **dict.fromkeys(("time_offset_s", "tracking_ms", "estimation_ms"), "f8"),
}


class PoseLog:
    def __init__(self, folder: Path) -> None:
        self._live, self._states = ((folder / name).open("w", 1, "utf-8") for name in (LIVE, STATES))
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


def read_states(folder: Path) -> Array:
    """states.csv, as a record array with its columns' names."""
    return np.loadtxt(folder / STATES, list(_COLUMNS.items()), delimiter=",", skiprows=1, ndmin=1)


def vectors(states: Array, name: str) -> Array:
    """Three columns, such as those of "sigma_{}_m", side by side."""
    return np.column_stack([states[name.format(axis)] for axis in "xyz"])
