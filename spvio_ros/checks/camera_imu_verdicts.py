"""What a fit of the camera's rotations to the gyro's says of the set-up, and what the lack of one says."""

from __future__ import annotations

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.checks.epipolar_fit import (
    LENS,
    LOG_GAIN,
    OFFSET,
    READOUT,
    ROTATION,
    STABILISATION,
    Fit,
    quick_rates,
)
from spvio_ros.checks.history import Integral
from spvio_ros.checks.rate_alignment import MAX_OFFSET_S
from spvio_ros.checks.verdicts import Check, Verdict, Verdicts, fault, faults_in, ok
from spvio_ros.config import Config
from spvio_ros.geometry.rotations import log, norm
from spvio_ros.sensors.cameras.lens import Lens
from spvio_ros.sensors.rig import Rig

_PRECISE_RAD, _PRECISE_S = np.radians(2), 0.005

# Errors up to these are no fault: the filter absorbs them without a word.
_MAX_ONLINE_OFFSET_S, _MAX_FIXED_OFFSET_S = 0.09, 0.01
_MAX_ANGLE_RAD = np.radians(4)
_MAX_SCALE_ERROR = 0.06
_MAX_DISTORTION_ERROR = 0.03
_MAX_READOUT_ERROR_S = 0.008
_MAX_STABILISATION = 0.25
# Up to these they are faults, which the filter absorbs if it refines that part.
_MAX_REFINED_ANGLE_RAD = np.radians(8)
_MAX_REFINED_SCALE_ERROR, _MAX_REFINED_DISTORTION_ERROR = 0.15, 0.25

# The fit bends the lens to suit other errors: by this over the rates' spread, and by what is unexplained.
_LENS_ERROR_RAD_S = 0.002
_MAX_CENTRE_RATIO = 1.2
_MAX_JITTER = 0.75  # of a gyro whose quick rotations are real, over those that the images lack
_DEGREES_CURE = "Multiply it by π/180, to give rad/s."
_OR_STABILISED = " Stabilised video can look the same, so make sure that stabilisation is off."
_CAUSES = (
    "The usual causes are stabilised video or a gimbal, two different clocks, and another camera's "
    "intrinsics. Switch stabilisation off, fix the camera to the IMU, and stamp both by one clock."
)

UNCONFIRMED = (
    "The set-up could not be confirmed: the rig has turned enough, but the images do not turn as the gyro "
    f"says. {_CAUSES}"
)
DISAGREEMENT = fault(
    f"Camera and gyro disagree: no rotation, scale or time offset up to {MAX_OFFSET_S:g} s makes their "
    f"rotations match. {_CAUSES}"
)
DEAD_GYRO = fault("No angular rate: the gyro's reading never changes while the images turn. Enable the gyro.")


def judge_quick_rotations(fit: Fit, gyro: Integral) -> Verdict:
    """For images that lack them. Aliased vibration adds them to the gyro, but makes it jitter too."""
    lacking_rad_s, jitter_rad_s = quick_rates(fit, gyro)
    if jitter_rad_s < _MAX_JITTER * lacking_rad_s:
        return fault(
            "Stabilised video: the gyro shows quick, smooth rotations that the images lack. Switch off the "
            "camera's electronic and optical stabilisation, and fix the IMU rigidly to the camera, with no "
            "gimbal between."
        )
    spans_s = fit.pairs.spans_s
    return fault(
        f"Camera and gyro disagree between {spans_s[0, 0]:.1f} s and {spans_s[-1, 1]:.1f} s: the gyro "
        f"jitters, and shows {lacking_rad_s:.2g} rad/s RMS of quick rotation that the images lack. The usual "
        "causes are aliased vibration, a loose mount and stabilised video. Switch the IMU's low-pass filter "
        "on and stabilisation off, and fix the camera to the IMU."
    )


def steady_gyro_reading(reading: float) -> Verdict:
    return fault(
        f"Angular rate in degrees a second: the gyro reads a steady {reading:.2f} while the images stand "
        f"still, which in rad/s is no gyro's bias. {_DEGREES_CURE}"
    )


