"""KITTI raw's three calibration files, which lead from the IMU over the laser scanner to the cameras."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.geometry.rotations import I3, inverse, transform
from spvio_ros.io.calibration.parts import make_lens
from spvio_ros.io.parsing.documents import Entry, read_document
from spvio_ros.io.parsing.text import naming
from spvio_ros.sensors.rig import Camera, Rig, rigid

CAMERAS_FILE = "calib_cam_to_cam.txt"


def recognises(document: Entry) -> bool:
    return "P_rect_00" in document or "P_rect_02" in document or ("R" in document and "T" in document)


def camera_numbers(drive: Path) -> tuple[str, str]:
    """The grey pair, unless the drive has only the colour pair."""
    return (
        ("02", "03") if (drive / "image_02").is_dir() and not (drive / "image_00").is_dir() else ("00", "01")
    )


def _transform(document: Entry, rotation: str, translation: str = "") -> Array:
    position = document[translation].numbers(3) if translation else [0.0] * 3
    with naming(document[rotation].place):
        return rigid(
            transform(np.reshape(document[rotation].numbers(9), (3, 3)), np.array(position)), rotation
        )


def read(document: Entry, cameras: int, drive: Path | None = None) -> Rig:
    """For rectified images, unless the drive is an unrectified `_extract`."""
    folder = document.path.parent
    to_laser, to_camera = (read_document(folder / f"calib_{n}.txt") for n in ("imu_to_velo", "velo_to_cam"))
    T_first_imu = _transform(to_camera, "R", "T") @ _transform(to_laser, "R", "T")
    chain = read_document(folder / CAMERAS_FILE) if "R" in document else document
    found = []
    for n in camera_numbers(drive or folder)[:cameras]:
        if drive and drive.name.endswith("_extract"):
            size = chain[f"S_{n}"]
            K = np.reshape(chain[f"K_{n}"].numbers(9), (3, 3))
            distortion = chain[f"D_{n}"].numbers()
            T_cam_first = _transform(chain, f"R_{n}", f"T_{n}")
        else:
            P = np.reshape(chain[f"P_rect_{n}"].numbers(12), (3, 4))
            size = chain[f"S_rect_{n}"]
            K = P[:, :3]
            distortion = []
            # Every P takes points in the first camera's rectified frame.
            T_cam_first = transform(I3, np.linalg.pinv(K) @ P[:, 3]) @ _transform(chain, "R_rect_00")
        intrinsics = K[[0, 1, 0, 1], [0, 1, 2, 2]].tolist()
        lens = make_lens(size, "radial-tangential", size.numbers(2), intrinsics, distortion)
        found.append(Camera(lens=lens, T_imu_cam=inverse(T_cam_first @ T_first_imu)))
    return Rig(cameras=tuple(found))
