"""Linear algebra that stays out of LAPACK for small matrices.

Plain array operations fuse into a few loops, run on devices that have no LAPACK, and cannot hit
the deadlock that JAX has in batched LAPACK calls.
"""

from functools import reduce
from operator import add

import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from jax import Array

SMALL = 12
"""The largest dimension that is handled without LAPACK."""


def total(terms: Array) -> Array:
    """Sum over the last axis."""
    size = terms.shape[-1]
    if not 0 < size <= SMALL:
        return terms.sum(-1)
    return reduce(add, (terms[..., k] for k in range(size)))


def matvec(matrix: Array, vector: Array) -> Array:
    if not 0 < matrix.shape[1] <= SMALL:
        return matrix @ vector
    return total(matrix * vector)


def matmul(left: Array, right: Array) -> Array:
    inner = left.shape[1]
    if not 0 < inner <= SMALL:
        return left @ right
    return reduce(add, (left[:, k : k + 1] * right[k : k + 1] for k in range(inner)))


def sandwich(outer: Array, inner: Array) -> Array:
    """outer @ inner @ outer.T"""
    return matmul(matmul(outer, inner), outer.T)


def symmetrize(matrix: Array) -> Array:
    mean, size = 0.5 * (matrix + matrix.T), len(matrix)
    if size > SMALL:
        return mean
    # The compiler may work out each side again, rounding differently, so both read the upper one.
    first, last = np.sort(np.indices((size, size)), axis=0)
    return mean.reshape(-1)[first * size + last]


def diagonal(matrix: Array) -> Array:
    size = matrix.shape[0]
    if size > SMALL:
        return matrix.reshape(-1)[:: size + 1]
    return jnp.stack([matrix[k, k] for k in range(size)])


def diagonal_matrix(entries: Array) -> Array:
    return jnp.where(np.eye(len(entries), dtype=bool), entries, 0)


def whitener(cov: Array) -> Array:
    """The lower-triangular W with W cov Wᵀ = I.

    In a small matrix, a direction with no variance left gets a zero row, so that WᵀW is a
    generalised inverse of a singular `cov`.
    """
    size = cov.shape[0]
    identity = jnp.eye(size, dtype=cov.dtype)
    if size > SMALL:
        factor = jax.lax.linalg.cholesky(cov, symmetrize_input=False)
        return jax.scipy.linalg.solve_triangular(factor, identity, lower=True)
    if size == 2:
        return _whitener_2x2(cov)
    rest, inverse, rows = cov, identity, []
    for k in range(size):
        scale = _inverse_root(rest[k, k], cov[k, k])
        column = rest[:, k : k + 1] * scale
        rows.append(inverse[k] * scale)
        rest = rest - column * column.T
        inverse = inverse - column * rows[-1]
    return jnp.stack(rows)


def regularized(cov: Array) -> Array:
    """What to whiten in place of `cov`, if a state known exactly may have made it singular."""
    if len(cov) <= SMALL:
        return cov
    variance = diagonal(cov)  # LAPACK refuses a singular matrix
    return cov + jnp.diag(jnp.where(variance > 0, 1e-14 * variance, 1))


def _whitener_2x2(cov: Array) -> Array:
    first = _inverse_root(cov[0, 0], cov[0, 0])
    slope = cov[1, 0] * first * first
    second = _inverse_root(cov[1, 1] - slope * cov[1, 0], cov[1, 1])
    return jnp.array([[first, jnp.zeros_like(first)], [-slope * second, second]])


def _inverse_root(pivot: Array, variance: Array) -> Array:
    negligible = pivot <= jnp.finfo(pivot.dtype).eps * variance
    return jnp.where(negligible, 0, 1 / jnp.sqrt(jnp.where(negligible, 1, pivot)))


def solve(matrix: Array, vector: Array) -> Array:
    """Solve a system that needs no pivoting."""
    size = len(vector)
    if size > SMALL:
        return jnp.linalg.solve(matrix, vector)
    rows = jnp.concatenate([matrix, vector[:, None]], axis=1)
    for k in range(size):
        pivot_row = rows[k] / rows[k, k]
        is_pivot = (np.arange(size) == k)[:, None]
        rows = jnp.where(is_pivot, pivot_row, rows - rows[:, k : k + 1] * pivot_row)
    return rows[:, -1]
