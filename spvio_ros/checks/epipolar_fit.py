"""Fits the set-up to the epipolar constraints of frame pairs, with their rotations taken from the gyro.

Only each pair's direction of travel is free, so a narrow lens cannot confuse rotation with travel. The lens
is corrected by the angle from its axis, which serves every lens model. docs/adjustment.md, "How the
checks work", has the method.
"""

from __future__ import annotations

from collections.abc import Generator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.checks.history import MAX_FEATURES, FramePair, Integral
from spvio_ros.geometry.rotations import I3, apply, basis_around, dot, exp, log, norm, transposed, unit
from spvio_ros.smoothing.solver import cauchy_weights

# The parameters: a rotation in the camera frame, the time offset, the gyro's bias, the logarithm of its gain,
# the lens's three terms, the readout time, and the stabilisation.
ROTATION, OFFSET, BIAS, LOG_GAIN, LENS, READOUT = slice(0, 3), 3, slice(4, 7), 7, slice(8, 11), 11
STABILISATION = 12
_PRIOR_SIGMAS = np.array([0.5, 0.5, 0.5, 0.2, 0.1, 0.1, 0.1, 0.02, 0.2, 0.1, 0.05, 0.03, 0.2])
_MAX_STEPS = np.array([0.3, 0.3, 0.3, 0.05, 0.2, 0.2, 0.2, 0.3, 0.15, 0.5, 0.5, 0.03, 0.3])
_LENS_POWERS = np.array([0, 2, 4])
_PIECES = 4  # of a pair's span, each with a constant angular rate
_RATE_SPAN_S = np.array([-0.015, 0.015])  # over which vibration is averaged out of a frame's rate
_SLOW_SPAN_S = np.array([-0.4, 0.4])  # a stabiliser keeps the mean rate over about this
_MAX_FOCAL_CHANGE = 2.0  # from the prior's, as a factor
_MAX_ROTATION_OVER_FLOW = 15.0  # circling an object cancels only part of the flow
_MIN_NOISE_RAD = 2e-4
_GYRO_NOISE_RAD_S_SQRT_HZ, _GYRO_ERROR = 1.5e-3, 0.01  # and the fraction of a rotation
_USUAL_RANK = MAX_FEATURES // 3  # of the error that sets the noise: over half the features may be moving
_CANDIDATES = 8  # directions of travel, each from two features
_MAX_ITERATIONS = 8
_HOPELESS = 0.3  # of `unexplained`, after three iterations
_HELD = 1e-4  # of a parameter's prior σ
# A better fit means nothing up to this χ², plus this fraction: the model of the features' noise is rough.
_CHANCE_CHI_SQUARE, _NOISE_MODEL_ERROR = 16.0, 0.02
_JITTER_SPANS_S = 0.05 * np.array([[-1.5, -0.5], [-0.5, 0.5], [0.5, 1.5]])


@dataclass(frozen=True, eq=False)
class Setup:
    """A ray calibrated at θ from the axis truly lies at θ (1 + lens · (1, u², u⁴)), u = θ / edge_rad."""

    R_imu_cam: Array
    offset_s: float  # how much later the gyro's time is than the camera's
    bias_rad_s: Array  # after division by the gain
    gain: float  # the gyro's reading over the true rate; negative if its axes are mirrored
    lens: Array
    readout_s: float
    edge_rad: float
    stabilisation: float = 0.0  # the fraction of the gyro's quick rotations that the images lack

    def plus(self, step: Array) -> Setup:
        return Setup(
            self.R_imu_cam @ exp(step[ROTATION]),
            self.offset_s + step[OFFSET],
            self.bias_rad_s + step[BIAS],
            self.gain * np.exp(step[LOG_GAIN]),
            self.lens + step[LENS],
            self.readout_s + step[READOUT],
            self.edge_rad,
            self.stabilisation + step[STABILISATION],
        )

    def minus(self, other: Setup) -> Array:
        return np.hstack(
            [
                log(other.R_imu_cam.T @ self.R_imu_cam),
                self.offset_s - other.offset_s,
                self.bias_rad_s - other.bias_rad_s,
                np.log(self.gain / other.gain),
                self.lens - other.lens,
                self.readout_s - other.readout_s,
                self.stabilisation - other.stabilisation,
            ]
        )


