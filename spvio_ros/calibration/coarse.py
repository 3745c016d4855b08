"""A first focal length, rotation and time offset, from the gyro against the motion of the image.

Translation moves the image too, but more smoothly than rotation does. So only the quick part of each
angular rate is compared, which also takes the gyro's bias out.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.ndimage import uniform_filter1d

from spvio_ros.arrays import Array
from spvio_ros.calibration.lenses import generic_lens
from spvio_ros.checks.rate_alignment import best_alignment
from spvio_ros.errors import InputError, SpvioError
from spvio_ros.geometry.rotations import apply, log, norm
from spvio_ros.sensors.cameras.lens import Lens
from spvio_ros.sensors.measurements import Tracks
from spvio_ros.smoothing.parameters import CameraParameters, SharedParameters
from spvio_ros.smoothing.preintegration import IMU_ERRORS, ImuSignal
from spvio_ros.smoothing.solver import cauchy_weights
from spvio_ros.sync.imu_window import GYRO

MAX_TIME_OFFSET_S = 1.0
_FEATURES, _MIN_FEATURES = 24, 8  # of a pair of frames
_PAIR_S, _MAX_PAIR_S = 0.045, 0.3
_MIN_PAIRS = 50
# What is quicker than the first keeps most translation out. A rig that turns smoothly needs the second.
_WINDOWS_S = 0.6, 2.0
_MIN_CORRELATION, _GOOD_CORRELATION = 0.5, 0.75
_MAX_GYRO_GAIN = 2.5


class NoAgreement(SpvioError):
    """The motion of the image bears no likeness to the gyro's readings."""


class ImageMotion:
    """The features that successive frames share."""

    def __init__(self, t_s: Array, tracks: Sequence[Tracks]) -> None:
        stride = max(round(_PAIR_S / np.median(np.diff(t_s))), 1) if len(t_s) > 1 else 1
        spans, pixels = [], []
        for i in range(0, len(t_s) - stride, stride):
            first, second = tracks[i], tracks[i + stride]
            _, here, there = np.intersect1d(first.ids, second.ids, assume_unique=True, return_indices=True)
            if len(here) >= _MIN_FEATURES and t_s[i + stride] - t_s[i] < _MAX_PAIR_S:
                chosen = np.linspace(0, len(here) - 1, _FEATURES).round().astype(int)
                spans.append((t_s[i], t_s[i + stride]))
                pixels.append((first.pixels[here[chosen]], second.pixels[there[chosen]]))
        if len(spans) < _MIN_PAIRS:
            raise SpvioError(
                f"Features could be followed between only {len(spans)} pairs of frames. Record half a minute "
                "or more of a lit, textured scene, slowly enough for sharp images."
            )
        self.start_s, self.end_s = np.transpose(spans)
        self._pixels = np.array(pixels)
        self.window_s = _WINDOWS_S[0]

    def rates(self, lens: Lens) -> Array:
        """(pairs, 3): the camera's angular rates in rad/s, if nothing but rotation moved the image."""
        before, after = lens.bearings(self._pixels.reshape(-1, 2)).reshape(-1, 2, _FEATURES, 3).swapaxes(0, 1)
        weights = np.ones(before.shape[:2])
        for _ in range(2):
            U, _, Vt = np.linalg.svd(np.einsum("pn,pni,pnj->pij", weights, before, after))
            U[..., 2] *= np.linalg.det(U @ Vt)[:, None]
            R_before_after = U @ Vt
            weights = _robust_weights(norm(before - apply(R_before_after[:, None], after)))
        return log(R_before_after) / (self.end_s - self.start_s)[:, None]

    def quick_gyro_rates(self, imu: ImuSignal, offsets_s: Array) -> Array:
        """(offsets, pairs, 3): the quick part of the gyro's means over the pairs, at each time offset."""
        means = (imu.mean(self.start_s + offset, self.end_s + offset)[:, GYRO] for offset in offsets_s)
        return np.array([*map(self.quick_part, means)])

    def quick_part(self, rates: Array) -> Array:
        length = max(round(self.window_s / np.median(self.end_s - self.start_s)), 3)
        return rates - uniform_filter1d(rates, length, axis=0)


def _robust_weights(errors: Array) -> Array:
    return cauchy_weights(errors**2, 2 * np.median(errors, -1, keepdims=True) + 1e-12)


