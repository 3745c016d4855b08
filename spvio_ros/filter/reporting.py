"""From the filter's terms to the user's."""

from __future__ import annotations

from typing import Any

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.estimate import Estimate
from spvio_ros.filter.dst_ekf import Filter
from spvio_ros.filter.state.calibration import lens_blocks
from spvio_ros.filter.state.navigation import GYRO_BIAS, NAV, PHI, POS, VEL, NavState
from spvio_ros.filter.state.priors import BASELINE, DISTORTION, INTRINSICS, undecided_tilt_covariance
from spvio_ros.filter.state.scale import guessed_scale_covariance
from spvio_ros.filter.state.state import FilterState
from spvio_ros.frontend.tracked_frame import TrackedFrame
from spvio_ros.geometry.rotations import nearest_rotation, norm, unit

_SCALE_SIGMA, _NEGLIGIBLE_M_S = 0.1, 0.025
_PROBED_PLACES = np.array([(u, v) for u in (0.2, 0.5, 0.8) for v in (0.2, 0.5, 0.8)])
_PROBED_RADIUS = 0.3  # their mean distance from the centre, over the width
_PROOF_SIGMAS = 5.0
_FAR_OFF, _FAR_OFF_BASELINE = 0.004, 0.04  # of the image's width, and relative
_POSE = np.ix_(np.r_[POS, PHI], np.r_[POS, PHI])


def estimate_of(source: Filter, frame: TrackedFrame, **fields: Any) -> Estimate:
    state = source.state
    P = state.P[NAV, NAV] + unmodelled_covariance(source)
    rate = source.angular_rate_rad_s, source.sensors.imu.rate_variance(source.imu)
    return Estimate(
        t_ns=frame.t_ns,
        time_offset_s=(state.t_ns - frame.t_ns) * 1e-9,  # as it was before this frame's update
        features=0 if frame.lost else max(len(tracks.ids) for tracks in frame.tracks),
        at_rest=source.at_rest,
        scale_known=source.at_rest or _scale_known(state.nav.v, P[VEL, VEL]),
        imu_noise_density=source.sensors.imu_density(source.imu),
        tracking_ms=frame.tracking_ms,
        **motion_fields(state.nav, state.origin_m, P, *rate),
        **{name: value for aid in source.sensors.aids for name, value in aid.outputs(state).items()},
        **fields,
    )


def unmodelled_covariance(source: Filter) -> Array:
    """What the IMU's 15 x 15 covariance lacks while the scale is a guess or unproven, or a slope is."""
    P = source.unproven_scale.covariance(source.state.nav.v) + undecided_tilt_covariance(source.state)
    return P + guessed_scale_covariance(source.state) if source.scale_guessed and not source.at_rest else P


def calibration_warnings(state: FilterState, zoom: float = 0.0) -> list[str]:
    """One for each part that has proved far off, with the values found. The focus moves by `zoom`."""
    lines, calibration, sigmas = [], state.calibration, np.sqrt(state.P.diagonal()[state.CORE])
    for number, (camera, lens) in enumerate(zip(calibration.given.cameras, calibration.lenses, strict=True)):
        given = camera.lens
        bearings = given.bearings(_PROBED_PLACES * (given.width_px, given.height_px))
        # A rotation of the camera hides most of a shifted centre, and the filter cannot tell the two apart.
        refined = lens.bearings(given.project(bearings))
        moved_px = given.fx * norm(refined @ nearest_rotation(bearings.T @ refined).T - bearings).mean()
        rows = lens_blocks(calibration.given)[number]
        proven = (np.abs(calibration.offsets[rows]) > _PROOF_SIGMAS * sigmas[rows]).any()
        if (
            {INTRINSICS, DISTORTION} & {*calibration.rough}
            and proven
            and moved_px > (_FAR_OFF + _PROBED_RADIUS * zoom) * given.width_px
        ):
            lines.append(
                f"The lens calibration of camera {number} is far off, by {moved_px:.1f} px. It was refined "
                f"to intrinsics {lens.parameters[:4].round(1).tolist()} and distortion "
                f"{np.round(lens.distortion, 4).tolist()}. Put those in the file, or run `spvio calibrate`."
            )
    if BASELINE in calibration.rough:
        cameras, found_m = calibration.given.cameras, norm(calibration.T_first_cams[1, :3, 3])
        given_m = norm(cameras[1].T_imu_cam[:3, 3] - cameras[0].T_imu_cam[:3, 3])
        if abs(found_m - given_m) > _FAR_OFF_BASELINE * found_m:
            lines.append(
                f"The stereo baseline is {given_m:.4g} m in the calibration, but {found_m:.3g} m by the IMU, "
                "and that is used. Mend the file, or run `spvio calibrate`."
            )
    return lines


def _scale_known(velocity_m_s: Array, P_velocity: Array) -> bool:
    """An error in scale is one of the speed, in proportion."""
    sigma_m_s = np.sqrt(
        max(P_velocity.diagonal().max(), unit(velocity_m_s) @ P_velocity @ unit(velocity_m_s))
    )
    return bool(sigma_m_s < max(_SCALE_SIGMA * norm(velocity_m_s), _NEGLIGIBLE_M_S))


def motion_fields(
    nav: NavState, origin_m: Array, P: Array, angular_rate_rad_s: Array, rate_variance: float
) -> dict[str, Any]:
    """The fields of an `Estimate` that tell of the IMU's state, from its 15 x 15 DST covariance."""
    J_additive, J_twist = nav.to_additive(), np.zeros((6, 15))
    J_twist[:3, VEL], J_twist[3:, GYRO_BIAS] = nav.R.T, -np.eye(3)
    additive = J_additive @ P @ J_additive.T
    return {
        "position_m": nav.p + origin_m,
        "R_odom_imu": nav.R.copy(),
        "velocity_m_s": nav.v.copy(),
        "angular_rate_rad_s": angular_rate_rad_s,
        "gyro_bias_rad_s": nav.gyro_bias.copy(),
        "accel_bias_m_s2": nav.accel_bias.copy(),
        "covariance": additive,
        "pose_covariance": additive[_POSE],
        "twist_covariance": J_twist @ P @ J_twist.T + np.diag([0, 0, 0, *[rate_variance] * 3]),
    }
