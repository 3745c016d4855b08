"""Sets up the bundle adjustment of a run, or of its last seconds, with the filter's result as first guess."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.config import Config
from spvio_ros.errors import SpvioError
from spvio_ros.geometry.rotations import apply, exp, from_quaternion, log, norm, transform, transposed
from spvio_ros.geometry.trajectory import Trajectory
from spvio_ros.sensors.rig import Rig
from spvio_ros.smoothing.factors import DriftFactor, Factor, InertialFactor, PlacementFactor, RestFactor
from spvio_ros.smoothing.history import History, KeptFrame
from spvio_ros.smoothing.parameters import (
    LENS,
    READOUT,
    ROTATION,
    TIME_OFFSET,
    TRANSLATION,
    CameraParameters,
    SharedParameters,
)
from spvio_ros.smoothing.preintegration import (
    ACCEL_BIAS,
    ACCEL_SCALE,
    BIASES,
    GYRO_BIAS,
    GYRO_SCALE,
    ImuSignal,
    Increments,
    Preintegrator,
    propagated,
)
from spvio_ros.smoothing.reprojection import KeyframeTimes
from spvio_ros.smoothing.segment import Segment
from spvio_ros.smoothing.state import BIAS, DELAY, KEYFRAME_SIZE, POSITION, VELOCITY
from spvio_ros.smoothing.tracks import choose_keyframes, revisits_of, sightings_of, triangulated

# Of the gyro's and the accelerometer's white noise, which in motion is far above a calibration's figure.
FIRST_DENSITIES = np.array([1e-3, 2e-2])
BIAS_SIGMAS = np.repeat([1e-3, 0.03], 3)  # rad/s and m/s², of the first keyframe's about the shared ones
GAUGE_SIGMAS = np.full(4, 1e-3)  # nothing else measures the heading and the position
_SAVED_MAP_SIGMAS = np.array([0.02, 0.05, 0.05, 0.05])  # rad and m, of a pose that a saved map has placed
_SILENCE_SIGMAS = np.array([0.5, 5.0, 5.0, 5.0])  # of the filter's guess across a silence of the IMU
_MAX_LEAD_IN_S = 5.0  # the IMU alone gives the first guess of so much before the filter's first pose
_NOISE_DOUBT = 4.0  # a short drive hardly shows the accelerometer's noise
_LEAST_DELAY_S = 1e-5
_MIN_LANDMARKS, _MAX_LANDMARKS = 20, 200  # in all, and in a keyframe
# 1σ of a stereo pair's second camera against the first: its rotation in rad, and its place in baselines.
_STEREO_ROTATION, _STEREO_BASELINE = 0.002, 0.003


@dataclass(frozen=True, eq=False)
class Assumptions:
    """What the adjustment takes from the run besides its `History`."""

    given: Rig  # as the user calibrated it
    refined: Rig  # as the filter left it
    config: Config
    least_densities: Array  # (2,) of the gyro's and the accelerometer's white noise
    walk_densities: Array  # (2,) of their biases


class BundleProblem:
    """A `segment` with its first `parameters`. Aiding sensors add their own unknowns and factors.

    `path` holds the first guess of each frame that the filter gave a pose. Raises `SpvioError` if there is
    too little to adjust.
    """

    def __init__(
        self,
        history: History,
        path: Trajectory,
        assumed: Assumptions,
        interval_s: float,
        max_landmarks: int = _MAX_LANDMARKS,
    ) -> None:
        self.assumed, rig, config = assumed, assumed.refined, assumed.config
        self.frames = frames = _with_lead_in(list(history.frames), path)
        self.origin_ns = frames[0].t_ns + round(rig.time_offset_s * 1e9)  # of all times in seconds
        self.frame_t_s = np.array([f.t_ns - f.stamp_jitter_ns - frames[0].t_ns for f in frames]) * 1e-9
        rows = np.array([k for k, f in enumerate(frames) if not f.skipped or k in (0, len(frames) - 1)])
        self.keyframes = rows[
            choose_keyframes(self.frame_t_s[rows], [frames[k].tracks for k in rows], interval_s)
        ]
        kept = [frames[k] for k in self.keyframes]
        imu = ImuSignal(history.imu(), self.origin_ns)
        times = KeyframeTimes(imu, self.frame_t_s[self.keyframes], 0.0, config.gravity_m_s2)
        self.parameters = SharedParameters.of(rig)
        R, values = self._first_guess(path, times)

        views = [f.tracks for f in kept]
        tracks, self.ids = sightings_of(views, len(rig.cameras), max_landmarks)
        if len(self.ids) < _MIN_LANDMARKS:
            raise SpvioError("too few features were followed")
        state = triangulated(R, values, tracks, self.parameters)
        stamps_ns = np.array([f.t_ns for f in kept])
        matches = [(int(np.abs(stamps_ns - t_ns).argmin()), pairs) for t_ns, pairs in history.matches]
        revisits = revisits_of(
            [(k, pairs) for k, pairs in matches if pairs is not None], views, tracks, self.ids
        )
        self.in_saved_map = np.unique([k for k, pairs in matches if pairs is None]).astype(int)

        first_densities = FIRST_DENSITIES * (not rig.imu_noise.exact)
        self.inertial = InertialFactor(times, first_densities, assumed.least_densities, _NOISE_DOUBT)
        factors: list[Factor] = [self.inertial, *self._drift_factors(kept)]
        if len(self.in_saved_map):
            factors.append(PlacementFactor(self.in_saved_map, state, _SAVED_MAP_SIGMAS))
        else:
            start = next(k for k, frame in enumerate(kept) if frame.motion is not None)
            factors.append(PlacementFactor(np.array([start]), state, GAUGE_SIGMAS))
        moving = np.cumsum([not f.at_rest for f in frames])[self.keyframes]
        resting = np.flatnonzero((np.diff(moving) == 0) & [f.at_rest for f in kept[:-1]])
        silent = np.flatnonzero(self.inertial.silent)
        factors += [RestFactor(resting), PlacementFactor(silent, state, _SILENCE_SIGMAS, relative=True)]
        self.segment = Segment(
            times,
            state,
            tracks,
            [factor for factor in factors if len(factor.keyframes)],
            revisits=revisits,
            inflation=1.0 if rig.cameras[0].pixel_noise_px else config.pixel_noise_inflation,
        )
        self.prior = RigPrior(assumed)

    def _first_guess(self, path: Trajectory, times: KeyframeTimes) -> tuple[Array, Array]:
        """The keyframes' orientations and values. Also sets the shared biases."""
        motions = np.array([f.motion for f in self.frames if f.motion is not None])
        self.parameters.imu_errors[BIASES] = np.median(motions[:, 3:], 0)
        stamps_ns = np.array([f.t_ns for f in self.frames if f.motion is not None])
        # A frame without a pose takes the next one's.
        own = stamps_ns.searchsorted([self.frames[k].t_ns for k in self.keyframes]).clip(max=len(motions) - 1)
        rows = path.t_ns.searchsorted(stamps_ns[own]).clip(max=len(path) - 1)
        R, values = from_quaternion(path.orientations_xyzw[rows]), np.zeros((len(rows), KEYFRAME_SIZE))
        values[:, POSITION], values[:, VELOCITY] = path.positions_m[rows], apply(R, motions[own, :3])
        # Then the IMU leads back to it from the next keyframe that has one.
        imu = Preintegrator(times.imu, times.t_s[:-1], times.t_s[1:])
        steps = imu.increments(self.parameters.imu_errors, np.zeros((len(R) - 1, 6)))
        for k in reversed(
            [k for k, frame in enumerate(self.keyframes[:-1]) if self.frames[frame].motion is None]
        ):
            R[k], end = R[k + 1] @ steps.R_start_end[k].T, values[k + 1]
            values[k, VELOCITY] = end[VELOCITY] - R[k] @ steps.velocity_m_s[k] - times.gravity * imu.dt_s[k]
            values[k, POSITION] = end[POSITION] - (values[k, VELOCITY] + end[VELOCITY]) * imu.dt_s[k] / 2
        return R, values

    def _drift_factors(self, kept: Sequence[KeptFrame]) -> list[Factor]:
        root_dt = np.sqrt(self.inertial.preintegrator.dt_s)[:, None]
        biases = DriftFactor(
            BIAS, BIAS_SIGMAS, root_dt * np.maximum(self.assumed.walk_densities, 1e-7).repeat(3), 1.0
        )
        delay, config = slice(DELAY, DELAY + 1), self.assumed.config
        if jitter_s := 1e-9 * float(np.median([frame.stamp_sigma_ns for frame in kept])):
            return [
                biases,
                DriftFactor(delay, jitter_s, np.full_like(root_dt, jitter_s), 0.0, _LEAST_DELAY_S),
            ]
        steps_s = np.maximum(
            config.time_offset_walk * config.estimate_time_offset * root_dt, 0.1 * _LEAST_DELAY_S
        )
        return [biases, DriftFactor(delay, _LEAST_DELAY_S, steps_s, 1.0)]

    def add_parameters(self, values: Sequence[float], sigmas: Sequence[float]) -> slice:
        """Adds shared unknowns, with a prior about their first values. Gives their place in `aiding`."""
        start = len(self.parameters.aiding)
        self.parameters = replace(self.parameters, aiding=np.append(self.parameters.aiding, values))
        self.prior.extend(values, sigmas)
        return slice(start, len(self.parameters.aiding))

    def median_error_px(self, parameters: SharedParameters) -> float:
        errors = self.segment.errors_px(self.segment.state, parameters)
        return float(np.median(np.concatenate(errors[: len(parameters.cameras)])))

    def rig(self, parameters: SharedParameters) -> Rig:
        """The calibration with these parameters."""
        rig, cameras = self.assumed.refined, []
        for camera, found in zip(rig.cameras, parameters.cameras, strict=True):
            readout_s = float(np.clip(found.readout_s, -0.2, 0.2)) or camera.readout_s
            T_imu_cam = transform(found.R_imu_cam, found.p_imu_cam_m)
            cameras.append(replace(camera, lens=found.lens, T_imu_cam=T_imu_cam, readout_s=readout_s))
        return replace(
            rig, cameras=tuple(cameras), time_offset_s=rig.time_offset_s + parameters.time_offset_s
        )

    def frame_poses(self, parameters: SharedParameters) -> tuple[Array, Array]:
        """Every frame's orientation (n, 3, 3) and position (n, 3), at its exposure.

        The IMU leads on from the keyframe before, and what it misses the next one by is shared out.
        """
        state, times, keyframes = self.segment.state, self.segment.times, self.keyframes
        t_s, frames = self.frame_t_s, np.arange(len(self.frames))
        before = (keyframes.searchsorted(frames, "right") - 1).clip(max=len(keyframes) - 2)
        exposure_s = t_s + parameters.time_offset_s + np.interp(t_s, times.t_s, state.values[:, DELAY])

        def led_on(k: Array, end_s: Array) -> tuple[Array, ...]:
            imu = Preintegrator(times.imu, times.t_s[k], end_s + 1e-9)
            steps: Increments = imu.increments(parameters.imu_errors, state.values[k, BIAS])
            start = state.R_world_imu[k], state.velocities_m_s[k], state.positions_m[k]
            return propagated(*start, steps, imu.dt_s, times.gravity)

        R_next, _, p_next = led_on(np.arange(len(keyframes) - 1), times.t_s[1:])
        missed_rad, missed_m = log(state.R_world_imu[1:] @ transposed(R_next)), state.positions_m[1:] - p_next
        batches = [
            led_on(before[part], exposure_s[part]) for part in np.array_split(frames, len(frames) // 2000 + 1)
        ]
        R, _, p = map(np.concatenate, zip(*batches, strict=True))
        fraction = ((t_s - times.t_s[before]) / np.diff(times.t_s)[before])[:, None]
        return exp(fraction * missed_rad[before]) @ R, p + fraction * missed_m[before]


def _with_lead_in(frames: list[KeptFrame], path: Trajectory) -> list[KeptFrame]:
    """The frames from the first pose to the last, and those with vision that led up to the first."""
    posed = [k for k, frame in enumerate(frames) if frame.motion is not None]
    if len(posed) < 2 or len(path) < 2:
        raise SpvioError("there is no path yet")
    first = posed[0]
    while first and (frames[first].tracks or frames[first - 1].tracks):
        earlier_ns = frames[first - 1].t_ns
        if frames[posed[0]].t_ns - earlier_ns > _MAX_LEAD_IN_S * 1e9 or frames[first].t_ns - earlier_ns > 1e9:
            break
        first -= 1
    return frames[first : posed[-1] + 1]


class RigPrior:
    """The user's calibration, as good as the filter assumes, or as far off as the filter has found it."""

    def __init__(self, assumed: Assumptions) -> None:
        config, given = assumed.config, assumed.given
        self._mean = replace(
            SharedParameters.of(given), time_offset_s=given.time_offset_s - assumed.refined.time_offset_s
        )
        self._sigmas = sigmas = np.zeros(self._mean.size)
        sigmas[GYRO_BIAS], sigmas[ACCEL_BIAS] = 0.1, 0.3
        # The camera shows the gyro's scale directly, so it may be as far off as data sheets allow.
        sigmas[GYRO_SCALE], sigmas[ACCEL_SCALE] = 3 * config.imu_scale_sigma, config.imu_scale_sigma
        sigmas[TIME_OFFSET] = 0.03 * config.estimate_time_offset
        for camera, part in zip(given.cameras, self._mean.camera_parts, strict=True):
            own, lens = sigmas[part], camera.lens
            own[ROTATION], own[TRANSLATION] = np.array([0.015, 0.002]) * config.estimate_extrinsics
            own[READOUT] = 0.015 * (config.estimate_readout and camera.readout_s is None)
            own[LENS] = (
                np.r_[[config.lens_sigma * lens.fx] * 4, lens.distortion_sigmas] * config.estimate_intrinsics
            )
        self._basis = np.eye(len(sigmas))  # the combinations of the parameters that err independently
        for part in self._mean.camera_parts:
            focal = part.start + LENS.start + np.arange(2)
            self._basis[np.ix_(focal, focal)] = np.array([[0.5, 0.5], [2, -2]])  # fx and fy err together
        if len(given.cameras) == 2:
            first, second = (np.arange(part.start, part.start + 6) for part in self._mean.camera_parts)
            baseline_m = self._mean.cameras[1].p_imu_cam_m - self._mean.cameras[0].p_imu_cam_m
            self._basis[second, first] = -1
            self._basis[np.ix_(second[3:], first[:3])] = np.cross(np.eye(3), baseline_m)
            relative = _STEREO_ROTATION, _STEREO_BASELINE * float(norm(baseline_m))
            sigmas[second] = np.repeat(relative, 3) * config.estimate_extrinsics
        self._fixed = sigmas == 0
        found = self._basis @ self._offsets(SharedParameters.of(assumed.refined))
        self._sigmas = np.where(self._fixed, np.inf, np.maximum(sigmas, np.abs(found) / 2))

    @property
    def free(self) -> Array:
        """The indices of the parameters that the settings let change."""
        return np.flatnonzero(np.isfinite(self._sigmas))

    def extend(self, means: Sequence[float], sigmas: Sequence[float]) -> None:
        self._mean = replace(self._mean, aiding=np.append(self._mean.aiding, means))
        self._sigmas, basis = np.append(self._sigmas, sigmas), np.eye(self._mean.size)
        basis[: len(self._basis), : len(self._basis)] = self._basis
        self._basis = basis

    def __call__(self, parameters: SharedParameters) -> tuple[Array, Array]:
        J = self._basis / self._sigmas[:, None]
        return J @ self._offsets(parameters), J

    def _offsets(self, parameters: SharedParameters) -> Array:
        def of_camera(camera: CameraParameters, mean: CameraParameters) -> Array:
            return np.r_[
                log(camera.R_imu_cam @ mean.R_imu_cam.T),
                camera.p_imu_cam_m - mean.p_imu_cam_m,
                camera.readout_s - mean.readout_s,
                camera.lens.parameters - mean.lens.parameters,
            ]

        return np.r_[
            parameters.imu_errors,
            parameters.time_offset_s - self._mean.time_offset_s,
            np.concatenate([*map(of_camera, parameters.cameras, self._mean.cameras)]),
            parameters.aiding - self._mean.aiding,
        ]
