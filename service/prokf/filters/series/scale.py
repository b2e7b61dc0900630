"""The size of a series' errors, in whose units its variances are kept."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

RECENT_READINGS, USUAL_READINGS = 8.0, 500.0
RECENT_SHARE = 0.8
SPELL = 60.0
"""Intervals after a reading for which a calm or a rough spell is taken to last."""
MOST_GROWTH = 16.0
"""Times the present scale: the most that one reading's error counts as."""
STAND_IN = 1e-3
"""Of a value: its error, until its readings differ."""
STATED_SHARE = 1e-3
"""Of the smallest stated noise: the least scale, below which the filter would stop listening."""
MOST_STATED_LAG = 10.0
"""Times the recent scale. A stated noise sets the first scale, which may be far too large."""
TINY = 1e-120


class Scale(NamedTuple):
    recent: Array
    usual: Array
    resolution: Array
    """The smallest change from one reading to the next, or 0 before any."""
    least: Array

    @property
    def unit(self) -> Array:
        return jnp.maximum(self.usual, self.least)

    @property
    def roughness(self) -> Array:
        """The noise now, over the usual."""
        return 1 + RECENT_SHARE * (jnp.maximum(self.recent, self.least) / self.unit - 1)


def stand_in(value: Array) -> Array:
    """A variance for a reading of which nothing else is known."""
    return (STAND_IN * value) ** 2 + TINY


def start(unit: Array) -> Scale:
    zero = jnp.zeros(())
    return Scale(zero, zero, zero, unit + TINY)


def update(
    scale: Scale, square: Array, y: Array, change: Array, stated: Array, errors: Array
) -> Scale:
    """`square` is the scale that this error alone suggests, and `errors` counts it too."""
    is_finer = (change > 0) & ((change < scale.resolution) | (scale.resolution == 0))
    resolution = jnp.where(is_finer, change, scale.resolution)
    least = jnp.where(resolution > 0, resolution**2 / 12, stand_in(y) / errors**2)
    least = jnp.where(stated > 0, jnp.minimum(STATED_SHARE * stated, scale.least), least) + TINY
    most = MOST_GROWTH * scale.roughness * scale.unit
    square = jnp.where(errors > 1, jnp.minimum(square, most), jnp.maximum(square, stated))
    recent = scale.recent + (square - scale.recent) / jnp.minimum(errors, RECENT_READINGS)
    usual = scale.usual + (square - scale.usual) / jnp.minimum(errors, USUAL_READINGS)
    usual = jnp.where(stated > 0, jnp.minimum(usual, MOST_STATED_LAG * recent), usual)
    return Scale(recent, usual, resolution, least)
