"""A calibration with the σ of each value, and the test of whether it is good enough to be given out."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.calibration.lenses import centre_focal_lengths
from spvio_ros.calibration.parameters import (
    LENS,
    READOUT,
    ROTATION,
    TIME_OFFSET,
    TRANSLATION,
    CameraParameters,
    Parameters,
)
from spvio_ros.geometry.rotations import log, norm, unit
from spvio_ros.sensors.rig import Rig

# The largest σ of a value that counts as determined. The odometry refines an error of this size by itself.
_MAX_FOCAL_FRACTION, _MAX_CENTRE_RAD = 0.015, 0.02
_MAX_ROTATION_DEG, _MAX_TRANSLATION_MM = 1.0, 50.0
_MAX_TIME_OFFSET_MS, _MAX_READOUT_MS = 5.0, 5.0
_MAX_BASELINE_FRACTION = 0.05


@dataclass(frozen=True, eq=False)
class Value:
    """One line of the report."""

    name: str
    numbers: Array
    sigmas: Array
    unit: str = ""
    determined: bool = True

    def __str__(self) -> str:
        pairs = []
        for number, sigma in zip(self.numbers, self.sigmas, strict=True):
            decimals = int(np.clip(1 - np.floor(np.log10(max(sigma, 1e-9))), 0, 7))
            pairs.append(f"{number:.{decimals}f} ± {sigma:.{decimals}f}")
        return f"{self.name:<22}{', '.join(pairs)} {self.unit}".rstrip()


@dataclass(frozen=True, eq=False)
class Calibration:
    rig: Rig
    values: dict[str, Value]  # by name, such as "cam0 focal length"
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def report(self) -> str:
        return "\n".join([*map(str, self.values.values()), *self.notes])


def _value(name: str, numbers: Array | float, sigmas: Array | float, unit: str, limit: float) -> Value:
    return Value(name, np.atleast_1d(numbers), np.atleast_1d(sigmas), unit, bool(np.all(sigmas < limit)))


def _sigmas(covariance: Array) -> Array:
    return np.sqrt(np.abs(covariance.diagonal()))


def values_of(parameters: Parameters, covariance: Array, clock_offset_s: float) -> Iterator[Value]:
    """`clock_offset_s` is the part of the time offset that was taken out before the adjustment."""
    for index, (camera, part) in enumerate(zip(parameters.cameras, parameters.camera_parts, strict=True)):
        yield from _camera_values(f"cam{index}", camera, covariance[part, part])
    if len(parameters.cameras) == 2:
        between_m = parameters.cameras[1].p_imu_cam_m - parameters.cameras[0].p_imu_cam_m
        J = np.zeros((1, parameters.size))
        for sign, part in zip((-1, 1), parameters.camera_parts, strict=True):
            J[0, part][TRANSLATION] = sign * unit(between_m)
        baseline_mm, sigma_mm = 1e3 * norm(between_m), 1e3 * _sigmas(J @ covariance @ J.T)
        yield _value("stereo baseline", baseline_mm, sigma_mm, "mm", _MAX_BASELINE_FRACTION * baseline_mm)
    offset_ms = 1e3 * (clock_offset_s + parameters.time_offset_s)
    yield _value("time offset", offset_ms, 1e3 * _sigmas(covariance)[TIME_OFFSET], "ms", _MAX_TIME_OFFSET_MS)


def _camera_values(name: str, camera: CameraParameters, covariance: Array) -> Iterator[Value]:
    sigmas, numbers = _sigmas(covariance), camera.lens.parameters
    # In some models fx trades against the distortion, and only their combination matters.
    focal_px, J = centre_focal_lengths(camera.lens)
    known = bool((_sigmas(J @ covariance[LENS, LENS] @ J.T) < _MAX_FOCAL_FRACTION * focal_px).all())
    yield Value(f"{name} focal length", numbers[:2], sigmas[LENS][:2], "px", known)
    yield _value(
        f"{name} principal point", numbers[2:4], sigmas[LENS][2:4], "px", _MAX_CENTRE_RAD * focal_px[0]
    )
    yield Value(f"{name} distortion", numbers[4:], sigmas[LENS][4:])
    rotation_deg, sigmas_deg = np.degrees(log(camera.R_imu_cam)), np.degrees(sigmas[ROTATION])
    yield _value(f"{name} rotation", rotation_deg, sigmas_deg, "°", _MAX_ROTATION_DEG)
    yield _value(
        f"{name} position", 1e3 * camera.p_imu_cam_m, 1e3 * sigmas[TRANSLATION], "mm", _MAX_TRANSLATION_MM
    )
    yield _value(f"{name} readout", 1e3 * camera.readout_s, 1e3 * sigmas[READOUT], "ms", _MAX_READOUT_MS)
