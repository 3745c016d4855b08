"""Opens a recording, whatever its format."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np

from spvio_ros.errors import InputError
from spvio_ros.io.bags import topics
from spvio_ros.io.bags.reading import read_bag, rig_in_bag, wheels_in_bag
from spvio_ros.io.bags.storage import Bag, bag_files
from spvio_ros.io.calibration import load_rig
from spvio_ros.io.calibration.euroc import imu_noise_in, wheels_in
from spvio_ros.io.datasets.euroc import read_euroc, sensor_folder
from spvio_ros.io.datasets.kitti import is_kitti_drive, read_kitti
from spvio_ros.io.masks import with_mask
from spvio_ros.io.parsing.text import naming
from spvio_ros.io.recording import Recording, Source, image_sizes_px
from spvio_ros.sensors.cameras.lens import Lens
from spvio_ros.sensors.rig import Camera, ImuNoise, Rig, Wheels


def _is_folder_format(path: Path, *chosen_topics: str | None) -> bool:
    """Whether the recording is a EuRoC or KITTI folder. Otherwise it is a bag."""
    with naming(path):
        path.stat()
        is_folder = bool(sensor_folder(path)) or is_kitti_drive(path)
        if not (is_folder or bag_files(path)):
            raise InputError(
                "this is not a recording. Give a EuRoC or TUM-VI folder (the one with mav0), "
                "a KITTI raw drive (with oxts), or a ROS bag."
            )
    if is_folder and any(chosen_topics):
        raise InputError(
            f"{path} is not a bag, and has no topics. Leave out --imu-topic, --image-topic and --wheel-topic."
        )
    return is_folder


def _rig(calibration: str | Path, stereo: bool) -> Rig:
    rig = load_rig(calibration, 1 + stereo)
    if stereo and len(rig.cameras) < 2:
        raise InputError(f"{calibration} calibrates one camera. Run without --stereo, or calibrate both.")
    return rig


def _wheels_of(calibration: str | Path | None) -> Wheels | None:
    """Only a calibration that is a EuRoC folder can place the wheels."""
    root = sensor_folder(Path(calibration)) if calibration else None
    return wheels_in(root) if root and (root / "wheel0/sensor.yaml").exists() else None


def _open_folder(
    path: Path, calibration: str | Path | None, stereo: bool, wheels: bool
) -> tuple[Rig, Source]:
    rig = _rig(calibration or path, stereo)
    root = sensor_folder(path)
    if root is None:
        if wheels:
            raise InputError(f"{path} is a KITTI drive, which has no wheel odometry. Run without --wheels.")
        return rig, read_kitti(path, len(rig.cameras))
    source = read_euroc(root, len(rig.cameras), wheels)
    if rig.imu_noise == ImuNoise():  # the calibration had none, but the recording may
        rig = replace(rig, imu_noise=imu_noise_in(root))
    if wheels:
        rig = replace(rig, wheels=_wheels_of(calibration) or wheels_in(root))
    return rig, source


def open_recording(
    path: str | Path,
    *,
    calibration: str | Path | None = None,
    stereo: bool = False,
    imu_topic: str | None = None,
    image_topic: str | None = None,
    mask: str | Path | None = None,
    wheels: bool = False,
    wheel_topic: str | None = None,
) -> Recording:
    """Opens a EuRoC or TUM-VI folder, a KITTI raw drive or a bag.

    `calibration` replaces the recording's own; with neither, this raises `NoCalibration`. `mask` is an
    image that is white where features may be, or LEFT,RIGHT. With `wheels`, which `wheel_topic` implies,
    the rig has wheels and the events include their samples. The topics choose among those of a bag.
    """
    path = Path(path)
    wheels = wheels or bool(wheel_topic)
    if _is_folder_format(path, imu_topic, image_topic, wheel_topic):
        rig, source = _open_folder(path, calibration, stereo, wheels)
    else:
        given = _rig(calibration, stereo) if calibration else None
        with naming(path):
            bag = Bag(path)
            imu, images = topics.imu_topic(bag, imu_topic), topics.image_topics(bag, image_topic, stereo)
            odometry = topics.wheel_topic(bag, wheel_topic) if wheels else None
            rig = given or rig_in_bag(bag, imu, images)
            source = read_bag(bag, imu, images, odometry)
            if odometry:
                rig = replace(rig, wheels=_wheels_of(calibration) or wheels_in_bag(bag, imu, odometry))
    return Recording(with_mask(rig, mask) if mask else rig, source)


def _placeholder(width_px: int, height_px: int) -> Camera:
    focal_px = float(max(width_px, height_px))
    cx, cy = (width_px - 1) / 2, (height_px - 1) / 2
    lens = Lens(width_px=width_px, height_px=height_px, fx=focal_px, fy=focal_px, cx=cx, cy=cy)
    return Camera(lens=lens, T_imu_cam=np.eye(4))


def open_uncalibrated(
    path: str | Path,
    *,
    stereo: bool = False,
    imu_topic: str | None = None,
    image_topic: str | None = None,
    mask: str | Path | None = None,
) -> Recording:
    """Opens a recording without reading its cameras' calibration. The arguments are `open_recording`'s.

    Of its rig, only the images' sizes, the masks and the IMU's noise are real. The rest is a placeholder.
    """
    path = Path(path)
    noise = ImuNoise()
    if not _is_folder_format(path, imu_topic, image_topic):
        with naming(path):
            bag = Bag(path)
            source = read_bag(
                bag, topics.imu_topic(bag, imu_topic), topics.image_topics(bag, image_topic, stereo)
            )
    elif root := sensor_folder(path):
        source = read_euroc(root, 1 + stereo)
        noise = imu_noise_in(root)
    else:
        source = read_kitti(path, 1 + stereo)
    with naming(source.camera_name):
        rig = Rig(cameras=tuple(_placeholder(*size) for size in image_sizes_px(source)), imu_noise=noise)
    return Recording(with_mask(rig, mask) if mask else rig, source)
