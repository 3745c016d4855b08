"""The node's CPU share, latency, losses and memory, with its default parameters, fed in real time."""

from __future__ import annotations

import os
import queue
import subprocess
import sys
import threading
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import click
import numpy as np
import rclpy
from nav_msgs.msg import Odometry
from nav_msgs.msg import Path as PathMessage
from rclpy.node import Node
from sensor_msgs.msg import Image, PointCloud2
from visualization_msgs.msg import MarkerArray

from benchmarks import common
from spvio_ros.io.opening import open_recording
from spvio_ros.ros.messages import reliable, stamp_ns
from spvio_ros.ros.player.driver import Driver
from spvio_ros.ros.process import make_room_for_images
from spvio_ros.sensors.measurements import Frame, ImuSample
from spvio_ros.simulation.simulate import simulate

LISTENERS: dict[str, dict[str, Any]] = {
    "odometry": {},
    "controller": {"odometry_imu": Odometry},
    "rviz": {
        "path": PathMessage,
        "path_corrected": PathMessage,
        "map_markers": MarkerArray,
        "landmarks": PointCloud2,
        "tracks_image": Image,
    },
}
WARM_UP_FRAMES = 100
USERS_ENVIRONMENT = dict(os.environ)


def prefetched(events: Iterable[ImuSample | Frame]) -> Iterator[ImuSample | Frame]:
    """Decoded or rendered on another thread, so that this does not hold the IMU samples up."""
    ahead: queue.Queue[ImuSample | Frame | None] = queue.Queue(500)

    def fill() -> None:
        try:
            for event in events:
                ahead.put(event)
        finally:
            ahead.put(None)

    threading.Thread(target=fill, daemon=True).start()
    time.sleep(1)
    return iter(ahead.get, None)


class MeasuringDriver(Driver):
    def __init__(self, node: Node, rig: Any, pid: int) -> None:
        super().__init__(node, rig)
        self._stat = Path(f"/proc/{pid}/stat")
        self.frames: dict[int, tuple[float, float, float]] = {}  # by stamp: when sent, CPU seconds, MB

    def publish(self, event: ImuSample | Frame) -> None:
        if isinstance(event, Frame):
            fields = self._stat.read_text().rpartition(")")[2].split()
            cpu_s = (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")
            self.frames[event.t_ns] = time.time(), cpu_s, int(fields[21]) * os.sysconf("SC_PAGE_SIZE") / 1e6
        super().publish(event)


def measure(source: Any, listeners: dict[str, Any]) -> np.ndarray:
    """A row for each frame after the warm-up: time, CPU seconds, MB, and latency (NaN if it got no pose)."""
    command = [sys.executable, "-m", "spvio_ros.ros.main", "--ros-args", "--log-level", "warn"]
    process = subprocess.Popen(command, env=USERS_ENVIRONMENT)
    node = Node("node_load")
    try:
        driver = MeasuringDriver(node, source.rig, process.pid)
        # No executor spins here: DDS notes when each pose was sent, and this process stays light.
        poses = node.create_subscription(Odometry, "spvio/odometry", lambda _: None, reliable(4000))
        for name, kind in listeners.items():
            node.create_subscription(kind, f"spvio/{name}", lambda _: None, reliable(1))
        sent_s = {}

        def collect() -> None:
            while taken := poses.handle.take_message(Odometry, False):
                sent_s[stamp_ns(taken[0])] = taken[1]["source_timestamp"] * 1e-9

        def collecting(events: Iterable[ImuSample | Frame]) -> Iterator[ImuSample | Frame]:
            for event in events:
                if isinstance(event, Frame):
                    collect()
                yield event

        driver.wait_for_subscriber()
        driver.play(prefetched(collecting(source.events())), rate=1)
        time.sleep(1)
        collect()
    finally:
        process.terminate()
        node.destroy_node()
    if process.wait():
        raise click.ClickException("The node failed.")
    rows = [(*row, sent_s.get(t_ns, np.nan) - row[0]) for t_ns, row in driver.frames.items()]
    return np.array(rows[WARM_UP_FRAMES:])


def summary(label: str, rows: np.ndarray) -> list[object]:
    wall_s, cpu_s, memory_mb, latency_s = rows.T
    median_ms, worst_ms = 1e3 * np.nanpercentile(latency_s, [50, 99])
    return [
        label,
        f"{100 * np.ptp(cpu_s) / np.ptp(wall_s):.0f} %",
        f"{median_ms:.1f}",
        f"{worst_ms:.1f}",
        f"{np.isnan(latency_s).sum()} of {len(rows)}",
        f"{memory_mb[-1]:.1f}",
    ]


@click.command(help=__doc__)
@click.argument("recording", type=common.FOLDER)
@click.option(
    "--minutes", type=click.FloatRange(min=0), default=0, help="Also run a rendered flight this long."
)
@click.option("--write", is_flag=True, help="Put the table into docs/ros.md.")
def main(recording: Path, minutes: float, write: bool) -> None:
    if len(Path("/proc/net/route").read_text().splitlines()) > 1:
        raise click.ClickException("DDS would reach the network. Run this under tools/on_loopback.sh.")
    make_room_for_images()
    rclpy.init(args=[])
    rows = [
        summary(f"{recording.name}, heard by {name}", measure(open_recording(recording), listeners))
        for name, listeners in LISTENERS.items()
    ]
    if minutes:
        tenths = np.array_split(measure(simulate("room", images=True, duration_s=60 * minutes), {}), 10)
        rows.append(summary(f"rendered, first tenth of {minutes:g} min", tenths[0]))
        rows.append(summary(f"rendered, last tenth of {minutes:g} min", tenths[-1]))
    header = "run", "CPU, of one core", "latency, median ms", "99th percentile", "frames without a pose", "MB"
    common.publish(common.table(header, rows), "ros.md", "load" if write else None)


if __name__ == "__main__":
    main()