def coarse_search(motion: ImageMotion, imu: ImuSignal, image: Lens) -> SharedParameters:
    """Parameters for the first camera, good enough to start from. `image` gives only the size."""
    shortest_px = np.hypot(image.width_px, image.height_px) / 6  # the corners are then 170° off the axis
    lens = generic_lens(image, 3 * shortest_px)
    rates, offsets_s = motion.rates(lens), np.arange(-MAX_TIME_OFFSET_S, MAX_TIME_OFFSET_S, 0.01)
    for window_s in _WINDOWS_S:
        motion.window_s = window_s
        seen, candidates = motion.quick_part(rates), motion.quick_gyro_rates(imu, offsets_s)
        fits = [best_alignment(seen, candidates, offsets_s, sign) for sign in (1, -1)]
        found = min(fits, key=lambda fit: fit.unexplained)
        felt = candidates[offsets_s.searchsorted(found.offset_s)]
        if _correlation(seen, felt) > _GOOD_CORRELATION:
            break
    _require_agreement(seen, felt)
    offsets_s = found.offset_s + np.arange(-0.015, 0.015, 0.001)
    candidates, weights = motion.quick_gyro_rates(imu, offsets_s), np.ones((len(seen), 1))
    for _ in range(5):
        found = best_alignment(seen, candidates, offsets_s, trust=weights.T)
        expected = felt @ found.R_imu_cam
        # Pan and tilt appear too large by as much as the focal length is too short.
        gain = np.sum((weights * seen * expected)[:, :2]) / np.sum((weights * expected**2)[:, :2])
        lens = generic_lens(image, float(np.clip(lens.fx * gain, shortest_px, 100 * shortest_px)))
        seen = motion.quick_part(motion.rates(lens))
        # By the size of the rotation too, or the moments of least motion would decide.
        weights = _robust_weights(norm(seen - expected) / (norm(expected) + norm(expected).mean()))[:, None]
    camera = CameraParameters(lens, found.R_imu_cam, np.zeros(3))
    return SharedParameters((camera,), found.offset_s, np.zeros(IMU_ERRORS))


def _limited(rates: Array) -> Array:
    """With the largest few shortened, so that a jump of the tracker or a knock counts for little."""
    sizes = norm(rates)[:, None] + 1e-12
    return rates * np.minimum(np.percentile(sizes, 97) / sizes, 1)


def _correlation(seen: Array, felt: Array) -> float:
    """Under the rotation or reflection that suits best, and at any scale."""
    seen, felt = _limited(seen), _limited(felt)
    size = np.linalg.norm(seen) * np.linalg.norm(felt) + 1e-12
    return float(np.linalg.svd(felt.T @ seen, compute_uv=False).sum() / size)


def _require_agreement(seen: Array, felt: Array) -> None:
    if (correlation := _correlation(seen, felt)) < _MIN_CORRELATION:
        raise NoAgreement(
            f"The image does not move as the gyro says (their correlation is {correlation:.2f}), at any time "
            f"offset within {MAX_TIME_OFFSET_S:g} s. Stamp both by one clock, fix them to each other, turn "
            "image stabilisation off, and face a scene that stands still."
        )
    seen, felt = _limited(seen), _limited(felt)
    by_felt = np.linalg.lstsq(felt, seen, rcond=None)[0]
    # Roll looks the same through any lens, so it shows the gyro's scale.
    roll = felt @ by_felt[:, 2]
    if np.linalg.norm(seen[:, 2] - roll) > _MIN_CORRELATION * np.linalg.norm(seen[:, 2]):
        return  # too little roll to tell
    gain = 1 / np.linalg.norm(by_felt[:, 2])
    if not 1 / _MAX_GYRO_GAIN < gain < _MAX_GYRO_GAIN:
        raise InputError(
            f"The gyro reads about {gain:.2g} times the rotation that the camera sees. Give it in rad/s: "
            "degrees a second are 57 times that."
        )
    if np.linalg.det(by_felt) < 0 and np.linalg.cond(by_felt) < 10:
        raise InputError(
            "The image moves as the mirror image of what the gyro says. Turn off any mirroring of the image, "
            "and give the IMU's readings in a right-handed frame."
        )
