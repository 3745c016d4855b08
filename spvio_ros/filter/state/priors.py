"""Gives constants of the state a heavy-tailed prior: narrow, until the data refute it.

Under a wide prior a constant absorbs other errors, and under a narrow one that is wrong it biases the path.
The prior of a constant can be exchanged at any time, with the same result as if the wider one had been there
from the start. See "A calibration that may be rough" in docs/method.md.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import reduce

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.filter.state.blocks import Block
from spvio_ros.filter.state.calibration import (
    ACCEL_SCALE,
    CAMERA_ROTATION,
    GYRO_SCALE,
    LEVER_ARM,
    Calibration,
    baseline_rows,
    lens_blocks,
)
from spvio_ros.filter.state.navigation import NAV
from spvio_ros.filter.state.state import FilterState
from spvio_ros.geometry.rotations import log, nearest_yaw

INTRINSICS, DISTORTION, BASELINE = "intrinsics", "distortion", "baseline"
_LEVER_ARM, _GYRO_SCALE, _ACCEL_SCALE = "lever arm", "gyro scale", "accelerometer scale"
_WIDENING, _MAX_WIDENINGS = 4.0, 2
_MAX_BASELINE_SIGMA = 0.15  # relative, by the IMU alone
_STEP_ROUGHNESS, _MAX_LOG_STEP = 0.3, 2.5
_IMU_LOG_ODDS = 5.0  # more for the IMU's scales, since a wrong lens often explains the same
_MIN_LOG_ODDS, _MIN_BLOCK_LOG_ODDS, _MIN_TILT_LOG_ODDS = 5.0, 3.0, 1.0
_ROUGH_ROTATION_RAD, _LEAST_BASELINE_ERROR = 0.012, 0.05
_MAX_VARIANCE_LEFT, _MAX_BLOCK_VARIANCE_LEFT, _PLAIN_SIGMAS = 0.4, 0.8, 5.0


def parts_of(calibration: Calibration) -> dict[str, Array]:
    """The rows that are estimated, of each part that may be rough by itself."""
    rows, lenses = np.arange(len(calibration.sigmas)), lens_blocks(calibration.given)
    parts = {
        INTRINSICS: np.concatenate([rows[block][:4] for block in lenses]),
        DISTORTION: np.concatenate([rows[block][4:] for block in lenses]),
        "camera rotation": rows[CAMERA_ROTATION],
        _LEVER_ARM: rows[LEVER_ARM],
        BASELINE: rows[baseline_rows(calibration.given)],
        _GYRO_SCALE: rows[GYRO_SCALE],
        _ACCEL_SCALE: rows[ACCEL_SCALE],
    }
    estimated = {name: own[calibration.sigmas[own] > 0] for name, own in parts.items()}
    return {name: own for name, own in estimated.items() if len(own)}


def _widening(name: str) -> float:
    """A wrong baseline is a wrong number in the file, more than a poor measurement."""
    return _WIDENING**4 if name == BASELINE else _WIDENING


def _may_widen(calibration: Calibration, name: str) -> bool:
    """A stereo pair's lenses start tighter, and may end as wide."""
    more = {INTRINSICS: 1, DISTORTION: 2}.get(name, 0) * (len(calibration.given.cameras) > 1)
    return calibration.rough.count(name) < _MAX_WIDENINGS + more


def widened(calibration: Calibration, name: str) -> Calibration:
    """With a wider prior for one part, if that is estimated and may still be widened."""
    rows = parts_of(calibration).get(name)
    if rows is None or not _may_widen(calibration, name):
        return calibration
    sigmas = calibration.sigmas.copy()
    sigmas[rows] *= _widening(name)
    return replace(calibration, sigmas=sigmas, rough=(*calibration.rough, name))


def widened_where_guessed(calibration: Calibration) -> Calibration:
    """No calibration finds a perfect lens with its centre in the middle, or the camera right on the IMU."""
    camera = calibration.given.cameras[0]
    lens, names = camera.lens, []
    off_middle_px = abs(2 * lens.cx + 0.5 - lens.width_px) + abs(2 * lens.cy + 0.5 - lens.height_px)
    if off_middle_px <= 1 and not any(lens.distortion):
        names += [INTRINSICS, INTRINSICS, DISTORTION]
    if not camera.T_imu_cam[:3, 3].any():
        names += [_LEVER_ARM, _LEVER_ARM]
    return reduce(widened, names, calibration)


def _rotation_is_rough(state: FilterState) -> bool:
    """Whether the camera's rotation is clearly off. Its early estimates vary, so its σ counts too."""
    sigma_rad = np.sqrt(state.P[CAMERA_ROTATION, CAMERA_ROTATION].trace())
    return bool(
        np.linalg.norm(state.calibration.offsets[CAMERA_ROTATION]) > _ROUGH_ROTATION_RAD + 2 * sigma_rad
    )


