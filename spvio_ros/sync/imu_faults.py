"""Finds IMU samples that do not tell what the rig did, mends them, and says how far to trust them."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.sync.clipping import RangeLimits, restore
from spvio_ros.sync.faults import FaultCounts, StreamFault
from spvio_ros.sync.imu_window import ACCEL, EXTRA_NOISE, GYRO, ImuWindow

_GAP_S, _GAP_PERIODS = 0.035, 2.5  # a gap is longer than both: a slow IMU's own period is none
_UNMEASURED_FOR_S = 0.3  # a longer gap is no worse from one moment to the next
_DENSITY_PER_GAP_S = np.array([0.5, 3.0])  # gyro and accelerometer: what brisk motion hides in a gap
_UNMEASURED_DENSITY = _UNMEASURED_FOR_S * _DENSITY_PER_GAP_S
_SHOCK = np.repeat([12.0, 30.0], 3)  # a step this large between two samples was not resolved
_FILL_SAMPLES, _FILL_S = 4, 0.06  # a shorter line is a driver's resampling, which is harmless

_HISTORY = 400  # samples
_MIN_HISTORY = 25
_STATISTICS_EVERY_NS = 500_000_000
_MIN_REPEATED_FRACTION = 0.1
_MAX_HOLD_S = 0.12  # a reading that stands for longer is stuck
_MIN_STUCK = 8  # samples
_SLOW_HZ = 80.0
_FAST_HZ, _ALIASING_M_S2 = 150.0, 0.4  # between the two rates, an IMU is too slow only under such vibration
_STRONG_VIBRATION = (0.1, 2.5)  # RMS, in rad/s and m/s². EuRoC's drone reaches 0.06 and 2.0.
_CLIPPING_LOOKAHEAD = 4  # samples
_SHORT_RUN = 3  # samples
_MAX_LOOKAHEAD_S = 0.1


class _Sensor(NamedTuple):
    columns: slice
    noise_column: int
    repeated: StreamFault
    clipped: StreamFault


_SENSORS = (
    _Sensor(GYRO, 0, StreamFault.GYRO_REPEATED, StreamFault.GYRO_SATURATED),
    _Sensor(ACCEL, 1, StreamFault.ACCEL_REPEATED, StreamFault.ACCEL_SATURATED),
)


class _Statistics(NamedTuple):
    """Of one sensor's recent samples."""

    hold_s: float = 0.0  # from one new reading to the next, if the driver repeats them in between
    vibration: float = 0.0  # the RMS of what changes from reading to reading, on one axis
    aliasing: float = 0.0  # that of the quietest axis, since the others also hold motion that is resolved
    noisy: bool = False  # so that equal readings do not occur by chance


