"""Keeps one camera from seeming to measure the metric scale.

The direction in which the scene could be scaled is the estimate itself, so it turns with every correction.
Were the covariance left behind, the next update would take the difference for news of the scale. At steady
speed nothing outweighs that, and the scale runs away. DST does the same for yaw.

The update also finds the scale by regressing the camera's motion on the IMU's, whose noise dilutes the slope
and so enlarges the scene. Taking the gradient at the corrected motion instead removes that bias.
"""

from __future__ import annotations

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.filter.state.navigation import PHI, POS, VEL
from spvio_ros.filter.state.state import FilterState
from spvio_ros.geometry.rotations import cross

_MIN_BASELINE_M = 0.01  # a window shorter than this has no scale to speak of
_SMALL_SCALE_SIGMA = 0.04
_MAX_EXCESS = 10.0  # several times the usual; an outlier must not shrink the scene


def follow_scale(state: FilterState, error: Array, pull: Array) -> Array:
    """Call before the correction is applied: P becomes J P Jᵀ with J = I + turn · readingᵀ.

    Returns what to add to the correction.
    """
    if len(state.window) < 4:
        return np.zeros(len(error))
    rows = state.CLONES.start + 6 * np.array(state.window)[:, None] + np.arange(6)
    phi, position, centres = rows[:, :3], rows[:, 3:], state.p_clones[state.window]
    turn = np.zeros(len(error))
    turn[VEL], turn[POS] = error[3:9].reshape(2, 3) + cross(error[PHI], np.array([state.nav.v, state.nav.p]))
    if state.imu_clone:
        own, motion = error[state.IMU_CLONE], np.array([state.imu_clone.v, state.imu_clone.p])
        turn[state.IMU_CLONE][3:9] = own[3:9] + cross(own[PHI], motion).ravel()
    turn[position] = error[position] + cross(error[phi], centres)
    turn[state.LANDMARKS][2::3] = -error[state.LANDMARKS][2::3]
    # The relative error in scale, read off the window's extent.
    offsets = centres - centres.mean(0)
    reading = np.zeros(len(error))
    reading[position] = offsets / ((offsets * offsets).sum() + _MIN_BASELINE_M**2)
    reading[phi] = cross(centres, reading[position])
    shared = state.P @ reading
    excess = np.clip((pull[position] * turn[position]).sum(), -_MAX_EXCESS, _MAX_EXCESS)
    # The step is right to first order only, and only landmarks make the camera precise enough for it.
    fade = pull[state.LANDMARKS].any() / (1 + (reading @ shared / _SMALL_SCALE_SIGMA**2) ** 2)
    step = -fade * excess * shared
    shared += 0.5 * (reading @ shared) * turn
    state.P += np.array([turn, shared]).T @ np.array([shared, turn])
    return step
