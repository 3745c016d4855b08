"""EuRoC (ASL) folders, TUM-VI's among them, with images or with feature tracks."""

from __future__ import annotations

import os
from collections.abc import Iterator
from functools import partial
from itertools import groupby
from pathlib import Path, PureWindowsPath

import numpy as np

from spvio_ros.errors import InputError
from spvio_ros.io.parsing.tables import STAMP, Table, numbers
from spvio_ros.io.poses import truth_in
from spvio_ros.io.recording import Shot, Source, image_shot
from spvio_ros.sensors.measurements import ImuSample, Tracks, WheelSample

_IMU = {
    **STAMP,
    **{f"gyro {axis} [rad/s]": f"(w|wrss|g|gyr[a-z]*|omega|angularvelocity){axis}" for axis in "xyz"},
    **{f"accel {axis} [m/s²]": f"(a|arss|acc[a-z]*|alpha|linearacceleration){axis}" for axis in "xyz"},
}
_WHEELS = {
    **STAMP,
    "forward speed [m/s]": "vx?|(forward)?(speed|velocity)x?|.*linear(velocity)?x?",
    "turn rate [rad/s]": "(w|omega)z?|(turn|yaw)rate|.*angular(velocity)?z?",
}
_IMAGES = {**STAMP, "filename": "file(name)?|image|name"}
_TRACKS = {**STAMP, "feature_id": "(feature|track)?id", "u [px]": "u|x", "v [px]": "v|y"}


def sensor_folder(path: Path) -> Path | None:
    """The folder that holds imu0 and cam0."""
    return next((f for f in (path / "mav0", path) if (f / "imu0").is_dir() or (f / "cam0").is_dir()), None)


def _samples(table: Table) -> Iterator[ImuSample]:
    for _, t_ns, values in table.stamped_rows(_IMU, numbers):
        yield ImuSample(t_ns, np.array(values[:3]), np.array(values[3:]))


def _images(table: Table) -> Iterator[Shot]:
    for _, t_ns, (name,) in table.stamped_rows(_IMAGES, list):
        yield image_shot(t_ns, table.path.parent / "data" / PureWindowsPath(name).name)


def _tracks(table: Table) -> Iterator[Shot]:
    for t_ns, group in groupby(table.stamped_rows(_TRACKS, numbers, stamps_repeat=True), lambda row: row[1]):
        line_numbers, _, values = zip(*group, strict=True)
        rows = np.array(values)
        ids = rows[:, 0]
        bad = ~((np.abs(ids) < 2**53) & (ids == np.floor(ids)))
        if bad.any():
            raise table.fault(line_numbers[bad.argmax()], "the feature id is not a whole number below 2^53")
        keep = np.sort(np.unique(ids, return_index=True)[1])
        if len(keep) < len(rows) and len(keep) < len(np.unique(rows, axis=0)):
            raise table.fault(
                line_numbers[0],
                "a feature is in two places under this stamp, as when a spreadsheet has rounded the stamps",
            )
        keep = keep[np.isfinite(rows[keep]).all(1)]
        tracks = Tracks(ids[keep].astype(np.int64), rows[keep, 1:])
        yield Shot(t_ns, str(table.path), partial(lambda tracks, _: tracks, tracks))


def _frame_count(table: Table, shots: Iterator[Shot]) -> int:
    stamps = np.fromiter((shot.t_ns for shot in shots), np.int64)
    if len(stamps) > 3 * len(np.unique(stamps)):
        raise InputError(f"{table.path} returns to the same stamps again and again. Sort its rows by time.")
    return len(stamps)


def _wheel_samples(table: Table) -> Iterator[WheelSample]:
    return (WheelSample(t_ns, *values) for _, t_ns, values in table.stamped_rows(_WHEELS, numbers))


def _wheel_table(root: Path) -> Table:
    path = root / "wheel0/data.csv"
    if not path.exists():
        raise InputError(
            f"{path} is missing. Add it, with rows of: {', '.join(_WHEELS)}; or run without --wheels."
        )
    table = Table(path, 3, ", ".join(_WHEELS))
    for _ in _wheel_samples(table):
        pass
    return table


def read_euroc(root: Path, camera_count: int, wheels: bool = False) -> Source:
    """Reads every table once, so that a malformed line stops a run before it starts."""
    imu = Table(root / "imu0/data.csv", 7, ", ".join(_IMU))
    has_images = not (root / "cam0/tracks.csv").exists() or all(
        (root / "cam0" / name).exists() for name in ("data", "data.csv")
    )
    name, columns, count, read = (
        ("data.csv", _IMAGES, 1, _images) if has_images else ("tracks.csv", _TRACKS, 4, _tracks)
    )
    if camera_count == 2 and not (root / "cam1" / name).exists():
        raise InputError(f"{root / 'cam1' / name} is missing, and stereo needs it. Run without --stereo.")
    tables = [Table(root / f"cam{i}" / name, count, ", ".join(columns)) for i in range(camera_count)]
    for _ in imu.stamped_rows(_IMU, numbers):
        pass
    counts = [_frame_count(table, read(table)) for table in tables]
    if has_images and not any(os.path.isfile(shot.name) for shot in _images(tables[0])):
        raise InputError(
            f"None of the images in {tables[0].path} is in {root / 'cam0/data'}. Put them there."
        )
    wheel_table = _wheel_table(root) if wheels else None
    return Source(
        imu_name=str(imu.path),
        imu=partial(_samples, imu),
        camera_name=str(tables[0].path),
        cameras=[partial(read, table) for table in tables],
        frame_count=max(counts),
        wheels=partial(_wheel_samples, wheel_table) if wheel_table else None,
        truth=lambda rig: truth_in(root, rig, (shot.t_ns for shot in read(tables[0]))),
        has_images=has_images,
        warnings=[line for table in (imu, *tables, wheel_table) if table for line in table.cut_short],
    )
