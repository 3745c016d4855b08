"""Pixel residuals of points seen from clones, with their Jacobians, for all points and views at once.

A point is centre + direction / ρ, with the inverse depth ρ, so that it may lie at infinity.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.filter.state.calibration import Calibration, lens_basis
from spvio_ros.filter.state.state import Clones
from spvio_ros.geometry.rotations import I3, apply, cross, dot, exp, inverse, norm, skew, transposed
from spvio_ros.sensors.cameras.projection import differentiate
from spvio_ros.sensors.rig import Rig

_MIN_RANGE = 0.05  # of a point from a view, over its range from its own centre
_MIN_COSINE = 0.9  # between the predicted and the measured bearing


class Observations(NamedTuple):
    """Of f points from v views. A view that did not see a point has zeros.

    View 2c + 1 of a stereo rig is the second camera at clone c. Each view is at its own row's time.
    """

    seen: Array  # (f, v)
    pixels: Array  # (f, v, 2) raw
    bearings: Array  # (f, v, 3) along the world's axes
    R_world_cams: Array  # (f, v, 3, 3)
    centres: Array  # (f, v, 3)
    per_readout: Array  # (f, v, 6) the φ and δp that one second more of readout time gives the view
    calibration: Calibration
    noise_px: float


class Points(NamedTuple):
    centres: Array  # (f, 3)
    directions: Array  # (f, 3)
    inverse_depths: Array  # (f,)
    tangents: Array  # (f, 3, 2) how the direction moves with the point's first two errors

    def of(self, points: Array) -> Points:
        return Points(*(part[points] for part in self))


class Reprojection(NamedTuple):
    """All in units of the pixel noise."""

    residuals: Array  # (f, v, 2) measured less predicted
    J_ray: Array  # (f, v, 2, 3) by a turn of the ray, as a small vector across it along the world's axes
    J_pose: Array  # (f, v, 2, 6) by the φ and δp of the view's clone
    J_point: Array  # (f, v, 2, 3) by the direction's two errors and ρ
    J_optics: Array  # (f, v, 2, 1 + k) by the readout time and the lenses
    in_front: Array  # (f,) of every view that saw it


class Mounts:
    """Where each camera is, relative to the first."""

    def __init__(self, rig: Rig) -> None:
        T_first_cams = np.array(
            [inverse(rig.cameras[0].T_imu_cam) @ camera.T_imu_cam for camera in rig.cameras]
        )
        self.R, self.p = T_first_cams[:, :3, :3], T_first_cams[:, :3, 3]

    def observations(
        self, pixels: Array, seen: Array, clones: Clones, calibration: Calibration, noise_px: float
    ) -> Observations:
        """From raw pixels (f, clones, cameras, 2). See "The rolling shutter" in docs/method.md."""
        bearings, centres = np.zeros((2, *seen.shape, 3))
        R_world_cams, per_readout = np.zeros((*seen.shape, 3, 3)), np.zeros((*seen.shape, 6))
        for camera, lens in enumerate(calibration.lenses):
            track, slot = seen[:, :, camera].nonzero()
            at = track, slot, camera
            row_fractions = pixels[at][:, 1:] / (lens.height_px - 1) - 0.5
            late_s = calibration.readout_s * row_fractions
            rates, velocities = clones.rates_rad_s[slot], clones.velocities_m_s[slot]
            R, p = exp(rates * late_s) @ clones.R[slot], clones.p[slot] + velocities * late_s
            centres[at] = p + R @ self.p[camera]
            R_world_cams[at] = R = R @ self.R[camera]
            bearings[at] = apply(R, lens.bearings(pixels[at]))
            per_readout[at] = row_fractions * np.concatenate([rates, velocities + cross(p, rates)], 1)
        views = len(seen), seen.shape[1] * seen.shape[2]
        parts = seen, pixels, bearings, R_world_cams, centres, per_readout
        seen, pixels, bearings, R, centres, per_readout = (x.reshape(*views, *x.shape[3:]) for x in parts)
        return Observations(seen, pixels, bearings, R, centres, per_readout, calibration, noise_px)


def reproject(points: Points, observations: Observations) -> Reprojection:
    """The lens is linearised at the predicted pixel. At the measured one, noise would pass for focal length."""
    seen, calibration = observations.seen, observations.calibration
    count, views = seen.shape
    rho = points.inverse_depths[:, None]
    baselines = points.centres[:, None] - observations.centres
    rays = points.directions[:, None] + rho[..., None] * baselines
    ranges = norm(rays)
    in_front = dot(rays, observations.bearings) > np.maximum(_MIN_COSINE * ranges, _MIN_RANGE)
    rays = np.where(in_front[..., None], rays, observations.bearings)

    sizes = [len(lens.parameters) for lens in calibration.lenses]
    residuals, J_ray = np.zeros((count, views, 2)), np.zeros((count, views, 2, 3))
    J_optics = np.zeros((count, views, 2, 1 + sum(sizes)))
    for camera, lens in enumerate(calibration.lenses):
        track, slot = seen[:, camera :: len(sizes)].nonzero()
        view = slot * len(sizes) + camera
        R_cam_world = transposed(observations.R_world_cams[track, view])
        points_cam = apply(R_cam_world, rays[track, view])
        by_point, by_parameters = differentiate(lens.model, lens.parameters, points_cam)
        residuals[track, view] = observations.pixels[track, view] - lens.project(points_cam)
        J_ray[track, view] = by_point @ R_cam_world
        first = 1 + sum(sizes[:camera])
        basis = lens_basis(calibration.given.cameras[camera].lens)
        J_optics[track, view, :, first : first + sizes[camera]] = by_parameters @ basis
    for part in residuals, J_ray, J_optics:
        part /= observations.noise_px

    M = np.concatenate(
        [skew(points.directions + rho * points.centres), -rho[..., None] * I3, points.tangents], 2
    )
    J = (J_ray.reshape(count, 2 * views, 3) @ M).reshape(count, views, 2, 8)
    J_pose, J_direction = np.split(J, [6], -1)
    J_point = np.concatenate([J_direction, apply(J_ray, baselines)[..., None]], -1)
    J_optics[..., 0] = apply(J_pose, observations.per_readout)
    J_turn = J_ray * ranges[..., None, None]
    return Reprojection(residuals, J_turn, J_pose, J_point, J_optics, (in_front | ~seen).all(1))
