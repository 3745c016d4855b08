"""Whether a receiver's fixes agree with the odometry, either sideways or in height."""

from __future__ import annotations

import numpy as np

from spvio_ros.aiding.gnss.fixes import LEAST_NOISE_M
from spvio_ros.arrays import Array
from spvio_ros.filter.aids import Gate, Instant
from spvio_ros.filter.state.kalman import Measurement, chi_square_limit

_GATE_SIGMAS = 4.0
_PATIENCE_S = 12.0  # reflections in a street last for less
_STREAK_NS = 2_000_000_000  # of refused fixes, which is no chance
_SUM_MEMORY_S = 4.0


class Agreement:
    def __init__(self) -> None:
        self._gate, self._agreed_ns = Gate(_GATE_SIGMAS, _PATIENCE_S), 0
        self._sum: Array | float = 0.0  # of the whitened innovations that passed; it fades
        self._sum_variance, self._summed_ns = 0.0, 0
        self.apart_m = 0.0  # while fixes are refused
        self.contradiction_m = 0.0  # once that has gone on for too long

    def passes(self, now: Instant, part: Measurement, apart_m: float, *, wanders: bool) -> bool:
        """Tests the innovation, and if the receiver's error `wanders`, its sum with those before.

        The filter takes a drift for that error, in steps that each pass. With a receiver as fine as RTK,
        a large sum is more likely the odometry's fault.
        """
        H, residual, columns, _ = part
        S = H @ now.state.P[columns][:, columns] @ H.T + np.eye(len(H))
        variances, axes = np.linalg.eigh(S)
        whitened = axes @ (residual @ axes / np.sqrt(np.maximum(variances, 1)))
        kept = wanders * np.exp(-abs(now.state.t_ns - self._summed_ns) * 1e-9 / _SUM_MEMORY_S)
        total, variance = kept * self._sum + whitened, kept**2 * self._sum_variance + 1
        nis = max(whitened @ whitened, total @ total / variance)
        if fits := self._gate.note(now, bool(nis < chi_square_limit(len(H), _GATE_SIGMAS))):
            self._sum, self._sum_variance, self._summed_ns = total, variance, now.state.t_ns
        return self._note(now, fits, apart_m)

    def note_shapes(self, now: Instant, apart_m: float) -> None:
        self._note(now, self._gate.note(now, not apart_m), apart_m)

    def _note(self, now: Instant, fits: bool, apart_m: float) -> bool:
        # A fix that fits only because the odometry's σ has grown to meet it would drag the odometry along.
        outwaited = (
            fits and now.state.t_ns - self._agreed_ns > _STREAK_NS and apart_m > 0.7 * self.apart_m > 0
        )
        if self._gate.closed or outwaited:
            self.contradiction_m = max(apart_m, self.apart_m, LEAST_NOISE_M)
        if fits or not self.apart_m:
            self._agreed_ns = now.state.t_ns
        self.apart_m = 0.0 if fits else apart_m
        return fits
