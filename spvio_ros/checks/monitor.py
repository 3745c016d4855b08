"""Watches the first seconds of motion for set-up mistakes, then goes idle."""

from __future__ import annotations

from collections.abc import Iterator

from spvio_ros.checks.imu_log import ImuLog
from spvio_ros.checks.imu_units import judge_imu
from spvio_ros.checks.stereo_order import StereoOrder
from spvio_ros.checks.turn_watch import TurnWatch
from spvio_ros.checks.verdicts import Check, Verdicts, faults_in
from spvio_ros.config import Config
from spvio_ros.frontend.tracked_frame import TrackedFrame
from spvio_ros.sensors.rig import Rig
from spvio_ros.sync.imu_window import ACCEL, GYRO

_ROUND_NS, _LATER_ROUND_NS = 700_000_000, 2_000_000_000  # before and after the turns have been matched
_MAX_MOVING_SPANS = 600  # a minute of motion that decides nothing, as on a straight road


class SetupMonitor:
    def __init__(self, rig: Rig, config: Config, *, shift_s: float = 0.0) -> None:
        """`shift_s` says how far the IMU's stamps are expected beyond the calibration's time offset."""
        self._gravity_m_s2, self._offset_ns = config.gravity_m_s2, round((rig.time_offset_s + shift_s) * 1e9)
        self._imu, self._turns, self._stereo = ImuLog(), TurnWatch(rig, config, shift_s), StereoOrder(rig)
        self._of_imu: Verdicts = {}
        self._origin_ns: int | None = None
        self._round_ns = 0
        self._round: Iterator[None] = iter(())

    @property
    def fitted(self) -> bool:
        """Whether the camera's turns have been matched with the gyro's."""
        return self._turns.fitted

    @property
    def done(self) -> bool:
        return self._motion_done and self._stereo.done

    @property
    def _motion_done(self) -> bool:
        settled = self._turns.settled and bool(self._of_imu)
        swapped = Check.COLUMNS in faults_in(self._of_imu)
        return settled or swapped or self._turns.camera.moving_spans >= _MAX_MOVING_SPANS

    def observe(self, frame: TrackedFrame) -> None:
        self._stereo.observe(frame)
        if self._motion_done:
            return
        if self._origin_ns is None:
            self._origin_ns = self._round_ns = frame.t_ns
        self._imu.add(frame.imu)
        self._turns.camera.add((frame.t_ns - self._origin_ns) * 1e-9, frame.rays[0])
        # A round of judging is spread over several frames, so that none of them is late.
        pause_ns = _LATER_ROUND_NS if self.fitted else _ROUND_NS
        if next(self._round, "over") and frame.t_ns - self._round_ns >= pause_ns:
            self._round, self._round_ns = self._judge(self._origin_ns + self._offset_ns), frame.t_ns

    def verdicts(self) -> Verdicts:
        """Those reached so far. Any thread may ask."""
        of_turns = self._turns.verdicts
        misled = {Check.INTRINSICS, Check.ROTATION}.intersection(faults_in(of_turns))
        return self._of_imu | of_turns | ({} if misled else self._stereo.verdicts)

    def warnings(self) -> list[str]:
        verdicts = self.verdicts()
        return [verdicts[check].text for check in faults_in(verdicts)]

    def reasons_for_distrust(self) -> list[str]:
        return [f"the check of the {check.value} failed" for check in faults_in(self.verdicts())]

    def _judge(self, imu_origin_ns: int) -> Iterator[None]:
        gyro = self._imu.integral(GYRO, imu_origin_ns)
        if not self._of_imu:
            self._of_imu = judge_imu(gyro, self._imu.integral(ACCEL, imu_origin_ns), self._gravity_m_s2)
        yield from self._turns.judge(gyro)
