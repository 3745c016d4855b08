"""Opens a recording, whatever its format."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

from spvio_ros.errors import InputError
from spvio_ros.io.bags import topics
from spvio_ros.io.bags.reading import read_bag, rig_in_bag
from spvio_ros.io.bags.storage import Bag, bag_files
from spvio_ros.io.calibration import load_rig
from spvio_ros.io.datasets.euroc import imu_noise_in, read_euroc, sensor_folder
from spvio_ros.io.datasets.kitti import read_kitti
from spvio_ros.io.parsing.text import naming
from spvio_ros.io.recording import Recording
from spvio_ros.sensors.rig import ImuNoise, Rig


def _rig(calibration: str | Path, stereo: bool) -> Rig:
    rig = load_rig(calibration, 1 + stereo)
    if stereo and len(rig.cameras) < 2:
        raise InputError(f"{calibration} calibrates one camera. Run without --stereo, or calibrate both.")
    return rig


def open_recording(
    path: str | Path,
    *,
    calibration: str | Path | None = None,
    stereo: bool = False,
    imu_topic: str | None = None,
    image_topic: str | None = None,
) -> Recording:
    """A EuRoC or TUM-VI folder, a KITTI raw drive or a bag. `calibration` replaces the recording's own."""
    path = Path(path)
    with naming(path):
        path.stat()
        root, is_kitti = sensor_folder(path), (path / "oxts").is_dir() or (path / "image_00").is_dir()
        if not (root or is_kitti or bag_files(path)):
            raise InputError(
                "this is not a recording. Give a EuRoC or TUM-VI folder (the one with mav0), "
                "a KITTI raw drive (with oxts), or a ROS bag."
            )
    if root or is_kitti:
        if imu_topic or image_topic:
            raise InputError(
                f"{path} is not a bag, and has no topics. Leave out --imu-topic and --image-topic."
            )
        rig = _rig(calibration or path, stereo)
        if root and rig.imu_noise == ImuNoise():  # the calibration had none, but the recording may
            rig = replace(rig, imu_noise=imu_noise_in(root))
        return Recording(rig, read_euroc(root, rig) if root else read_kitti(path, rig))
    given = _rig(calibration, stereo) if calibration else None
    with naming(path):
        bag = Bag(path)
        imu, images = topics.imu_topic(bag, imu_topic), topics.image_topics(bag, image_topic, stereo)
        return Recording(given or rig_in_bag(bag, imu, images), read_bag(bag, imu, images))
