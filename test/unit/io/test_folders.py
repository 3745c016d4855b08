import gc
import shutil
import sys
from dataclasses import replace
from itertools import islice

import cv2
import numpy as np
import pytest
import sample_files as files
from sample_files import T0_NS, make_events, make_rig, plain, write
from scipy.spatial.transform import Rotation

from spvio_ros.errors import InputError
from spvio_ros.io.datasets.euroc_writer import write_euroc
from spvio_ros.io.opening import open_recording
from spvio_ros.io.trajectories import read_trajectory
from spvio_ros.sensors.measurements import Frame, ImuSample, Tracks
from spvio_ros.sensors.rig import ImuNoise

IMU, IMAGES = "mav0/imu0/data.csv", "mav0/cam0/data.csv"
MONO = make_events(cameras=1)


@pytest.fixture
def folder(tmp_path):
    write_euroc(tmp_path / "vol d'été", make_rig(), make_events())
    return tmp_path / "vol d'été"


def only(kind, events):
    return [event for event in events if isinstance(event, kind)]


def rewrite(path, change):
    """`change` takes and returns the rows, as lists of cells, with the header first."""
    rows = change([line.split(",") for line in path.read_text().splitlines()])
    write(path, "".join(",".join(row) + "\n" for row in rows))


def restamp(path, change):
    rewrite(path, lambda rows: [rows[0], *([str(change(int(row[0]))), *row[1:]] for row in rows[1:])])


def test_a_written_folder_reads_back(folder):
    stereo, mono = open_recording(folder, stereo=True), open_recording(folder / "mav0")
    assert (stereo.rig, mono.rig) == (make_rig(), make_rig(cameras=1))
    assert (plain(stereo.events()), plain(mono.events())) == (plain(make_events()), plain(MONO))
    assert (mono.frame_count, mono.first_frame_ns, mono.warnings, mono.truth()) == (20, T0_NS, [], None)


def test_tracks_and_exact_noise_read_back(folder):
    rig = make_rig(time_offset_s=0.001, cameras=1)
    rig = replace(rig, imu_noise=ImuNoise(exact=True), cameras=[replace(rig.cameras[0], pixel_noise_px=0.5)])
    tracks = Tracks(np.array([7, 3]), np.array([[1 / 3, 2.0], [30.5, 40.25]]))
    events = [Frame(e.t_ns, (tracks,)) if isinstance(e, Frame) else e for e in MONO]
    write_euroc(folder, rig, events)
    recording = open_recording(folder)
    assert (recording.rig, plain(recording.events())) == (rig, plain(events))
    assert [len(f.views[0].ids) for f in only(Frame, recording.events(blackouts=[(0.04, 0.1)]))[:4]] == [
        2,
        0,
        0,
        2,
    ]
    restamp(folder / "mav0/cam0/tracks.csv", lambda t: f"{t:.5E}")
    rewrite(folder / "mav0/cam0/tracks.csv", lambda rows: [*rows, [*rows[1][:2], "9.5", "9.5"]])
    with pytest.raises(InputError, match="spreadsheet has rounded"):
        open_recording(folder)


def test_a_window_has_its_frames_and_half_a_second_of_imu_around_them(tmp_path):
    write_euroc(tmp_path, make_rig(time_offset_s=0.2), make_events(frames=60))
    events = list(open_recording(tmp_path).events(start_s=1, duration_s=0.5, blackouts=[(1.1, 0.1)]))
    frames, samples = only(Frame, events), only(ImuSample, events)
    assert [round((frame.t_ns - T0_NS) / 5e7) for frame in frames] == list(range(20, 30))
    assert [i for i, frame in enumerate(frames) if not frame.views[0].any()] == [2, 3]
    assert [(samples[i].t_ns - T0_NS) / 1e9 for i in (0, -1)] == pytest.approx([0.7, 2.15], abs=0.006)


@pytest.mark.parametrize("window", [{"start_s": 5}, {"start_s": -1}, {"duration_s": float("nan")}])
def test_an_impossible_window_is_refused(folder, window):
    with pytest.raises(InputError, match=r"start|duration"):
        list(open_recording(folder).events(**window))


def _seconds(text):
    return "\n".join(f"{line[:10]}.{line[10:]}" if line[:1].isdigit() else line for line in text.split("\n"))


