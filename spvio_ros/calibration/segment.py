"""A few seconds of the recording: a bundle adjustment of its own, which shares only the calibration."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular
from scipy.sparse import csr_matrix

from spvio_ros.arrays import Array
from spvio_ros.calibration.inertial import BIASES, ImuSignal, Preintegrator
from spvio_ros.calibration.parameters import TIME_OFFSET, Parameters
from spvio_ros.calibration.residuals import (
    JITTER,
    KEYFRAME_SIZE,
    ORIENTATION,
    POSITION,
    InertialResiduals,
    KeyframeTimes,
    Observations,
    Reprojection,
    State,
)
from spvio_ros.geometry.rotations import (
    I3,
    apply,
    basis_around,
    norm,
    running_product,
    transposed,
    unit,
)
from spvio_ros.sensors.measurements import Tracks
from spvio_ros.sync.imu_window import ACCEL

MIN_TRACK_KEYFRAMES = 3
# The gyro's and the accelerometer's noise density, and the stamps' jitter in seconds: at first, and at least.
_FIRST_NOISE, _LEAST_NOISE = np.array([1e-3, 2e-2, 1e-3]), np.array([1e-4, 2e-3, 5e-5])
_FIRST_INVERSE_DEPTH, _LEAST_INVERSE_DEPTH = 0.4, 0.02
_DEPTH_SPREAD = 3.0  # of inverse depths, in units of their median
_CAUCHY_SIGMAS = 2.5
_LOST_SIGMAS = 30.0  # beyond this a ray may lie outside the lens model, where its derivatives mean nothing
_LEAST_PIXEL_NOISE_PX = 0.03
# Tracks drift, and neighbours err together. At their own noise they would overrule the IMU, whose
# residuals would then be least with a scene that is too small.
_PIXEL_INFLATION = 3.0
_MEDIAN_OF_RAYLEIGH = 1.177


class Segment:
    """`views` holds each keyframe's tracks, one a camera, and `stamps_s` their stamps.

    `independent_pixels` is true of simulated tracks, whose noise need not be inflated.
    """

    def __init__(
        self,
        imu: ImuSignal,
        stamps_s: Array,
        views: Sequence[Sequence[Tracks]],
        parameters: Parameters,
        independent_pixels: bool = False,
    ) -> None:
        t_s = stamps_s + parameters.time_offset_s
        force = imu.mean(t_s - 0.02, t_s + 0.02)[:, ACCEL]
        self.times = KeyframeTimes(imu, t_s, parameters.time_offset_s, force)
        self._preintegrator = Preintegrator(imu, t_s)
        ids, counts = np.unique(np.concatenate([view[0].ids for view in views]), return_counts=True)
        ids = ids[counts >= MIN_TRACK_KEYFRAMES]
        self.observations = [_observations(c, [view[c] for view in views], ids) for c in range(len(views[0]))]
        self.pixel_noise_px = np.ones(len(self.observations))
        self.noise = _FIRST_NOISE
        self._inflation = 1.0 if independent_pixels else _PIXEL_INFLATION
        self._robust = False  # until the IMU's noise is known, a large residual is no sign of an outlier
        self._size = KEYFRAME_SIZE * len(t_s) + len(BIASES)
        self.state = self._first_state(parameters)

    def _first_state(self, parameters: Parameters) -> State:
        """The gyro's rotations, no translation, and every landmark at the same distance."""
        increments = self._preintegrator.increments(parameters.imu_errors)
        R_first_imu = running_product(np.concatenate([I3[None], increments.R_start_end]))
        up = unit(apply(R_first_imu[:-1], increments.velocity_m_s).sum(0))
        R_world_imu = basis_around(up).T @ R_first_imu
        camera, seen = parameters.cameras[0], self.observations[0]
        # Each landmark is anchored at its middle observation.
        counts = np.bincount(seen.landmarks)
        rows = np.argsort(seen.landmarks, kind="stable")[np.cumsum(counts) - (counts + 1) // 2]
        bearings_imu = camera.lens.bearings(seen.pixels[rows]) @ camera.R_imu_cam.T
        count = len(R_world_imu)
        return State(
            R_world_imu=R_world_imu,
            velocities_m_s=np.zeros((count, 3)),
            positions_m=np.zeros((count, 3)),
            jitters_s=np.zeros(count),
            biases=np.zeros(len(BIASES)),
            anchors=seen.keyframes[rows],
            directions=apply(R_world_imu[seen.keyframes[rows]], bearings_imu),
            inverse_depths=np.full(len(rows), _FIRST_INVERSE_DEPTH),
        )

    def reprojections(self, state: State, parameters: Parameters) -> list[Reprojection | None]:
        """One for each camera that the parameters have; None if it saw nothing here."""
        return [
            Reprojection(seen, self.times, state, parameters) if len(seen.pixels) else None
            for seen in self.observations[: len(parameters.cameras)]
        ]

    def cost(self, state: State, parameters: Parameters) -> float:
        """Twice the negative log-likelihood, at the noise of the last linearisation."""
        total = self.inertial(state, parameters).cost
        for noise_px, found in zip(self.pixel_noise_px, self.reprojections(state, parameters), strict=False):
            if found:
                sigmas = np.minimum(norm(found.residuals_px) / noise_px, _LOST_SIGMAS)
                total += (_CAUCHY_SIGMAS / self._inflation) ** 2 * np.log1p(
                    (sigmas / _CAUCHY_SIGMAS) ** 2
                ).sum()
        return float(total)

    def inertial(self, state: State, parameters: Parameters) -> InertialResiduals:
        return InertialResiduals(self._preintegrator, self.noise, state, parameters, self._robust)

    def linearise(self, parameters: Parameters) -> Linearised:
        """The normal equations at the present state. The pixel noise is set from the residuals there."""
        size, landmarks = self._size + parameters.size, len(self.state.anchors)
        terms = self.inertial(self.state, parameters)
        inertial = np.column_stack([terms.jacobian(), terms.residuals])
        # With the residuals as a last column, one product gives the information, the gradient and the cost.
        normal = inertial.T @ inertial
        coupling, own = np.zeros((landmarks, 3, size + 1)), np.zeros((landmarks, 3, 3))
        for seen, found in zip(self.observations, self.reprojections(self.state, parameters), strict=False):
            if found:
                part = parameters.camera_parts[seen.camera]
                shared = np.r_[self._size + np.r_[TIME_OFFSET, part], size]
                self._add_camera(seen, found, shared, normal, coupling, own)
        # Damping, for landmarks with no parallax or with only outliers. A prior would bias the scale.
        usual = max(float(np.median(np.abs(self.state.inverse_depths))), _LEAST_INVERSE_DEPTH)
        own += np.diag([1.0, 1.0, (_DEPTH_SPREAD * usual) ** -2])
        # Nothing measures the first position or the heading.
        gauge = np.r_[ORIENTATION.stop - 1, POSITION]
        normal[gauge, gauge] += 1e6
        return Linearised(normal, coupling, own, inertial[:, : self._size], terms.residuals)

    def _add_camera(
        self,
        seen: Observations,
        found: Reprojection,
        shared: Array,
        normal: Array,
        coupling: Array,
        own: Array,
    ) -> None:
        lengths_px = norm(found.residuals_px)
        fitted = 3 * len(own) / (2 * len(lengths_px)) if seen.camera == 0 else 0.0
        noise_px = np.median(lengths_px) / _MEDIAN_OF_RAYLEIGH / np.sqrt(1 - fitted)
        self.pixel_noise_px[seen.camera] = noise_px = max(noise_px, _LEAST_PIXEL_NOISE_PX)
        kept = lengths_px < _LOST_SIGMAS * noise_px
        weights = (kept / np.hypot(noise_px, lengths_px / _CAUCHY_SIGMAS) / self._inflation)[:, None, None]
        by_keyframe, by_landmark, by_camera = found.jacobians()
        rows = [by_keyframe, by_keyframe[..., JITTER, None], by_camera, found.residuals_px[..., None]]
        J = np.concatenate(rows, 2) * weights
        by_landmark = by_landmark * weights
        ends = np.searchsorted(seen.keyframes, np.arange(len(self.times.t_s) + 1))
        for k in range(len(ends) - 1):
            block = J[ends[k] : ends[k + 1]].reshape(-1, J.shape[2])
            columns = np.concatenate([np.arange(KEYFRAME_SIZE) + KEYFRAME_SIZE * k, shared])
            normal[columns[:, None], columns] += block.T @ block
        products = transposed(by_landmark) @ np.concatenate([J, by_landmark], 2)
        count = len(J)
        by_id = csr_matrix((np.ones(count), (seen.landmarks, np.arange(count))), (len(own), count))
        sums = (by_id @ products[..., KEYFRAME_SIZE:].reshape(count, -1)).reshape(len(own), 3, -1)
        coupling[..., shared] += sums[..., :-3]
        own += sums[..., -3:]
        columns = KEYFRAME_SIZE * seen.keyframes[:, None] + np.arange(KEYFRAME_SIZE)
        coupling[seen.landmarks[:, None], :, columns] += transposed(products[..., :KEYFRAME_SIZE])

    def estimate_noise(self, linearised: Linearised) -> None:
        """Sets the IMU's noise and the jitter from their residuals: variance component estimation."""
        residuals, redundancies = linearised.inertial_residuals, linearised.inertial_redundancies()
        intervals = len(self._preintegrator.dt_s)
        groups = np.concatenate([np.tile([0] * 3 + [1] * 6, intervals), [2] * (intervals + 1)])
        squares, freedom = (
            np.bincount(groups, values[: len(groups)]) for values in (residuals**2, redundancies)
        )
        # One made-up residual of 1σ keeps the noise as it is where the data say nothing of it.
        self.noise = np.maximum(self.noise * np.sqrt((squares + 1) / (freedom + 1)), _LEAST_NOISE)
        self._robust = True


class Linearised:
    """A segment's normal equations, with its landmarks and then its states eliminated."""

    def __init__(self, normal: Array, coupling: Array, own: Array, inertial: Array, residuals: Array) -> None:
        self._whiten = np.linalg.inv(np.linalg.cholesky(own))
        self._coupling = (self._whiten @ coupling).reshape(-1, len(normal))
        normal = normal - self._coupling.T @ self._coupling
        self._inertial, self.inertial_residuals = inertial, residuals
        size = inertial.shape[1]
        states = normal[:size, :size]
        states[np.diag_indices(size)] *= 1 + 1e-11
        self._factor = cho_factor(states, lower=True, check_finite=False)
        self._states_by_parameters = cho_solve(self._factor, normal[:size, size:], check_finite=False)
        reduced = normal[size:, size:] - normal[size:, :size] @ self._states_by_parameters
        self.information, self.gradient = reduced[:-1, :-1], reduced[:-1, -1]

    def steps(self, parameter_step: Array, own_fraction: float = 1.0) -> tuple[Array, Array]:
        """The steps of the states and of the landmarks that go with one of the parameters.

        They include `own_fraction` of the steps that they would take if the parameters stood still.
        """
        given = np.append(parameter_step, own_fraction)
        step = -self._states_by_parameters @ given
        whitened = (self._coupling @ np.concatenate([step, given])).reshape(-1, 3)
        return step, -apply(transposed(self._whiten), whitened)

    def inertial_redundancies(self) -> Array:
        """The fraction of each inertial residual's noise that the fit does not absorb."""
        spread = solve_triangular(self._factor[0], self._inertial.T, lower=True, check_finite=False)
        return 1 - np.einsum("ij,ij->j", spread, spread)


def _observations(camera: int, tracks: Sequence[Tracks], ids: Array) -> Observations:
    seen_ids = np.concatenate([t.ids for t in tracks])
    keyframes = np.repeat(np.arange(len(tracks)), [len(t.ids) for t in tracks])
    kept = np.isin(seen_ids, ids)
    pixels = np.concatenate([np.reshape(t.pixels, (-1, 2)) for t in tracks])
    return Observations(camera, keyframes[kept], np.searchsorted(ids, seen_ids[kept]), pixels[kept])
