"""How much to trust a pixel."""

from __future__ import annotations

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.sensors.rig import Rig

_FIRST_GUESS_PX = 0.7
_LIMITS_PX = (0.3, 2.0)
_INFLATION = 3.0  # a tracker's errors last from frame to frame, so they average out less than white noise
_MEMORY_TRACKS = 300


class PixelNoise:
    """The calibration's figure if it has one; otherwise it follows how well tracks fit their own points."""

    def __init__(self, rig: Rig) -> None:
        self.exact_px = rig.cameras[0].pixel_noise_px
        self.sigma_px = self.exact_px or _FIRST_GUESS_PX

    def learn(self, misfits: Array) -> None:
        """From tracks' mean squared residuals, in units of the present sigma."""
        if self.exact_px is None and len(misfits):
            error = np.clip(0.5 * np.log(misfits + 1e-12) + np.log(_INFLATION), -1, 1)
            self.sigma_px = float(np.clip(self.sigma_px * np.exp(error.sum() / _MEMORY_TRACKS), *_LIMITS_PX))
