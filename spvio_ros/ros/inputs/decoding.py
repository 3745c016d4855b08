"""From one camera's messages to the grey images that the odometry takes."""

from __future__ import annotations

from typing import Any

from sensor_msgs.msg import CompressedImage

from spvio_ros.arrays import Array
from spvio_ros.errors import InputError
from spvio_ros.io.contrast import ContrastWindow
from spvio_ros.io.images import UnknownEncoding, decode_compressed, decode_image
from spvio_ros.ros.diagnostics.problems import Problems
from spvio_ros.sensors.cameras.lens import Lens


class Decoder:
    def __init__(self, name: str, lens: Lens, problems: Problems) -> None:
        self._name, self._lens, self._problems = name, lens, problems
        self._contrast = ContrastWindow()

    def view(self, message: Any) -> Array | None:
        """An image that cannot be used is reported, and counts as missing."""
        if message is None:
            return None
        try:
            grey = self._decode(message)
            if grey.shape != (self._lens.height_px, self._lens.width_px):
                raise InputError(
                    f"Its size is {grey.shape[1]} x {grey.shape[0]}, but the calibration is for "
                    f"{self._lens.width_px} x {self._lens.height_px}. Set the driver to that resolution, or "
                    "calibrate at this one. If camera_info has changed, call ~/reset."
                )
        except InputError as error:
            self._problems.set(f"{self._name} content", f"Cannot use {self._name}. {error}")
            return None
        self._problems.set(f"{self._name} content", None)
        return grey

    def _decode(self, message: Any) -> Array:
        if isinstance(message, CompressedImage):
            return decode_compressed(message, self._contrast)
        try:
            return decode_image(message, self._contrast)
        except UnknownEncoding as unknown:
            try:
                from cv_bridge import CvBridge

                return CvBridge().imgmsg_to_cv2(message, "mono8")
            except Exception as error:  # it raises whatever NumPy, OpenCV or its own C++ does
                raise InputError(f"{unknown} cv_bridge could not help: {error}") from error
