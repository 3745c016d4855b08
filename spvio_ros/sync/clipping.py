"""Finds the limits of an IMU's range, and estimates the readings that were clipped there."""

from __future__ import annotations

import math
from collections import Counter

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import erfcx

from spvio_ros.arrays import Array

# Below these, no sensor's range ends: 125°/s, and a little more than gravity.
_LOWEST_RANGES = np.repeat([2.0, 10.3], 3)
_LEVELS = 4  # of each channel's largest readings, so many distinct ones are counted
_ORDER = 16  # of the autoregressive model: enough for the motion and a few tones of vibration


class RangeLimits:
    """A limit is the largest reading so far, if more samples have it than chance or a round peak allows."""

    def __init__(self) -> None:
        # Twelve channels: the six readings, and the six negated.
        self._counts: list[Counter[float]] = [Counter() for _ in range(12)]
        self._lowest_counted = np.full(12, -np.inf)
        self._limits = np.full(12, np.inf)
        self.any_known = False

    def observe(self, readings: Array) -> None:
        """Takes each sample once: (n, 6), gyro and accelerometer."""
        signed = np.concatenate([readings, -readings], 1)
        counted = signed >= self._lowest_counted
        if not counted.any():
            return
        for channel in np.flatnonzero(counted.any(0)):
            self._counts[channel].update(signed[counted[:, channel], channel].tolist())
            levels = sorted(self._counts[channel].items(), reverse=True)[:_LEVELS]
            self._counts[channel] = Counter(dict(levels))
            if len(levels) == _LEVELS:
                (peak, count), *lower = levels
                self._lowest_counted[channel] = lower[-1][0]
                stands_apart = lower[0][0] < 0.8 * peak
                piled_up = count >= 3 if stands_apart else count > 1 + sum(n for _, n in lower)
                self._limits[channel] = peak if piled_up and peak > _LOWEST_RANGES[channel % 6] else np.inf
        self.any_known = bool(np.isfinite(self._limits).any())

    def reached_by(self, readings: Array) -> Array:
        """Which of the readings (n, 6) are clipped."""
        return (readings == self._limits[:6]) | (readings == -self._limits[6:])


def restore(series: Array, clipped: Array) -> tuple[Array, Array]:
    """The expected true values at the indices `clipped` of one channel, and their covariance.

    Vibration is nearly periodic and motion is smooth, so an autoregressive model predicts a sample from
    those on both sides. That Gaussian is then truncated: the true value lies beyond the limit.
    """
    order, mean = min(_ORDER, len(series) // 4), series.mean()
    # The model looks back, so the first samples get the mean for a past.
    lagged = sliding_window_view(np.concatenate([np.zeros(order), series - mean]), order + 1)[:, ::-1]
    moments = lagged[order:].T @ lagged[order:]
    moments += (1e-9 * moments[0, 0] + 1e-12) * np.eye(order + 1)
    whitener = np.linalg.solve(moments, np.eye(order + 1)[0])
    whitener *= math.sqrt(max(len(series) - 2 * order, 1) / whitener[0])

    # The innovations are linear in the excess over the limit.
    lags = np.arange(clipped[0], len(series))[:, None] - clipped
    J = np.where((lags >= 0) & (lags <= order), whitener[lags.clip(0, order)], 0)
    covariance = np.linalg.inv(J.T @ J + np.eye(len(clipped)) / (series[clipped] ** 2))
    excess = -covariance @ (J.T @ (lagged[clipped[0] :] @ whitener))
    signs = np.sign(series[clipped])
    for k, sign in enumerate(signs.tolist()):
        sigma = math.sqrt(covariance[k, k])
        shortfall = min(-sign * excess[k] / sigma, 30.0)
        hazard = math.sqrt(2 / math.pi) / erfcx(max(shortfall, -20.0) / math.sqrt(2))
        gain = covariance[k] / sigma
        excess += sign * hazard * gain
        covariance -= hazard * (hazard - shortfall) * np.outer(gain, gain)
    return series[clipped] + signs * np.maximum(signs * excess, 0), covariance
