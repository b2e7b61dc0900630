"""How a series moves between readings. Time is counted in its usual intervals.

    reading = level + swing + cycles + noise
    level′ = slope + w                      slope′ = −slope / SLOPE_TIME + w
    swing′ = −swing / swing_time + push + w    push′ = −push / push_time + w

The state is those four, then the coefficient of the cosine of each frequency, then of its sine.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

LEVEL, SLOPE, SWING, PUSH = range(4)
CORE = 4
"""How many states come before the cycles."""
SLOPE_TIME = 2000.0


class Parameters(NamedTuple):
    """What is learned. Variances are in units of the series' scale."""

    noise: Array
    level: Array
    slope: Array
    swing: Array
    push: Array
    swing_time: Array
    push_time: Array
    cycles: Array
    """How fast they change: see `cycles.variances`."""


def parameters_of(logs: Array) -> Parameters:
    return Parameters(*jnp.exp(logs))


def transition(parameters: Parameters, steps: Array) -> tuple[Array, Array]:
    """The exact F and Q of the core states over `steps` intervals."""
    p, fading = parameters, 1 / SLOPE_TIME
    rise, slope_left = _decayed(fading, steps), jnp.exp(-fading * steps)
    slope = _decayed(2 * fading, steps)
    trend = (
        p.level * steps + p.slope * (steps - 2 * rise + slope) / fading**2,
        p.slope * rise**2 / 2,
        p.slope * slope,
    )

    first, second = 1 / p.swing_time, 1 / p.push_time
    swing_left, push_left = jnp.exp(-first * steps), jnp.exp(-second * steps)
    pushed = jnp.where(first < second, swing_left, push_left) * _decayed(
        jnp.where(first < second, second - first, first - second), steps
    )
    # From Lyapunov's equation, which unlike the integrals holds where the two times are equal.
    push = _decayed(2 * second, steps)
    shared = (push - pushed * push_left) / (first + second)
    own = p.swing * _decayed(2 * first, steps)
    swing = own + p.push * (shared - pushed**2 / 2) / first, p.push * shared, p.push * push

    zero, one = jnp.zeros_like(rise), jnp.ones_like(rise)
    return (
        _blocks((one, rise, zero, slope_left), (swing_left, pushed, zero, push_left)),
        _blocks(*((a, b, b, c) for a, b, c in (trend, swing))),
    )


def uneven_transition(
    parameters: Parameters, steps: Array, roughness: Array, calm: Array
) -> tuple[Array, Array]:
    """F and Q where the noise is `roughness` times the usual in all but the last `calm` steps."""
    (matrix, noise), (_, late) = transition(parameters, steps), transition(parameters, calm)
    return matrix, roughness * (noise - late) + late


def spectrum(parameters: Parameters, frequencies: Array) -> Array:
    """The power of all but the cycles, at frequencies in radians an interval."""
    p, squares = parameters, frequencies**2
    trend = (p.level + p.slope / (squares + SLOPE_TIME**-2)) / squares
    swing = (p.swing + p.push / (squares + p.push_time**-2)) / (squares + p.swing_time**-2)
    return p.noise + trend + swing


def moved(matrix: Array, rows: Array) -> Array:
    """F rows, where F is `matrix` on the core states and leaves the cycles as they are."""
    core = (matrix.reshape(CORE, CORE, *[1] * (rows.ndim - 1)) * rows[:CORE]).sum(1)
    return jnp.concatenate([core, rows[CORE:]])


def _decayed(rate: Array | float, steps: Array) -> Array:
    """∫ exp(−rate s) ds from 0 to `steps`, with an accurate derivative at and near rate 0."""
    x = rate * steps
    is_small = x < 1e-4
    safe = jnp.where(is_small, 1, x)
    return steps * jnp.where(is_small, 1 - x / 2 * (1 - x / 3), -jnp.expm1(-safe) / safe)


def _blocks(upper: tuple[Array, ...], lower: tuple[Array, ...]) -> Array:
    """A block-diagonal matrix from two 2 × 2 blocks, each given by rows."""
    zeros = [jnp.zeros_like(upper[0])] * 2
    entries = [*upper[:2], *zeros, *upper[2:], *zeros, *zeros, *lower[:2], *zeros, *lower[2:]]
    return jnp.stack(entries).reshape(CORE, CORE)
