"""Rotation helpers over any leading dimensions. SciPy's cost too much a call for the filter's inner loop."""

from __future__ import annotations

import math

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.kernels import kernel

I3 = np.eye(3)
_GENERATORS = np.cross(I3[:, None], I3[None]).transpose(0, 2, 1).reshape(3, 9)


@kernel
def skew(v: Array) -> Array:
    """The matrix [v]× for which [v]× w = v × w."""
    return (v @ _GENERATORS).reshape(*v.shape, 3)


def apply(M: Array, v: Array) -> Array:
    """Matrices times vectors."""
    return np.einsum("...ij,...j->...i", M, v)


def cross(a: Array, b: Array) -> Array:
    return apply(skew(a), b)


def dot(a: Array, b: Array) -> Array:
    return np.einsum("...i,...i->...", a, b)


def norm(v: Array) -> Array:
    return np.sqrt(dot(v, v))


def unit(v: Array) -> Array:
    return v / (norm(v)[..., None] + 1e-300)


def transposed(M: Array) -> Array:
    return M.swapaxes(-1, -2)


@kernel
def exp(rotation_vector: Array) -> Array:
    angle = norm(rotation_vector)[..., None, None] + 1e-30
    K = skew(rotation_vector) / angle
    return I3 + np.sin(angle) * K + (1 - np.cos(angle)) * (K @ K)


@kernel
def left_jacobian(rotation_vector: Array) -> Array:
    angle = norm(rotation_vector)[..., None, None] + 1e-30
    K = skew(rotation_vector) / angle
    return I3 + 2 * np.sin(angle / 2) ** 2 / angle * K + (1 - np.sin(angle) / angle) * (K @ K)


@kernel
def running_product(R: Array) -> Array:
    """From (n, 3, 3): R₀, R₀R₁, R₀R₁R₂ and so on, in log n array operations."""
    R, span = R.copy(), 1
    while span < len(R):
        R[span:] = R[:-span] @ R[span:]
        span *= 2
    return R


def log(R: Array) -> Array:
    q = to_quaternion(R)
    sine = norm(q[..., :3])[..., None] + 1e-30
    return q[..., :3] * (2 * np.arctan2(sine, q[..., 3:]) / sine)


@kernel
def to_quaternion(R: Array) -> Array:
    """Hamilton quaternions as x, y, z, w, with w >= 0."""
    trace = np.einsum("...ii->...", R)
    outer = np.empty((*R.shape[:-2], 4, 4))  # 4 q qᵀ, whose largest row is the best conditioned
    outer[..., :3, :3] = R + transposed(R) + (1 - trace)[..., None, None] * I3
    outer[..., 3, :3] = outer[..., :3, 3] = R.reshape(*R.shape[:-2], 9) @ _GENERATORS.T
    outer[..., 3, 3] = 1 + trace
    best = np.einsum("...ii->...i", outer).argmax(-1)
    q = unit(np.take_along_axis(outer, best[..., None, None], -2)[..., 0, :])
    return np.where(q[..., 3:] < 0, -q, q)


def from_quaternion(q_xyzw: Array) -> Array:
    q = unit(np.asarray(q_xyzw, float))
    K = skew(q[..., :3])
    return I3 + 2 * (q[..., 3, None, None] * K + K @ K)


@kernel
def basis_around(direction: Array) -> Array:
    """Rotations whose third column is the given unit vector."""
    x, y, z = direction[..., 0], direction[..., 1], direction[..., 2]
    sign = np.copysign(1.0, z)
    a = -1 / (sign + z)
    B = np.empty((*direction.shape, 3))
    B[..., 0, 0], B[..., 1, 0], B[..., 2, 0] = 1 + sign * x * x * a, sign * x * y * a, -sign * x
    B[..., 0, 1], B[..., 1, 1], B[..., 2, 1] = x * y * a, sign + y * y * a, -y
    B[..., 2] = direction
    return B


def nearest_rotation(M: Array) -> Array:
    U, _, Vt = np.linalg.svd(M)
    return U @ np.diag([1, 1, np.linalg.det(U @ Vt)]) @ Vt


def nearest_yaw(R: Array) -> Array:
    """The rotation about z that is closest to R."""
    angle = math.atan2(R[1, 0] - R[0, 1], R[0, 0] + R[1, 1])
    cosine, sine = math.cos(angle), math.sin(angle)
    return np.array([[cosine, -sine, 0], [sine, cosine, 0], [0, 0, 1]])


def transform(R: Array, translation: Array) -> Array:
    """The 4 x 4 matrix of a rigid transform."""
    T = np.eye(4)
    T[:3, :3], T[:3, 3] = R, translation
    return T


def inverse(T: Array) -> Array:
    return transform(T[:3, :3].T, -T[:3, :3].T @ T[:3, 3])