SAVED_AS = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "CRLF": lambda text: text.replace("\n", "\r\n"),
    "CR": lambda text: text.replace("\n", "\r"),
    "decimal commas": lambda text: _seconds(text).replace(",", ";").replace(".", ",").replace(",png", ".png"),
    "tabs": lambda text: text.replace(",", "\t"),
    "spaces": lambda text: text.replace(",", "  "),
    "quotes": lambda text: "".join('"' + line.replace(",", '","') + '"\n' for line in text.splitlines()),
    "title": lambda text: "2024 flight 3, café\n\n" + text.lstrip("#"),
    "code page": lambda text: ("Vol d'été\n" + text).encode("cp1252"),
    "no header": lambda text: text.partition("\n")[2],
    "title, no header": lambda text: "Flight 3 of 2024\nrun,7\n" + text.partition("\n")[2],
    "title, no header, spaces": lambda text: "2024 flight 3\n" + text.partition("\n")[2].replace(",", " "),
    "Markdown": lambda text: f"```csv\n{text}```\n",
    "blank rows": lambda text: text.replace("\n", "\n\n,,,\n"),
    "extra column": lambda text: text.replace("\n", ",21.5\n"),
    "no last line end": str.rstrip,
    "seconds": _seconds,
}


@pytest.mark.parametrize("saved_as", SAVED_AS)
def test_tables_as_people_save_them(folder, saved_as):
    for path in (folder / IMU, folder / IMAGES):
        saved = SAVED_AS[saved_as](path.read_text())
        path.write_bytes(saved if isinstance(saved, bytes) else saved.encode())
    recording = open_recording(folder)
    assert (plain(recording.events()), recording.warnings) == (plain(MONO), [])


def test_columns_are_found_by_their_headings(folder):
    rewrite(folder / IMU, lambda rows: [[*row[4:], *row[:4]] for row in rows])
    assert plain(open_recording(folder).events()) == plain(MONO)


@pytest.mark.parametrize(
    "rounded", [lambda t: f"{t:.5E}", lambda t: f"{t / 1e9:.1f}", lambda t: round(t, -13)]
)
def test_stamps_that_a_spreadsheet_rounded_are_refused(folder, rounded):
    restamp(folder / IMU, rounded)
    with pytest.raises(InputError, match=r"imu0/data\.csv, line 2: .*spreadsheet"):
        open_recording(folder)


def test_stamps_in_bursts_are_not_taken_for_rounded(folder):
    restamp(folder / IMU, lambda t: t - t % 20_000_000)
    assert len(only(ImuSample, open_recording(folder).events())) == 200


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda rows: [], "has no rows"),
        (lambda rows: rows[:1], "has no rows"),
        (lambda rows: [*rows[:50], [rows[50][0], "abc", *rows[50][2:]], *rows[51:]], "line 51: 'abc' is not"),
        (lambda rows: [*rows[:50], rows[50][:4], *rows[51:]], "line 51: the row has only 4 of 7"),
        (lambda rows: [*rows[:50], rows[50] + rows[51], *rows[52:]], "line 51: the row has 14 columns"),
        (lambda rows: [rows[0], rows[1][:5], *rows[2:]], "line 2: .* is not a row.*only 5 of 7"),
        (lambda rows: [rows[0], [rows[1][0], "1.5-", *rows[1][2:]], *rows[2:]], "'1.5-' is not a number"),
        (lambda rows: [*rows[:50], ["#REF!", *rows[50][1:]], *rows[51:]], "line 51: '#REF!' is not"),
        (
            lambda rows: [[f"{int(r[0]):_}".replace("_", " "), *r[1:]] for r in rows[1:]],
            "thousands separators",
        ),
        (lambda rows: [row[:4] for row in rows], "line 2: .* is not a row"),
        (
            lambda rows: [[cell.replace(".", ",") for cell in row] for row in rows],
            "both the columns and the decimals",
        ),
        (lambda rows: [rows[0], ["0", "abc", *rows[1][2:]], *rows[2:]], "line 2: .* is not a row"),
        (lambda rows: rows[:0:-1], "do not increase"),
        (
            lambda rows: [[str(i), *row[1:]] for i, row in enumerate(rows[1:])],
            "rate of 1 Hz, outside the limits",
        ),
    ],
)
def test_a_malformed_table_is_refused_before_the_run(folder, change, message):
    rewrite(folder / IMU, change)
    with pytest.raises(InputError, match=rf"imu0/data\.csv.*{message}"):
        open_recording(folder)