class Pairs:
    """Frame pairs as arrays of one size. A pair with fewer features repeats them, with no weight."""

    def __init__(self, pairs: Sequence[FramePair]) -> None:
        counts = np.array([len(pair.ids) for pair in pairs])[:, None]
        index = np.arange(MAX_FEATURES) % counts + counts.cumsum(0) - counts
        self.valid = np.arange(MAX_FEATURES) < counts  # (k, n)
        self.spans_s = np.array([pair.span_s for pair in pairs])  # (k, 2)
        self.ids = np.concatenate([pair.ids for pair in pairs])[index]
        self.rows = np.concatenate([pair.rows for pair in pairs], 1)[:, index]  # (2, k, n)
        bearings = np.concatenate([pair.bearings for pair in pairs], 1)[:, index]
        self.angles_rad = np.arctan2(norm(bearings[..., :2]), bearings[..., 2])
        self.flows_rad = norm(bearings[1] - bearings[0]).mean(1)  # (k,)
        self.azimuths = unit(bearings[..., :2])
        edges_s = self.spans_s[:, :1] + np.diff(self.spans_s) * np.linspace(0, 1, _PIECES + 1)
        self.pieces_s = np.stack([edges_s[:, :-1], edges_s[:, 1:]], -1)  # (k, pieces, 2)


class PairMotions(NamedTuple):
    """Of each pair, in its earlier camera frame."""

    rotations: Array  # (k, pieces + 1, 3, 3): of the camera at the ends of the pieces
    travel: Array  # (k, 3): the direction, up to its sign
    bearings: Array  # (2, k, n, 3)
    weights: Array  # (k, n): near 1 for a feature that fits, and 0 without gyro samples


class _GyroMotion(NamedTuple):
    """The camera's rotation over each pair, by the gyro. Rates are in rad/s, in the camera frame."""

    rotations: Array  # as in `PairMotions`
    mean_rates: Array  # (k, 3)
    frame_rates: Array  # (2, k, 3)
    covered: Array  # (k, 1): by sound samples
    jacobian: Array  # (k, 7, parameters): of the pair's rotation, the lens and the readout time


@dataclass(frozen=True, eq=False)
class Fit:
    setup: Setup
    prior: Setup
    covariance: Array  # of the parameters; from the pairs' scatter, so that it holds for a wrong model too
    unexplained: float  # of the square of a typical pair's rotation, beyond the features' noise
    signal_to_noise: float  # the square of the rotations that the images can show, over that of their noise
    pairs: Pairs
    motion: PairMotions

    def sigma(self, weights: Array | int) -> float:
        """Of one parameter, or of a weighted sum of all."""
        row = np.eye(len(self.covariance))[weights] if isinstance(weights, int) else weights
        return float(np.sqrt(abs(row @ self.covariance @ row)))


def refine(
    pairs: Pairs, gyro: Integral, start: Setup, prior: Setup, prior_sigmas: Array = _PRIOR_SIGMAS
) -> Generator[None, None, Fit]:
    """Gauss-Newton with robust weights. Yields after each iteration, which takes a few milliseconds."""
    setup, travel = start, None
    for iteration in range(_MAX_ITERATIONS):
        fit, step = _iterate(pairs, gyro, setup, prior, prior_sigmas, travel)
        setup, travel = fit.setup, fit.motion.travel
        yield
        # Through a lens that is narrow enough, travel explains any panning, and so any mistake.
        if 1 + setup.lens[0] < max((1 + prior.lens[0]) / _MAX_FOCAL_CHANGE, 0.2):
            return replace(fit, unexplained=1.0)
        converged = (step**2 < 0.1 * fit.covariance.diagonal()).all()
        if converged or (iteration >= 2 and fit.unexplained > _HOPELESS):
            break
    # Travel also explains much of a rotation that is far too large, as from a gyro in degrees.
    rotations_rad = norm(log(fit.motion.rotations[:, -1]))
    too_large = rotations_rad.sum() > _MAX_ROTATION_OVER_FLOW * pairs.flows_rad.sum()
    return replace(fit, unexplained=1.0) if too_large else fit


