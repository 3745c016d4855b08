"""What the camera's turns, held against the gyro's, say of the set-up."""

from __future__ import annotations

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.checks.turn_fit import MAX_OFFSET_S, MIN_SPANS, Fit
from spvio_ros.checks.verdicts import Check, Verdict, Verdicts, fault, ok
from spvio_ros.config import Config
from spvio_ros.geometry.rotations import log, norm
from spvio_ros.sensors.rig import Rig

TURN_CHECKS = Check.CLOCKS, Check.GYRO_UNIT, Check.INTRINSICS, Check.ROTATION, Check.TIME_OFFSET
MIN_TURNING_RAD_S = 0.04  # the spread of the camera's rates, below which a fit means nothing
_MIN_MOVING_SPANS = 12  # a shorter turn has one axis, and travel can pass for part of it
_PRECISE_RAD = np.radians(2)

# What the estimator absorbs.
_MAX_ONLINE_OFFSET_S, _MAX_FIXED_OFFSET_S = 0.09, 0.01
_MAX_ANGLE_RAD = np.radians(4)
_MAX_GAIN_ERROR = 0.06

_MAX_UNEXPLAINED, _UNRELATED = 0.1, 0.3
_PLAIN_TURNING_RAD_S = 0.1
_MAX_BIAS_RAD_S = 0.5
_DEGREES_CURE = "Multiply it by π/180, to give rad/s."


def judge_fit(fit: Fit | None, rig: Rig, config: Config, shift_s: float) -> Verdicts:
    """`shift_s` is what the gyro's time was shifted by, beyond the calibration's offset, before the fit."""
    if fit is None or fit.unexplained > _MAX_UNEXPLAINED or fit.moving_spans < _MIN_MOVING_SPANS:
        return {}
    verdicts = {
        **_timing(fit, rig, config, shift_s),
        **_scale(fit),
        Check.ROTATION: _rotation(fit, rig.cameras[0].T_imu_cam[:3, :3]),
    }
    if (intrinsics := verdicts.get(Check.INTRINSICS)) and intrinsics.status == "fault":
        verdicts[Check.ROTATION] = None  # a wrong principal point passes for a tilt
    return {check: verdict for check, verdict in verdicts.items() if verdict}


def judge_misfit(fit: Fit | None, camera_rad_s: Array, gyro_rad_s: Array) -> Verdicts:
    """For when no fit is good. The rates are the means over the same spans."""
    if len(gyro_rad_s) < MIN_SPANS:
        return {}
    reading, spread = norm(gyro_rad_s.mean(0)), norm(gyro_rad_s.std(0))
    still = np.percentile(norm(camera_rad_s), 90) < MIN_TURNING_RAD_S
    if still and reading > max(_MAX_BIAS_RAD_S, 2 * spread):
        return {
            Check.GYRO_UNIT: fault(
                f"Angular rate in degrees a second: the gyro reads a steady {reading:.2f} while the images "
                f"stand still, which in rad/s is no gyro's bias. {_DEGREES_CURE}"
            )
        }
    if fit and fit.unexplained > _UNRELATED and spread > _PLAIN_TURNING_RAD_S:
        return {
            Check.CLOCKS: fault(
                f"Camera and gyro disagree: no rotation, scale or time offset up to {MAX_OFFSET_S:g} s makes "
                "their turns match, as with two different clocks. Stamp both by one clock, and check that "
                "they are fixed to each other and that the intrinsics are this camera's."
            )
        }
    return {}


def is_fit_to_copy(fit: Fit) -> bool:
    """Whether more turns would add little to the figures that a user takes for a calibration."""
    return fit.rotation_sigma_rad < _PRECISE_RAD * (1 if fit.spans >= 70 else 0.35)


def _beyond(error: float, sigma: float, limit: float) -> bool | None:
    """Whether an error passes its limit; None if it is too uncertain to tell."""
    if abs(error) > limit + 3 * sigma:
        return True
    return False if abs(error) <= limit and 2 * sigma < limit else None


