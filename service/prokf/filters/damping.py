"""A velocity that forgets itself: the integrated Ornstein-Uhlenbeck process, along one axis."""

from math import factorial

import jax.numpy as jnp
import numpy as np
from jax import Array

SERIES_BELOW = 0.2
"""Where the closed form loses digits, in rate × time."""
_SERIES = np.array([(-1) ** n * (2 ** (n + 2) - 2) / factorial(n + 3) for n in range(11)])[::-1]


def damped(rate: Array, dt: Array) -> tuple[Array, Array]:
    """F, and Q for a unit density, each 2×2 and then shaped as `rate`. At 0, constant velocity."""
    x = rate * dt
    safe = jnp.where(x > 0, x, 1)
    lost = -jnp.expm1(-x)
    once = jnp.where(x > 0, lost / safe, 1)
    twice = once * (1 - lost / 2)
    series = jnp.polyval(_SERIES.astype(x.dtype), jnp.minimum(x, SERIES_BELOW), unroll=16)
    spread = jnp.where(x < SERIES_BELOW, series, (1 - 2 * once + twice) / safe**2)
    travel = dt * once
    matrix = jnp.array([[jnp.ones_like(x), travel], [jnp.zeros_like(x), jnp.exp(-x)]])
    return matrix, jnp.array([[dt**3 * spread, travel**2 / 2], [travel**2 / 2, dt * twice]])
