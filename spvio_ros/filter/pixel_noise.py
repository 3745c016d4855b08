"""How much to trust a pixel."""

from __future__ import annotations

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.config import Config
from spvio_ros.sensors.rig import Rig

_FIRST_GUESS_PX = 0.7
_LIMITS_PX = (0.3, 2.0)
_MEMORY_TRACKS = 300
_OUTLIER = 4.0  # a track that misses by more is on something that moves


class PixelNoise:
    """The calibration's figure if it has one; otherwise it follows how well tracks fit their own points."""

    def __init__(self, rig: Rig, config: Config) -> None:
        given_px = rig.cameras[0].pixel_noise_px
        self._learning = given_px is None
        # A tracker's errors last from frame to frame, so they average out less than white noise.
        self._inflation = config.pixel_noise_inflation if self._learning else 1.0
        self.sigma_px = given_px or _FIRST_GUESS_PX

    @property
    def scatter_px(self) -> float:
        """From one frame to the next."""
        return self.sigma_px / self._inflation

    def learn(self, reduced_chi_squares: Array) -> None:
        """From tracks' mean squared residuals, in units of the present σ."""
        reduced_chi_squares = reduced_chi_squares[reduced_chi_squares < _OUTLIER]
        if self._learning and len(reduced_chi_squares):
            error = np.clip(0.5 * np.log(reduced_chi_squares + 1e-12) + np.log(self._inflation), -1, 1)
            self.sigma_px = float(np.clip(self.sigma_px * np.exp(error.sum() / _MEMORY_TRACKS), *_LIMITS_PX))