def _timing(fit: Fit, rig: Rig, config: Config, shift_s: float) -> dict[Check, Verdict | None]:
    error_s = shift_s + fit.offset_s
    evidence = (
        f"the turns match at t_imu = t_camera {rig.time_offset_s + error_s:+.3f} "
        f"± {max(3 * fit.offset_sigma_s, 0.001):.3f} s, calibrated at {rig.time_offset_s:+.3f} s"
    )
    cure = f"set timeshift_cam_imu (in the node, time_offset_s) to {rig.time_offset_s + error_s:.3f}"
    if abs(error_s) > MAX_OFFSET_S + 0.1:
        return {Check.CLOCKS: fault(f"Two different clocks: {evidence}. Stamp both by one clock, or {cure}.")}
    limit_s = _MAX_ONLINE_OFFSET_S if config.estimate_time_offset else _MAX_FIXED_OFFSET_S
    beyond = _beyond(error_s, fit.offset_sigma_s, limit_s)
    too_large = fault(f"Time offset too large to estimate: {evidence}. Mend the drivers' stamps, or {cure}.")
    return {
        Check.CLOCKS: ok(f"the gyro explains {1 - fit.unexplained:.1%} of the camera's turning"),
        Check.TIME_OFFSET: None if beyond is None else too_large if beyond else ok(evidence),
    }


def _scale(fit: Fit) -> dict[Check, Verdict | None]:
    evidence = f"the gyro reads {fit.gain:.3g} times the rate that the images show"
    if 35 < fit.gain < 90:
        return {Check.GYRO_UNIT: fault(f"Angular rate in degrees a second: {evidence}. {_DEGREES_CURE}")}
    if not 0.2 < fit.gain < 5:
        return {Check.GYRO_UNIT: fault(f"Angular rate in an unknown unit: {evidence}. Convert it to rad/s.")}
    beyond = _beyond(np.log(fit.gain), fit.relative_sigma, _MAX_GAIN_ERROR)
    if beyond:
        return {
            Check.INTRINSICS: fault(
                f"Intrinsics for another resolution or lens: {evidence}, as if fx and fy were that many "
                "times the true ones. Calibrate at this resolution; if that was done, check the gyro's range "
                "in the driver."
            )
        }
    return {Check.GYRO_UNIT: ok(evidence), Check.INTRINSICS: None if beyond is None else ok(evidence)}


def _rotation(fit: Fit, given: Array) -> Verdict | None:
    if fit.mirrored:
        return fault(
            f"Mirrored axes: the turns match through a reflection, {_text(-fit.R_imu_cam)} from camera to "
            "IMU. Undo the flip of the image or the wrong sign of a gyro axis: frames must be right-handed."
        )
    angle, precise = _angle(fit, given), fit.rotation_sigma_rad < _PRECISE_RAD
    if not _beyond(angle, fit.rotation_sigma_rad if precise else fit.relative_sigma, _MAX_ANGLE_RAD):
        evidence = f"the rotation that fits the turns is {np.degrees(angle):.1f}° from the calibration's"
        return ok(evidence) if precise and angle <= _MAX_ANGLE_RAD else None
    evidence = (
        f"the calibration's rotation is {np.degrees(angle):.0f}° off. The one that fits the turns, from "
        f"camera to IMU, is {_text(fit.R_imu_cam)} ± {min(3 * np.degrees(fit.rotation_sigma_rad), 180):.0f}°"
    )
    if _angle(fit, given.T) < min(2 * _MAX_ANGLE_RAD, angle / 3):
        return fault(
            f"Camera-IMU transform inverted: {evidence}, which is its inverse. Invert the whole transform: "
            "T_imu_cam maps camera to IMU, and T_cam_imu the other way."
        )
    return fault(
        f"Wrong camera-IMU axes: {evidence}. Put that in T_imu_cam, or calibrate again. The camera's frame "
        "has x right, y down and z forward."
    )


def _angle(fit: Fit, R_imu_cam: Array) -> float:
    if fit.rotation_sigma_rad < _PRECISE_RAD:
        return float(norm(log(fit.R_imu_cam @ R_imu_cam.T)))
    return fit.misdirection_rad(R_imu_cam)


def _text(R: Array) -> str:
    return str((R.round(3) + 0.0).tolist())
