"""What the calibration assumes of any lens and rig, and the way from one lens model to another."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from spvio_ros.arrays import Array
from spvio_ros.geometry.rotations import log
from spvio_ros.sensors.cameras.lens import Lens
from spvio_ros.sensors.cameras.projection import MODELS, differentiate
from spvio_ros.smoothing.parameters import (
    IMU,
    LENS,
    READOUT,
    ROTATION,
    TIME_OFFSET,
    TRANSLATION,
    SharedParameters,
)
from spvio_ros.smoothing.preintegration import ACCEL_BIAS, ACCEL_SCALE, GYRO_BIAS, GYRO_SCALE

# The search uses this model whatever is asked for: it fits any lens, and has a bearing for every pixel.
GENERIC_MODEL = "equidistant"
USUAL_MODEL = "radial-tangential"
# For each model: the distortion of an ordinary lens, and how far that of any lens lies from it.
_DISTORTIONS = {
    "radial-tangential": ((0.0, 0.0, 0.0, 0.0), (0.5, 0.3, 0.002, 0.002)),
    "equidistant": ((0.0, 0.0, 0.0, 0.0), (0.5, 0.2, 0.1, 0.05)),
    "unified": ((1.0, 0.0, 0.0, 0.0, 0.0), (1.0, 0.5, 0.5, 0.004, 0.004)),
    "double-sphere": ((0.0, 0.5), (0.5, 0.5)),
    "extended-unified": ((0.5, 1.0), (0.5, 1.0)),
    "fov": ((0.7,), (1.0,)),
}


def distortion_prior(lens: Lens) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """The mean and the σ of each coefficient."""
    return _DISTORTIONS[lens.model]


def generic_lens(like: Lens, focal_px: float) -> Lens:
    """An ideal fisheye, for images of the size of `like`'s."""
    cx, cy = (like.width_px - 1) / 2, (like.height_px - 1) / 2
    return replace(like, fx=focal_px, fy=focal_px, cx=cx, cy=cy, model=GENERIC_MODEL, distortion=(0.0,) * 4)


def resized(lens: Lens, like: Lens) -> Lens:
    """The same field of view, on images of the size of `like`'s."""
    zoom = like.width_px / lens.width_px
    return replace(generic_lens(like, lens.fx * zoom), model=lens.model, distortion=lens.distortion)


def centre_focal_lengths(lens: Lens) -> tuple[Array, Array]:
    """Pixels per radian at the principal point, along x and y, and their Jacobian (2, k) by the parameters.

    In some models fx trades against the distortion, and this is the combination that matters.
    """
    angle = 1e-4
    ray = np.array([[angle, angle, 1.0]])
    J = differentiate(lens.model, lens.parameters, ray)[1][0]
    J[:, 2:4] = 0
    return (lens.project(ray)[0] - (lens.cx, lens.cy)) / angle, J / angle


def converted(lens: Lens, pixels: Array, model: str) -> tuple[Lens, float]:
    """The lens of another model that is closest at `pixels` (n, 2), and the RMS difference over fx."""
    if model == lens.model:
        return lens, 0.0
    rays = lens.bearings(pixels)
    means, spreads = _DISTORTIONS[model]
    ordinary = replace(lens, model=model, distortion=means)
    ranges = [(1.0, np.inf)] * 2 + [(-np.inf, np.inf)] * 2
    ranges += [(c.low, c.high) for c in MODELS[model].coefficients[: len(means)]]

    def differences(parameters: Array) -> Array:
        moved_px = np.clip(ordinary.with_parameters(parameters).project(rays) - pixels, -1e4, 1e4)
        return np.concatenate([moved_px.ravel(), 0.1 * (parameters[4:] - means) / spreads])

    def fit_from(shift: float) -> Any:
        start = ordinary.parameters
        start[4] += shift * spreads[0]
        start[:2] *= lens.fx / centre_focal_lengths(ordinary.with_parameters(start))[0]
        scale = [*[lens.fx] * 4, *spreads]
        return least_squares(differences, start, bounds=np.transpose(ranges), x_scale=scale, max_nfev=60)

    # The double sphere has a local minimum on either side of xi = 0.
    best = min(map(fit_from, (-0.4, 0.4)), key=lambda fit: fit.cost)
    return ordinary.with_parameters(best.x), float(np.sqrt(2 * best.cost / len(pixels))) / lens.fx


def difference(parameters: SharedParameters, other: SharedParameters) -> Array:
    """The step to parameters whose lenses may be of another model. It leaves the distortion out."""
    step = np.zeros(parameters.size)
    step[IMU], step[TIME_OFFSET] = (
        other.imu_errors - parameters.imu_errors,
        other.time_offset_s - parameters.time_offset_s,
    )
    for here, there, part in zip(parameters.cameras, other.cameras, parameters.camera_parts, strict=True):
        own = step[part]
        own[ROTATION] = log(there.R_imu_cam @ here.R_imu_cam.T)
        own[TRANSLATION] = there.p_imu_cam_m - here.p_imu_cam_m
        own[READOUT] = there.readout_s - here.readout_s
        zoom = centre_focal_lengths(there.lens)[0] / centre_focal_lengths(here.lens)[0]
        own[LENS][:2] = (zoom - 1) * here.lens.parameters[:2]
        own[LENS][2:4] = there.lens.parameters[2:4] - here.lens.parameters[2:4]
    return step


def any_rig_prior(parameters: SharedParameters) -> tuple[Array, Array]:
    """Residuals and their Jacobian, in units of σ, for what holds of any rig.

    These are too wide to pass for a result, and owe nothing to a rough calibration.
    """
    residuals, sigmas = np.zeros(parameters.size), np.ones(parameters.size)
    residuals[IMU] = parameters.imu_errors
    sigmas[GYRO_BIAS], sigmas[ACCEL_BIAS] = 0.1, 0.3
    sigmas[GYRO_SCALE] = sigmas[ACCEL_SCALE] = 0.01
    aspects = np.zeros((len(parameters.cameras), parameters.size))
    for camera, part, aspect in zip(parameters.cameras, parameters.camera_parts, aspects, strict=True):
        lens, residual, sigma = camera.lens, residuals[part], sigmas[part]
        residual[TRANSLATION], sigma[TRANSLATION] = camera.p_imu_cam_m, 1.0
        residual[READOUT], sigma[READOUT] = camera.readout_s, 0.03
        centre = (lens.width_px - 1) / 2, (lens.height_px - 1) / 2
        means, spreads = distortion_prior(lens)
        residual[LENS] = lens.parameters - (lens.fx, lens.fy, *centre, *means)
        sigma[LENS] = lens.fx, lens.fy, 0.1 * lens.width_px, 0.1 * lens.height_px, *spreads
        aspect[part][LENS][:2] = 10 / lens.fx, -10 / lens.fy  # pixels are square, to a tenth
    squareness = [10 * np.log(camera.lens.fx / camera.lens.fy) for camera in parameters.cameras]
    return np.concatenate([residuals / sigmas, squareness]), np.vstack([np.diag(1 / sigmas), aspects])
