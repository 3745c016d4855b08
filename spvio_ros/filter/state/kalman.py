"""The Kalman update, for measurements that have been whitened."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from spvio_ros.arrays import Array
from spvio_ros.kernels import kernel

_SPARSE_BELOW = 0.2  # of nonzero entries. Above it, BLAS is faster though it multiplies the zeros.


class Measurement(NamedTuple):
    """residual = H · error[columns] + noise of unit covariance."""

    H: Array
    residual: Array
    columns: slice | Array
    visual: bool = False  # of pixels, which say nothing of the scene's scale


def from_information(A: Array, b: Array, columns: slice) -> Measurement:
    """The fewest rows for which HᵀH = A and Hᵀ residual = b."""
    factor, pivots, rank, _ = lapack.dpstrf(A, tol=1e-12 * A.diagonal().max())
    H = np.empty((rank, len(A)))
    H[:, pivots - 1] = np.triu(factor[:rank])
    residual = lapack.dtrtrs(factor[:rank, :rank], b[pivots[:rank] - 1], trans=1)[0] if rank else np.empty(0)
    return Measurement(H, residual, columns, visual=True)


def update(P: Array, measurements: Sequence[Measurement]) -> Array:
    """Updates P in place, and returns the estimate of the error.

    The measurements' noises are independent, so taking them in turn gives the same for less arithmetic.
    """
    error, work = np.zeros(len(P)), np.ascontiguousarray(P)
    for H, residual, columns, _ in measurements:
        if not len(H):
            continue
        HP = product(H, work[columns])
        S = product(H, HP[:, columns].T)
        S.flat[:: len(S) + 1] += 1
        L, failed = lapack.dpotrf(S.T, lower=1, overwrite_a=1)
        if failed:
            raise np.linalg.LinAlgError("the innovation covariance is not positive definite")
        W = blas.dtrsm(1.0, L, HP.T, side=1, lower=1, trans_a=1, overwrite_b=1)  # P Hᵀ L⁻ᵀ
        error += W @ blas.dtrsv(L, residual - H @ error[columns], lower=1)
        blas.dsyrk(-1.0, W, 1.0, work.T, overwrite_c=1)  # P -= W Wᵀ, in the lower triangle
        mirror_lower(work)
    if work is not P:
        P[:] = work
    return error


@kernel
def mirror_lower(P: Array) -> None:
    """Copies a square matrix's lower triangle into its upper, in place."""
    np.copyto(P, P.T, where=~np.tri(len(P), dtype=bool))


def product(J: Array, M: Array) -> Array:
    """J @ M, for a Jacobian that may be mostly zeros. Its first row stands for all."""
    return sparse_product(J, M) if np.count_nonzero(J[:1]) < _SPARSE_BELOW * J.shape[1] else J @ M


@kernel
def sparse_product(A: Array, B: Array) -> Array:
    """Of two matrices, the first mostly zeros."""
    return A @ B


@kernel
def normalised_innovations(HPH: Array, residuals: Array) -> Array:
    """The NIS, rᵀ (H P Hᵀ + I)⁻¹ r, of n residuals (n, rows). Infinite if the covariance has broken down."""
    solved = np.linalg.solve(HPH + np.eye(HPH.shape[1]), residuals[..., None])[..., 0]
    nis = np.einsum("ni,ni->n", residuals, solved)
    return np.where(nis >= 0, nis, np.inf)


def chi_square(P: Array, measurement: Measurement) -> float:
    H, residual, columns, _ = measurement
    return float(residual @ np.linalg.solve(H @ P[columns][:, columns] @ H.T + np.eye(len(H)), residual))


def whitened(P: Array, measurement: Measurement, residuals: Array) -> Array:
    """Columns of possible residuals, in units in which the measurement's innovation is white."""
    H, _, columns, _ = measurement
    S = product(H, product(H, P[columns])[:, columns].T)
    S.flat[:: len(S) + 1] += 1
    return lapack.dtrtrs(lapack.dpotrf(S.T, lower=1, overwrite_a=1)[0], residuals, lower=1)[0]


def negative_log_likelihood(P: Array, measurement: Measurement) -> float:
    """Twice it, less a constant."""
    H, residual, columns, _ = measurement
    L = np.linalg.cholesky(H @ P[columns][:, columns] @ H.T + np.eye(len(H)))
    whitened = lapack.dtrtrs(L, residual, lower=1)[0] if len(H) else residual
    return float(whitened @ whitened + 2 * np.log(L.diagonal()).sum())


def chi_square_limit(degrees: Array | int, sigmas: float) -> Array:
    """The quantile that matches so many sigmas of a normal distribution, by Wilson and Hilferty's formula."""
    spread = 2 / (9 * np.maximum(degrees, 1))
    return degrees * (1 - spread + sigmas * np.sqrt(spread)) ** 3
