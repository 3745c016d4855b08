"""Whatever is done to a file, reading it gives a result or an InputError of one line."""

import re
from types import SimpleNamespace

import numpy as np
import pytest
import sample_files as files
from hypothesis import given, settings
from hypothesis import strategies as st

from spvio_ros.errors import InputError
from spvio_ros.io.calibration import load_rig
from spvio_ros.io.datasets.euroc_writer import write_euroc
from spvio_ros.io.images import decode_image
from spvio_ros.io.opening import open_recording
from spvio_ros.io.settings import load_config
from spvio_ros.io.trajectories import read_trajectory
from spvio_ros.sensors.measurements import Frame, Tracks

SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=40)
_WORDS = "nan -inf 1e999 1e-999 1e29 0 -1 ² ٣ [] {} [[1]] ~ *a &a <<: ? ! --- \" ' , ; : # . \\U99999999"
PIECES = st.one_of(
    st.sampled_from([b"", b"\n", b"\t", b"\0", b"9" * 5000, *_WORDS.encode().split()]), st.binary(max_size=6)
)
EDITS = st.lists(
    st.tuples(st.floats(0, 1), st.sampled_from([0, 1, 1, 1, 5, 10**6]), PIECES), min_size=1, max_size=3
)
RIG, EVENTS = files.make_rig(), files.make_events(frames=3)


def play(path):
    recording = open_recording(path, stereo=True)
    return list(recording.events()), recording.truth()


def assert_survives_damage(folder, read):
    paths = sorted(path for path in folder.rglob("*") if path.is_file())
    paths = list({(p.parent, p.name if p.parent.name != "data" else ""): p for p in paths}.values())
    read()

    @SEEDED
    @given(st.sampled_from(paths), EDITS)
    def damage(path, edits):
        original = path.read_bytes()
        tokens = re.split(rb"([\s,\[\]]+)", original)
        for place, length, piece in edits:
            at = int(place * len(tokens)) // 2 * 2
            tokens[at : at + length] = [piece]
        path.write_bytes(b"".join(tokens))
        try:
            read()
        except InputError as error:
            assert str(folder) in str(error)
            assert "\n" not in str(error)
        finally:
            path.write_bytes(original)

    damage()


@pytest.mark.parametrize("form", [*files.CALIBRATIONS, files.kitti_calibration])
def test_calibrations(tmp_path, form):
    path = form(tmp_path, RIG)
    assert_survives_damage(tmp_path, lambda: load_rig(path))


@pytest.mark.parametrize("tracks", [False, True])
def test_euroc_folders(tmp_path, tracks):
    views = (Tracks(np.arange(3), np.ones((3, 2))),) * 2
    write_euroc(
        tmp_path, RIG, [Frame(e.t_ns, views) if tracks and isinstance(e, Frame) else e for e in EVENTS]
    )
    assert_survives_damage(tmp_path, lambda: play(tmp_path))


def test_kitti_drives(tmp_path):
    files.kitti_calibration(tmp_path, RIG)
    drive = files.kitti_drive(tmp_path / "drive_extract", EVENTS[:12])
    assert_survives_damage(tmp_path, lambda: play(drive))


@pytest.mark.parametrize("kind", ["sqlite3", "mcap", "ros1"])
def test_bags(tmp_path, kind):
    path = pytest.importorskip("bag_writing").write_bag(tmp_path, kind, RIG, EVENTS, compressed=True)
    assert_survives_damage(tmp_path, lambda: play(path))


@pytest.mark.parametrize(
    "row", ["{}.5 1 2 3 0 0 0 1", "{}000000000,1,2,3,1,0,0,0", "1 0 0 {} 0 1 0 0 0 0 1 0"]
)
def test_trajectories(tmp_path, row):
    path = files.write(tmp_path / "poses.txt", "".join(row.format(i) + "\n" for i in range(1, 5)))
    assert_survives_damage(tmp_path, lambda: read_trajectory(path, range(4)))


def test_settings(tmp_path):
    text = "a: &a\n  spvio:\n    ros__parameters:\n      max_clones: 9\n      auto_backtrack: true\n"
    path = files.write(tmp_path / "settings.yaml", text)
    assert_survives_damage(tmp_path, lambda: load_config(path))


@SEEDED
@given(
    st.sampled_from(["mono8", "mono16", "rgb8", "bgra16", "bayer_rggb8", "yuv422", "nv21", ""]),
    st.tuples(*[st.integers(0, 9)] * 2, st.integers(0, 80)),
    st.integers(0, 700),
)
def test_image_messages(encoding, shape, size):
    height, width, step = shape
    message = SimpleNamespace(
        encoding=encoding, height=height, width=width, step=step, is_bigendian=0, data=bytes(size)
    )
    try:
        assert decode_image(message).shape == (height, width)
    except InputError as error:
        assert encoding in str(error)