def refutes(fit: Fit, gyro: Integral, calibrated: Setup, part: slice) -> Generator[None, None, bool]:
    """Whether the features fit clearly worse with the `ROTATION` or the `LENS` held as calibrated.

    The covariance cannot tell. Where travel explains nearly all that rotation does, as over flat ground,
    most of the information in it is the features' own noise, and the fit wanders far beyond its σ.
    """
    step, sigmas = np.zeros(len(_PRIOR_SIGMAS)), _PRIOR_SIGMAS.copy()
    step[part] = replace(calibrated, gain=fit.setup.gain).minus(fit.setup)[part]
    sigmas[part] *= _HELD
    sigmas[LOG_GAIN] *= _HELD  # or it would stand in for the focal length
    start = fit.setup.plus(step)
    rival = yield from refine(fit.pairs, gyro, start, start, sigmas)
    valid = fit.motion.weights > 0
    errors = np.stack(
        [
            _linearise(f.pairs, _gyro_motion(f.pairs, gyro, f.setup), f.setup, valid, f.motion.travel)[0]
            for f in (fit, rival)
        ]
    )[..., -1]
    squares = (errors / _noise_rad(errors[0])[:, None]) ** 2
    free, held = valid * squares * cauchy_weights(squares, 3.0)
    # With little parallax, a pair's direction of travel can be bent to suit any two outliers.
    worsening = np.sort(held - free)[:, 2:-2].sum()
    return bool(worsening > _CHANCE_CHI_SQUARE + _NOISE_MODEL_ERROR * free.sum())


def quick_rates(fit: Fit, gyro: Integral) -> tuple[float, float]:
    """The RMS in rad/s of the gyro's rates that the images lack, and of its jitter within 0.15 s."""
    measured = _gyro_motion(fit.pairs, gyro, fit.setup)
    lacking = fit.setup.stabilisation * measured.jacobian[:, :3, STABILISATION] / np.diff(fit.pairs.spans_s)
    readings, covered = gyro.means(
        fit.pairs.spans_s.mean(1)[:, None, None] + fit.setup.offset_s + _JITTER_SPANS_S
    )
    jitter = np.diff(readings, 2, axis=1)[:, 0] / fit.setup.gain
    sound = covered.all(1) & measured.covered[:, 0]
    lacking_rad_s, jitter_rad_s = np.sqrt(
        norm(np.stack([lacking, jitter])) ** 2 @ sound / max(sound.sum(), 1)
    )
    return float(lacking_rad_s), float(jitter_rad_s)


def _iterate(
    pairs: Pairs, gyro: Integral, setup: Setup, prior: Setup, prior_sigmas: Array, travel: Array | None
) -> tuple[Fit, Array]:
    """One step of Gauss-Newton: the fit after it, and the step."""
    measured = _gyro_motion(pairs, gyro, setup)
    valid = pairs.valid & measured.covered
    rows, rays, travel = _linearise(pairs, measured, setup, valid, travel)

    noise_rad = _noise_rad(rows[..., -1])
    weights = valid * cauchy_weights(rows[..., -1] ** 2, 3 * noise_rad[:, None]) ** 2
    N = transposed(rows * weights[..., None]) @ rows
    to_travel = np.linalg.solve(N[:, :2, :2] + noise_rad[:, None, None] ** 2 * np.eye(2), N[:, :2, 2:])
    N = N[:, 2:, 2:] - N[:, 2:, :2] @ to_travel  # of the pair's rotation, lens, readout and errors
    durations_s = np.diff(pairs.spans_s)
    rotations_rad = (measured.mean_rates - measured.mean_rates.mean(0)) * durations_s
    goodness = _goodness(N, weights.sum(1), rotations_rad)
    # The gyro errs too, and alike for all features of a pair.
    gyro_variance = (
        _GYRO_NOISE_RAD_S_SQRT_HZ**2 * durations_s[:, 0] + dot(rotations_rad, rotations_rad) * _GYRO_ERROR**2
    )
    prior_information = (noise_rad**2 / gyro_variance)[:, None, None] * I3
    N = N - N[..., :3] @ np.linalg.solve(N[:, :3, :3] + prior_information, N[:, :3])

    chain = measured.jacobian
    weighted = transposed(chain) / noise_rad[:, None, None] ** 2
    gradients = apply(weighted, N[:, :7, 7])
    inverse = np.linalg.inv((weighted @ N[:, :7, :7] @ chain).sum(0) + np.diag(prior_sigmas**-2))
    step = -inverse @ (gradients.sum(0) + setup.minus(prior) / prior_sigmas**2)
    # Neighbouring pairs err alike, so they are summed in threes. The robust weights overstate the curvature.
    scatter = np.add.reduceat(gradients + apply(weighted @ N[:, :7, :7], chain @ step), range(0, len(N), 3))
    covariance = inverse + 2 * inverse @ scatter.T @ scatter @ inverse
    step /= max(1.0, np.abs(step / _MAX_STEPS).max())

    travel_steps = -apply(to_travel, np.concatenate([chain @ step, np.ones((len(N), 1))], 1))
    travel = unit(travel + apply(basis_around(travel)[..., :2], travel_steps))
    motion = PairMotions(measured.rotations, travel, rays, weights)
    return Fit(setup.plus(step), prior, covariance, *goodness, pairs, motion), step