class ImuFaultDetector:
    def __init__(self, faults: FaultCounts) -> None:
        self._faults = faults
        self._counted_ns: dict[StreamFault, int] = {}  # windows overlap, and a sample counts once
        self._limits = RangeLimits()
        self._history_ns, self._history = np.empty(0, np.int64), np.empty((0, 6))
        self._statistics = [_Statistics(), _Statistics()]
        self._statistics_due_ns = -math.inf
        self._period_s = 0.0  # between readings, which is longer than between samples that are interpolated
        self._slow = False
        self._settled_ns = math.inf  # before it, too little is known of what is usual
        self.lookahead_ns = 0  # how far past its span a window must reach, for its last samples to be mended

    def mend(self, window: ImuWindow) -> None:
        """In place. Successive windows may overlap."""
        t_ns, readings, extra_noise = window.t_ns, window.values[:, :6], window.values[:, EXTRA_NOISE]
        dt_s = np.zeros(len(t_ns))
        dt_s[1:] = (t_ns[1:] - t_ns[:-1]) * 1e-9
        changed = readings[1:] != readings[:-1]
        self._settled_ns = min(self._settled_ns, t_ns[0] + _STATISTICS_EVERY_NS)
        # A slow IMU's window has too few samples to show a line, so its history is always searched.
        has_fill = t_ns[-1] >= self._settled_ns and (self._slow or len(_lines(t_ns, window.accel_m_s2)) > 0)

        first_new = t_ns.searchsorted(self._history_ns[-1], "right") if len(self._history_ns) else 0
        self._limits.observe(readings[first_new:])
        end = self._history_ns.searchsorted(t_ns[0])
        earlier = slice(max(end - _HISTORY, 0), end)
        self._history_ns = np.concatenate([self._history_ns[earlier], t_ns])
        self._history = np.concatenate([self._history[earlier], readings])
        lines = _lines(self._history_ns, self._history[:, ACCEL]) if has_fill else ()
        if self._limits.any_known:
            self._restore_clipped(window)
        if t_ns[-1] >= self._statistics_due_ns and len(self._history) > 1:
            self._measure()

        for sensor, statistics in zip(_SENSORS, self._statistics, strict=True):
            undersampled = statistics.hold_s or self._slow
            # A stuck sensor repeats for many samples, so one axis shows it. That is quick to rule out.
            if undersampled or np.count_nonzero(changed[:, sensor.columns.start]) < len(changed) - _MIN_STUCK:
                fresh = changed[:, sensor.columns].any(1)
                if undersampled:
                    self._allow_for_aliasing(window, sensor, fresh)
                if (statistics.noisy or statistics.hold_s) and not fresh.all():
                    self._mend_repeats(window, sensor, fresh)

        longest_s = min(max(_GAP_S, _GAP_PERIODS * self._period_s), _UNMEASURED_FOR_S)
        if dt_s.max() > longest_s:
            gaps = dt_s > longest_s
            extra_noise[gaps] += np.minimum(dt_s[gaps], _UNMEASURED_FOR_S)[:, None] * _DENSITY_PER_GAP_S
            for row in np.flatnonzero(dt_s > max(longest_s, _GAP_PERIODS * self._period_s)):
                self._count_gap(int(t_ns[row - 1]), int(t_ns[row]))
        for start_ns, end_ns in self._history_ns[lines] if has_fill else ():
            if end_ns - start_ns > longest_s * 1e9:
                filled = (start_ns <= t_ns) & (t_ns <= end_ns)
                extra_noise[filled] = _UNMEASURED_DENSITY
                self._count(StreamFault.IMU_FILL, t_ns[filled])
        if (np.abs(readings) > _SHOCK / 2).any():
            self._allow_for_shocks(window, dt_s)

    def _count(self, fault: StreamFault, stamps_ns: Array) -> None:
        stamps_ns = stamps_ns[stamps_ns > self._counted_ns.get(fault, -math.inf)]
        if len(stamps_ns):
            self._faults.add(fault, int(stamps_ns[0]), len(stamps_ns))
            self._counted_ns[fault] = int(stamps_ns[-1])

    def _count_gap(self, start_ns: int, end_ns: int) -> None:
        if end_ns > self._counted_ns.get(StreamFault.IMU_GAP, -math.inf):
            self._counted_ns[StreamFault.IMU_GAP] = end_ns
            both = self._faults.pause_ns is not None and start_ns < self._faults.pause_ns <= end_ns
            fault, sensors = (
                (StreamFault.PAUSE, "The IMU and the camera") if both else (StreamFault.IMU_GAP, "The IMU")
            )
            self._faults.add(
                fault, start_ns, text=f"{sensors} gave nothing for {(end_ns - start_ns) * 1e-9:.2f} s."
            )

    def _measure(self) -> None:
        """Renews the statistics, and names the faults that only they show."""
        t_ns, readings = self._history_ns, self._history
        lines = _lines(t_ns, readings[:, ACCEL])
        lines = lines[np.diff(t_ns[lines])[:, 0] < _UNMEASURED_FOR_S * 1e9]
        if (
            np.diff(lines).sum() > len(t_ns) / 2
        ):  # a converter has raised the rate, and only the corners are readings
            corners = np.r_[lines[:, 0], lines[-1, 1]] if len(lines) < 3 else lines[1:, 0]
            t_ns, readings = t_ns[corners], readings[corners]
        steps_s = np.diff(t_ns) * 1e-9
        usual = steps_s < _GAP_PERIODS * np.sort(steps_s)[3 * (len(steps_s) - 1) // 4]
        self._period_s = float(steps_s[usual].mean())
        if len(self._history) < _MIN_HISTORY or self._history_ns[-1] < self._settled_ns:
            self._slow = self._period_s * _SLOW_HZ > 1
            return
        self._statistics_due_ns = self._history_ns[-1] + _STATISTICS_EVERY_NS
        for k, sensor in enumerate(_SENSORS):
            statistics = _statistics_of(readings[:, sensor.columns], self._period_s)
            self._statistics[k] = statistics or self._statistics[k]
        rate_hz, (gyro, accel) = 1 / self._period_s, self._statistics
        self._slow = rate_hz < _SLOW_HZ or (rate_hz < _FAST_HZ and accel.vibration > _ALIASING_M_S2)
        lookahead_s = max(gyro.hold_s, accel.hold_s)
        lookahead_s += self._period_s * (_CLIPPING_LOOKAHEAD if self._limits.any_known else bool(lookahead_s))
        self.lookahead_ns = round(min(lookahead_s, _MAX_LOOKAHEAD_S) * 1e9)

        if self._slow:
            self._faults.measure(StreamFault.IMU_SLOW, rate_hz)
        for sensor, statistics in zip(_SENSORS, self._statistics, strict=True):
            if statistics.hold_s:
                self._faults.measure(sensor.repeated, 1 / statistics.hold_s)
        # A gyro in the wrong unit seems to vibrate, so the accelerometer must bear it out.
        if accel.vibration > _STRONG_VIBRATION[1] and self._reads_gravity():
            self._faults.measure(StreamFault.ACCEL_VIBRATION, accel.vibration, int(t_ns[-1]))
        elif _STRONG_VIBRATION[0] < gyro.vibration < accel.vibration and self._reads_gravity():
            self._faults.measure(StreamFault.GYRO_VIBRATION, gyro.vibration, int(t_ns[-1]))

    def _reads_gravity(self) -> bool:
        return bool(5 < np.linalg.norm(self._history[:, ACCEL].mean(0)) < 20)

    def _restore_clipped(self, window: ImuWindow) -> None:
        clipped = self._limits.reached_by(window.values[:, :6])
        first = len(self._history) - len(clipped)
        period_s = window.t_s[-1] / max(len(clipped) - 1, 1)
        variances = np.zeros((len(clipped), 2))  # the squares of the densities, for the worst axis of each
        for channel in np.flatnonzero(clipped.any(0)):
            rows, series, column = (
                np.flatnonzero(clipped[:, channel]),
                self._history[:, channel],
                channel // 3,
            )
            if _is_stuck_at_limit(series, first + rows):
                series[first + rows] = np.median(np.delete(series, first + rows))
                variance = _UNMEASURED_DENSITY[column] ** 2
            else:
                series[first + rows], covariance = restore(series, first + rows)
                # What each sample adds to the variance of the integral.
                variance = period_s * (2 * np.tril(covariance.clip(0)).sum(1) - covariance.diagonal())
                # Deep in a long run the model has little to go by: the excess is as unsure as it is large.
                starts = np.maximum.accumulate(np.where(np.diff(rows, prepend=-2) > 1, rows, 0))
                excess = series[first + rows] - window.values[rows, channel]
                variance += 4 * excess**2 * period_s * (rows - starts - _SHORT_RUN).clip(0)
            window.values[rows, channel] = series[first + rows]
            variances[rows, column] = np.maximum(variances[rows, column], variance)
        variances[1:] = np.maximum(variances[1:], variances[:-1])  # a sample enters two intervals
        window.values[:, EXTRA_NOISE] = np.sqrt(variances)
        for sensor in _SENSORS:
            self._count(sensor.clipped, window.t_ns[clipped[:, sensor.columns].any(1)])

    def _allow_for_aliasing(self, window: ImuWindow, sensor: _Sensor, changed: Array) -> None:
        """Vibration that is sampled too slowly does not average out, so it counts as white noise."""
        statistics, extra_noise = self._statistics[sensor.noise_column], window.values[:, EXTRA_NOISE]
        # The window's own samples show the motors' start a second before the statistics do.
        curvatures = np.diff(window.values[1:, sensor.columns][changed], 2, axis=0)
        variance = statistics.aliasing**2
        if len(curvatures):
            variance = max(variance, (curvatures**2).mean(0).min() / 6)
        density = math.sqrt(variance * (statistics.hold_s or self._period_s))
        extra_noise[:, sensor.noise_column] = np.hypot(extra_noise[:, sensor.noise_column], density)

    def _mend_repeats(self, window: ImuWindow, sensor: _Sensor, changed: Array) -> None:
        """`changed` says of each sample but the first whether it brings a new reading."""
        readings, t_s = window.values[:, sensor.columns], window.t_s
        fresh = np.flatnonzero(np.concatenate([[True], changed]))
        age_s = t_s - np.repeat(t_s[fresh], np.diff(fresh, append=len(t_s)))
        stuck = (age_s > _MAX_HOLD_S) & readings.any(1)  # some gyros give exact zeros at rest
        if stuck.any():
            noise_column = EXTRA_NOISE.start + sensor.noise_column
            window.values[stuck, noise_column] = _UNMEASURED_DENSITY[sensor.noise_column]
            self._count(StreamFault.IMU_STUCK, window.t_ns[stuck])
        elif self._statistics[sensor.noise_column].hold_s:
            # A reading was taken between the sample that first has it and the one before.
            taken_s = t_s[fresh] - self._period_s / 2
            for axis in readings.T:
                axis[:] = np.interp(t_s, taken_s, axis[fresh])

    def _allow_for_shocks(self, window: ImuWindow, dt_s: Array) -> None:
        readings = window.values[:, :6]
        step = np.abs(np.diff(readings, axis=0, prepend=readings[:1])).reshape(-1, 2, 3).max(2)
        step[1:] = np.maximum(step[1:], step[:-1])  # clipping shows only at its third sample
        shock = step > _SHOCK[::3] + [4 * statistics.vibration for statistics in self._statistics]
        window.values[:, EXTRA_NOISE] += np.where(shock, step * np.sqrt(dt_s)[:, None], 0)


def _statistics_of(readings: Array, period_s: float) -> _Statistics | None:
    """From one sensor's readings (n, 3). None while they stand still, which says nothing."""
    changes = np.diff(readings, axis=0)
    axes_changed = np.count_nonzero(changes, axis=1)
    fresh = np.flatnonzero(axes_changed)
    if len(fresh) < 6 or (len(changes) - fresh[-1]) * period_s > _MAX_HOLD_S:
        return None
    holds_s, changes = np.diff(fresh) * period_s, changes[fresh]
    holds_s = holds_s[holds_s <= _MAX_HOLD_S]
    hold_s = float(holds_s.sum()) / max(len(holds_s), 1)
    # A coarse sensor at rest repeats itself too, but then one axis changes at a time.
    whole = np.count_nonzero(axes_changed == 3) > len(fresh) / 2
    held = whole and hold_s * (1 - _MIN_REPEATED_FRACTION) > period_s
    # By a median over pieces, since a landing is no vibration.
    curvatures = np.diff(changes, axis=0)
    pieces = (curvatures[len(curvatures) % 5 :] ** 2).reshape(5, -1, 3).mean(1) / 6
    vibration, aliasing = math.sqrt(np.sort(pieces.mean(1))[2]), math.sqrt(np.sort(pieces, 0)[2].min())
    reversals = np.count_nonzero(curvatures[1:] * curvatures[:-1] < 0) / curvatures.size
    noisy = bool(whole and reversals > 0.3)
    return _Statistics(hold_s if held else 0.0, vibration, aliasing, noisy)


def _is_stuck_at_limit(series: Array, clipped: Array) -> bool:
    """Whether the channel leapt to its limit from nowhere near it and stayed, as no motion does."""
    others = np.delete(series, clipped)
    if clipped[0] == 0 or len(clipped) < 3 or (np.diff(clipped) > 1).any():
        return False
    limit, before = series[clipped[0]], series[clipped[0] - 1]
    return bool(abs(limit - before) > max(0.5 * abs(limit - others.mean()), 6 * others.std()))


def _lines(t_ns: Array, accel: Array) -> Array:
    """The first and last rows (m, 2) of each sloping line, as samples lie where a tool has interpolated."""
    slopes = (accel[1:] - accel[:-1]) / (t_ns[1:] - t_ns[:-1])[:, None]
    straight = np.abs(slopes[1:] - slopes[:-1]) < 0.02 * np.abs(slopes[1:])
    if np.count_nonzero(straight) < 3 * (_FILL_SAMPLES - 1):
        return np.empty((0, 2), int)
    corners = np.flatnonzero(np.concatenate([[True], ~straight.all(1), [True]]))
    long = (np.diff(corners) >= _FILL_SAMPLES) & (np.diff(t_ns[corners]) > _FILL_S * 1e9)
    return np.column_stack([corners[:-1], corners[1:]])[long]
