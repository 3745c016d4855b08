"""What is known of the sensors. It outlasts a filter, and the initializer shares it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.config import Config
from spvio_ros.filter.aids import Aid
from spvio_ros.filter.feature_database import FrameFeatures
from spvio_ros.filter.focus import Focus
from spvio_ros.filter.imu_noise import ImuNoiseEstimator
from spvio_ros.filter.pixel_noise import PixelNoise
from spvio_ros.filter.propagation import ImuModel
from spvio_ros.filter.stillness import StillFeatures
from spvio_ros.frontend.tracked_frame import TrackedFrame
from spvio_ros.sensors.rig import Rig
from spvio_ros.sync.imu_window import EXTRA_NOISE, ImuWindow

_STILL_SCATTERS = 3.5


class SensorModels:
    def __init__(self, rig: Rig, config: Config, aids: Sequence[Aid] = ()) -> None:
        self.imu = ImuModel(rig.imu_noise, config)
        self.imu_noise = ImuNoiseEstimator(rig.imu_noise, config)
        self.pixel_noise = PixelNoise(rig, config)
        self.focus = Focus(rig, config)
        self.still_features = StillFeatures()
        self.aids = aids
        self._still_px = config.still_px

    def features_of(self, frame: TrackedFrame) -> FrameFeatures:
        """Call once for each frame that has features."""
        features = FrameFeatures(frame.tracks, frame.rays)
        limit_px = max(self._still_px, _STILL_SCATTERS * self.pixel_noise.scatter_px)
        self.still_features.observe(frame.t_ns, features, limit_px)
        return features

    def imu_density(self, imu: ImuWindow) -> Array:
        """The white noise of the gyro and the accelerometer, with what faulty samples add to it."""
        in_window = np.hypot(self.imu.white_density, imu.values[:, EXTRA_NOISE].mean(0))
        return np.maximum(in_window, self.imu_noise.density)

    def warnings(self) -> list[str]:
        own = self.imu_noise.floor.warnings() + self.focus.warnings()
        return own + [line for aid in self.aids for line in aid.warnings()]
