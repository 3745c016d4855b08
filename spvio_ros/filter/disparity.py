"""How far the features have moved between two frames."""

from __future__ import annotations

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.filter.feature_database import FrameBearings, find
from spvio_ros.geometry.rotations import I3, apply, norm


def disparities_px(before: FrameBearings, now: FrameBearings, R_now_before: Array = I3) -> Array:
    """Sorted, for each feature that one camera saw in both, with the given rotation taken out."""
    shared, rows = find(before.ids, now.ids)
    old, new = before.rays[rows, :, 0].reshape(-1, 3), now.rays[shared].reshape(-1, 3, 3)
    turned = apply(new, old @ R_now_before.T)
    return np.sort(norm(turned[turned[:, 0] != 0, 1:]))


def quantile(ordered: Array, share: float) -> float:
    return float(ordered[int(share * len(ordered))]) if len(ordered) else np.inf
