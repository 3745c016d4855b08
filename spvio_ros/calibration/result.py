"""A calibration with the σ of each value, and the tests of whether it is good enough to be given out."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.calibration.lenses import centre_focal_lengths
from spvio_ros.calibration.motion import ADVICE, RestNoise, Undetermined
from spvio_ros.calibration.segments import CalibrationSegment
from spvio_ros.errors import SpvioError
from spvio_ros.geometry.rotations import log, norm, transform, unit
from spvio_ros.sensors.rig import Rig
from spvio_ros.smoothing.parameters import (
    LENS,
    READOUT,
    ROTATION,
    TIME_OFFSET,
    TRANSLATION,
    CameraParameters,
    SharedParameters,
)
from spvio_ros.smoothing.preintegration import ACCEL_BIAS, GYRO_SCALE

# The largest σ of a value that counts as determined. The odometry refines an error of this size by itself.
_MAX_FOCAL_FRACTION, _MAX_CENTRE_RAD = 0.015, 0.02
_MAX_ROTATION_DEG, _MAX_TRANSLATION_MM = 1.0, 50.0
_MAX_TIME_OFFSET_MS, _MAX_READOUT_MS = 5.0, 5.0
_MAX_BASELINE_FRACTION = 0.05
_MAX_PIXEL_NOISE = 0.004  # as a fraction of the image's diagonal
_MAX_IMU_NOISE = 0.05, 0.15  # the gyro's and the accelerometer's density, in a fit that makes sense
_MAX_ACCEL_BIAS_M_S2 = 2.0  # more is gravity along the wrong axis
_NO_PARALLAX_RAD, _LITTLE_PARALLAX_RAD = 0.003, 0.02  # the IMU's travel, over the distance of the scene
_NO_TRAVEL_M = 0.005  # RMS in a segment; the whole scene shrinks to suit so little
_GLOBAL_SHUTTER_MS = 1.0  # a shorter readout moves no pixel by much
_NOTABLE_GYRO_SCALE, _NOTABLE_JITTER_S = 0.02, 0.002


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
class CalibrationResult:
    """What `calibrate` has found.

    Attributes:
        rig: The calibration, for `Odometry`.
        values: Each value's `numbers`, `sigmas` and `unit`, by a name such as "cam0 focal length".
        notes: What was used and assumed.
        warnings: Faults of the sensors and of the recording.
    """

    rig: Rig
    values: dict[str, Value]
    notes: list[str]
    warnings: list[str]

    def report(self) -> str:
        """One line for each value with its σ, and then the notes."""
        return "\n".join([*map(str, self.values.values()), *self.notes])


def _value(name: str, numbers: Array | float, sigmas: Array | float, unit: str, limit: float) -> Value:
    return Value(name, np.atleast_1d(numbers), np.atleast_1d(sigmas), unit, bool(np.all(sigmas < limit)))


def _sigmas(covariance: Array) -> Array:
    return np.sqrt(np.abs(covariance.diagonal()))


def values_of(parameters: SharedParameters, covariance: Array, clock_offset_s: float) -> Iterator[Value]:
    """`clock_offset_s` is the part of the time offset that was taken out before the adjustment."""
    for index, (camera, part) in enumerate(zip(parameters.cameras, parameters.camera_parts, strict=True)):
        yield from _camera_values(f"cam{index}", camera, covariance[part, part])
    if len(parameters.cameras) == 2:
        between_m = parameters.cameras[1].p_imu_cam_m - parameters.cameras[0].p_imu_cam_m
        J = np.zeros((1, parameters.size))
        for sign, part in zip((-1, 1), parameters.camera_parts, strict=True):
            J[0, part][TRANSLATION] = sign * unit(between_m)
        baseline_mm, sigma_mm = 1e3 * float(norm(between_m)), 1e3 * _sigmas(J @ covariance @ J.T)
        yield _value("stereo baseline", baseline_mm, sigma_mm, "mm", _MAX_BASELINE_FRACTION * baseline_mm)
    offset_ms = 1e3 * (clock_offset_s + parameters.time_offset_s)
    yield _value("time offset", offset_ms, 1e3 * _sigmas(covariance)[TIME_OFFSET], "ms", _MAX_TIME_OFFSET_MS)


def _camera_values(name: str, camera: CameraParameters, covariance: Array) -> Iterator[Value]:
    sigmas, numbers = _sigmas(covariance), camera.lens.parameters
    focal_px, J = centre_focal_lengths(camera.lens)
    focal_sigmas_px, limit_px = _sigmas(J @ covariance[LENS, LENS] @ J.T), _MAX_FOCAL_FRACTION * focal_px[0]
    if np.allclose(focal_px, numbers[:2], rtol=1e-5):
        yield _value(f"{name} focal length", numbers[:2], sigmas[LENS][:2], "px", limit_px)
    else:
        yield _value(f"{name} focal length", focal_px, focal_sigmas_px, "px/rad at the centre", limit_px)
        yield Value(f"{name} fx, fy", numbers[:2], sigmas[LENS][:2], "px")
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


def _pixel_noise_px(segments: list[CalibrationSegment], camera: int) -> float:
    return float(np.median([s.pixel_noise_px[camera] for s in segments if len(s.sightings[camera].pixels)]))


def require_fit(segments: list[CalibrationSegment], parameters: SharedParameters) -> None:
    """Raises if the best fit is a bad one. Its σ would then mean nothing."""
    for index, camera in enumerate(parameters.cameras):
        noise_px = _pixel_noise_px(segments, index)
        if not noise_px < _MAX_PIXEL_NOISE * np.hypot(camera.lens.width_px, camera.lens.height_px):
            raise SpvioError(
                f"No calibration fits: the features of cam{index} stay {noise_px:.1f} px from where they "
                "should be. Fix the sensors to each other, turn off stabilisation and autofocus, and face "
                "a scene that stands still."
            )
    noisy = not (
        np.median([segment.inertial.densities for segment in segments], axis=0) < _MAX_IMU_NOISE
    ).all()
    if noisy or np.abs(parameters.imu_errors[ACCEL_BIAS]).max() > _MAX_ACCEL_BIAS_M_S2:
        raise SpvioError(
            "No calibration fits: the IMU disagrees with the camera. Give the gyro and the accelerometer in "
            "the same axes and with one clock, and fix the IMU to the camera."
        )


def require_determined(values: Iterable[Value], segments: list[CalibrationSegment], missing: str) -> None:
    """`missing` says which rotation there was too little of, if any."""
    vague = [f"{v.name} (± {v.sigmas.max():.3g} {v.unit})" for v in values if not v.determined]
    states = [segment.state for segment in segments]
    parallax_rad = np.median([norm(s.positions_m.std(0)) * np.median(s.inverse_depths) for s in states])
    # Where the IMU stays in one place, nothing but noise gives the scale, and the σ does not show that.
    stays = np.median([norm(s.positions_m.std(0)) for s in states]) < _NO_TRAVEL_M
    if not vague and (stays or parallax_rad < _NO_PARALLAX_RAD):
        vague = ["cam0 position"]
    if not vague:
        return
    if stays or parallax_rad < _LITTLE_PARALLAX_RAD:
        missing += "Missing is translation: the rig hardly moved, for its distance from the scene. "
    missing = missing or "The rig moved in every way. Missing is more time, or a nearer and sharper scene. "
    raise Undetermined(f"The motion does not determine: {', '.join(vague)}. {missing}{ADVICE}")


def sensor_warnings(segments: list[CalibrationSegment], parameters: SharedParameters) -> Iterator[str]:
    if (scale := np.abs(parameters.imu_errors[GYRO_SCALE]).max()) > _NOTABLE_GYRO_SCALE:
        yield (
            f"The gyro's scale is off by about {scale:.0%}. This calibration allows for that, but its file "
            "has no place for it. Calibrate the IMU with its maker's tool."
        )
    if (jitter_s := np.median([segment.jitter.sigmas[0, 0] for segment in segments])) > _NOTABLE_JITTER_S:
        yield f"The frames' stamps jitter by about {jitter_s * 1e3:.0f} ms. Stamp images in the driver."


def assemble(
    rough: Rig,
    segments: list[CalibrationSegment],
    parameters: SharedParameters,
    covariance: Array,
    rest: RestNoise | None,
) -> tuple[Rig, dict[str, Value], list[str]]:
    """A `CalibrationResult`'s rig, values and notes. What was not measured stays as in `rough`."""
    values = {value.name: value for value in values_of(parameters, covariance, rough.time_offset_s)}
    used_s = sum(np.ptp(segment.times.t_s) for segment in segments)
    notes = [
        f"The lens model is {parameters.cameras[0].lens.model}. Each ± is one standard deviation.",
        f"{used_s:.0f} s of motion were used, and the features fit to {_pixel_noise_px(segments, 0):.2f} px.",
    ]
    cameras = []
    for index, (found, camera) in enumerate(zip(parameters.cameras, rough.cameras, strict=True)):
        readout, readout_s = values[f"cam{index} readout"], found.readout_s
        if abs(readout.numbers[0]) < max(_GLOBAL_SHUTTER_MS, 2 * readout.sigmas[0]):
            notes.append(f"The readout of cam{index} cannot be told from none, and is written as 0.")
            readout_s = 0.0
        T_imu_cam = transform(found.R_imu_cam, found.p_imu_cam_m)
        cameras.append(replace(camera, lens=found.lens, T_imu_cam=T_imu_cam, readout_s=readout_s))
    noise = rough.imu_noise
    if rest:
        gyro, accel = rest.densities.tolist()
        noise = replace(noise, gyro_noise_density=gyro, accel_noise_density=accel)
        for k, (name, unit_name) in enumerate([("gyro noise", "rad/s/√Hz"), ("accel noise", "m/s²/√Hz")]):
            values[name] = Value(name, rest.densities[k : k + 1], rest.sigmas[k : k + 1], unit_name)
        notes.append(f"The IMU's noise is from {rest.duration_s:.1f} s of rest; its random walks take hours.")
    else:
        notes.append("The IMU's noise was not measured: for that, put the rig down for five seconds.")
    time_offset_s = rough.time_offset_s + parameters.time_offset_s
    return replace(rough, cameras=tuple(cameras), imu_noise=noise, time_offset_s=time_offset_s), values, notes
