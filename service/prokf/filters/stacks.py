"""Linear algebra on a stack of matrices along the last axis, where a CPU takes several at once.

An axis of length 1 there stands for one matrix that the whole stack shares. Sums are reductions,
which the compiler works out once; sums written term by term ran at half the speed.
"""

import jax.numpy as jnp
from jax import Array, lax

from prokf.filters import eigen
from prokf.filters.base import Gaussian
from prokf.filters.linalg import SMALL


def from_leading(members: Gaussian) -> Gaussian:
    return Gaussian(*(jnp.moveaxis(part, 0, -1) for part in members))


def to_leading(members: Gaussian) -> Gaussian:
    return Gaussian(*(jnp.moveaxis(part, -1, 0) for part in members))


def transposed(matrix: Array) -> Array:
    return jnp.swapaxes(matrix, 0, 1)


def matvec(matrix: Array, vector: Array) -> Array:
    return (matrix * vector).sum(1)


def matmul(left: Array, right: Array) -> Array:
    if left.shape[1] > SMALL:
        return jnp.moveaxis(jnp.moveaxis(left, -1, 0) @ jnp.moveaxis(right, -1, 0), 0, -1)
    return (left[:, :, None] * right).sum(1)


def sandwich(outer: Array, inner: Array) -> Array:
    return matmul(matmul(outer, inner), transposed(outer))


def symmetrize(matrix: Array) -> Array:
    return 0.5 * (matrix + transposed(matrix))


def eigenvectors(matrix: Array) -> Array:
    if len(matrix) <= 2:
        return eigen.eigenvectors(matrix)
    return jnp.moveaxis(lax.map(eigen.eigenvectors, jnp.moveaxis(matrix, -1, 0)), 0, -1)