def judge_principal_point(lens: Lens) -> Verdicts:
    """A lens's axis meets the image near its middle. A cropped image differs, so a fit may yet clear it."""
    ratios = np.array([2 * lens.cx / lens.width_px, 2 * lens.cy / lens.height_px])
    if ratios.min() < _MAX_CENTRE_RATIO and ratios.max() > 1 / _MAX_CENTRE_RATIO:
        return {}
    return {
        Check.INTRINSICS: fault(
            f"Intrinsics for another resolution: the principal point ({lens.cx:.0f}, {lens.cy:.0f}) suits "
            f"images of about {2 * lens.cx:.0f} x {2 * lens.cy:.0f}, but these are {lens.width_px} x "
            f"{lens.height_px}. Scale fx, fy, cx and cy with the image, or calibrate at this resolution."
        )
    }


def judge_fit(fit: Fit, spread_rad_s: float, rig: Rig, config: Config, shift_s: float) -> Verdicts:
    """For a fit that explains the images.

    `spread_rad_s` is the RMS of the angular rates about their mean. `shift_s` is what the gyro's time was
    shifted by before the fit, beyond the calibration's offset.
    """
    lens_sigma = np.hypot(_LENS_ERROR_RAD_S / spread_rad_s, 0.5 * np.sqrt(fit.unexplained))
    verdicts = _timing(fit, rig, config, shift_s) | _scale(fit, lens_sigma, config)
    # A wrong focal length bends the edge too, and comes with a principal point that passes for a tilt.
    intrinsics = verdicts.get(Check.INTRINSICS)
    if intrinsics and intrinsics.status == "ok":
        verdicts[Check.DISTORTION] = _distortion(fit, lens_sigma / 2, config)
    if not intrinsics or intrinsics.status == "ok" or intrinsics.absorbed:
        verdicts[Check.ROTATION] = _rotation(fit, rig.cameras[0].T_imu_cam[:3, :3], config)
        verdicts[Check.READOUT] = _readout(fit, rig.cameras[0].readout_s, config)
    return {check: verdict for check, verdict in verdicts.items() if verdict}


def is_stabilised(fit: Fit) -> bool | None:
    """None if it may be. Then nothing else can be judged: the gyro seems too fast, and the camera late."""
    if abs(fit.setup.stabilisation) <= _MAX_STABILISATION:
        return False
    return True if fit.setup.stabilisation > _MAX_STABILISATION + 3 * fit.sigma(STABILISATION) else None


def is_fit_to_copy(fit: Fit, verdicts: Verdicts) -> bool:
    """Whether more motion would add little to the figures that a user takes for a calibration."""
    faults = faults_in(verdicts)
    if Check.ROTATION in faults and _weakest_axis(fit)[0] > _PRECISE_RAD / 3:
        return False
    return not {Check.TIME_OFFSET, Check.CLOCKS}.intersection(faults) or fit.sigma(OFFSET) < _PRECISE_S


def _beyond(error: float, sigma: float, limit: float) -> bool | None:
    """Whether an error passes its limit; None if it is too uncertain to tell."""
    if abs(error) > limit + 3 * sigma:
        return True
    return False if abs(error) + 2 * sigma < 1.75 * limit and 2 * sigma < limit else None


