"""What the intrinsics alone give away: a lens's axis meets the image near its middle."""

from __future__ import annotations

import numpy as np

from spvio_ros.checks.verdicts import Check, Verdicts, fault
from spvio_ros.sensors.cameras.lens import Lens

_MAX_RATIO = 1.2


def judge_principal_point(lens: Lens) -> Verdicts:
    """An image cropped at a corner looks the same, so the camera's turns may yet clear the intrinsics."""
    ratios = np.array([2 * lens.cx / lens.width_px, 2 * lens.cy / lens.height_px])
    if ratios.min() < _MAX_RATIO and ratios.max() > 1 / _MAX_RATIO:
        return {}
    return {
        Check.INTRINSICS: fault(
            f"Intrinsics for another resolution: the principal point ({lens.cx:.0f}, {lens.cy:.0f}) suits "
            f"images of about {2 * lens.cx:.0f} x {2 * lens.cy:.0f}, but these are {lens.width_px} x "
            f"{lens.height_px}. Scale fx, fy, cx and cy with the image, or calibrate at this resolution."
        )
    }
