"""Eigenvectors of a symmetric positive semi-definite matrix."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from prokf.filters.linalg import SMALL, diagonal

MAX_SWEEPS = 20


def eigenvectors(matrix: Array) -> Array:
    """An orthogonal matrix whose rows are eigenvectors, in no particular order."""
    size = matrix.shape[0]
    if size == 1:
        return jnp.ones_like(matrix)
    if size == 2:
        cos, sin = _rotation(matrix[0, 0], matrix[1, 1], matrix[0, 1], jnp.ones((), matrix.dtype))
        return jnp.array([[cos, -sin], [sin, cos]])
    if size > SMALL:
        return lax.linalg.eigh(matrix, symmetrize_input=False)[0].T
    return _jacobi(matrix)


def _rotation(own: Array, other: Array, coupling: Array, tie: Array) -> tuple[Array, Array]:
    """The smaller rotation that zeroes `coupling`; `tie` picks a side when both are equal."""
    gap = 0.5 * (other - own)
    side = jnp.where(gap == 0, tie, jnp.sign(gap))
    reach = jnp.abs(gap) + jnp.sqrt(gap * gap + coupling * coupling)
    tan = side * coupling / jnp.where(reach == 0, 1, jnp.maximum(reach, jnp.abs(coupling)))
    cos = 1 / jnp.sqrt(1 + tan * tan)
    return cos, tan * cos


def _tournament(size: int) -> np.ndarray:
    """Each index's partner in each round, such that every pair meets once. A bye is itself."""
    rounds = size - 1 + size % 2
    partners = np.empty((rounds, size), dtype=np.int32)
    for turn in range(rounds):
        partners[turn, :rounds] = (2 * turn - np.arange(rounds)) % rounds
        if rounds < size:
            partners[turn, turn], partners[turn, -1] = size - 1, turn
    return partners


def _jacobi(matrix: Array) -> Array:
    """Jacobi's method, which keeps small eigenvalues accurate beside large ones."""
    size = matrix.shape[0]
    index = np.arange(size)
    schedule = jnp.asarray(_tournament(size))
    off_diagonal = ~np.eye(size, dtype=bool)
    eps = jnp.finfo(matrix.dtype).eps

    def unfinished(carry: tuple[Array, Array, Array]) -> Array:
        turn, rest, _ = carry
        scale = jnp.sqrt(jnp.abs(diagonal(rest)))
        coupled = off_diagonal & (jnp.abs(rest) > eps * scale[:, None] * scale)
        return coupled.any() & (turn < MAX_SWEEPS * len(schedule))

    def rotate(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        turn, rest, vectors = carry
        partner = schedule[turn % len(schedule)]
        paired = off_diagonal & (partner[:, None] == index)
        own = diagonal(rest)
        coupling = jnp.where(paired, 0.5 * (rest + rest.T), 0).sum(1)
        tie = jnp.sign(partner - index).astype(rest.dtype)
        cos, sin = _rotation(own, own[partner], coupling, tie)

        def mix(rows: Array) -> Array:
            return cos[:, None] * rows - sin[:, None] * rows[partner]

        return turn + 1, jnp.where(paired, 0, mix(mix(rest).T)), mix(vectors)

    start = jnp.zeros((), jnp.int32), matrix, jnp.eye(size, dtype=matrix.dtype)
    return lax.while_loop(unfinished, rotate, start)[2]