def _timing(fit: Fit, rig: Rig, config: Config, shift_s: float) -> dict[Check, Verdict | None]:
    error_s, sigma_s = shift_s + fit.setup.offset_s, fit.sigma(OFFSET)
    evidence = (
        f"the turns match at t_imu = t_camera {rig.time_offset_s + error_s:+.3f} "
        f"± {max(3 * sigma_s, 0.001):.3f} s, calibrated at {rig.time_offset_s:+.3f} s"
    )
    cure = f"set timeshift_cam_imu (in the node, time_offset_s) to {rig.time_offset_s + error_s:.3f}"
    if abs(error_s) > MAX_OFFSET_S + 0.1:
        return {Check.CLOCKS: fault(f"Two different clocks: {evidence}. Stamp both by one clock, or {cure}.")}
    beyond = _beyond(
        error_s, sigma_s, _MAX_ONLINE_OFFSET_S if config.estimate_time_offset else _MAX_FIXED_OFFSET_S
    )
    lagging = _OR_STABILISED if -0.5 < error_s < 0 else ""
    too_large = fault(
        f"Time offset too large to estimate: {evidence}.{lagging} Mend the drivers' stamps, or {cure}."
    )
    return {
        Check.CLOCKS: ok(f"the gyro explains {1 - fit.unexplained:.1%} of the camera's rotation"),
        Check.TIME_OFFSET: None if beyond is None else too_large if beyond else ok(evidence),
    }


def _scale(fit: Fit, lens_sigma: float, config: Config) -> dict[Check, Verdict | None]:
    """Panning shows only the product of the gyro's gain and the focal length's error. Rolling parts them."""
    gain, focal_ratio = abs(fit.setup.gain), 1 + fit.setup.lens[0]
    evidence = f"the gyro reads {gain * focal_ratio:.3g} times the rate that the images show"
    if 35 < gain < 90:
        return {Check.GYRO_UNIT: fault(f"Angular rate in degrees a second: {evidence}. {_DEGREES_CURE}")}
    if not 0.2 < gain < 5:
        return {Check.GYRO_UNIT: fault(f"Angular rate in an unknown unit: {evidence}. Convert it to rad/s.")}
    of_product = np.zeros(len(fit.covariance))
    of_product[LOG_GAIN], of_product[LENS.start] = 1, 1 / focal_ratio
    error = np.log(gain * focal_ratio)
    beyond = _beyond(error, np.hypot(fit.sigma(of_product), lens_sigma), _MAX_SCALE_ERROR)
    if not beyond:
        return {Check.GYRO_UNIT: ok(evidence), Check.INTRINSICS: None if beyond is None else ok(evidence)}
    slower = _OR_STABILISED if error > 0 else ""
    if abs(np.log(gain)) > abs(np.log(focal_ratio)):
        text = f"Angular rate at a wrong scale: {evidence}.{slower} Check the gyro's range in the driver."
        return {Check.GYRO_UNIT: fault(text)}
    text = (
        f"Intrinsics for another resolution or lens: {evidence}, as if fx and fy were that many times the "
        f"true ones.{slower} Calibrate at this resolution; if that was done, check the gyro's range in "
        "the driver."
    )
    absorbed = config.estimate_intrinsics and abs(error) < _MAX_REFINED_SCALE_ERROR
    return {Check.INTRINSICS: fault(text, absorbed=bool(absorbed))}


def _distortion(fit: Fit, lens_sigma: float, config: Config) -> Verdict | None:
    at_edge = np.zeros(len(fit.covariance))
    at_edge[LENS] = 0, 1, 1
    error = float(at_edge[LENS] @ fit.setup.lens)
    beyond = _beyond(error, np.hypot(fit.sigma(at_edge), lens_sigma), _MAX_DISTORTION_ERROR)
    evidence = (
        f"rays at the image's edge lie {abs(error):.1%} {'further from' if error > 0 else 'nearer to'} the "
        "axis than the calibration's distortion says"
    )
    if not beyond:
        return None if beyond is None else ok(evidence)
    return fault(
        f"Wrong lens distortion: {evidence}. Raw images need the lens's own coefficients, and rectified ones "
        "need zeros. Give those, or run `spvio calibrate`.",
        absorbed=config.estimate_intrinsics and abs(error) < _MAX_REFINED_DISTORTION_ERROR,
    )


