"""A closed-form guess of the motion: the gyro bias from image pairs, then the camera's path."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.filter.propagation import ImuModel
from spvio_ros.filter.state.navigation import NavState
from spvio_ros.filter.update.reprojection import Mounts
from spvio_ros.geometry.rotations import I3
from spvio_ros.initialization.gyro_bias import fit_gyro_bias
from spvio_ros.initialization.prior import Prior
from spvio_ros.initialization.scale_search import TYPICAL_DEPTH_M
from spvio_ros.initialization.translation import fit_structure
from spvio_ros.sync.imu_window import ImuWindow

_MIN_PARALLAX_RAD = 0.02  # below this the closed form fits noise


class Window(NamedTuple):
    stamps_ns: Sequence[int]
    rays: Array  # (tracks, frames, cameras, 3, 3), as in the track table
    imu: ImuWindow


class Guess(NamedTuple):
    nav: NavState  # at the first frame
    centres_m: Array  # (frames, 3) of the camera, from its first
    depth_m: float | None  # of the scene, as assumed; None where two cameras measure it


def first_guess(window: Window, mounts: Mounts, model: ImuModel, prior: Prior) -> Guess:
    calibration = prior.calibration
    stamps_ns = np.array(window.stamps_ns) + calibration.time_offset_ns
    imu = window.imu.with_samples_at(stamps_ns)
    at = imu.t_ns.searchsorted(stamps_ns)
    bearings = window.rays[:, :, :, 0].swapaxes(1, 2).reshape(-1, len(at), 3) @ calibration.R_imu_cam.T
    gyro_bias = fit_gyro_bias(bearings, at, imu, prior.biases[:3], prior.P_biases[:3, :3])

    path = model.integrate(NavState(I3, np.zeros(3), np.zeros(3), gyro_bias, prior.biases[3:]), imu)
    up = path.v[-1] - model.gravity * imu.t_s[-1] if prior.up_imu is None else prior.up_imu
    nav = replace(prior.state(up, np.zeros(3)), gyro_bias=gyro_bias)
    R_world_cams = nav.R @ path.R[at] @ calibration.R_imu_cam
    found = fit_structure(
        mounts.observations(window.rays, R_world_cams, np.zeros((len(at), 3)), 1.0), len(at)
    )
    centres_m = found.centres * (
        1 if found.metric else TYPICAL_DEPTH_M * (found.parallax_rad > _MIN_PARALLAX_RAD)
    )
    return Guess(
        replace(nav, v=centres_m[-1] / imu.t_s[-1]), centres_m, None if found.metric else TYPICAL_DEPTH_M
    )
