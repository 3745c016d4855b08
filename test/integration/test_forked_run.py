"""With a second core, `spvio run` tracks in a child process. Nothing but its speed may show that."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import cv2
import numpy as np
import pytest
from click.testing import CliRunner

from spvio_ros.cli.main import spvio

ROOT = Path(__file__).parents[2]
# As the command, but the way is chosen here, so that a machine with one core tests both.
COMMAND = """
import sys
from spvio_ros.cli.main import main
from spvio_ros.pipeline import offline_runner
forks = sys.argv.pop(1) == "forked"
offline_runner.can_fork = lambda: forks
main()
"""


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    folder = tmp_path_factory.mktemp("flight")
    CliRunner().invoke(spvio, ["simulate", "room", "--images", "--duration", "4", "--out", str(folder)])
    return folder


def start(way, recording, out):
    flags = "--no-plot", "--blackout", "2.5:0.6"
    arguments = [sys.executable, "-c", COMMAND, way, "run", recording, "--out", out, *flags]
    return subprocess.Popen(arguments, cwd=ROOT, stderr=subprocess.PIPE, stdout=subprocess.DEVNULL, text=True)


def results(way, recording, out):
    with start(way, recording, out) as process:
        printed = process.communicate(timeout=120)[1]
    summary = json.loads((out / "summary.json").read_text())
    untimed = {key: value for key, value in summary.items() if "ms_per_frame" not in key}
    return (
        process.returncode,
        printed,
        untimed,
        [(out / f"{name}.tum").read_text() for name in ("live", "trajectory")],
    )


def test_both_ways_give_the_same_files_and_warnings(recording, tmp_path):
    faulty = Path(shutil.copytree(recording, tmp_path / "faulty"))
    sorted((faulty / "mav0/cam0/data").iterdir())[30].write_bytes(b"no image")
    lines = (faulty / "mav0/imu0/data.csv").read_text().splitlines(keepends=True)
    (faulty / "mav0/imu0/data.csv").write_text("".join(lines[:300] + lines[299:]))
    forked, threaded = (results(way, faulty, tmp_path / way) for way in ("forked", "threaded"))
    assert forked == threaded
    status, printed, summary, _ = forked
    assert status == 0 and summary["poses"] > 40 and summary["keyframes"]
    assert "corrupt" in printed and "Duplicate IMU" in printed


def test_a_fault_midway_keeps_the_poses_before_it(recording, tmp_path):
    faulty = Path(shutil.copytree(recording, tmp_path / "faulty"))
    cv2.imwrite(str(sorted((faulty / "mav0/cam0/data").iterdir())[45]), np.zeros((40, 40), np.uint8))
    status, printed, summary, _ = results("forked", faulty, tmp_path / "out")
    assert (status, summary["status"]) == (2, "failed")
    assert summary["poses"] > 10 and "40 x 40" in printed and "Traceback" not in printed


def test_a_killed_child_is_named(recording, tmp_path):
    with start("forked", recording, tmp_path) as process:
        while process.poll() is None and not (tmp_path / "live.tum").exists():
            time.sleep(0.002)
        (child,) = Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text().split()
        os.kill(int(child), signal.SIGKILL)
        printed = process.communicate(timeout=60)[1]
    assert process.returncode == 1 and "was killed" in printed and "Traceback" not in printed
