"""The bundle adjustment of the last few seconds, as a check on the filter that needs no known cause."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.errors import SpvioError
from spvio_ros.geometry.rotations import from_quaternion, nearest_yaw, skew
from spvio_ros.geometry.trajectory import Trajectory
from spvio_ros.smoothing.adjustment import covariance, iterate
from spvio_ros.smoothing.history import History
from spvio_ros.smoothing.parameters import IMU
from spvio_ros.smoothing.problem import Assumptions, BundleProblem
from spvio_ros.smoothing.state import BIAS, ORIENTATION, VELOCITY

_INTERVAL_S, _LANDMARKS_A_KEYFRAME = 0.5, 40
_MAX_ITERATIONS, _CONVERGED, _ROUGHLY_FITTED = 10, 0.03, 0.5  # the last two of the cost's relative decrease


@dataclass(frozen=True, kw_only=True, eq=False)
class Opinion:
    """The IMU's state at the window's last pose, in terms that owe nothing to the heading or the position."""

    t_ns: int  # that frame's stamp
    R_odom_imu: Array  # with the first guess's heading
    velocity_imu_m_s: Array  # along the IMU's axes
    gyro_bias_rad_s: Array
    accel_bias_m_s2: Array  # with the scale errors' share at the window's mean reading, as is the gyro's
    # 12 x 12: rotation about odom's axes, of which the heading has none; then the other three, as above.
    covariance: Array
    densities: Array  # (2,) the gyro's and the accelerometer's white noise, as the residuals show it
    error_px: float  # the features' median error


def second_opinion(history: History, assumed: Assumptions) -> Opinion | None:
    """Adjusts `history`, with the filter's states in it as first guess. None if it cannot.

    The work is bounded by the window's length. It uses no aiding sensor, and changes none of its arguments.
    """
    path = history.live_path()
    try:
        with np.errstate(all="ignore"):
            found = _opinion(BundleProblem(history, path, assumed, _INTERVAL_S, _LANDMARKS_A_KEYFRAME), path)
    except (SpvioError, np.linalg.LinAlgError):
        return None
    return found if np.isfinite(found.covariance).all() and np.isfinite(found.error_px) else None


def _opinion(problem: BundleProblem, path: Trajectory) -> Opinion:
    segment, parameters, prior = problem.segment, problem.parameters, problem.prior
    for _ in range(_MAX_ITERATIONS):
        parameters, decrease, (system,) = iterate([segment], parameters, prior, prior.free)
        if decrease < _CONVERGED and problem.inertial.outlier_rows:  # set once the noise is estimated
            break
        if decrease < _ROUGHLY_FITTED:
            segment.estimate_noise(system, parameters)
    state, t_ns = segment.state, problem.frames[-1].t_ns
    keyframes, P = next(system.covariances(covariance(system, parameters, prior, prior.free)))
    size, R, velocity = state.values.shape[1], state.R_world_imu[-1], state.velocities_m_s[-1]
    R_guess = from_quaternion(path.orientations_xyzw[path.t_ns.searchsorted(t_ns)])
    R_odom_world = nearest_yaw(R_guess @ R.T)

    # From the errors of the last keyframe and of the shared parameters to those of an `Opinion`.
    J = np.zeros((12, len(P)))
    own, shared = J[:, (keyframes.stop - 1 - keyframes.start) * size :], J[:, -parameters.size :]
    own[:2, ORIENTATION] = R_odom_world[:2]
    own[3:6, ORIENTATION], own[3:6, VELOCITY] = R.T @ skew(velocity), R.T
    by_errors = -problem.inertial.preintegrator.by_errors_at_mean()
    own[6:, BIAS], shared[6:, IMU] = np.eye(6), by_errors
    biases = state.values[-1, BIAS] + by_errors @ parameters.imu_errors
    return Opinion(
        t_ns=t_ns,
        R_odom_imu=R_odom_world @ R,
        velocity_imu_m_s=velocity @ R,
        gyro_bias_rad_s=biases[:3],
        accel_bias_m_s2=biases[3:],
        covariance=J @ P @ J.T,
        densities=problem.inertial.densities,
        error_px=problem.median_error_px(parameters),
    )
