"""Writes Kalibr's camchain-imucam.yaml."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import yaml

from spvio_ros.geometry.rotations import inverse
from spvio_ros.io.calibration.lens_names import KALIBR_MODELS
from spvio_ros.io.calibration.parts import NOISE_KEYS
from spvio_ros.io.parsing.text import naming
from spvio_ros.sensors.cameras.lens import Lens
from spvio_ros.sensors.rig import ImuNoise, Rig


def lens_fields(lens: Lens) -> dict[str, Any]:
    """A lens under Kalibr's keys, as plain Python values."""
    camera_model, distortion_model, leading = KALIBR_MODELS[lens.model]
    intrinsics = (*lens.distortion[:leading], lens.fx, lens.fy, lens.cx, lens.cy)
    return {
        "resolution": [int(lens.width_px), int(lens.height_px)],
        "camera_model": camera_model,
        "intrinsics": [float(value) for value in intrinsics],
        "distortion_model": distortion_model,
        "distortion_coeffs": list(lens.distortion[leading:]),
    }


def noise_fields(noise: ImuNoise) -> dict[str, float]:
    return {keys[0]: float(getattr(noise, name)) for name, keys in NOISE_KEYS.items()}


def _replace_file(path: Path, text: str) -> None:
    """A full disk must not destroy the file that was there."""
    if not path.is_file():  # nothing to lose, or a device such as the standard output
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text, encoding="utf-8")
        return
    target = path.resolve()
    draft = target.with_name(f".{target.name}.part")
    try:
        draft.write_text(text, encoding="utf-8")
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def write_kalibr(path: str | Path, rig: Rig, *, comment: str = "", topics: Sequence[str] = ()) -> None:
    """Writes a file that `load_rig` reads back as the same rig, but for its masks and wheels.

    `comment` goes above the values, and `topics` are the cameras' image topics. The IMU's noise is left
    out if it is the default. Otherwise it goes inside cam0: Kalibr takes every top-level key for a camera.
    """
    chain = {}
    for index, camera in enumerate(rig.cameras):
        T_cam_imu = inverse(camera.T_imu_cam)
        fields = {"T_cam_imu": T_cam_imu.tolist(), **lens_fields(camera.lens)}
        if index:
            fields["T_cn_cnm1"] = (T_cam_imu @ rig.cameras[0].T_imu_cam).tolist()
        fields["cam_overlaps"] = [other for other in range(len(rig.cameras)) if other != index]
        fields["rostopic"] = topics[index] if index < len(topics) else f"/cam{index}/image_raw"
        fields["timeshift_cam_imu"] = float(rig.time_offset_s)
        if camera.readout_s is not None:
            fields["readout_s"] = float(camera.readout_s)
        chain[f"cam{index}"] = fields
    if rig.imu_noise != ImuNoise():
        chain["cam0"]["imu"] = noise_fields(rig.imu_noise)
    heading = "".join(f"# {line}".rstrip() + "\n" for line in comment.splitlines())
    values = yaml.safe_dump(chain, sort_keys=False, default_flow_style=None, width=200)
    with naming(path):
        _replace_file(Path(path), heading + values)
