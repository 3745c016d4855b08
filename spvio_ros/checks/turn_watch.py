"""Holds the camera's turns against the gyro's, and believes a verdict once several fits running agree."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from spvio_ros.checks.camera_turns import CameraTurns
from spvio_ros.checks.imu_log import Integral
from spvio_ros.checks.principal_point import judge_principal_point
from spvio_ros.checks.turn_fit import MIN_SPANS, search
from spvio_ros.checks.turn_verdicts import (
    MIN_TURNING_RAD_S,
    TURN_CHECKS,
    is_fit_to_copy,
    judge_fit,
    judge_misfit,
)
from spvio_ros.checks.verdicts import Check, Verdicts, faults_in
from spvio_ros.config import Config
from spvio_ros.geometry.rotations import norm
from spvio_ros.sensors.rig import Rig

_ROUNDS_TO_CLEAR, _ROUNDS_TO_ACCUSE = 2, 3
_ROUNDS_TO_DESPAIR = 8  # a long time offset shows only once the log is longer than it


class TurnWatch:
    def __init__(self, rig: Rig, config: Config, shift_s: float) -> None:
        self._rig, self._config, self._shift_s = rig, config, shift_s
        self.camera = CameraTurns()
        self.fitted = self.settled = False
        self._off_centre = judge_principal_point(rig.cameras[0].lens)
        self._believed: Verdicts = {}  # replaced whole, never changed, since other threads read it
        self._suspected: list[Check] = []
        self._rounds_agreeing = 0

    @property
    def verdicts(self) -> Verdicts:
        """Through a lens in doubt, the turns can clear the set-up but accuse nothing else."""
        believed = self._believed
        cleared = Check.INTRINSICS in believed and not faults_in(believed)
        return self._off_centre if self._off_centre and not cleared else believed

    def judge(self, gyro: Integral) -> Iterator[None]:
        """One round. It yields after each millisecond or two of work."""
        if self.settled or len(self.camera.rows) < MIN_SPANS:
            return
        yield
        turns = np.array(self.camera.rows)
        rates, covered = gyro.means(turns[:, :2])
        if not covered.any():
            return
        camera_turning = norm(turns[:, 2:].std(0)) > MIN_TURNING_RAD_S
        gyro_turning = norm(rates[covered].std(0)) > MIN_TURNING_RAD_S
        fit = (yield from search(turns, gyro)) if camera_turning or gyro_turning else None
        if fit and camera_turning and (found := judge_fit(fit, self._rig, self._config, self._shift_s)):
            if self._confirm(found, _ROUNDS_TO_ACCUSE if faults_in(found) else _ROUNDS_TO_CLEAR):
                self.fitted = True
                complete = set(self._believed) >= set(TURN_CHECKS)
                self.settled = is_fit_to_copy(fit) if self._suspected else complete
        else:
            found = judge_misfit(fit, turns[covered, 2:], rates[covered])
            self._confirm(found, _ROUNDS_TO_DESPAIR if Check.CLOCKS in found else _ROUNDS_TO_ACCUSE)
        if faults_in(self._believed) and Check.INTRINSICS in faults_in(self.verdicts):
            self.settled = True  # no fit gets precise through a wrong lens

    def _confirm(self, found: Verdicts, rounds: int) -> bool:
        """Returns whether they are now believed."""
        if not found or faults_in(found) != self._suspected:
            self._suspected, self._rounds_agreeing = faults_in(found), 0
        self._rounds_agreeing += bool(found)
        if self._rounds_agreeing >= rounds:
            self._believed = self._believed | found
        return self._rounds_agreeing >= rounds
