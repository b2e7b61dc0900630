"""The Gaussian that has the same central region as a mixture of narrow and wide ones.

The mixture's own covariance would be set by its widest parts, however unlikely they are.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import erfc, ndtri

HALVINGS = 20


def line_variance(level: Array, weights: Array, variances: Array) -> Array:
    """For Gaussians on a line, about one centre."""
    reach = -ndtri((1 - level) / 2)

    def outside(variance: Array) -> Array:
        return (weights * erfc(reach * jnp.sqrt(variance / (2 * variances)))).sum()

    return _solved(outside, 1 - level, variances)


def plane_cov(level: Array | float, weights: Array, covs: Array, axes: int) -> Array:
    """For Gaussians about one centre, of which the first `axes` components span the region."""
    sizes = jnp.einsum("kii->k", covs[:, :axes, :axes]) + jnp.finfo(covs.dtype).tiny ** 0.5
    log_outside = jnp.log1p(-level)

    def outside(size: Array) -> Array:
        return (weights * jnp.exp(log_outside * size / sizes)).sum()

    shape = ((weights / sizes)[:, None, None] * covs).sum(0)
    return shape * _solved(outside, 1 - level, sizes)


def _solved(outside: Callable[[Array], Array], chance: Array | float, sizes: Array) -> Array:
    """The size, between the least and the greatest, at which `outside` falls to `chance`."""

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = jnp.sqrt(ends[0]) * jnp.sqrt(ends[1])
        is_small = outside(middle) > chance
        return jnp.where(is_small, middle, ends[0]), jnp.where(is_small, ends[1], middle)

    return lax.fori_loop(0, HALVINGS, halve, (sizes.min(), sizes.max()))[1]
