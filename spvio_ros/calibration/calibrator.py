"""The whole calibration, step by step."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import Any

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.calibration.capture import Capture, capture
from spvio_ros.calibration.coarse import ImageMotion, NoAgreement, coarse_search
from spvio_ros.calibration.lenses import (
    GENERIC_MODEL,
    USUAL_MODEL,
    any_rig_prior,
    converted,
    difference,
    resized,
)
from spvio_ros.calibration.motion import ADVICE, MIN_SEGMENTS, RigMotion, Undetermined
from spvio_ros.calibration.result import (
    CalibrationResult,
    assemble,
    require_determined,
    require_fit,
    sensor_warnings,
    values_of,
)
from spvio_ros.calibration.segments import CalibrationSegment
from spvio_ros.errors import InputError, SpvioError
from spvio_ros.sensors.cameras.projection import MODELS
from spvio_ros.sensors.measurements import Event
from spvio_ros.sensors.rig import Rig
from spvio_ros.smoothing.adjustment import NONE, adjust, jackknife_covariance
from spvio_ros.smoothing.parameters import SharedParameters
from spvio_ros.smoothing.preintegration import GYRO_BIAS, IMU_ERRORS, ImuSignal
from spvio_ros.sync.imu_window import ACCEL

_FIRST_SEGMENTS = 6  # the search runs on so many, and the others join near its end
_OUTLIER_FACTOR = 3.0  # a segment whose pixel noise is so many times the median is left out
_SIGN_SEGMENTS, _CLEARLY_BETTER = 3, 0.8  # the ratio of two costs
_MIN_STEREO_MATCHES = 300
_CONVERSION_PIXELS = 1000
# Of a lens model against the generic one, in units of the focal length: harmless, and not worth a try.
_SMALL_MODEL_ERROR, _LARGE_MODEL_ERROR = 1.5e-3, 1e-2


def calibrate(
    events: Iterable[Event],
    rough: Rig,
    *,
    lens_model: str | None = None,
    on_progress: Callable[[str], object] = lambda stage: None,
) -> CalibrationResult:
    """Calibrates the rig that recorded `events`, which are IMU samples and frames in order of time.

    `rough` gives the number of cameras, their images' sizes and masks, the time offset to within a second,
    and the IMU's noise for want of a rest. Its lenses and transforms may be anything. `lens_model` is the
    model to fit; by default, that of `rough` if it suits the lens. `on_progress` is called with the name of
    the stage as it goes. Raises `Undetermined` if the motion does not determine every value.
    """
    if lens_model is not None and lens_model not in MODELS:
        raise InputError(f"There is no lens model {lens_model!r}. Give one of {', '.join(MODELS)}.")
    calibrator = Calibrator(capture(events, rough), rough, on_progress)
    # A step may overflow on data that fit nothing. It is then not taken, or the result is refused.
    with np.errstate(all="ignore"):
        return calibrator.run(lens_model)


class Calibrator:
    def __init__(self, captured: Capture, rough: Rig, on_progress: Callable[[str], object]) -> None:
        if len(captured.keyframes) < 2:
            raise SpvioError(f"The images show no features. {ADVICE}")
        self._captured, self._rough, self._on_progress = captured, rough, on_progress
        origin_ns = int(captured.frame_t_ns[0])
        self._imu_origin_ns = origin_ns + round(rough.time_offset_s * 1e9)
        self._imu = ImuSignal(captured.imu, self._imu_origin_ns)
        self._frame_t_s = (captured.frame_t_ns - origin_ns) * 1e-9
        self._keyframe_t_s = self._frame_t_s[list(captured.keyframes)]
        self._views = list(captured.keyframes.values())

    def run(self, lens_model: str | None) -> CalibrationResult:
        """The steps of docs/adjustment.md, "Calibrating"."""
        motion = self._motion(0.0)
        motion.require_rotation()
        self._on_progress("comparing the gyro with the images")
        images = ImageMotion(self._frame_t_s, self._captured.tracks)
        try:
            parameters = coarse_search(images, self._imu, self._rough.cameras[0].lens)
        except NoAgreement:
            motion.require_brisk_rotation()  # or else translation has hidden it
            raise
        motion = self._motion(parameters.time_offset_s)
        missing = motion.missing(parameters.cameras[0].R_imu_cam)
        try:
            segments, parameters = self._search(motion.segments(), parameters)
            parameters = self._add_second_camera(segments, parameters)
            parameters = self._refine(segments, parameters)
            require_fit(segments, parameters)
            parameters, model_error = self._change_model(segments, parameters, lens_model)
            uncertainty = jackknife_covariance(segments, parameters, any_rig_prior)
        except np.linalg.LinAlgError:
            raise Undetermined(f"The motion does not determine the calibration. {missing}{ADVICE}") from None
        require_determined(values_of(parameters, uncertainty, 0.0), segments, missing)
        uncertainty += np.outer(model_error, model_error)
        rig, values, notes = assemble(self._rough, segments, parameters, uncertainty, motion.noise_at_rest())
        warnings = [*self._captured.warnings, *sensor_warnings(segments, parameters)]
        return CalibrationResult(rig, values, notes, warnings)

    def _motion(self, time_offset_s: float) -> RigMotion:
        return RigMotion(self._imu, self._keyframe_t_s + time_offset_s, [view[0] for view in self._views])

    def _adjust(
        self,
        stage: str,
        segments: list[CalibrationSegment],
        parameters: SharedParameters,
        iterations: int,
        **how: Any,
    ) -> SharedParameters:
        return adjust(
            segments, parameters, any_rig_prior, iterations, on_front=partial(self._on_progress, stage), **how
        )

    def _refine(self, segments: list[CalibrationSegment], parameters: SharedParameters) -> SharedParameters:
        return self._adjust("refining", segments, parameters, 8, estimate_noise=True, tolerance=5e-4)

    def _segment(
        self, keyframes: Array, parameters: SharedParameters, imu: ImuSignal | None = None
    ) -> CalibrationSegment:
        views = [self._views[k] for k in keyframes]
        simulated = self._rough.cameras[0].pixel_noise_px is not None
        return CalibrationSegment(
            imu or self._imu, self._keyframe_t_s[keyframes], views, parameters, simulated
        )

    def _search(
        self, planned: list[Array], parameters: SharedParameters
    ) -> tuple[list[CalibrationSegment], SharedParameters]:
        """Finds the first camera's calibration, in the generic lens model, and the segments that fit it."""
        segments = [self._segment(keyframes, parameters) for keyframes in planned[:_FIRST_SEGMENTS]]
        # Until the scene has some depth, its parallax would be taken for an error of the lens.
        parameters = self._adjust("searching", segments, parameters, 4, free=GYRO_BIAS)
        parameters = self._adjust("searching", segments, parameters, 25)
        self._require_upward_force(planned, segments, parameters)
        for keyframes in planned[_FIRST_SEGMENTS:]:
            with suppress(np.linalg.LinAlgError):
                segment = self._segment(keyframes, parameters)
                self._adjust("adding more motion", [segment], parameters, 12, free=NONE, tolerance=0.01)
                segments.append(segment)
        parameters = self._adjust("refining", segments, parameters, 2, estimate_noise=True)
        noises_px = np.array([segment.pixel_noise_px[0] for segment in segments])
        limit_px = max(_OUTLIER_FACTOR * np.median(noises_px), np.sort(noises_px)[MIN_SEGMENTS - 1])
        return list(compress(segments, noises_px <= limit_px)), parameters

    def _require_upward_force(
        self, planned: list[Array], segments: list[CalibrationSegment], parameters: SharedParameters
    ) -> None:
        """In gentle motion an accelerometer of the wrong sign fits nearly as well, with a wrong lever arm."""
        values = self._captured.imu.values.copy()
        values[:, ACCEL] *= -1
        imu = ImuSignal(replace(self._captured.imu, values=values), self._imu_origin_ns)
        errors = np.zeros(IMU_ERRORS)
        errors[GYRO_BIAS] = parameters.imu_errors[GYRO_BIAS]
        camera = replace(parameters.cameras[0], p_imu_cam_m=np.zeros(3))
        other = SharedParameters((camera,), parameters.time_offset_s, errors)
        rivals = [self._segment(keyframes, other, imu) for keyframes in planned[:_SIGN_SEGMENTS]]
        self._adjust("searching", rivals, other, 6, free=NONE)
        other = self._adjust("searching", rivals, other, 4)
        ratios = []
        for rival, segment in zip(rivals, segments, strict=False):
            rival.pixel_noise_px = segment.pixel_noise_px
            ratios.append(rival.cost(rival.state, other) / segment.cost(segment.state, parameters))
        if np.median(ratios) < _CLEARLY_BETTER:
            raise InputError(
                "The accelerometer's sign is reversed: the images fit better with its readings negated. "
                "Give readings that point up at rest."
            )

    def _add_second_camera(
        self, segments: list[CalibrationSegment], parameters: SharedParameters
    ) -> SharedParameters:
        """It starts as a copy of the first, which is near enough for any pair whose features were matched."""
        if len(self._rough.cameras) == 1:
            return parameters
        if (matches := len(_pixels(segments, 1))) < _MIN_STEREO_MATCHES:
            raise SpvioError(
                f"Only {matches} features were found again in the second camera. Both must face the same "
                "way, the same side up, and take their images together. Otherwise, leave out --stereo."
            )
        first = parameters.cameras[0]
        second = replace(first, lens=resized(first.lens, self._rough.cameras[1].lens))
        parameters = replace(parameters, cameras=(first, second))
        return self._adjust(
            "placing the second camera", segments, parameters, 15, free=parameters.camera_parts[1]
        )

    def _change_model(
        self, segments: list[CalibrationSegment], generic: SharedParameters, required: str | None
    ) -> tuple[SharedParameters, Array]:
        """The parameters in the final lens model, and the error that is due to that model's limits.

        Unless one is required, it is the first that suits: the rough one, the usual one or the generic one.
        """
        pixels = [_pixels(segments, index) for index in range(len(generic.cameras))]
        pixels = [seen[:: len(seen) // _CONVERSION_PIXELS + 1] for seen in pixels]
        states = [segment.state for segment in segments]
        for model in (
            [required] if required else dict.fromkeys([self._rough.cameras[0].lens.model, USUAL_MODEL])
        ):
            if model == GENERIC_MODEL:
                break
            fits = [converted(c.lens, seen, model) for c, seen in zip(generic.cameras, pixels, strict=True)]
            difference_rad = max(difference_rad for _, difference_rad in fits)
            if difference_rad > _LARGE_MODEL_ERROR:
                continue
            final = self._refine(segments, generic.with_lenses([lens for lens, _ in fits]))
            generic_cost = sum(s.cost(state, generic) for s, state in zip(segments, states, strict=True))
            if sum(s.cost(s.state, final) for s in segments) <= generic_cost:
                return final, np.zeros(final.size)
            if required or difference_rad < _SMALL_MODEL_ERROR:
                return final, difference(final, generic)
            for segment, state in zip(segments, states, strict=True):
                segment.state = state
        if required not in (None, GENERIC_MODEL):
            raise SpvioError(f"The {required} model cannot describe this lens. Leave out --lens.")
        return generic, np.zeros(generic.size)


def _pixels(segments: list[CalibrationSegment], camera: int) -> Array:
    return np.concatenate([segment.sightings[camera].pixels for segment in segments])