def _readout(fit: Fit, given_s: float | None, config: Config) -> Verdict | None:
    readout_s, sigma_s = fit.setup.readout_s, fit.sigma(READOUT)
    evidence = f"the rows are read in {round(readout_s * 1e3)} ± {max(3e3 * sigma_s, 1):.0f} ms"
    if given_s is None and config.estimate_readout:
        return ok(f"{evidence}, which the odometry estimates") if 2 * sigma_s < _MAX_READOUT_ERROR_S else None
    beyond = _beyond(readout_s - (given_s or 0.0), sigma_s, _MAX_READOUT_ERROR_S)
    if not beyond:
        return None if beyond is None else ok(evidence)
    return fault(
        f"Wrong readout time: {evidence}, but the calibration says {(given_s or 0.0) * 1e3:.0f} ms. Set the "
        f"camera's readout_s to {readout_s:.3f}.",
        absorbed=config.estimate_readout and bool(given_s),
    )


def _rotation(fit: Fit, given: Array, config: Config) -> Verdict | None:
    R_imu_cam = fit.setup.R_imu_cam
    if fit.setup.gain < 0:
        return fault(
            f"Mirrored axes: the turns match through a reflection, {_text(-R_imu_cam)} from camera to IMU. "
            "Undo the flip of the image or the wrong sign of a gyro axis: frames must be right-handed."
        )
    angle, sigma, whole = _angle_to(fit, given)
    beyond = _beyond(angle, np.hypot(sigma, 0.3 * np.sqrt(fit.unexplained)), _MAX_ANGLE_RAD)
    if not beyond:
        evidence = f"the rotation that fits the turns is {np.degrees(angle):.1f}° from the calibration's"
        return ok(evidence) if whole and beyond is not None else None
    slight = angle < _MAX_REFINED_ANGLE_RAD
    name = "Rough camera-IMU rotation" if slight else "Wrong camera-IMU axes"
    axes = "" if slight else " The camera's frame has x right, y down and z forward."
    absorbed = slight and config.estimate_extrinsics
    if not whole:
        return fault(
            f"{name}: the calibration's rotation is at least {np.degrees(angle):.0f}° off"
            f"{'' if slight else ', and may be inverted'}.{axes} To get the right rotation printed, turn the "
            "rig about a second axis too.",
            absorbed=absorbed,
        )
    evidence = (
        f"the calibration's rotation is {np.degrees(angle):.0f}° off. The one that fits the turns, from "
        f"camera to IMU, is {_text(R_imu_cam)} ± {np.ceil(3 * np.degrees(sigma)):.0f}°"
    )
    if _angle_to(fit, given.T)[0] < min(_MAX_ANGLE_RAD + 3 * sigma, angle / 3):
        return fault(
            f"Camera-IMU transform inverted: {evidence}, which is its inverse. Invert the whole transform: "
            "T_imu_cam maps camera to IMU, and T_cam_imu the other way."
        )
    return fault(f"{name}: {evidence}. Put that in T_imu_cam, or calibrate again.{axes}", absorbed=absorbed)


def _weakest_axis(fit: Fit) -> tuple[float, float, Array]:
    """The rotation's largest σ, the next largest, and the axis of the largest in the camera frame."""
    variances, axes = np.linalg.eigh(fit.covariance[ROTATION, ROTATION])
    _, next_sigma, sigma = np.sqrt(np.abs(variances)).tolist()
    return sigma, next_sigma, axes[:, 2]


def _angle_to(fit: Fit, R_imu_cam: Array) -> tuple[float, float, bool]:
    """The angle from the fit's rotation, its σ, and whether it is the whole angle.

    A rig that turns about one axis shows only where that axis points, which gives a lower bound.
    """
    sigma, next_sigma, axis = _weakest_axis(fit)
    angle = float(norm(log(fit.setup.R_imu_cam @ R_imu_cam.T)))
    if sigma < max(_PRECISE_RAD, min(angle / 20, 2 * _PRECISE_RAD)):
        return angle, sigma, True
    cosine = (fit.setup.R_imu_cam @ axis) @ (R_imu_cam @ axis)
    return float(np.arccos(np.clip(cosine, -1, 1))), next_sigma, False


def _text(R: Array) -> str:
    return str((R.round(3) + 0.0).tolist())
