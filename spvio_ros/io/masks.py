"""Mask images, which say where features may be."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

from spvio_ros.errors import InputError
from spvio_ros.io.images import read_image
from spvio_ros.io.parsing.text import naming
from spvio_ros.sensors.rig import Camera, Rig


def masked(camera: Camera, path: Path, *, white_is_allowed: bool = True) -> Camera:
    """The camera with the mask in an image file.

    White is whatever passes half the brightest value, so that a JPEG and a mask of 0 and 1 serve too.
    """
    with naming(path):
        grey = read_image(path)
        white = grey > grey.max() / 2
        if white.all() and not white_is_allowed:
            raise InputError(
                "the mask is white all over. In this format, make it black where features may be."
            )
        return replace(camera, mask=white if white_is_allowed else ~white)


def with_mask(rig: Rig, mask: str | Path) -> Rig:
    """The rig with a mask that is white where features may be, in place of any that it had.

    `mask` is one image file for every camera, or LEFT,RIGHT.
    """
    names = [str(mask)] if Path(mask).exists() else str(mask).split(",", 1)
    paths = [Path(name.strip()) for name in (names[0], names[-1])]
    return replace(rig, cameras=tuple(map(masked, rig.cameras, paths)))
