"""From the filter's terms to the user's."""

from __future__ import annotations

from typing import Any

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.estimate import Estimate
from spvio_ros.filter.dst_ekf import Filter
from spvio_ros.filter.state.navigation import GYRO_BIAS, NAV, PHI, POS, VEL, NavState
from spvio_ros.frontend.tracked_frame import TrackedFrame
from spvio_ros.geometry.rotations import I3, norm

_POSE = np.ix_(np.r_[POS, PHI], np.r_[POS, PHI])


def estimate_of(source: Filter, frame: TrackedFrame, unmodelled_m: float, **fields: Any) -> Estimate:
    """`unmodelled_m` is added to each axis's position σ, in quadrature."""
    state = source.state
    P = state.P[NAV, NAV].copy()
    P[POS, POS] += unmodelled_m**2 * I3
    rate = source.angular_rate_rad_s, source.imu_model.rate_variance(frame.imu)
    return Estimate(
        t_ns=frame.t_ns,
        time_offset_s=(state.t_ns - frame.t_ns) * 1e-9,  # as it was before this frame's update
        features=0 if frame.loss else max(len(tracks.ids) for tracks in frame.tracks),
        at_rest=source.at_rest,
        scale_known=bool(np.sqrt(P[VEL, VEL].trace()) < 0.1 + 0.1 * norm(state.nav.v)),
        tracking_ms=frame.tracking_ms,
        **motion_fields(state.nav, state.origin_m, P, *rate),
        **fields,
    )


def motion_fields(
    nav: NavState, origin_m: Array, P: Array, angular_rate_rad_s: Array, rate_variance: float
) -> dict[str, Any]:
    """The fields of an `Estimate` that tell of the IMU's state, from its 15 x 15 DST covariance."""
    J_plain, J_twist = nav.to_additive(), np.zeros((6, 15))
    J_twist[:3, VEL], J_twist[3:, GYRO_BIAS] = nav.R.T, -np.eye(3)
    plain = J_plain @ P @ J_plain.T
    return {
        "position_m": nav.p + origin_m,
        "R_odom_imu": nav.R.copy(),
        "velocity_m_s": nav.v.copy(),
        "angular_rate_rad_s": angular_rate_rad_s,
        "gyro_bias_rad_s": nav.gyro_bias.copy(),
        "accel_bias_m_s2": nav.accel_bias.copy(),
        "covariance": plain,
        "pose_covariance": plain[_POSE],
        "twist_covariance": J_twist @ P @ J_twist.T + np.diag([0, 0, 0, *[rate_variance] * 3]),
    }
