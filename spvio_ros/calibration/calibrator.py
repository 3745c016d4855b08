"""The whole calibration, step by step."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.calibration.adjustment import NONE, adjust, covariance
from spvio_ros.calibration.capture import Capture, capture
from spvio_ros.calibration.coarse import ImageMotion, coarse_search
from spvio_ros.calibration.inertial import GYRO_BIAS, GYRO_SCALE, ImuSignal
from spvio_ros.calibration.lenses import GENERIC_MODEL, choose_model, converted, resized
from spvio_ros.calibration.motion import ADVICE, MIN_SEGMENTS, Motion, Undetermined
from spvio_ros.calibration.parameters import Parameters
from spvio_ros.calibration.result import Calibration, Value, values_of
from spvio_ros.calibration.segment import Segment
from spvio_ros.errors import InputError, SpvioError
from spvio_ros.geometry.rotations import transform
from spvio_ros.sensors.cameras.lens import MODELS
from spvio_ros.sensors.measurements import Event
from spvio_ros.sensors.rig import Rig

_FIRST_SEGMENTS = 6  # the search runs on so many, and the others join near its end
_OUTLIER_FACTOR = 3.0  # a segment whose pixel noise is so many times the median is left out
_MAX_PIXEL_NOISE = 0.004  # as a fraction of the image's diagonal
_MAX_IMU_NOISE = 0.05, 0.3  # the gyro's and the accelerometer's density, in a fit that makes sense
_MIN_STEREO_MATCHES = 300
_GLOBAL_SHUTTER_MS = 1.0  # no rolling shutter is as quick
_NOTABLE_GYRO_SCALE, _NOTABLE_JITTER_S = 0.02, 0.002


def calibrate(
    events: Iterable[Event],
    rough: Rig,
    *,
    lens_model: str | None = None,
    on_progress: Callable[[str], object] = lambda stage: None,
) -> Calibration:
    """Calibrates the rig that recorded `events`, which are IMU samples and frames in order of time.

    `rough` gives the number of cameras, their images' sizes and masks, the time offset to within a second,
    and the IMU's noise for want of a rest. Its lenses and transforms may be anything. `lens_model` is the
    model to fit; by default, that of `rough` if it suits the lens. `on_progress` is called with the name of
    the stage at each iteration. Raises `Undetermined` if the motion does not determine every value.
    """
    if lens_model is not None and lens_model not in MODELS:
        raise InputError(f"There is no lens model {lens_model!r}. Give one of {', '.join(MODELS)}.")
    return Calibrator(capture(events, rough), rough, on_progress).run(lens_model)


class Calibrator:
    def __init__(self, captured: Capture, rough: Rig, on_progress: Callable[[str], object]) -> None:
        if len(captured.keyframes) < 2:
            raise SpvioError(f"The images show no features. {ADVICE}")
        self._captured, self._rough, self._on_progress = captured, rough, on_progress
        origin_ns = int(captured.frame_t_ns[0])
        self._imu = ImuSignal(captured.imu, origin_ns + round(rough.time_offset_s * 1e9))
        self._frame_t_s = (captured.frame_t_ns - origin_ns) * 1e-9
        self._keyframe_t_s = self._frame_t_s[list(captured.keyframes)]
        self._views = list(captured.keyframes.values())
        self._warnings = list(captured.warnings)

    def run(self, lens_model: str | None) -> Calibration:
        self._motion(0.0).require_rotation()
        self._on_progress("comparing the gyro with the images")
        images = ImageMotion(self._frame_t_s, self._captured.tracks)
        parameters = coarse_search(images, self._imu, self._rough.cameras[0].lens)
        motion = self._motion(parameters.time_offset_s)
        planned = motion.segments()
        try:
            segments, parameters = self._search(planned, parameters)
            parameters = self._add_second_camera(segments, parameters)
            generic = self._refine(segments, parameters)
            self._require_fit(segments, generic)
            generic_states = [segment.state for segment in segments]
            parameters = self._change_model(segments, generic, lens_model)
            if parameters is not generic:
                parameters = self._refine(segments, parameters)
            uncertainty = covariance(segments, parameters)
        except np.linalg.LinAlgError:
            raise Undetermined(
                f"The calibration is not determined. {motion.missing(parameters.cameras[0].R_imu_cam)} {ADVICE}"
            ) from None
        _require_determined(
            values_of(parameters, uncertainty, 0.0), motion.missing(parameters.cameras[0].R_imu_cam)
        )
        gain = sum(
            s.cost(s.state, parameters) - s.cost(state, generic)
            for s, state in zip(segments, generic_states, strict=True)
        )
        if (
            gain > 0
        ):  # the chosen model is not the lens's own, which is an error that more data would not mend
            model_error = parameters.difference(generic)
            uncertainty = uncertainty + np.outer(model_error, model_error)
        values = {v.name: v for v in values_of(parameters, uncertainty, self._rough.time_offset_s)}
        self._warn_of_sensors(segments, parameters)
        return self._result(segments, parameters, values, motion)

    def _motion(self, time_offset_s: float) -> Motion:
        return Motion(self._imu, self._keyframe_t_s + time_offset_s, [view[0] for view in self._views])

    def _adjust(
        self, stage: str, segments: list[Segment], parameters: Parameters, iterations: int, **how: Any
    ) -> Parameters:
        return adjust(segments, parameters, iterations, on_iteration=partial(self._on_progress, stage), **how)

    def _refine(self, segments: list[Segment], parameters: Parameters) -> Parameters:
        return self._adjust("refining", segments, parameters, 10, estimate_noise=True, tolerance=3e-4)

    def _segment(self, keyframes: Array, parameters: Parameters) -> Segment:
        return Segment(
            self._imu, self._keyframe_t_s[keyframes], [self._views[k] for k in keyframes], parameters
        )

    def _search(self, planned: list[Array], parameters: Parameters) -> tuple[list[Segment], Parameters]:
        """Finds the first camera's calibration, in the generic lens model, and the segments that fit it."""
        segments = [self._segment(keyframes, parameters) for keyframes in planned[:_FIRST_SEGMENTS]]
        # Until the scene has some depth, its parallax would be taken for an error of the lens.
        parameters = self._adjust("searching", segments, parameters, 4, free=GYRO_BIAS)
        parameters = self._adjust("searching", segments, parameters, 25)
        for keyframes in planned[_FIRST_SEGMENTS:]:
            with suppress(np.linalg.LinAlgError):
                segment = self._segment(keyframes, parameters)
                self._adjust(
                    "adding the rest of the recording", [segment], parameters, 12, free=NONE, tolerance=0.01
                )
                segments.append(segment)
        parameters = self._adjust("refining", segments, parameters, 2, estimate_noise=True)
        noises_px = np.array([segment.pixel_noise_px[0] for segment in segments])
        limit_px = max(_OUTLIER_FACTOR * np.median(noises_px), np.sort(noises_px)[MIN_SEGMENTS - 1])
        return [
            s for s, noise_px in zip(segments, noises_px, strict=True) if noise_px <= limit_px
        ], parameters

    def _add_second_camera(self, segments: list[Segment], parameters: Parameters) -> Parameters:
        """It starts as a copy of the first, which is near enough for any pair whose features were matched."""
        if len(self._rough.cameras) == 1:
            return parameters
        if (matches := len(_pixels(segments, 1))) < _MIN_STEREO_MATCHES:
            raise SpvioError(
                f"Only {matches} features were found again in the second camera. Both must face the same way, "
                "upright alike, and take their images together. Otherwise, calibrate each without --stereo."
            )
        first = parameters.cameras[0]
        second = replace(first, lens=resized(first.lens, self._rough.cameras[1].lens))
        parameters = replace(parameters, cameras=(first, second))
        return self._adjust(
            "placing the second camera", segments, parameters, 15, free=parameters.camera_parts[1]
        )

    def _change_model(self, segments: list[Segment], parameters: Parameters, model: str | None) -> Parameters:
        lenses = [camera.lens for camera in parameters.cameras]
        pixels = [_pixels(segments, index) for index in range(len(lenses))]
        pixels = [seen[:: len(seen) // 2000 + 1] for seen in pixels]
        suitable = choose_model(lenses, pixels, model or self._rough.cameras[0].lens.model)
        if model not in (None, suitable):
            raise SpvioError(
                f"The {model} model cannot describe this lens. Leave out --lens, or give --lens {suitable}."
            )
        if suitable == GENERIC_MODEL:
            return parameters
        return parameters.with_lenses(
            [converted(*pair, suitable)[0] for pair in zip(lenses, pixels, strict=True)]
        )

    def _require_fit(self, segments: list[Segment], parameters: Parameters) -> None:
        if np.median([np.median(segment.state.inverse_depths) for segment in segments]) < 0:
            raise InputError(
                "The scene comes out behind the camera, as it does if the accelerometer's sign is reversed. "
                "Give readings that point up at rest."
            )
        for index, camera in enumerate(parameters.cameras):
            noise_px = _pixel_noise_px(segments, index)
            if not noise_px < _MAX_PIXEL_NOISE * np.hypot(camera.lens.width_px, camera.lens.height_px):
                raise SpvioError(
                    f"No calibration fits: the features of cam{index} stay {noise_px:.1f} px from where they "
                    "should be. Fix the sensors to each other, turn off stabilisation and autofocus, and face "
                    "a scene that stands still."
                )
        if not (np.median([segment.noise[:2] for segment in segments], axis=0) < _MAX_IMU_NOISE).all():
            raise SpvioError(
                "No calibration fits: the IMU disagrees with the camera. Give the gyro and the accelerometer "
                "in the same right-handed axes, and fix the IMU to the camera."
            )

    def _warn_of_sensors(self, segments: list[Segment], parameters: Parameters) -> None:
        if (scale := np.abs(parameters.imu_errors[GYRO_SCALE]).max()) > _NOTABLE_GYRO_SCALE:
            self._warnings.append(
                f"The gyro's scale is off by about {scale:.0%}. This calibration allows for that, but the "
                "odometry does not. Calibrate the IMU with its maker's tool."
            )
        if (jitter_s := np.median([segment.noise[2] for segment in segments])) > _NOTABLE_JITTER_S:
            self._warnings.append(
                f"The frames' stamps jitter by about {jitter_s * 1e3:.0f} ms. Stamp images in the driver."
            )

    def _result(
        self, segments: list[Segment], parameters: Parameters, values: dict[str, Value], motion: Motion
    ) -> Calibration:
        used_s = sum(np.ptp(segment.times.t_s) for segment in segments)
        notes = [
            f"The lens model is {parameters.cameras[0].lens.model}. Each ± is one standard deviation.",
            f"{used_s:.0f} s of motion were used, and the features fit to {_pixel_noise_px(segments, 0):.2f} px.",
        ]
        cameras = []
        for index, (found, rough) in enumerate(zip(parameters.cameras, self._rough.cameras, strict=True)):
            readout = values[f"cam{index} readout"]
            rolling = abs(readout.numbers[0]) > max(_GLOBAL_SHUTTER_MS, 2 * readout.sigmas[0])
            if not rolling:
                notes.append(
                    f"The readout of cam{index} cannot be told from a global shutter's, and is written as 0."
                )
            T_imu_cam = transform(found.R_imu_cam, found.p_imu_cam_m)
            cameras.append(
                replace(rough, lens=found.lens, T_imu_cam=T_imu_cam, readout_s=found.readout_s * rolling)
            )
        noise = self._rough.imu_noise
        if rest := motion.noise_at_rest():
            gyro, accel = rest.densities.tolist()
            noise = replace(noise, gyro_noise_density=gyro, accel_noise_density=accel)
            for k, (name, unit) in enumerate(
                [("gyro noise", "rad/s/√Hz"), ("accelerometer noise", "m/s²/√Hz")]
            ):
                values[name] = Value(name, rest.densities[k : k + 1], rest.sigmas[k : k + 1], unit)
            notes.append(
                f"The IMU's noise is from {rest.duration_s:.1f} s of rest. Its random walks were not measured."
            )
        else:
            notes.append("The IMU's noise was not measured: for that, put the rig down for five seconds.")
        time_offset_s = self._rough.time_offset_s + parameters.time_offset_s
        rig = replace(self._rough, cameras=tuple(cameras), imu_noise=noise, time_offset_s=time_offset_s)
        return Calibration(rig, values, notes, self._warnings)


def _pixels(segments: list[Segment], camera: int) -> Array:
    return np.concatenate([segment.observations[camera].pixels for segment in segments])


def _pixel_noise_px(segments: list[Segment], camera: int) -> float:
    return float(
        np.median([s.pixel_noise_px[camera] for s in segments if len(s.observations[camera].pixels)])
    )


def _require_determined(values: Iterable[Value], missing: str) -> None:
    open_values = [
        f"{value.name} (± {value.sigmas.max():.3g} {value.unit})" for value in values if not value.determined
    ]
    if open_values:
        raise Undetermined(f"The motion does not determine: {', '.join(open_values)}. {missing} {ADVICE}")