def _gyro_motion(pairs: Pairs, gyro: Integral, setup: Setup) -> _GyroMotion:
    durations_s = np.diff(pairs.spans_s)
    spans_s = np.concatenate([pairs.pieces_s, pairs.spans_s[..., None] + _RATE_SPAN_S], 1)
    readings, covered = gyro.means(spans_s + setup.offset_s)
    around_s = pairs.spans_s.mean(1, keepdims=True) + setup.offset_s
    around_s = around_s.clip(gyro.t_s[0], gyro.t_s[-1]) + _SLOW_SPAN_S
    quick = (readings - gyro.means(around_s.clip(gyro.t_s[0], gyro.t_s[-1]))[0][:, None]) / setup.gain
    rates = (readings / setup.gain - setup.stabilisation * quick - setup.bias_rad_s) @ setup.R_imu_cam
    mean_rates, frame_rates = rates[:, :_PIECES].mean(1), rates[:, _PIECES:].swapaxes(0, 1)
    rotations = [np.broadcast_to(I3, (len(rates), 3, 3))]
    for piece in exp(rates[:, :_PIECES] * durations_s[..., None] / _PIECES).swapaxes(0, 1):
        rotations.append(rotations[-1] @ piece)
    R = rotations[-1]

    chain = np.zeros((len(R), 7, len(_PRIOR_SIGMAS)))
    R_middle = rotations[_PIECES // 2]
    chain[:, :3, ROTATION] = R - I3
    chain[:, :3, OFFSET] = apply(R, frame_rates[1]) - frame_rates[0]
    chain[:, :3, BIAS] = -durations_s[..., None] * R_middle @ setup.R_imu_cam.T
    chain[:, :3, LOG_GAIN] = -durations_s * apply(R_middle, mean_rates + setup.bias_rad_s @ setup.R_imu_cam)
    chain[:, :3, STABILISATION] = -durations_s * apply(R_middle, quick[:, :_PIECES].mean(1) @ setup.R_imu_cam)
    chain[:, 3:, LENS.start : READOUT + 1] = np.eye(4)
    whole = np.asarray(covered[:, :_PIECES].all(1, keepdims=True))
    return _GyroMotion(np.stack(rotations, 1), mean_rates, frame_rates, whole, chain)


def _linearise(
    pairs: Pairs, measured: _GyroMotion, setup: Setup, valid: Array, travel: Array | None
) -> tuple[Array, Array, Array]:
    """The epipolar errors' rows (k, n, 10), the bearings, and the directions of travel that they hold for.

    A row has the derivatives by the travel (2), the pair's rotation (3), the lens (3) and the readout time,
    and then the error.
    """
    R, frame_rates = measured.rotations[:, -1], measured.frame_rates
    # Bearings through the corrected lens, at the instant of the middle row, in the earlier frame.
    terms = (pairs.angles_rad / setup.edge_rad)[..., None] ** _LENS_POWERS
    angles = pairs.angles_rad * (1 + terms @ setup.lens)
    sine, cosine = np.sin(angles)[..., None], np.cos(angles)[..., None]
    rays = np.concatenate([pairs.azimuths * sine, cosine], -1)
    outward = np.concatenate([pairs.azimuths * cosine, -sine], -1)
    sweep = np.cross(frame_rates[:, :, None], rays) * pairs.rows[..., None]
    rays += setup.readout_s * sweep
    for vectors in rays, outward, sweep:
        vectors[1] = vectors[1] @ transposed(R)
    normals, middle = np.cross(rays[0], rays[1]), unit(rays[0] + rays[1])
    travel = _best_travel(normals, middle, valid, travel)

    # Each error is divided by its own σ, which depends on the travel and on the lens's magnification.
    # Left out of the Jacobian, that dependence would favour whatever makes the noise look small.
    by_ray = np.cross(rays[::-1], travel[:, None]) * np.array([1, -1])[:, None, None, None]
    along = apply(middle, travel)
    near_epipole = 0.01 * (1 + setup.lens[0]) ** 2
    reach = np.sqrt(1 + near_epipole - along**2)
    radial = (dot(by_ray, outward) / reach) ** 2
    tangential = (1 - radial) / (np.sin(pairs.angles_rad) + 1e-9)
    across = (tangential * pairs.angles_rad * cosine[..., 0])[..., None]
    by_lens_scale = (terms * (across + radial[..., None] * (1 + _LENS_POWERS))).mean(0)
    scale = tangential * sine[..., 0] + radial * (1 + terms @ ((1 + _LENS_POWERS) * setup.lens))
    scale = np.maximum(scale.mean(0), 0.2)
    errors = apply(normals, travel)
    by_along = (errors * along / reach**2)[..., None]
    by_travel = (normals + by_along * middle) @ basis_around(travel)[..., :2]
    by_ray += 0.5 * by_along * travel[:, None]
    by_lens = (terms * (dot(by_ray, outward) * pairs.angles_rad)[..., None]).sum(0)
    by_lens[..., 0] -= errors * near_epipole / (reach**2 * (1 + setup.lens[0]))
    by_lens -= (errors / scale)[..., None] * by_lens_scale
    columns = (
        by_travel,
        np.cross(rays[1], by_ray[1]),
        by_lens,
        dot(by_ray, sweep).sum(0)[..., None],
        errors[..., None],
    )
    return np.concatenate(columns, -1) / (reach * scale)[..., None], rays, travel


def _noise_rad(errors: Array) -> Array:
    """Of each pair. One that does not fit gets a large noise, and so little weight."""
    own = 2.2 * np.partition(np.abs(errors), _USUAL_RANK)[..., _USUAL_RANK]
    return np.sqrt(own**2 + 0.25 * np.median(own) ** 2 + _MIN_NOISE_RAD**2)


def _best_travel(normals: Array, bearings: Array, valid: Array, last: Array | None) -> Array:
    """Of several directions for each pair, that with the least robust error: some features may be moving."""
    candidates = np.cross(normals[:, :_CANDIDATES], normals[:, _CANDIDATES : 2 * _CANDIDATES])
    # Taubin's fit to all the features.
    spread = MAX_FEATURES * 1.01 * I3 - transposed(bearings) @ bearings
    whiten = np.linalg.inv(np.linalg.cholesky(spread))
    least = np.linalg.eigh(whiten @ transposed(normals) @ normals @ transposed(whiten))[1][..., 0]
    others = [apply(transposed(whiten), least), *([] if last is None else [last])]
    candidates = unit(np.concatenate([np.stack(others, 1), candidates], 1) + 1e-30)
    squares = (candidates @ transposed(normals)) ** 2 / (1.01 - (candidates @ transposed(bearings)) ** 2)
    usual = np.partition(squares, _USUAL_RANK)[..., _USUAL_RANK].min(1) + _MIN_NOISE_RAD**2
    costs = apply(np.log1p(squares / (16 * usual[:, None, None])), valid)
    return candidates[np.arange(len(costs)), costs.argmin(1)]


def _goodness(N: Array, counts: Array, rotations_rad: Array) -> tuple[float, float]:
    """`Fit.unexplained` and `Fit.signal_to_noise`, from how much better a pair fits with a free rotation."""
    information, gradients = N[:, :3, :3], N[:, :3, -1]
    missed = dot(gradients, np.linalg.solve(information + 1e-9 * I3, gradients[..., None])[..., 0])
    noise = 3 * np.maximum(N[:, -1, -1] - missed, 0) / np.maximum(counts - 5, 1)
    seen = dot(rotations_rad, apply(information, rotations_rad)) + 1e-30
    ratios = np.maximum(missed - noise, 0) / seen
    order = ratios.argsort()
    cumulative = np.sqrt(np.maximum(seen[order], 0)).cumsum()
    typical = order[cumulative.searchsorted(0.55 * cumulative[-1])]
    return float(ratios[typical]), float(seen.sum() / (noise + _MIN_NOISE_RAD**2).sum())
