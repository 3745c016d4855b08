"""The bundle adjustment of a whole run: docs/refining.md."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.errors import SpvioError
from spvio_ros.geometry.earth import Origin
from spvio_ros.geometry.rotations import I3, norm, to_quaternion, transposed
from spvio_ros.geometry.trajectory import Trajectory
from spvio_ros.smoothing.adjustment import covariance, iterate
from spvio_ros.smoothing.aiding_factors import (
    BarometerFactor,
    FloorFactor,
    GnssFactor,
    SideSlipFactor,
    WheelFactor,
)
from spvio_ros.smoothing.history import MAX_DURATION_S, History
from spvio_ros.smoothing.normal_equations import Linearised
from spvio_ros.smoothing.parameters import SharedParameters
from spvio_ros.smoothing.points import points_of
from spvio_ros.smoothing.preintegration import BIASES
from spvio_ros.smoothing.problem import Assumptions, BundleProblem
from spvio_ros.smoothing.result import Refinement
from spvio_ros.smoothing.segment import FRONT_KEYFRAMES
from spvio_ros.smoothing.state import POSITION, SegmentState
from spvio_ros.smoothing.tracks import KEYFRAME_INTERVAL_S

FULL_RATE_S = 1800.0  # a longer run gets fewer keyframes a second
_USUAL_ITERATIONS, _MAX_ITERATIONS = 8, 20
_CONVERGED = 0.008  # the cost's decrease, as a fraction of it
_SCALE_KNOWN = 0.003  # the change of the scale; a weakly held one goes on moving at hardly any cost
_UNSETTLED = 0.01  # of that change, in the last iteration that is allowed
_NOISE_KNOWN = 0.15  # the change of the logarithm of the IMU's noise
_ROUGHLY_FITTED = 0.5  # of the decrease; until then the residuals tell of the first guess, and not of noise
_MAX_PIXEL_NOISE = 0.004  # as a fraction of the image's diagonal
_MAX_DENSITIES = np.array([0.005, 0.12])  # of the gyro and the accelerometer; more is a fault, and not noise
_MAX_GNSS_SIGMAS = 4.0


class Readings(NamedTuple):
    """An aiding sensor's sound samples, in order of time."""

    t_ns: Array
    values: Array


class Aiding(NamedTuple):
    """The samples of a whole run, by sensor. `aiding_in` in `pipeline/refiner.py` collects them."""

    wheels: Readings | None = None  # speed and turn rate
    fixes: Readings | None = None  # east, north, up, and their σ
    heights: Readings | None = None  # barometric
    origin: Origin | None = None  # of the fixes; None leaves the path in the frame that it has


def refine(
    history: History,
    path: Trajectory,
    assumed: Assumptions,
    aiding: Aiding,
    on_progress: Callable[[float], object] = lambda fraction: None,
) -> Refinement:
    """Adjusts the run whose unrefined poses are `path`. `on_progress` is called often, and may raise."""
    try:
        if history.overflowed:
            raise SpvioError(f"the run is longer than {MAX_DURATION_S / 60:g} minutes; refine it in parts")
        # A step may overflow on data that fit nothing. It is then not taken, or the result is refused.
        with np.errstate(all="ignore"):
            return _refined(history, path, assumed, aiding, on_progress)
    except np.linalg.LinAlgError:
        reason = "its equations are singular"
    except MemoryError:
        reason = "there is too little memory; refine it in parts"
    except SpvioError as error:
        reason = str(error)
    except Exception as error:  # whatever it is, the run's own results must not be lost
        reason = f"there was an internal error ({error!r})"
    message = f"The path is not refined: {reason}."
    return Refinement(refined=False, message=message, trajectory=path, rig=assumed.refined)


def _refined(
    history: History,
    path: Trajectory,
    assumed: Assumptions,
    aiding: Aiding,
    on_progress: Callable[[float], object],
) -> Refinement:
    duration_s = float(np.ptp(path.t_ns)) * 1e-9 if len(path) else 0.0
    problem = BundleProblem(history, path, assumed, KEYFRAME_INTERVAL_S * max(duration_s / FULL_RATE_S, 1))
    gnss, segment = add_aiding(problem, aiding), problem.segment
    unrefined_px = problem.median_error_px(problem.parameters)
    parameters, system = _converge(problem, on_progress)
    error_px = problem.median_error_px(parameters)
    _require_fit(problem, error_px, unrefined_px)
    if gnss and not gnss.disagreement(segment.state, parameters) < _MAX_GNSS_SIGMAS:
        del problem, segment, system
        again = _refined(history, path, assumed, aiding._replace(fixes=None), on_progress)
        return replace(again, message=f"{again.message} GNSS contradicts the rest, and is left out.")

    P_parameters = covariance(system, parameters, problem.prior, problem.prior.free)
    gnss = gnss if gnss and aiding.origin and gnss.knows_heading(P_parameters) else None
    R, positions_m = problem.frame_poses(parameters)
    stamps_ns = np.array([frame.t_ns for frame in problem.frames])
    points = points_of(segment, parameters, problem.ids, stamps_ns[problem.keyframes])
    if gnss:
        R_enu_world, positions_m, _ = gnss.placed(parameters, positions_m)
        R, points = (
            R_enu_world @ R,
            points._replace(positions_m=gnss.placed(parameters, points.positions_m)[1]),
        )
    P = _position_covariances(problem, system, parameters, P_parameters, gnss)
    if not (np.isfinite(positions_m).all() and np.isfinite(P).all()):
        raise SpvioError("the result is not finite")
    return Refinement(
        refined=True,
        message=f"Refined {len(problem.keyframes)} keyframes and {len(problem.ids)} landmarks: the median "
        f"error of a feature went from {unrefined_px:.2f} to {error_px:.2f} px.",
        trajectory=Trajectory(stamps_ns, positions_m, to_quaternion(R)),
        rig=problem.rig(parameters),
        points=points,
        position_covariances=P,
        origin=aiding.origin if gnss else None,
    )


