"""The latest estimate, carried forward to each IMU sample."""

from __future__ import annotations

import math
from collections import deque
from itertools import takewhile

from spvio_ros.config import Config
from spvio_ros.estimate import Estimate
from spvio_ros.filter.prediction import predict
from spvio_ros.sensors.measurements import ImuSample
from spvio_ros.sensors.rig import Rig

_MAX_AGE_NS = 1_500_000_000  # an older estimate means that the odometry has stopped vouching for the pose


class Extrapolator:
    def __init__(self, rig: Rig, config: Config) -> None:
        self._rig, self._config = rig, config
        self._samples: deque[ImuSample] = deque(maxlen=2000)
        self._origin: Estimate | None = None
        self._carried: Estimate | None = None

    def add(self, sample: ImuSample, latest: Estimate | None) -> Estimate | None:
        """The state at this sample. Give None for `latest` to store the sample and no more."""
        usable = math.isfinite(sum(sample.gyro_rad_s.tolist() + sample.accel_m_s2.tolist()))
        if not usable or (self._samples and 0 <= self._samples[-1].t_ns - sample.t_ns < _MAX_AGE_NS):
            return None
        self._samples.append(sample)
        instant_ns = latest.t_ns + round(latest.time_offset_s * 1e9) if latest else 0
        if latest is None or not 0 < sample.t_ns - instant_ns < _MAX_AGE_NS:
            self._carried = None
            return None
        start, samples = self._carried, [sample]
        if start is None or latest is not self._origin:
            start = self._origin = latest
            samples = [*takewhile(lambda s: s.t_ns > instant_ns, reversed(self._samples))][::-1]
        self._carried = predict(start, samples, self._rig, self._config)
        return self._carried
