"""Holds the camera against the IMU, round by round, and believes a verdict once successive rounds agree."""

from __future__ import annotations

from collections.abc import Generator, Iterator
from dataclasses import replace

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.checks.accelerometer_axes import judge_axes
from spvio_ros.checks.camera_imu_verdicts import (
    DEAD_GYRO,
    DISAGREEMENT,
    is_fit_to_copy,
    is_stabilised,
    judge_fit,
    judge_principal_point,
    judge_quick_rotations,
    steady_gyro_reading,
)
from spvio_ros.checks.epipolar_fit import LENS, ROTATION, Fit, Pairs, Setup, refine, refutes
from spvio_ros.checks.history import FramePair, Integral
from spvio_ros.checks.rate_alignment import MIN_PAIRS, align_rates
from spvio_ros.checks.verdicts import Check, Verdicts, faults_in, unabsorbed_faults
from spvio_ros.config import Config
from spvio_ros.geometry.rotations import norm
from spvio_ros.sensors.rig import Rig

_CHECKS_OF_THE_FIT = {Check.CLOCKS, Check.GYRO_UNIT, Check.INTRINSICS, Check.ROTATION, Check.TIME_OFFSET}
_CHECKS = _CHECKS_OF_THE_FIT | {Check.DISTORTION, Check.READOUT, Check.ACCEL_AXES}
_PARTS = {Check.INTRINSICS: LENS, Check.DISTORTION: LENS, Check.ROTATION: ROTATION}  # that travel can mimic

_MIN_MOVING_PAIRS = 12
_MIN_SPREAD_RAD_S = 0.04  # of the angular rates; with less, a fit means nothing
_PLAIN_RATE_RAD_S, _PLAIN_TURNING_S = 0.1, 2.5  # enough motion to decide
_MAX_BIAS_RAD_S = 0.5
_MIN_SIGNAL_TO_NOISE = 8.0
_EXPLAINED, _POORLY_EXPLAINED, _UNEXPLAINED = 0.03, 0.1, 0.2  # of `Fit.unexplained`
_ROUGHLY_EXPLAINED = 0.4  # of `RateAlignment.unexplained`
_ROUNDS_TO_DOUBT = 3
_ROUNDS_TO_ACCUSE = 6  # a long time offset shows only once the history is longer than it
_MAX_FITS, _MAX_FITS_ONCE_MATCHED = 60, 12