@pytest.mark.parametrize("kept", [5, 21, 40])
def test_a_last_line_cut_short_is_counted(folder, kept):
    *whole, last = (folder / IMU).read_text().splitlines(keepends=True)
    write(folder / IMU, "".join(whole) + last[:kept])
    recording = open_recording(folder)
    assert plain(recording.events()) == plain(MONO[:-1])
    assert ["cut short: 1" in line for line in recording.warnings] == [True]


def test_faulty_samples_pass_through_and_a_wild_stamp_holds_nothing_up(folder):
    def spoil(rows):
        rows[10][1], rows[1][2], rows[20], rows[30], rows[31] = "nan", "", rows[19], rows[31], rows[30]
        rows[40][0], rows[60][0] = str(2 * T0_NS), "0"
        return rows

    rewrite(folder / IMU, spoil)
    events = list(open_recording(folder).events())
    samples = only(ImuSample, events)
    assert [str(s.t_ns) for s in samples] == [
        line.split(",")[0] for line in (folder / IMU).read_text().splitlines()[1:]
    ]
    assert np.isnan([samples[9].gyro_rad_s[0], samples[0].gyro_rad_s[1]]).all()
    assert [isinstance(e, Frame) for e in events] == [isinstance(e, Frame) for e in MONO]


@pytest.mark.parametrize("shift_ns", [-T0_NS, 3600 * 10**9])
def test_two_clocks_still_open_and_end(folder, shift_ns):
    restamp(folder / IMU, lambda t: t + shift_ns)
    recording = open_recording(folder)
    assert recording.first_imu_ns - recording.first_frame_ns == shift_ns
    assert plain(recording.events()) == plain(only(Frame, MONO))


def test_lost_images_are_counted_once_and_stereo_pairs_by_stamp(folder):
    left = sorted((folder / "mav0/cam0/data").iterdir())
    left[2].unlink()
    left[3].write_bytes(left[3].read_bytes()[:500])
    left[4].write_bytes(b"")
    rewrite(folder / IMAGES, lambda rows: rows[:7] + rows[8:])
    rewrite(folder / "mav0/cam1/data.csv", lambda rows: rows[:-2])
    restamp(folder / "mav0/cam1/data.csv", lambda t: t + 1_000_000)
    recording = open_recording(folder, stereo=True)
    for _ in range(2):
        frames = only(Frame, recording.events())
    assert [[i for i, f in enumerate(frames) if f.views[side] is None] for side in (0, 1)] == [
        [2, 3, 4, 6],
        [18, 19],
    ]
    assert np.array_equal(frames[7].views, only(Frame, make_events())[7].views)
    assert recording.warnings == [
        f"Missing or corrupt images: 3, the first being {left[2]}.",
        "Stereo frames with one view only: 3, the first being at 0.30 s.",
    ]


@pytest.mark.parametrize(
    ("removed", "message"),
    [
        ("imu0", r"imu0/data\.csv: No such file"),
        ("cam0/data", "None of the images"),
        ("cam1", "without --stereo"),
        ("", "not a recording"),
    ],
)
def test_a_missing_part_is_named(folder, removed, message):
    shutil.rmtree(folder / "mav0" / removed)
    with pytest.raises(InputError, match=message):
        open_recording(folder, stereo=True)


def test_tum_vi_as_downloaded(folder):
    files.tum_vi(folder, make_rig("equidistant"))
    for path in folder.rglob("sensor.yaml"):
        path.unlink()
    for path in folder.rglob("*.png"):
        path.write_bytes(
            cv2.imencode(".png", cv2.imdecode(np.fromfile(path, np.uint8), 0) * np.uint16(257))[1]
        )
    write(folder / "mav0/mocap0/data.csv", f"{T0_NS},1,2,3,0.6,0.8,0,0\n")
    recording = open_recording(folder / "mav0", stereo=True)
    assert (recording.rig, plain(recording.events())) == (make_rig("equidistant"), plain(make_events()))
    assert recording.truth().orientations_xyzw.tolist() == [[0.8, 0, 0, 0.6]]


