"""The white noise that the IMU's own samples show. See "Learning the IMU's noise" in docs/method.md.

Motion and resolved vibration fill a part of the spectrum. What fills all of it is noise, or vibration that
has been aliased, and reaches down to the frequencies of the motion too.
"""

from __future__ import annotations

import numpy as np

from spvio_ros.sync.imu_window import ACCEL, ImuWindow

_SAMPLES = 64
_MAX_PERIOD_S = 0.0125  # in a slower IMU, motion fills the spectrum; sync/imu_faults.py allows for those
_RENEWAL_NS = 90_000_000
_TAPER = np.sin(np.pi * np.arange(_SAMPLES) / _SAMPLES)[:, None] ** 2
_TAPER /= np.linalg.norm(_TAPER)
_QUARTILE_POWER = -np.log(0.75)  # of white noise, over its mean power
HIGH_DENSITY, _LASTING_NS = np.array([0.02, 0.1]), 2_000_000_000  # gyro and accelerometer
_NOISY = (
    "The IMU is noisy at all frequencies, so it is trusted less. If the rig vibrates, damp the IMU's mount "
    "or switch its low-pass filter on."
)


class NoiseFloor:
    def __init__(self) -> None:
        self._t_ns, self._readings = np.empty(0, np.int64), np.empty((0, ACCEL.stop))
        self._due_ns = self._quiet_ns = 0
        self._was_high = False
        self.density = np.zeros(2)  # of the gyro and the accelerometer, as the RMS over their axes

    def observe(self, imu: ImuWindow) -> None:
        """Successive windows may overlap."""
        new = imu.t_ns.searchsorted(self._t_ns[-1], "right") if len(self._t_ns) else 0
        self._t_ns = np.concatenate([self._t_ns, imu.t_ns[new:]])[-_SAMPLES:]
        self._readings = np.concatenate([self._readings, imu.values[new:, : ACCEL.stop]])[-_SAMPLES:]
        if len(self._t_ns) < _SAMPLES or self._t_ns[-1] < self._due_ns:
            return
        self._due_ns = self._t_ns[-1] + _RENEWAL_NS
        period_s = (self._t_ns[-1] - self._t_ns[0]) * 1e-9 / (_SAMPLES - 1)
        powers = np.abs(np.fft.rfft(self._readings * _TAPER, axis=0)[2:]) ** 2 * period_s  # less the mean's
        floors = np.sort(powers, 0)[len(powers) // 4] / _QUARTILE_POWER
        self.density = np.sqrt(floors.reshape(2, 3).mean(1)) * (period_s < _MAX_PERIOD_S)
        if not self._quiet_ns or (self.density < HIGH_DENSITY).all():
            self._quiet_ns = self._t_ns[-1]
        self._was_high |= bool(self._t_ns[-1] - self._quiet_ns > _LASTING_NS)

    def warnings(self) -> list[str]:
        return [_NOISY] if self._was_high else []
