"""The share of a Gaussian that lies in a range, a disc or a triangle."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

from prokf.filters.linalg import matvec, sandwich, total

REACH = 5.0
"""A Gaussian is taken to have no mass beyond this many standard deviations."""
TINY = 1e-100

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(20)


def in_range(low: Array, high: Array, variance: Array) -> Array:
    """Return the share of a Gaussian with a mean of 0 that lies between `low` and `high`."""
    std = jnp.sqrt(jnp.maximum(variance, TINY))
    return ndtr(high / std) - ndtr(low / std)


def in_disc(direction: Array, distance: Array, radius: Array, cov: Array) -> Array:
    """Return the share in a disc whose centre is `distance` from the mean along `direction`.

    It is summed over strips that run in that direction.
    """
    length = jnp.sqrt(total(direction**2))
    x, y = jnp.where(length > 0, direction / length, jnp.array([1.0, 0]))
    (along, both), (_, across) = sandwich(jnp.array([[x, y], [-y, x]]), cov)
    across = jnp.maximum(across, TINY)
    # Strips crowd at the disc's sides, where its width changes fastest.
    widest = jnp.arcsin(jnp.minimum(REACH * jnp.sqrt(across) / radius, 1))
    side = radius * jnp.sin(widest * _NODES)
    half = radius * jnp.cos(widest * _NODES)
    density = jnp.exp(-(side**2) / (2 * across)) / jnp.sqrt(2 * np.pi * across)
    middle = distance - side * both / across
    strips = in_range(middle - half, middle + half, along - both**2 / across)
    return total(widest * _WEIGHTS * half * density * strips)


def whitening(cov: Array) -> Array:
    """Return the matrix that turns a Gaussian on a plane into the standard one."""
    first = jnp.maximum(cov[0, 0], TINY)
    slope = cov[0, 1] / first
    second = jnp.maximum(cov[1, 1] - slope * cov[0, 1], 1e-12 * first)
    return jnp.array([[1 / jnp.sqrt(first), 0], [-slope / jnp.sqrt(second), 1 / jnp.sqrt(second)]])


def in_triangle(whitener: Array, start: Array, end: Array) -> Array:
    """Return the share in the triangle between the mean and an edge from `start` to `end`.

    It is negative if the edge runs clockwise, so a polygon's share is the sum over its edges.
    """
    start, end = matvec(whitener, start), matvec(whitener, end)
    edge = end - start
    x, y = edge / jnp.sqrt(jnp.maximum(total(edge**2), TINY))
    height = start[0] * y - start[1] * x
    first, last = (jnp.arctan2(p[0] * x + p[1] * y, jnp.abs(height)) for p in (start, end))
    # Along a ray that meets the edge at a distance r, the share is 1 − exp(−r²/2).
    angles = (first + last) / 2 + (last - first) / 2 * _NODES
    rays = 1 - jnp.exp(-((height / jnp.cos(angles)) ** 2) / 2)
    return jnp.sign(height) * (last - first) * total(rays * _WEIGHTS) / (4 * np.pi)