class _Exchange:
    """What the data say of a prior that is wider by a factor, along the axes of their information."""

    def __init__(self, state: FilterState, rows: Array, offsets: Array, sigmas: Array, factor: float) -> None:
        self._state, self._rows, self._sigmas, self._factor = state, rows, sigmas, factor
        self.variances_left, self._axes = np.linalg.eigh(
            state.P[np.ix_(rows, rows)] / np.outer(sigmas, sigmas)
        )
        self.offsets_in_sigmas = (offsets / sigmas) @ self._axes
        self._lost_information = 1 - 1 / factor**2
        self._shrinkage = 1 - self._lost_information * np.minimum(self.variances_left, 1)

    def log_odds(self, counted: Array | bool = True) -> float:
        """Of the wide prior against the present one, with the offsets along the counted axes as evidence."""
        evidence = self._lost_information * self.offsets_in_sigmas**2 * counted / self._shrinkage
        return float(0.5 * (evidence - np.log(self._factor**2 * self._shrinkage)).sum())

    def offsets_without_prior(self) -> Array:
        return self._sigmas * (
            self._axes @ (self.offsets_in_sigmas / np.maximum(1 - self.variances_left, 1e-6))
        )

    def effect(self, on: slice) -> tuple[Array, Array]:
        """The correction that the wider prior would give to these rows, and the covariance that it adds."""
        cross = self._state.P[on, self._rows] @ (self._axes / self._sigmas[:, None])
        weighted = cross * self._lost_information / self._shrinkage
        return weighted @ self.offsets_in_sigmas, weighted @ cross.T

    def make(self) -> Array:
        """Changes the covariance, and returns the correction that follows."""
        correction, added = self.effect(slice(None))
        self._state.P += added
        return correction


def widen_refuted_prior(state: FilterState) -> Array | None:
    """Widens the calibration's prior that the data refute most clearly, if any. Returns the correction."""
    calibration, best, best_log_odds = state.calibration, None, _MIN_LOG_ODDS
    for name, rows in parts_of(calibration).items():
        if name != BASELINE and _may_widen(calibration, name):
            wide = _Exchange(
                state, rows, calibration.offsets[rows], calibration.sigmas[rows], _widening(name)
            )
            # Along axes that the data hardly observe, a small offset is the filter's bias, not evidence.
            log_odds = wide.log_odds(
                (wide.variances_left < _MAX_VARIANCE_LEFT) | (np.abs(wide.offsets_in_sigmas) > _PLAIN_SIGMAS)
            )
            if name in (_GYRO_SCALE, _ACCEL_SCALE):
                log_odds -= _IMU_LOG_ODDS * (1 + 4 * calibration.rough.count(name))
            if name == _LEVER_ARM and not calibration.rough.count(name) and _rotation_is_rough(state):
                log_odds = np.inf  # a wrong lever arm shows late, and mostly comes with a wrong rotation
            if log_odds > best_log_odds:
                best, best_log_odds = (name, wide), log_odds
    if best is None:
        return None
    state.calibration = widened(calibration, best[0])
    return best[1].make()


def widen_refuted_baseline(state: FilterState, accelerates: Callable[[], bool]) -> Array | None:
    """The same for a pair's baseline, before the IMU's learnt noise has taken the blame."""
    calibration = state.calibration
    rows = np.r_[baseline_rows(calibration.given)]
    if BASELINE in calibration.rough or not calibration.sigmas[rows].any():
        return None
    wide = _Exchange(state, rows, calibration.offsets[rows], calibration.sigmas[rows], _widening(BASELINE))
    # A small difference is as likely the accelerometer's or the lenses'.
    if wide.log_odds(np.abs(wide.offsets_without_prior()) > _LEAST_BASELINE_ERROR) < _MIN_LOG_ODDS:
        return None
    # Without a real acceleration, the IMU's noise passes for a larger scene.
    information = (1 - wide.variances_left[0]) / calibration.sigmas[rows[0]] ** 2
    if information < _MAX_BASELINE_SIGMA**-2 or not accelerates():
        return None
    state.calibration, correction = widened(calibration, BASELINE), wide.make()
    # So large a step is one in the logarithm, and is itself rough.
    step = float(correction[rows[0]])
    factor = np.expm1(min(step, _MAX_LOG_STEP)) / step
    state.P += (_STEP_ROUGHNESS * max(factor, 1)) ** 2 * np.outer(correction, correction)
    return correction * factor


def widen_refuted_block(state: FilterState) -> Array | None:
    """The same for the aids' blocks, each of which may be widened once."""
    for block, wide in _block_exchanges(state):
        # Where the data have said next to nothing, the exchange would magnify the filter's bias in scale.
        # A tilt has no such bias, and little to lose.
        if (
            wide.log_odds() > _MIN_TILT_LOG_ODDS
            if block.is_frame
            else wide.log_odds(wide.variances_left < _MAX_BLOCK_VARIANCE_LEFT) > _MIN_BLOCK_LOG_ODDS
        ):
            state.widened.add(block)
            return wide.make()
    return None


def undecided_tilt_covariance(state: FilterState) -> Array:
    """What the IMU's 15 x 15 covariance lacks while a frame that is held level may well be tilted."""
    P = np.zeros((NAV.stop, NAV.stop))
    for _, wide in _block_exchanges(state, frames_only=True):
        correction, added = wide.effect(NAV)
        P += (added + np.outer(correction, correction)) / (1 + np.exp(-wide.log_odds()))
    return P


def _block_exchanges(state: FilterState, *, frames_only: bool = False) -> Iterator[tuple[Block, _Exchange]]:
    for block, own in state.rows.items():
        if block.widening > 1 and block not in state.widened and (block.is_frame or not frames_only):
            offsets = (
                log(state.frames[block].R @ nearest_yaw(state.frames[block].R).T)[:2]
                if block.is_frame
                else state.values[block]
            )
            rows, sigmas = np.r_[own][: len(offsets)], np.array(block.sigmas[: len(offsets)])
            yield block, _Exchange(state, rows, offsets, sigmas, block.widening)