class CameraImuChecks:
    def __init__(self, rig: Rig, config: Config, shift_s: float) -> None:
        self._rig, self._config, self._shift_s = rig, config, shift_s
        self.matched = False  # the camera's rotations have been matched with the gyro's
        self.settled = False  # more rounds would add nothing
        self._off_centre = judge_principal_point(rig.cameras[0].lens)
        self._believed: Verdicts = {}  # replaced whole, never changed, since other threads read it
        self._last_found: Verdicts = {}
        self._fit: Fit | None = None  # the last that explained the images
        self._fits_left = _MAX_FITS
        self._rounds_with_still_gyro = 0
        self._failures = 0.0  # rounds without a match, despite enough motion

    @property
    def verdicts(self) -> Verdicts:
        """Through a lens that is off centre, a fit can clear the set-up but accuse nothing else."""
        believed = self._believed
        cleared = Check.INTRINSICS in believed and not faults_in(believed)
        return self._off_centre if self._off_centre and not cleared else believed

    @property
    def unconfirmed(self) -> bool:
        """Whether there was enough motion to decide, and yet nothing is decided."""
        return self._failures >= _ROUNDS_TO_DOUBT and not self.matched and not faults_in(self.verdicts)

    def judge(self, recent: list[FramePair], gyro: Integral, accel: Integral | None) -> Iterator[None]:
        """One round. It yields after every few milliseconds of work. `accel` is None if it is faulty."""
        if self.settled or len(recent) < MIN_PAIRS:
            return
        spans_s = np.array([pair.span_s for pair in recent])
        readings, covered = gyro.means(spans_s)
        if covered.sum() < MIN_PAIRS:
            return
        readings, moving = readings[covered], sum(pair.moving for pair in recent)
        spread = float(norm(readings.std(0)))
        if not moving and (reading := float(norm(readings.mean(0)))) > max(_MAX_BIAS_RAD_S, 2 * spread):
            self._confirm({Check.GYRO_UNIT: steady_gyro_reading(reading)})
        if moving < _MIN_MOVING_PAIRS:
            return
        fit: Fit | None
        if spread > _MIN_SPREAD_RAD_S * (abs(self._fit.setup.gain) if self._fit else 1):
            fit = yield from self._best_fit(recent, gyro)
            self._fits_left -= 1
        else:
            fit = yield from self._examine_still_gyro(recent[-2 * MIN_PAIRS :], gyro, spread)
        if fit:
            yield from self._weigh(fit, readings, np.diff(spans_s)[covered], gyro, accel)

    def _weigh(
        self, fit: Fit, readings: Array, durations_s: Array, gyro: Integral, accel: Integral | None
    ) -> Iterator[None]:
        """`readings` (n, 3) are the gyro's means over the pairs, which last `durations_s`."""
        if self.matched and fit.unexplained > _UNEXPLAINED and unabsorbed_faults(self._believed):
            self.matched, self._believed = False, {}  # what seemed to be the mistake matched by chance
        stabilised = is_stabilised(fit)
        if stabilised and fit.unexplained < _UNEXPLAINED and not self.matched:
            self._failures += 1
            agreed = self._confirm({Check.CLOCKS: judge_quick_rotations(fit, gyro)})
            self.settled = bool(agreed) and self._failures >= _ROUNDS_TO_ACCUSE
        elif fit.unexplained < _EXPLAINED and stabilised is False:
            spread_rad_s = float(norm(readings.std(0))) / abs(fit.setup.gain)
            if fit.signal_to_noise > _MIN_SIGNAL_TO_NOISE and spread_rad_s > _MIN_SPREAD_RAD_S:
                yield from self._judge_fit(fit, spread_rad_s, gyro, accel)
        elif not self.matched:
            turning = norm(readings - np.median(readings, 0)) > _PLAIN_RATE_RAD_S
            if durations_s[turning].sum() > _PLAIN_TURNING_S:
                self._judge_failure(fit)
        lens_is_wrong = self.verdicts is self._off_centre and bool(faults_in(self._believed))
        self.settled = self.settled or lens_is_wrong or self._fits_left <= 0

    def _examine_still_gyro(
        self, recent: list[FramePair], gyro: Integral, spread: float
    ) -> Generator[None, None, Fit | None]:
        """Mostly this is a straight road, or passers-by. A faulty gyro is rare, so look seldom."""
        self._rounds_with_still_gyro += 1
        if self.matched or self._rounds_with_still_gyro not in (2, 6, 20, 60, 180):
            return None
        fit = yield from self._search(recent, gyro, max_gain=0.2)
        if spread < 1e-9 and np.median([norm(pair.rate_rad_s) for pair in recent]) > _PLAIN_RATE_RAD_S:
            self._confirm({Check.GYRO_UNIT: DEAD_GYRO})
        return fit

    def _best_fit(self, recent: list[FramePair], gyro: Integral) -> Generator[None, None, Fit]:
        """Most set-ups are nearly right, and then the slow search is spared."""
        pairs = Pairs(recent)
        start = self._fit.setup if self._fit else self._as_calibrated(pairs)
        fit = yield from refine(pairs, gyro, start, self._fit.prior if self._fit else start)
        in_doubt = (
            not self.matched or not set(self._believed) >= _CHECKS_OF_THE_FIT or faults_in(self._believed)
        )
        if in_doubt and (fit.unexplained > _EXPLAINED / 2 or is_stabilised(fit) is not False):
            other = yield from self._search(recent, gyro)
            if other and other.unexplained < 0.4 * fit.unexplained:
                fit = other
        if in_doubt:
            self._fit = fit if fit.unexplained < _EXPLAINED else None
        return fit

    def _as_calibrated(self, pairs: Pairs) -> Setup:
        camera, edge_rad = self._rig.cameras[0], float(np.percentile(pairs.angles_rad, 95))
        return Setup(
            camera.T_imu_cam[:3, :3], 0.0, np.zeros(3), 1.0, np.zeros(3), camera.readout_s or 0.0, edge_rad
        )

    def _search(
        self, recent: list[FramePair], gyro: Integral, max_gain: float = np.inf
    ) -> Generator[None, None, Fit | None]:
        rates_rad_s = []
        for pair in recent:
            rates_rad_s.append(pair.rate_rad_s)
            if len(rates_rad_s) % 10 == 0:
                yield
        pairs = Pairs(recent)
        rough = yield from align_rates(pairs.spans_s, np.array(rates_rad_s), gyro)
        if not rough or rough.unexplained > _ROUGHLY_EXPLAINED or not 1e-4 < abs(rough.gain) < max_gain:
            return None
        start = replace(
            self._as_calibrated(pairs),
            R_imu_cam=rough.R_imu_cam,
            offset_s=rough.offset_s,
            bias_rad_s=rough.bias_rad_s,
        )
        # The rough gain is the gyro's, or the focal length's, or only the error of a narrow lens's rates.
        size, sign = abs(rough.gain), float(np.sign(rough.gain))
        starts = [replace(start, gain=sign * np.degrees(1) if 35 < size < 90 else rough.gain)]
        if 0.2 < size < 5:
            of_lens = replace(start, gain=sign, bias_rad_s=size * start.bias_rad_s)
            far = abs(np.log(size)) > 0.15
            starts = [replace(of_lens, lens=np.array([size - 1, 0, 0])), *starts] if far else [of_lens]
        best = None
        for start in starts:
            fit = yield from refine(pairs, gyro, start, start)
            if not best or fit.unexplained < 0.5 * best.unexplained:
                best = fit
        return best

    def _judge_fit(
        self, fit: Fit, spread_rad_s: float, gyro: Integral, accel: Integral | None
    ) -> Iterator[None]:
        self._fit = fit
        found = judge_fit(fit, spread_rad_s, self._rig, self._config, self._shift_s)
        misleading = unabsorbed_faults(found)
        if accel and not misleading:
            lever_arm_m = self._rig.cameras[0].T_imu_cam[:3, 3]
            found |= judge_axes(fit, accel, lever_arm_m, rotation_known=Check.ROTATION in found)
        for check in faults_in(found):
            if check in _PARTS and not (
                yield from refutes(fit, gyro, self._as_calibrated(fit.pairs), _PARTS[check])
            ):
                del found[check]
        agreed = self._confirm(found)
        if Check.CLOCKS in agreed and not self.matched:
            self.matched, self._fits_left = True, min(self._fits_left, _MAX_FITS_ONCE_MATCHED)
        if any(check in found for check in misleading):
            self.settled = len(agreed) == len(found) and is_fit_to_copy(fit, found)
        else:
            self.settled = set(self._believed) >= _CHECKS

    def _judge_failure(self, fit: Fit) -> None:
        self._failures += 1 if fit.unexplained > _POORLY_EXPLAINED else 0.5
        if self._failures >= _ROUNDS_TO_ACCUSE and fit.unexplained > _UNEXPLAINED:
            self._confirm({Check.CLOCKS: DISAGREEMENT})

    def _confirm(self, found: Verdicts) -> Verdicts:
        """Believes, and returns, the verdicts that the round before reached too."""
        before, self._last_found = self._last_found, found
        agreed = {
            check: verdict
            for check, verdict in found.items()
            if check in before and before[check].status == verdict.status
        }
        self._believed = self._believed | agreed
        return agreed
