"""Keeps covariances valid where rounding would not."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from prokf.filters import Gaussian
from prokf.filters.linalg import diagonal


def repaired(state: Any) -> Any:
    """A method's state, with each of its Gaussians repaired."""

    def visit(node: Any) -> Any:
        if not isinstance(node, Gaussian):
            return node
        return _repaired(node) if node.mean.ndim == 1 else _repaired_stack(node)

    return jax.tree.map(visit, state, is_leaf=lambda node: isinstance(node, Gaussian))


def _repaired_stack(members: Gaussian) -> Gaussian:
    """It is rarely needed, and for many Gaussians it pays to look first."""
    cov, is_diagonal = members.cov, np.eye(members.mean.shape[1], dtype=bool)
    variance, squares = jnp.where(is_diagonal, cov, 0).sum(2), cov * cov
    bound = (1 - 200 * jnp.finfo(cov.dtype).eps) * variance[:, :, None] * variance[:, None]
    is_tight = ((squares > bound) | jnp.isinf(squares)) & ~is_diagonal
    is_needed = is_tight.any() | (variance < 0).any()
    return lax.cond(is_needed, jax.vmap(_repaired), lambda same: same, members)


def _repaired(state: Gaussian) -> Gaussian:
    """Undo rounding that has taken a correlation to 1 or beyond. Any other state is unchanged.

    That follows a reading a billion σ away, or a gap of years. Without padding by more than the
    rounding error, an update could then leave a variance negative.
    """
    size, eps = len(state.mean), jnp.finfo(state.cov.dtype).eps
    variance, is_diagonal = jnp.abs(diagonal(state.cov)), np.eye(size, dtype=bool)
    bound = jnp.sqrt(variance)[:, None] * jnp.sqrt(variance)
    is_tight = ((jnp.abs(state.cov) > (1 - 100 * eps) * bound) & ~is_diagonal).any(1)
    padded = variance * (1 + 16 * size * eps * is_tight)
    return Gaussian(state.mean, jnp.where(is_diagonal, padded, jnp.clip(state.cov, -bound, bound)))
