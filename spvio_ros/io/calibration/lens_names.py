"""What other tools call our lens models."""

from __future__ import annotations

import re

from spvio_ros.errors import InputError
from spvio_ros.io.parsing.text import quoted

_NAMES = {
    "radial-tangential": (
        "radialtangential radialtangential8 radtan plumbbob plumbbob8 rationalpolynomial "
        "pinhole pinholefull pinholeradtan8 rectified none"
    ),
    "equidistant": "equidistant equi fisheye kannalabrandt kannalabrandt8 kb4",
    "unified": "unified omni mei",
    "double-sphere": "doublesphere ds",
    "extended-unified": "extendedunified eucm",
    "fov": "fov",
}
# Kalibr's camera_model and distortion_model, and how many of the extra parameters lead its intrinsics.
KALIBR_MODELS = {
    "radial-tangential": ("pinhole", "radtan", 0),
    "equidistant": ("pinhole", "equidistant", 0),
    "fov": ("pinhole", "fov", 0),
    "unified": ("omni", "radtan", 1),
    "double-sphere": ("ds", "none", 2),
    "extended-unified": ("eucm", "none", 2),
}


def lens_model(name: str) -> str:
    """Our name for a model. One that is not ours is refused."""
    word = re.sub(r"[^a-z0-9]", "", name.lower())
    for model, names in _NAMES.items():
        if word in names.split():
            return model
    raise InputError(
        f"The lens model {quoted(name)} is not supported. Calibrate as one of: {', '.join(_NAMES)}."
    )
