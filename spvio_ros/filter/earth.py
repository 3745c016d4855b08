"""The Earth's rotation, which only navigation-grade gyros feel."""

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.config import Config

_EARTH_RATE_RAD_S = 7.292115e-5


def earth_rate_rad_s(config: Config) -> Array:
    """Along the world's axes: x at the heading, y to its left, z up."""
    if not config.earth_rotation:
        return np.zeros(3)
    latitude, heading = np.radians([config.latitude_deg, config.heading_deg])
    north = np.cos(latitude)
    return _EARTH_RATE_RAD_S * np.array([north * np.cos(heading), north * np.sin(heading), np.sin(latitude)])
