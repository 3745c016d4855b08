"""A GNSS receiver. See "GNSS" in docs/aiding.md."""

from spvio_ros.aiding.gnss.fixes import DELAY, WANDER, is_fix, sigmas_of, white_noise_m
from spvio_ros.aiding.gnss.receiver import Gnss

__all__ = ["DELAY", "WANDER", "Gnss", "is_fix", "sigmas_of", "white_noise_m"]