def add_aiding(problem: BundleProblem, aiding: Aiding) -> GnssFactor | None:
    """Adds a factor for each sensor and constraint. Returns that of GNSS, if its fixes can be used."""

    def timed(readings: Readings) -> tuple[Array, Array]:
        return (readings.t_ns - problem.origin_ns) * 1e-9, readings.values

    config, wheels = problem.assumed.config, problem.assumed.given.wheels
    if wheels and aiding.wheels:
        WheelFactor(problem, *timed(aiding.wheels), wheels.T_imu_wheels)
    elif config.no_side_slip:
        SideSlipFactor(problem)
    if config.planar:
        FloorFactor(problem)
    if aiding.heights:
        BarometerFactor(problem, *timed(aiding.heights))
    if not aiding.fixes:
        return None
    t_s, values = timed(aiding.fixes)
    gnss = GnssFactor(problem, t_s, values[:, :3], values[:, 3:])
    return gnss if gnss.usable else None


def _converge(
    problem: BundleProblem, on_progress: Callable[[float], object]
) -> tuple[SharedParameters, Linearised]:
    """Iterates until the cost, the scale and the IMU's noise stand still. Gives the last equations too."""
    segment, parameters, inertial = problem.segment, problem.parameters, problem.inertial
    usual_fronts, fronts, noise_change = (
        _USUAL_ITERATIONS * len(problem.keyframes) / FRONT_KEYFRAMES,
        0,
        np.inf,
    )

    size_m = _size_m(segment.state)

    def on_front() -> None:
        nonlocal fronts
        fronts += 1
        on_progress(float(np.tanh(1.5 * fronts / usual_fronts)))

    # Until the first guess has lost its jumps, they would be taken for errors of the calibration.
    free = np.r_[BIASES, parameters.optics.stop : parameters.size]
    for _ in range(_MAX_ITERATIONS):
        systems: list[Linearised] = []  # frees the last, which are most of the memory
        parameters, decrease, systems = iterate([segment], parameters, problem.prior, free, on_front)
        free = problem.prior.free
        before_m, size_m = size_m, _size_m(segment.state)
        if (
            decrease < _CONVERGED
            and noise_change < _NOISE_KNOWN
            and abs(size_m - before_m) <= _SCALE_KNOWN * size_m
        ):
            break
        if decrease < _ROUGHLY_FITTED and (noise_change > _NOISE_KNOWN or decrease > 10 * _CONVERGED):
            before = inertial.densities
            segment.estimate_noise(systems[0], parameters)
            noise_change = np.abs(np.log(inertial.densities / before)).max()
    if abs(size_m - before_m) > _UNSETTLED * size_m:
        raise SpvioError("its scale does not settle, since the camera and the IMU disagree")
    return parameters, systems[0]


def _size_m(state: SegmentState) -> float:
    return float(np.hypot(norm(state.positions_m.std(0)), 0.1))  # at rest there is no scale to wait for


def _require_fit(problem: BundleProblem, error_px: float, unrefined_px: float) -> None:
    lens = problem.assumed.given.cameras[0].lens
    if not error_px <= unrefined_px:
        raise SpvioError(f"the features would fit worse, to {error_px:.2f} px in place of {unrefined_px:.2f}")
    if error_px > _MAX_PIXEL_NOISE * np.hypot(lens.width_px, lens.height_px):
        raise SpvioError(f"no path fits the features to better than {error_px:.1f} px; run `spvio check`")
    noise = problem.assumed.given.imu_noise
    stated = np.array([noise.gyro_noise_density, noise.accel_noise_density])
    if (problem.inertial.densities > np.maximum(_MAX_DENSITIES, 2 * stated)).any():
        raise SpvioError("the camera and the IMU disagree by more than an IMU's noise")


def _position_covariances(
    problem: BundleProblem,
    system: Linearised,
    parameters: SharedParameters,
    P_parameters: Array,
    gnss: GnssFactor | None,
) -> Array:
    """(frames, 3, 3), interpolated between the keyframes'."""
    state = problem.segment.state
    (count, size), shared = state.values.shape, np.arange(-parameters.size, 0)
    J, found = np.zeros((count, 3, 3 + parameters.size)), np.empty((count, 3, 3))
    J[..., :3] = I3
    if gnss:
        J[..., :3], _, J[..., 3:] = gnss.placed(parameters, state.positions_m)
    for keyframes, P in system.covariances(P_parameters):
        own = size * np.arange(keyframes.stop - keyframes.start)[:, None] + np.r_[POSITION]
        rows = np.hstack([own, np.tile(shared, (len(own), 1))])
        found[keyframes] = J[keyframes] @ P[rows[..., None], rows[:, None]] @ transposed(J[keyframes])
    t_s, keyframe_t_s = problem.frame_t_s, problem.segment.times.t_s
    return np.column_stack([np.interp(t_s, keyframe_t_s, x) for x in found.reshape(-1, 9).T]).reshape(
        -1, 3, 3
    )
