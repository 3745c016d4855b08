"""Which camera is which: with the order right, matched points lie in front of the pair."""

from __future__ import annotations

import cv2
import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.checks.verdicts import Check, Verdicts, fault, ok
from spvio_ros.frontend.tracked_frame import TrackedFrame
from spvio_ros.geometry.rotations import cross, dot, inverse, unit
from spvio_ros.sensors.cameras.lens import Lens
from spvio_ros.sensors.rig import Rig

_INTERVAL_NS = 400_000_000
_MIN_PAIRS, _MAX_PAIRS = 3, 40
_MIN_MATCHES, _MAX_MATCHES = 40, 60  # in all, and from one pair
_MATCHING_WIDTH_PX = 400
_OFF_PLANE_RAD, _MIN_PARALLAX_RAD = 0.005, 0.003


class StereoOrder:
    def __init__(self, rig: Rig) -> None:
        self._cameras = rig.cameras
        self.verdicts: Verdicts = {}
        self._pairs = 0 if len(rig.cameras) == 2 else _MAX_PAIRS
        self._due_ns: int | None = None
        # Matches; those on their epipolar line; of those, the ones in front; and in front if swapped.
        self._counts = np.zeros(4, int)

    @property
    def done(self) -> bool:
        return bool(self.verdicts) or self._pairs >= _MAX_PAIRS

    def observe(self, frame: TrackedFrame) -> None:
        if self.done or (self._due_ns is not None and frame.t_ns < self._due_ns):
            return
        pixels = _matches(frame)
        if pixels is None:
            return
        self._due_ns, self._pairs = frame.t_ns + _INTERVAL_NS, self._pairs + 1
        first, second = self._cameras
        T = inverse(first.T_imu_cam) @ second.T_imu_cam
        on_line, in_front = _agreement(pixels, (first.lens, second.lens), T)
        # Either the images went to the wrong cameras, or only the transform between them is inverted.
        orders = (second.lens, first.lens), (first.lens, second.lens)
        swapped = max(_agreement(pixels, lenses, inverse(T))[1] for lenses in orders)
        self._counts += len(pixels[0]), on_line, in_front, swapped
        if self._pairs >= _MIN_PAIRS:
            self.verdicts = _judge(*self._counts.tolist())


def _judge(matches: int, on_line: int, in_front: int, swapped: int) -> Verdicts:
    evidence = (
        f"of {matches} matched points, {in_front} lie in front of the cameras, and {swapped} if swapped"
    )
    if in_front > max(_MIN_MATCHES, 3 * swapped, 0.3 * matches):
        return {Check.STEREO: ok(evidence)}
    if swapped > max(_MIN_MATCHES, 3 * in_front, 0.3 * matches):
        text = (
            f"Left and right cameras swapped: {evidence}. Exchange the two topics or folders; if they are "
            "right, the transform between the cameras is inverted."
        )
    elif matches > 10 * _MIN_MATCHES and max(on_line, swapped) < 0.2 * matches:
        text = (
            f"The stereo calibration does not fit: of {matches} matched points, {on_line} lie on their "
            "epipolar lines. Calibrate the pair again, or use one camera."
        )
    else:
        return {}
    return {Check.STEREO: fault(text)}


def _agreement(
    pixels: tuple[Array, Array], lenses: tuple[Lens, Lens], T_first_second: Array
) -> tuple[int, int]:
    """How many matches lie on their epipolar line, and how many of those plainly in front."""
    a, b = lenses[0].bearings(pixels[0]), lenses[1].bearings(pixels[1]) @ T_first_second[:3, :3].T
    normals = unit(cross(T_first_second[:3, 3], a))
    on_line = np.abs(dot(normals, b)) < _OFF_PLANE_RAD
    return int(on_line.sum()), int((on_line & (dot(normals, cross(a, b)) > _MIN_PARALLAX_RAD)).sum())


def _matches(frame: TrackedFrame) -> tuple[Array, Array] | None:
    """Pixels in both views. The front end's own matches will not do: it trusts the calibration."""
    (left, right), (first, second) = frame.images, frame.tracks
    if not len(first.ids):
        return None
    if left is not None and right is not None and left.shape == right.shape:
        return _flow(left, right, first.pixels[:: -(-len(first.ids) // _MAX_MATCHES)])
    _, here, there = np.intersect1d(first.ids, second.ids, assume_unique=True, return_indices=True)
    return (first.pixels[here], second.pixels[there]) if len(here) else None


def _flow(left: Array, right: Array, pixels: Array) -> tuple[Array, Array]:
    """Lucas-Kanade there and back, on small images of equal brightness."""
    step = max(1, round(left.shape[1] / _MATCHING_WIDTH_PX))
    small = [
        cv2.equalizeHist(cv2.blur(np.ascontiguousarray(i[::step, ::step]), (3, 3))) for i in (left, right)
    ]
    ends = [(pixels / step).astype(np.float32)]
    found = np.ones(len(pixels), bool)
    for source, target in (small, small[::-1]):
        end, status, _ = cv2.calcOpticalFlowPyrLK(
            source, target, ends[-1], None, winSize=(13, 13), maxLevel=4
        )
        ends.append(end)
        found &= status[:, 0] > 0
    found &= np.abs(ends[2] - ends[0]).max(1) < 0.5
    return pixels[found], ends[1][found].astype(float) * step
