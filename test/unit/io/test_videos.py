"""A video with a table of frame times, in place of a folder of images."""

import shutil

import cv2
import numpy as np
import pytest
from sample_files import make_events, make_rig, write

from spvio_ros.errors import InputError
from spvio_ros.io.datasets.euroc_writer import write_euroc
from spvio_ros.io.opening import open_recording, open_uncalibrated
from spvio_ros.sensors.measurements import Frame

STAMPS = [event.t_ns for event in make_events() if isinstance(event, Frame)]


def film(folder, name="data.mp4", codec="mp4v", frames=20):
    """Frame k of camera c has the grey level 20 + 10 k + 5 c."""
    write_euroc(folder, make_rig(), make_events())
    for camera in range(2):
        shutil.rmtree(folder / f"mav0/cam{camera}/data")
        path, code = folder / f"mav0/cam{camera}" / name, cv2.VideoWriter_fourcc(*codec)
        writer = cv2.VideoWriter(str(path), cv2.CAP_FFMPEG, code, 30, (64, 48))
        for k in range(frames):
            writer.write(np.full((48, 64, 3), 20 + 10 * k + 5 * camera, np.uint8))
        writer.release()
    return folder / "mav0/cam0"


def frame_numbers(recording, **window):
    frames = [event for event in recording.events(**window) if isinstance(event, Frame)]
    return {f.t_ns: round((f.views[0].mean() - 20) / 10) for f in frames if f.views[0] is not None}


@pytest.mark.parametrize(("name", "codec"), [("data.mp4", "mp4v"), ("GX01 é.MOV", "mp4v"), ("a.mkv", "FFV1")])
def test_each_frame_has_its_rows_stamp_whatever_is_skipped(tmp_path, name, codec):
    film(tmp_path, name, codec)
    recording = open_recording(tmp_path, stereo=True)
    assert frame_numbers(recording) == {t_ns: k for k, t_ns in enumerate(STAMPS)}
    skipping = frame_numbers(recording, start_s=0.24, blackouts=[(0.34, 0.5)])
    assert [skipping[STAMPS[k]] for k in (5, 6, 7, 16, 17)] == [5, 6, -2, -2, 17]
    left, right = next(event for event in recording.events() if isinstance(event, Frame)).views
    assert (left.shape, left.dtype) == ((48, 64), np.uint8)
    assert right.mean() - left.mean() == pytest.approx(5, abs=2)
    assert not recording.warnings
    assert open_uncalibrated(tmp_path).rig.cameras[0].lens.width_px == 64


@pytest.mark.parametrize(
    ("name", "header", "row"),
    [
        ("timestamps.txt", "", lambda k, t: f"{t // 10**9}.{t % 10**9:09}"),
        (
            "frame_timestamps.txt",
            "Frame timestamp[nanosec],Unix time[nanosec]\n",
            lambda k, t: f"{t},{t + 10**8}",
        ),
        ("data.csv", "frame,timestamp\n", lambda k, t: f"{k},{t}"),
        ("data.txt", "Walk 3\n", lambda k, t: t),
    ],
)
def test_tables_of_frame_times(tmp_path, name, header, row):
    folder = film(tmp_path)
    (folder / "data.csv").unlink()
    with pytest.raises(InputError, match="has no table of frame times"):
        open_recording(tmp_path)
    write(folder / name, header + "".join(f"{row(*pair)}\n" for pair in enumerate(STAMPS)))
    assert list(frame_numbers(open_recording(tmp_path))) == STAMPS


@pytest.mark.parametrize("lost", ["n/a", "#DIV/0!", "NaN"])
def test_a_lost_first_stamp_does_not_shift_the_others(tmp_path, lost):
    write(film(tmp_path) / "data.csv", "\n".join(map(str, ["timestamp", lost, *STAMPS[1:], ""])))
    with pytest.raises(InputError, match="line 2: "):
        open_recording(tmp_path)


def test_a_lone_heading_gives_the_unit(tmp_path):
    write(
        film(tmp_path) / "data.csv", "time [microseconds]\n" + "".join(f"{50_000 * k}\n" for k in range(20))
    )
    assert list(frame_numbers(open_recording(tmp_path))) == [50_000_000 * k for k in range(20)]


@pytest.mark.parametrize("frames", [19, 22])
def test_a_frame_or_two_without_a_partner_are_reported(tmp_path, frames):
    film(tmp_path, frames=frames)
    recording = open_recording(tmp_path)
    assert list(frame_numbers(recording).values()) == list(range(min(frames, 20)))
    assert f"has {frames} frames, and data.csv has 20 stamps" in recording.warnings[0]


def test_a_video_that_cannot_be_matched_or_opened_is_refused(tmp_path):
    folder = film(tmp_path, frames=15)
    with pytest.raises(InputError, match=r"has 15 frames, and data\.csv has 20 stamps"):
        open_recording(tmp_path)
    write(folder / "data.mp4", "no video")
    with pytest.raises(InputError, match="cannot be opened as a video"):
        open_recording(tmp_path)
    write(folder / "other.avi", "")
    with pytest.raises(InputError, match="several videos"):
        open_recording(tmp_path)
