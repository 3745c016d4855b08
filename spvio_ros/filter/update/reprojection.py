"""Pixel residuals of points seen from clones, with their Jacobians, for all points and views at once.

A point is centre + direction / ρ, with the inverse depth ρ, so that it may lie at infinity.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.filter.state.calibration import Calibration, baseline_rows, lens_basis
from spvio_ros.filter.state.state import Clones
from spvio_ros.geometry.rotations import I3, apply, cross, dot, exp, norm, skew, transposed
from spvio_ros.kernels import kernel
from spvio_ros.sensors.cameras.projection import differentiate, project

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
    zoomed: bool = False  # each clone has a zoom of its own, which has been taken out of the pixels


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
    J_ray: Array  # (f, v, 2, 3) by a rotation of the ray, as a small vector across it along the world's axes
    J_pose: Array  # (f, v, 2, 6) by the φ and δp of the view's clone
    J_point: Array  # (f, v, 2, 3) by the direction's two errors and ρ
    J_optics: Array  # (f, v, 2, 1 + k) by the readout time, the lenses and any baseline
    in_front: Array  # (f,) of every view that saw it

    @property
    def J_zoom(self) -> Array:
        """(f, v, 2, 1): by the first lens's relative focal length, and so by the zoom of the view's clone."""
        return self.J_optics[..., 1:2]


def observations_of(
    pixels: Array, seen: Array, clones: Clones, calibration: Calibration, noise_px: float
) -> Observations:
    """From raw pixels (f, clones, cameras, 2). See "The rolling shutter" in docs/method.md."""
    motions, zooms = clones[:4], clones.zooms
    if zooms.size:
        centre_px = calibration.lenses[0].parameters[2:4]
        pixels = (centre_px + (pixels - centre_px) / (1 + zooms[..., None])) * seen[..., None]
    bearings_cam, row_fractions = np.zeros((*seen.shape, 3)), np.empty(seen.shape)
    for camera, lens in enumerate(calibration.lenses):
        own = seen[:, :, camera]
        bearings_cam[:, :, camera][own] = lens.bearings(pixels[:, :, camera][own])
        row_fractions[:, :, camera] = pixels[:, :, camera, 1] / (lens.height_px - 1) - 0.5
    T, readouts_s = calibration.T_first_cams, calibration.readouts_s
    by_readout = {
        readout_s: views_at_rows(
            seen, bearings_cam, row_fractions, readout_s, *motions, T[:, :3, :3], T[:, :3, 3]
        )
        for readout_s in set(readouts_s)
    }
    poses = by_readout[readouts_s[0]]
    for camera, given in enumerate(calibration.given.cameras):
        if readouts_s[camera] != readouts_s[0]:
            for part, own_part in zip(poses, by_readout[readouts_s[camera]], strict=True):
                part[:, camera :: len(T)] = own_part[:, camera :: len(T)]
        if given.readout_s is not None:
            poses[-1][:, camera :: len(T)] = 0
    views = len(seen), seen.shape[1] * seen.shape[2]
    return Observations(
        seen.reshape(views), pixels.reshape(*views, 2), *poses, calibration, noise_px, bool(zooms.size)
    )


@kernel
def views_at_rows(
    seen: Array,
    bearings_cam: Array,
    row_fractions: Array,
    readout_s: float,
    R_clones: Array,
    p_clones: Array,
    rates_rad_s: Array,
    velocities_m_s: Array,
    R_mounts: Array,
    p_mounts: Array,
) -> tuple[Array, Array, Array, Array]:
    """The `bearings`, `R_world_cams`, `centres` and `per_readout` of `Observations`.

    The first three arguments are by (f, clones, cameras). Row fractions run from -0.5 at the top to 0.5.
    """
    count, clones, cameras = seen.shape
    track, slot, camera = seen.nonzero()
    fractions, rates, velocities = row_fractions[seen][:, None], rates_rad_s[slot], velocities_m_s[slot]
    late_s = readout_s * fractions
    R = exp(rates * late_s) @ R_clones[slot]
    p = p_clones[slot] + velocities * late_s

    views, at = (count, clones * cameras), (track, slot * cameras + camera)
    bearings, centres = np.zeros((2, *views, 3))
    R_world_cams, per_readout = np.zeros((*views, 3, 3)), np.zeros((*views, 6))
    R_world_cams[at] = R @ R_mounts[camera]
    bearings[at] = apply(R_world_cams[at], bearings_cam[seen])
    centres[at] = p + apply(R, p_mounts[camera])
    per_readout[at] = fractions * np.concatenate([rates, velocities + cross(p, rates)], 1)
    return bearings, R_world_cams, centres, per_readout


def reproject(points: Points, observations: Observations) -> Reprojection:
    """The lens is linearised at the predicted pixel. At the measured one, noise would pass for zoom."""
    seen, *views, calibration, noise_px, _ = observations
    lenses = [
        (lens.model, lens.parameters, lens_basis(given.lens))
        for lens, given in zip(calibration.lenses, calibration.given.cameras, strict=True)
    ]
    fit = Reprojection(*linearise_views(points, seen, views, lenses, noise_px))
    if len(lenses) == 1:
        return fit
    T, J_baseline = calibration.T_first_cams[1], np.zeros((*seen.shape, 2, 1))
    given_m = T[:3, 3] / (1 + calibration.offsets[baseline_rows(calibration.given)])
    baselines_m = observations.R_world_cams[:, 1::2] @ (given_m @ T[:3, :3])
    J_baseline[:, 1::2, :, 0] = apply(fit.J_pose[:, 1::2, :, 3:], baselines_m)
    return fit._replace(J_optics=np.concatenate([fit.J_optics, J_baseline], -1))


@kernel
def linearise_views(
    points: Sequence[Array],
    seen: Array,
    views: Sequence[Array],
    lenses: Sequence[tuple[str, Array, Array]],
    noise_px: float,
) -> tuple[Array, ...]:
    """The fields of a `Reprojection`, from those of `Points` and `Observations`.

    Each camera's lens is its model, its parameters, and their derivatives by the lens's errors.
    """
    origins, directions, inverse_depths, tangents = points
    pixels, bearings, R_world_cams, centres, per_readout = views
    rho = inverse_depths[:, None]
    baselines = origins[:, None] - centres
    rays = directions[:, None] + rho[..., None] * baselines
    ranges = norm(rays)
    in_front = dot(rays, bearings) > np.maximum(_MIN_COSINE * ranges, _MIN_RANGE)
    rays = np.where(in_front[..., None], rays, bearings)

    sizes = [len(parameters) for _, parameters, _ in lenses]
    residuals, J_ray = np.zeros((*seen.shape, 2)), np.zeros((*seen.shape, 2, 3))
    J_optics = np.zeros((*seen.shape, 2, 1 + sum(sizes)))
    for camera, (model, parameters, basis) in enumerate(lenses):
        track, slot = seen[:, camera :: len(lenses)].nonzero()
        view = slot * len(lenses) + camera
        R_cam_world = transposed(R_world_cams[track, view])
        points_cam = apply(R_cam_world, rays[track, view])
        by_point, by_parameters = differentiate(model, parameters, points_cam)
        residuals[track, view] = pixels[track, view] - project(model, parameters, points_cam)
        J_ray[track, view] = by_point @ R_cam_world
        first = 1 + sum(sizes[:camera])
        J_optics[track, view, :, first : first + sizes[camera]] = by_parameters @ basis
    for part in residuals, J_ray, J_optics:
        part /= noise_px

    M = np.concatenate([skew(directions + rho * origins), -rho[..., None] * I3, tangents], 2)
    J = (J_ray.reshape(len(seen), 2 * seen.shape[1], 3) @ M).reshape(*seen.shape, 2, 8)
    J_pose, J_direction = np.split(J, [6], -1)
    J_point = np.concatenate([J_direction, apply(J_ray, baselines)[..., None]], -1)
    J_optics[..., 0] = apply(J_pose, per_readout)
    in_front_of_all = np.asarray((in_front | ~seen).all(1))
    return residuals, J_ray * ranges[..., None, None], J_pose, J_point, J_optics, in_front_of_all
