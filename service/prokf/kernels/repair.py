"""Keeps covariances valid where rounding would not."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from prokf.filters import Gaussian
from prokf.filters.linalg import diagonal


def repaired(state: Any) -> Any:
    """Return a method's state with the covariance of each of its Gaussians made valid."""

    def visit(node: Any) -> Any:
        if not isinstance(node, Gaussian):
            return node
        return _repaired_gaussian(node) if node.mean.ndim == 1 else _repaired_stack(node)

    return jax.tree.map(visit, state, is_leaf=lambda node: isinstance(node, Gaussian))


def _repaired_stack(members: Gaussian) -> Gaussian:
    """Repair a stack of Gaussians. That is rarely needed, so it pays to check them all first."""
    cov = members.cov
    is_diagonal = np.eye(members.mean.shape[1], dtype=bool)
    variance = jnp.where(is_diagonal, cov, 0).sum(2)
    squares = cov * cov
    bound = (1 - 200 * jnp.finfo(cov.dtype).eps) * variance[:, :, None] * variance[:, None]
    is_tight = ((squares > bound) | jnp.isinf(squares)) & ~is_diagonal
    is_needed = is_tight.any() | (variance < 0).any()
    return lax.cond(is_needed, jax.vmap(_repaired_gaussian), lambda same: same, members)


def _repaired_gaussian(state: Gaussian) -> Gaussian:
    """Undo rounding that has taken a correlation to 1 or beyond. Any other state is unchanged.

    That follows a reading a billion σ away, or a gap of years. Without padding by more than the
    rounding error, an update could then leave a variance negative.
    """
    size = len(state.mean)
    eps = jnp.finfo(state.cov.dtype).eps
    variance = jnp.abs(diagonal(state.cov))
    is_diagonal = np.eye(size, dtype=bool)
    bound = jnp.sqrt(variance)[:, None] * jnp.sqrt(variance)
    is_tight = ((jnp.abs(state.cov) > (1 - 100 * eps) * bound) & ~is_diagonal).any(1)
    padded = variance * (1 + 16 * size * eps * is_tight)
    return Gaussian(state.mean, jnp.where(is_diagonal, padded, jnp.clip(state.cov, -bound, bound)))
