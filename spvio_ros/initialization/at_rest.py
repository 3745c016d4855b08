"""A start while the features stand still: the IMU's means are its gyro bias and gravity."""

from __future__ import annotations

import numpy as np

from spvio_ros.config import Config
from spvio_ros.filter.propagation import ImuModel
from spvio_ros.filter.state import kalman
from spvio_ros.filter.state.navigation import ACCEL_BIAS, GYRO_BIAS, NAV, PHI, VEL, NavState
from spvio_ros.filter.state.state import FilterState
from spvio_ros.geometry.rotations import I3, norm, skew
from spvio_ros.initialization.prior import Prior
from spvio_ros.sync.imu_window import ACCEL, EXTRA_NOISE, GYRO, ImuWindow

_MAX_GYRO_BIAS_RAD_S = 0.25
_MAX_GRAVITY_ERROR_M_S2 = 1.0
_MAX_SWAY_M_S = 0.06
_SPEED_SIGMA_M_S = 0.02
_UNSEEN_MOTION = np.repeat([0.003, 0.03], 3)  # rad/s and m/s² that still features could hide


def start_at_rest(
    imu: ImuWindow, model: ImuModel, prior: Prior, config: Config
) -> tuple[FilterState, NavState] | None:
    """The state at the end of the window, cloned, with its prior mean; or None if the IMU is not quiet."""
    samples, span_s = prior.calibration.corrected(imu).values[:, : ACCEL.stop], imu.t_s[-1]
    mean = samples.mean(0)
    # Rotors shake the samples, but not their integral.
    sway_m_s = np.abs((samples - mean)[:, ACCEL].cumsum(0)).max() * span_s / len(samples)
    gravity_error = abs(norm(mean[ACCEL]) - config.gravity_m_s2)
    if (
        norm(mean[GYRO]) > _MAX_GYRO_BIAS_RAD_S
        or gravity_error > _MAX_GRAVITY_ERROR_M_S2
        or sway_m_s > _MAX_SWAY_M_S
    ):
        return None
    nav = prior.state(
        mean[ACCEL] - prior.biases[ACCEL] if prior.up_imu is None else prior.up_imu, np.zeros(3)
    )
    state = FilterState(int(imu.t_ns[-1]), nav, prior.calibration, prior.covariance(I3), config)
    state.clone_imu()
    H = np.zeros((9, NAV.stop))
    H[GYRO, GYRO_BIAS] = H[ACCEL, ACCEL_BIAS] = H[ACCEL.stop :, VEL] = I3
    H[ACCEL, PHI] = -nav.R.T @ skew(model.gravity)
    residual = np.pad(mean - prior.biases, (0, 3))
    residual[ACCEL] += nav.R.T @ model.gravity
    density = np.hypot(model.white_density, np.median(imu.values[:, EXTRA_NOISE], 0))
    sigmas = np.hypot(density.repeat(3) / np.sqrt(span_s), _UNSEEN_MOTION)
    sigmas = np.concatenate([sigmas, [_SPEED_SIGMA_M_S] * 3])
    state.correct(state.update([kalman.Measurement(H / sigmas[:, None], residual / sigmas, NAV)]))
    return state, nav
