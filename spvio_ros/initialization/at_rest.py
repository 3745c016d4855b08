"""A start while the features stand still: the IMU's means are its gyro bias and gravity."""

from __future__ import annotations

import numpy as np

from spvio_ros.config import Config
from spvio_ros.filter.propagation import ImuModel
from spvio_ros.filter.state import kalman
from spvio_ros.filter.state.navigation import ACCEL_BIAS, BIASES, GYRO_BIAS, NAV, PHI, VEL, NavState
from spvio_ros.filter.state.state import FilterState
from spvio_ros.geometry.rotations import I3, norm, skew
from spvio_ros.initialization.prior import Prior
from spvio_ros.sync.imu_window import ImuWindow

_MAX_GYRO_BIAS_RAD_S = 0.25
_MAX_GRAVITY_ERROR_M_S2 = 1.0
_MAX_SWAY_M_S = 0.06
_SPEED_SIGMA_M_S = 0.02
_UNSEEN_MOTION = np.repeat([0.003, 0.03], 3)  # rad/s and m/s² that still features could hide


def start_at_rest(
    imu: ImuWindow, model: ImuModel, prior: Prior, config: Config
) -> tuple[FilterState, NavState] | None:
    """The state at the end of the window, pinned, with its prior mean; or None if the IMU is not quiet."""
    samples, span_s = imu.values[:, :6], imu.t_s[-1]
    mean = samples.mean(0)
    # Rotors shake the samples, but not their integral.
    sway_m_s = np.abs((samples - mean)[:, 3:].cumsum(0)).max() * span_s / len(samples)
    gravity_error = abs(norm(mean[3:]) - config.gravity_m_s2)
    if (
        norm(mean[:3]) > _MAX_GYRO_BIAS_RAD_S
        or gravity_error > _MAX_GRAVITY_ERROR_M_S2
        or sway_m_s > _MAX_SWAY_M_S
    ):
        return None
    nav = prior.state(mean[3:] - prior.biases[3:] if prior.up_imu is None else prior.up_imu, np.zeros(3))
    state = FilterState(int(imu.t_ns[-1]), nav, prior.calibration, prior.covariance(I3), config)
    state.clone_imu()
    H = np.zeros((9, 15))
    H[:3, GYRO_BIAS] = H[3:6, ACCEL_BIAS] = H[6:, VEL] = I3
    H[3:6, PHI] = -nav.R.T @ skew(model.gravity)
    residual = np.zeros(9)
    residual[:6] = mean - H[:6, BIASES] @ prior.biases
    residual[3:6] += nav.R.T @ model.gravity
    sigmas = np.hypot(model.white_density.repeat(3) / np.sqrt(span_s), _UNSEEN_MOTION)
    sigmas = np.concatenate([sigmas, [_SPEED_SIGMA_M_S] * 3])
    state.correct(kalman.update(state.P, [kalman.Measurement(H / sigmas[:, None], residual / sigmas, NAV)]))
    return state, nav
