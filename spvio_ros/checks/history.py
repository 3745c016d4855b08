"""What the checks remember of the last seconds: the IMU's samples, and features matched between frames."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.checks.relative_rotation import relative_rotation
from spvio_ros.geometry.rotations import log, norm
from spvio_ros.sensors.cameras.lens import Lens
from spvio_ros.sensors.measurements import Tracks
from spvio_ros.sync.imu_window import EXTRA_NOISE, GYRO, ImuWindow

MAX_FEATURES = 40  # of one pair
_MIN_FEATURES = 10
_KEPT_S, _KEPT_PAIRS = 20.0, 80
_UNMEASURED_RAD_S_SQRT_HZ = 0.05  # a gyro with more extra noise is in a gap, or clipped
# A pair spans this much image motion, within these times, if the frames are close enough together.
_SPAN_RAD, _MIN_SPAN_S, _MAX_SPAN_S = 0.04, 0.09, 0.19
_MAX_FRAME_GAP_S = 1.1
_STILL_PX = 0.7
_RATE_CHANGE_RAD_S, _MAX_BIAS_RAD_S = 0.03, 0.2


class Integral:
    """Of a sensor's three channels. Unlike a chain of rotations, it is right in any unit."""

    def __init__(self, t_s: Array, values: Array, unmeasured: Array) -> None:
        self.t_s = t_s
        self._sums = np.zeros((4, len(t_s)))
        self._sums[:3, 1:] = (0.5 * (values[1:] + values[:-1]).T * np.diff(t_s)).cumsum(1)
        self._sums[3] = unmeasured.cumsum()

    def means(self, spans_s: Array) -> tuple[Array, Array]:
        """The mean (..., 3) over each span (..., 2), and whether sound samples cover it."""
        ends = np.stack([np.interp(spans_s, self.t_s, sums) for sums in self._sums], -1)
        change, start_s, end_s = ends[..., 1, :] - ends[..., 0, :], spans_s[..., 0], spans_s[..., 1]
        covered = (start_s >= self.t_s[0]) & (end_s <= self.t_s[-1]) & (change[..., 3] == 0)
        return change[..., :3] / (end_s - start_s)[..., None], covered


class ImuLog:
    def __init__(self) -> None:
        self._parts: deque[tuple[Array, Array]] = deque()

    def add(self, window: ImuWindow) -> None:
        new = window.t_ns.searchsorted(self._parts[-1][0][-1], "right") if self._parts else 0
        if new < len(window.t_ns):
            self._parts.append((window.t_ns[new:], window.values[new:]))
            while window.t_ns[-1] - self._parts[0][0][-1] > _KEPT_S * 1e9:
                self._parts.popleft()

    def integrals(self, origin_ns: int) -> tuple[Integral, Integral]:
        """The gyro's and the accelerometer's, against the seconds since `origin_ns`."""
        t_ns, values = (np.concatenate(column) for column in zip(*self._parts, strict=True))
        t_s, unmeasured = (t_ns - origin_ns) * 1e-9, values[:, EXTRA_NOISE.start] > _UNMEASURED_RAD_S_SQRT_HZ
        return Integral(t_s, values[:, :3], unmeasured), Integral(t_s, values[:, 3:6], unmeasured)


@dataclass(frozen=True, eq=False)
class FramePair:
    span_s: tuple[float, float]
    ids: Array  # (n,)
    bearings: Array  # (2, n, 3): in the earlier frame and the later, through the calibration's lens
    rows: Array  # (2, n): from -0.5 at the top of the image to 0.5 at the bottom
    moving: bool  # most features moved

    @cached_property
    def rate_rad_s(self) -> Array:
        """The camera's mean angular rate, from its features alone. This takes a millisecond."""
        if not self.moving:
            return np.zeros(3)
        return log(relative_rotation(*self.bearings)) / (self.span_s[1] - self.span_s[0])


class FramePairs:
    """Each pair begins where the one before it ends, unless too few features were followed."""

    def __init__(self, lens: Lens) -> None:
        self._lens = lens
        self.recent: deque[FramePair] = deque(maxlen=_KEPT_PAIRS)
        self._earlier: tuple[float, Tracks] | None = None
        self._first_pixels = np.empty((0, 2))  # where the features of `_earlier` were first seen
        self._span_s = _MIN_SPAN_S
        self._rates_rad_s: deque[Array] = deque(maxlen=8)

    def add(self, t_s: float, tracks: Tracks, imu: ImuWindow) -> None:
        if self._earlier and t_s - self._earlier[0] < self._span_s:
            return
        earlier, self._earlier = self._earlier, (t_s, tracks)
        first_pixels, self._first_pixels = self._first_pixels, tracks.pixels.copy()
        self._rates_rad_s.append(imu.values[:, GYRO].mean(0))
        while self.recent and t_s - self.recent[0].span_s[0] > _KEPT_S:
            self.recent.popleft()
        if not earlier or t_s - earlier[0] > _MAX_FRAME_GAP_S:
            return
        ids, there, here = np.intersect1d(earlier[1].ids, tracks.ids, assume_unique=True, return_indices=True)
        pixels = np.stack([earlier[1].pixels[there], tracks.pixels[here]])
        flow_px = norm(pixels[1] - pixels[0])
        self._first_pixels[here] = first_pixels[there]
        travelled_px = norm(pixels[1] - first_pixels[there])
        chosen = self._of_the_scene(flow_px, travelled_px) & self._lens.valid(pixels).all(0)
        if np.count_nonzero(chosen) < _MIN_FEATURES:
            self._span_s = _MIN_SPAN_S
            return
        # A hash of the ids spreads the choice over the image, and makes it again for the next pair.
        some = np.flatnonzero(chosen)[(ids[chosen] * 40503 % 65536).argsort(kind="stable")[:MAX_FEATURES]]
        usual_px, pixels = float(np.sort(flow_px[some])[len(some) // 2]), pixels[:, some]
        bearings = self._lens.bearings(pixels.reshape(-1, 2)).reshape(2, -1, 3)
        rows = pixels[..., 1] / self._lens.height_px - 0.5
        self.recent.append(FramePair((earlier[0], t_s), ids[some], bearings, rows, usual_px > _STILL_PX))
        wanted_s = (t_s - earlier[0]) * _SPAN_RAD * self._lens.fx / max(usual_px, _STILL_PX)
        self._span_s = min(max(wanted_s, _MIN_SPAN_S), _MAX_SPAN_S) if usual_px > _STILL_PX else _MIN_SPAN_S

    def _of_the_scene(self, flow_px: Array, travelled_px: Array) -> Array:
        """Features that stand still while the rig turns are part of it. Otherwise, moving ones pass by."""
        moved = flow_px > _STILL_PX
        if np.count_nonzero(flow_px > 3 * _STILL_PX) and not moved.all():
            rates = np.array(self._rates_rad_s)
            turning = np.ptp(rates, axis=0).max() > _RATE_CHANGE_RAD_S or norm(rates[-1]) > _MAX_BIAS_RAD_S
            if turning and np.count_nonzero(flow_px > 3 * _STILL_PX) >= _MIN_FEATURES:
                return moved & (travelled_px > 3 * _STILL_PX)  # noise alone can pass for one pair's flow
            if not turning and np.count_nonzero(~moved) >= _MIN_FEATURES:
                return ~moved
        return np.ones(len(flow_px), bool)