def test_a_calibration_without_imu_noise_leaves_the_recordings_own(folder, tmp_path):
    chain = write(tmp_path / "chain.yaml", files.camera_chain(make_rig("equidistant")))
    assert open_recording(folder, calibration=chain, stereo=True).rig == make_rig("equidistant")


def test_tracks_sorted_by_feature_are_refused(folder):
    tracks = Tracks(np.arange(5), np.ones((5, 2)))
    write_euroc(folder, make_rig(), [Frame(e.t_ns, (tracks,)) if isinstance(e, Frame) else e for e in MONO])
    rewrite(folder / "mav0/cam0/tracks.csv", lambda rows: sorted(rows[1:], key=lambda row: row[1]))
    with pytest.raises(InputError, match="Sort its rows by time"):
        open_recording(folder)


def test_kitti_form_truth_takes_the_frames_stamps_and_the_imus_frame(folder):
    moves = [files.pose([0, 0.01 * i, 0], [0, 0, i]) for i in range(20)]
    np.savetxt(folder / "poses.txt", [T[:3].ravel() for T in moves])
    truth, T_imu_cam = read_trajectory(folder), make_rig().cameras[0].T_imu_cam
    expected = T_imu_cam @ moves[-1] @ np.linalg.inv(T_imu_cam)
    assert truth.t_ns.tolist() == [frame.t_ns for frame in only(Frame, MONO)]
    assert truth.positions_m[-1] == pytest.approx(expected[:3, 3])
    assert Rotation.from_quat(truth.orientations_xyzw[-1]).as_matrix() == pytest.approx(expected[:3, :3])


def test_an_unrectified_kitti_drive(tmp_path):
    files.kitti_calibration(tmp_path, make_rig())
    recording = open_recording(files.kitti_drive(tmp_path / "drive_extract", make_events()), stereo=True)
    assert (recording.rig.cameras, plain(recording.events())) == (make_rig().cameras, plain(make_events()))
    truth = recording.truth()
    # A degree is 111.3 km of latitude, and at 60° north half that of longitude.
    assert truth.positions_m[100] == pytest.approx([5.566, 11.132, 0], abs=1e-3)
    assert Rotation.from_quat(truth.orientations_xyzw[0]).as_euler("ZYX") == pytest.approx([2.0, 0.2, 0.1])


def test_a_rectified_kitti_drive_takes_the_full_rate_imu_beside_it(tmp_path):
    files.kitti_calibration(tmp_path, make_rig())
    stamps = {frame.t_ns for frame in only(Frame, MONO)}
    drive = files.kitti_drive(tmp_path / "drive_sync", [e for e in make_events() if e.t_ns in stamps])
    recording = open_recording(drive, stereo=True)
    left, right = (camera.T_imu_cam for camera in recording.rig.cameras)
    assert left[:3, :3] @ files.R_RECTIFIED_LEFT == pytest.approx(make_rig().cameras[0].T_imu_cam[:3, :3])
    assert right == pytest.approx(left @ files.pose([0, 0, 0], [0.5, 0, 0]))
    assert "only one IMU sample a frame" in recording.warnings[0]
    files.kitti_drive(tmp_path / "drive_extract", only(ImuSample, MONO))
    recording = open_recording(drive)
    assert (plain(recording.events()), recording.warnings) == (plain(MONO), [])
    write(drive / "image_00/timestamps.txt", (drive / "image_00/timestamps.txt").read_text()[:-7])
    recording = open_recording(drive)
    assert (recording.frame_count, ["cut short" in line for line in recording.warnings]) == (19, [True])


def test_memory_does_not_grow_with_the_recording(tmp_path):
    def peak_objects(frames):
        tracks = Tracks(np.arange(1), np.ones((1, 2)))
        stamps = range(T0_NS, T0_NS + frames * 10**7, 10**7)
        events = (e for t in stamps for e in (ImuSample(t, np.ones(3), np.ones(3)), Frame(t, (tracks,))))
        write_euroc(tmp_path, make_rig(), events)
        gc.collect()
        before, events = sys.getallocatedblocks(), open_recording(tmp_path).events()
        return max(sys.getallocatedblocks() for _ in islice(events, 0, None, 50)) - before

    assert peak_objects(3000) < peak_objects(300) + 1500
