"""Holds a stereo pair's baseline against the IMU, which gives the first camera a scale of its own."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from spvio_ros.calibration.capture import capture
from spvio_ros.calibration.lenses import any_rig_prior
from spvio_ros.calibration.motion import RigMotion
from spvio_ros.calibration.result import require_fit
from spvio_ros.calibration.segments import CalibrationSegment
from spvio_ros.checks.verdicts import Verdict, fault, ok
from spvio_ros.errors import SpvioError
from spvio_ros.geometry.rotations import norm, unit
from spvio_ros.sensors.measurements import Event
from spvio_ros.sensors.rig import Rig
from spvio_ros.smoothing.adjustment import adjust, jackknife_covariance
from spvio_ros.smoothing.parameters import ROTATION, TIME_OFFSET, TRANSLATION, SharedParameters
from spvio_ros.smoothing.preintegration import BIASES, ImuSignal

_SEGMENTS = 6
_MAX_ERROR = 0.03  # of the baseline; an accelerometer's scale may be off by nearly as much
_MAX_SIGMA = 0.15


def judge_baseline(rig: Rig, events: Iterable[Event]) -> Verdict | None:
    """For a rig whose other checks have found no fault. None if the motion does not give the scale."""
    try:
        with np.errstate(all="ignore"):
            found_m, sigma_m = _baseline_m(rig, events)
    except (SpvioError, np.linalg.LinAlgError):
        return None
    given_m = float(norm((rig.cameras[1].T_imu_cam - rig.cameras[0].T_imu_cam)[:3, 3]))
    evidence = (
        f"by the IMU's scale the cameras are {1e3 * found_m:.0f} ± {max(3e3 * sigma_m, 1):.0f} mm apart, "
        f"and by the calibration {1e3 * given_m:.0f} mm"
    )
    if sigma_m < _MAX_SIGMA * found_m and abs(given_m - found_m) > _MAX_ERROR * found_m + 3 * sigma_m:
        return fault(
            f"Wrong stereo baseline: {evidence}. Give the cameras' positions in metres, or run "
            "`spvio calibrate --stereo`. If the baseline is right, the accelerometer's scale is wrong."
        )
    return ok(evidence) if sigma_m < _MAX_ERROR * found_m else None


def _baseline_m(rig: Rig, events: Iterable[Event]) -> tuple[float, float]:
    """Its length and σ. Neither the matches nor the first guess owe anything to the given baseline."""
    captured = capture(events, rig)
    if len(captured.keyframes) < 2:
        raise SpvioError("The images show no features.")
    origin_ns, views = int(captured.frame_t_ns[0]), list(captured.keyframes.values())
    imu = ImuSignal(captured.imu, origin_ns + round(rig.time_offset_s * 1e9))
    t_s = (captured.frame_t_ns[list(captured.keyframes)] - origin_ns) * 1e-9
    both, simulated = SharedParameters.of(rig), rig.cameras[0].pixel_noise_px is not None
    first, second = both.cameras
    parameters, free = replace(both, cameras=(first,)), np.r_[BIASES, TIME_OFFSET]
    planned = RigMotion(imu, t_s, [view[0] for view in views]).segments()[:_SEGMENTS]
    segments = [
        CalibrationSegment(imu, t_s[k], [views[i] for i in k], parameters, simulated) for k in planned
    ]
    parameters = adjust(segments, parameters, any_rig_prior, 4, free=BIASES)
    parameters = adjust(segments, parameters, any_rig_prior, 12, free=free)

    parameters = replace(parameters, cameras=(first, replace(second, p_imu_cam_m=first.p_imu_cam_m)))
    pose = both.camera_parts[1].start + np.r_[ROTATION, TRANSLATION]
    parameters = adjust(segments, parameters, any_rig_prior, 15, free=pose)
    free = np.r_[free, pose]
    parameters = adjust(segments, parameters, any_rig_prior, 6, free=free, estimate_noise=True)
    require_fit(segments, parameters)
    P = jackknife_covariance(segments, parameters, any_rig_prior, free)[-3:, -3:]
    between_m = parameters.cameras[1].p_imu_cam_m - first.p_imu_cam_m
    return float(norm(between_m)), float(np.sqrt(unit(between_m) @ P @ unit(between_m)))
