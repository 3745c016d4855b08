"""A closed-form guess of the motion: the gyro bias from image pairs, then the camera's path."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.filter.propagation import ImuModel
from spvio_ros.filter.state.navigation import NavState
from spvio_ros.filter.state.state import Clones
from spvio_ros.filter.update.points import TYPICAL_DEPTH_M
from spvio_ros.filter.update.reprojection import Observations, observations_of
from spvio_ros.geometry.rotations import I3, apply, norm, unit
from spvio_ros.initialization.gyro_bias import fit_gyro_bias
from spvio_ros.initialization.prior import Prior
from spvio_ros.initialization.translation import fit_structure
from spvio_ros.sync.imu_window import GYRO, ImuWindow

_MIN_PARALLAX_RAD = 0.02  # below this the closed form fits noise
_FIXED_RAD = 5e-3  # a part of the robot may shake by so much
_MIN_DISPARITY_RATIO = 3.0  # of such a part, over the scene's


class Window(NamedTuple):
    stamps_ns: Sequence[tuple[int, int]]  # each frame's stamp, and its jitter
    pixels: Array  # (tracks, frames, cameras, 2), as in the feature database
    seen: Array  # (tracks, frames, cameras)
    imu: ImuWindow
    velocity: (
        tuple[Array, float] | None
    )  # along the IMU's axes at the first frame, and its σ, if an aid has it


class Guess(NamedTuple):
    nav: NavState  # at the first frame
    centres_m: Array  # (frames, 3) of the camera, from its first
    depth_m: float | None  # of the scene, as assumed; None where two cameras measure it


def first_guess(window: Window, model: ImuModel, prior: Prior) -> Guess:
    calibration = prior.calibration
    stamps_ns = np.array([calibration.exposure_ns(*stamp) for stamp in window.stamps_ns])
    imu = calibration.corrected(window.imu.with_samples_at(stamps_ns))
    at = imu.t_ns.searchsorted(stamps_ns)

    def observations(R_imus: Array) -> Observations:
        """From cameras that only turn."""
        rates, still = apply(R_imus, imu.gyro_rad_s[at] - gyro_bias), np.zeros((len(at), 3))
        clones = Clones(R_imus @ calibration.R_imu_cam, still, rates, still, still[:, :0])
        return observations_of(window.pixels, window.seen, clones, calibration, 1.0)

    gyro_bias, accel_bias = np.split(prior.biases, 2)
    bearings = observations(np.tile(I3, (len(at), 1, 1))).bearings.reshape(*window.seen.shape, 3)
    scene = ~_on_the_robot(bearings, window.seen)
    window = window._replace(pixels=window.pixels[scene], seen=window.seen[scene])
    bearings = bearings[scene].swapaxes(1, 2).reshape(-1, len(at), 3)
    gyro_bias = fit_gyro_bias(bearings, at, imu, gyro_bias, prior.P_biases[GYRO, GYRO])

    path = model.integrate(NavState(I3, np.zeros(3), np.zeros(3), gyro_bias, accel_bias), imu)
    up = path.v[-1] - model.gravity * imu.t_s[-1] if prior.up_imu is None else prior.up_imu
    nav = replace(prior.state(up, np.zeros(3)), gyro_bias=gyro_bias)
    offsets_m = calibration.T_first_cams[:, :3, 3] @ (nav.R @ path.R[at] @ calibration.R_imu_cam).swapaxes(
        1, 2
    )
    found = fit_structure(observations(nav.R @ path.R[at]), offsets_m.reshape(-1, 3), len(at))
    centres_m = found.centres * (
        1 if found.metric else TYPICAL_DEPTH_M * (found.parallax_rad > _MIN_PARALLAX_RAD)
    )
    return Guess(
        replace(nav, v=centres_m[-1] / imu.t_s[-1]), centres_m, None if found.metric else TYPICAL_DEPTH_M
    )


def _on_the_robot(bearings: Array, seen: Array) -> Array:
    """The tracks that stand still, though two cameras show them to be much nearer than most, which move.

    The front end knows such tracks only once the rig has turned. Being near, they outweigh the scene.
    """
    paired = seen.all(2) & (seen.shape[2] > 1)
    first, counts = bearings[:, :, 0], paired.sum(1)
    disparities_rad = (paired * norm(first - bearings[:, :, -1])).sum(1) / np.maximum(counts, 1)
    moved_rad = (seen[..., 0] * norm(first - unit(first.sum(1, keepdims=True) + 1e-12))).max(1)
    moving = (counts > 0) & (moved_rad > _FIXED_RAD)
    fixed = (2 * counts >= seen.shape[1]) & ~moving
    if moving.sum() <= fixed.sum():
        return np.zeros(len(seen), bool)
    return fixed & (disparities_rad > _MIN_DISPARITY_RATIO * np.median(disparities_rad[moving]))
