"""Finds the regular grid of exposures behind a camera's stamps, which jitter if they are set on arrival."""

from __future__ import annotations

import math
from collections import deque
from itertools import pairwise

import numpy as np

_MIN_FRAMES = 8
_FIT_LENGTHS = (_MIN_FRAMES, 16, 32, 64, 128, 256, 512)  # in frames
_NOISE_FRAMES = 128
_NEGLIGIBLE_NS = 300_000
_MAX_JITTER_PERIODS = 0.35  # beyond it, a late frame cannot be told from an early one
_LOG_ODDS_AGAINST_A_DROP = 4.0
_OUTLIER_SIGMAS = 3.5
_AGREEMENT_SIGMAS = 2.5
# Over so many frames, the second differences of a random walk grow 2.4-fold, and those of jitter not at all.
_FAR_LAG, _MAX_GROWTH, _CERTAIN_GROWTH = 6, 1.9, 1.2


class ExposureGrid:
    """Fits a line to the stamps so far, against their frame numbers. It never looks ahead."""

    def __init__(self) -> None:
        self.jitter_sigma_ns = 0.0  # of the stamps about the grid; 0 if they are regular, or there is no grid
        self._frames_fitted = 0  # how far back the grid holds
        self._stamps_ns: deque[int] = deque(maxlen=2 * _FAR_LAG + 1)
        self._reduced_interval_ns = 0  # the last one, as if no frame had been dropped
        self._regular_intervals = 0  # in a row
        # Their sizes, between neighbouring stamps and between those that are _FAR_LAG apart.
        self._second_differences_ns = deque[int](maxlen=_NOISE_FRAMES), deque[int](maxlen=_NOISE_FRAMES)
        self._intervals_ns: deque[int] = deque(maxlen=15)
        self._origin_ns = 0
        self._numbers: deque[int] = deque(maxlen=_FIT_LENGTHS[-1])
        self._times_ns: deque[float] = deque(maxlen=_FIT_LENGTHS[-1])  # since the origin, outliers drawn in
        self._outliers: deque[bool] = deque(maxlen=6)
        self._line = (0.0, 0.0, 0.0)  # the last frame's place, its σ, and the period

    @property
    def usual_interval_ns(self) -> int | None:
        """The median of the last few intervals between frames; None before the second frame."""
        return sorted(self._intervals_ns)[len(self._intervals_ns) // 2] if self._intervals_ns else None

    @property
    def jitter_is_certain(self) -> bool:
        """Whether the grid has held for so long that the stamps cannot be true uneven times."""
        near_ns, far_ns = self._second_differences_ns
        held = self._frames_fitted >= _NOISE_FRAMES // 2 and len(far_ns) >= _NOISE_FRAMES // 2
        return held and _white_sigma(far_ns) < _CERTAIN_GROWTH * _white_sigma(near_ns)

    def add(self, t_ns: int) -> tuple[int, int]:
        """For the next frame's stamp: the stamp less its place on the grid, and the σ of that place."""
        sigma_ns = self._measure_noise(t_ns)
        self.jitter_sigma_ns, self._frames_fitted = 0.0, 0
        if not _NEGLIGIBLE_NS < sigma_ns < _MAX_JITTER_PERIODS * (self.usual_interval_ns or 0):
            self._numbers.clear()
            return 0, 0
        self.jitter_sigma_ns = sigma_ns
        surprise_ns = self._extend(t_ns) if self._numbers else 0.0
        if not self._numbers or self._has_changed():
            self._restart()
            self._fit()
            return 0, round(sigma_ns)
        self._fit()
        place_ns, place_sigma_ns, _ = self._line
        # An outlier is a late frame or the first of a new grid, and only the next frames will tell.
        return round(t_ns - self._origin_ns - place_ns), round(math.hypot(place_sigma_ns, surprise_ns / 2))

    def _measure_noise(self, t_ns: int) -> float:
        """The σ of the stamps' white noise; 0 if their errors add up, as those of true uneven times do."""
        near_ns, far_ns = self._second_differences_ns
        if self._stamps_ns:
            interval_ns = t_ns - self._stamps_ns[-1]
            self._intervals_ns.append(interval_ns)
            period_ns = self.usual_interval_ns or 1
            dropped = max(int(interval_ns / period_ns - 0.7), 0)
            reduced_ns = interval_ns - dropped * period_ns
            if len(self._stamps_ns) > 1:
                near_ns.append(abs(reduced_ns - self._reduced_interval_ns))
            self._reduced_interval_ns = reduced_ns
            regular = abs(interval_ns / period_ns - 1) < 0.35
            self._regular_intervals = self._regular_intervals + 1 if regular else 0
        self._stamps_ns.append(t_ns)
        if self._regular_intervals >= 2 * _FAR_LAG:
            far_ns.append(abs(t_ns - 2 * self._stamps_ns[-1 - _FAR_LAG] + self._stamps_ns[0]))
        if len(self._stamps_ns) < _MIN_FRAMES:
            return 0.0
        sigma_ns = _white_sigma(near_ns)
        in_doubt = self._frames_fitted < _NOISE_FRAMES // 2 and len(far_ns) > _NOISE_FRAMES // 4
        wanders = in_doubt and _white_sigma(far_ns) > _MAX_GROWTH * sigma_ns
        return 0.0 if wanders else sigma_ns

    def _has_changed(self) -> bool:
        """Whether the grid has a new phase or rate. Half the old rate passes for dropped frames."""
        period_ns = self._line[2]
        single_periods = sum(abs(interval_ns / period_ns - 1) < 0.3 for interval_ns in self._intervals_ns)
        return sum(self._outliers) >= 3 or (single_periods <= 2 and len(self._numbers) > 15)

    def _restart(self) -> None:
        stamps_ns = list(self._stamps_ns)[-_MIN_FRAMES // 2 - 1 :]
        intervals_ns = [later - earlier for earlier, later in pairwise(stamps_ns)]
        period_ns = min(float(np.median(intervals_ns)), self.usual_interval_ns or math.inf)
        self._origin_ns = stamps_ns[0]
        self._outliers.clear()
        self._numbers.clear()
        self._times_ns.clear()
        self._numbers.append(0)
        self._numbers.extend(np.cumsum([max(int(i / period_ns + 0.3), 1) for i in intervals_ns]).tolist())
        self._times_ns.extend(t_ns - self._origin_ns for t_ns in stamps_ns)

    def _extend(self, t_ns: int) -> float:
        """Numbers the frame. Returns how far it is from the grid if it is an outlier, and otherwise 0."""
        place_ns, place_sigma_ns, period_ns = self._line
        sigma_ns = math.hypot(self.jitter_sigma_ns, place_sigma_ns)
        since_ns = t_ns - self._origin_ns - place_ns
        leniency = min(_LOG_ODDS_AGAINST_A_DROP * (sigma_ns / period_ns) ** 2, 0.3)
        periods = math.floor(since_ns / period_ns + 0.5 - leniency * (since_ns > period_ns))
        if periods < 1 and self._numbers[-1] - self._numbers[-2] > 1:  # the last frame was late, not dropped
            self._numbers[-1] -= 1
            self._times_ns[-1] = place_ns = place_ns - period_ns
        periods = max(periods, 1)
        expected_ns = place_ns + periods * period_ns
        error_ns, limit_ns = t_ns - self._origin_ns - expected_ns, _OUTLIER_SIGMAS * sigma_ns
        self._numbers.append(self._numbers[-1] + periods)
        self._times_ns.append(expected_ns + min(max(error_ns, -limit_ns), limit_ns))
        self._outliers.append(abs(error_ns) > min(limit_ns, 0.6 * period_ns))
        return abs(error_ns) if self._outliers[-1] else 0.0

    def _fit(self) -> None:
        """Takes the longest fit that agrees with all shorter ones (Lepski's method)."""
        x = np.array(self._numbers, float)[::-1] - self._numbers[-1]
        y = np.array(self._times_ns)[::-1] - self._times_ns[-1]
        sums = np.array([x, y, x * x, x * y]).cumsum(1)
        low_ns, high_ns = -math.inf, math.inf
        for length in _FIT_LENGTHS:
            n = min(length, len(x))
            sum_x, sum_y, sum_xx, sum_xy = sums[:, n - 1].tolist()
            determinant = n * sum_xx - sum_x**2
            place_ns = (sum_xx * sum_y - sum_x * sum_xy) / determinant
            sigma_ns = self.jitter_sigma_ns * math.sqrt(sum_xx / determinant)
            if not low_ns <= place_ns <= high_ns:
                # The rate is changing, so the last fit that agreed may lag too.
                self._line = (self._line[0], 2 * self._line[1], self._line[2])
                break
            period_ns = max((n * sum_xy - sum_x * sum_y) / determinant, 1.0)
            self._line, self._frames_fitted = (self._times_ns[-1] + place_ns, sigma_ns, period_ns), n
            low_ns = max(low_ns, place_ns - _AGREEMENT_SIGMAS * sigma_ns)
            high_ns = min(high_ns, place_ns + _AGREEMENT_SIGMAS * sigma_ns)


def _white_sigma(second_differences: deque[int]) -> float:
    """By the 70th percentile of their sizes, so that a change of rate does not count as noise."""
    return sorted(second_differences)[int(0.7 * len(second_differences))] / (1.036 * math.sqrt(6))
