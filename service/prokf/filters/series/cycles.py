"""A series' cycles, as slowly changing coefficients of the cosines and sines of the time."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from prokf.filters.linearize import TURN
from prokf.filters.series import dynamics
from prokf.filters.series.dynamics import CORE, LEVEL, Parameters

PRIOR = 16.0
"""A coefficient's first variance, over what the rest would seem to have there in one period."""
FEWEST_SAMPLES = 2.2
"""Usual intervals in the shortest wave that is followed."""
MOST_SAMPLES = 1e7
"""In the longest period. A longer one cannot be told from the level for rounding."""


class Harmonics(NamedTuple):
    periods: Array
    """Of each one's cycle, in seconds."""
    orders: Array

    @property
    def frequencies(self) -> Array:
        return TURN * self.orders / self.periods


def reading_vector(harmonics: Harmonics, clock: Array) -> Array:
    """H, so many seconds after the start."""
    angles = harmonics.frequencies * clock
    return jnp.concatenate([jnp.array([1.0, 0, 1, 0]), jnp.cos(angles), jnp.sin(angles)])


def variances(harmonics: Harmonics, parameters: Parameters, interval: Array) -> tuple[Array, Array]:
    """By state: the variance that a cycle opens with, and that which each interval adds.

    Both are in proportion to the rest's power at its frequency, so that a cycle takes a like share
    of the readings whatever the series. Both are 0 for a wave that the interval cannot resolve.
    """
    samples = harmonics.periods / jnp.where(interval > 0, interval, 1)
    power = dynamics.spectrum(parameters, TURN * harmonics.orders / samples) / samples
    is_resolved = (samples > FEWEST_SAMPLES * harmonics.orders) & (samples < MOST_SAMPLES)
    power = jnp.where(is_resolved & (interval > 0), power, 0)
    power = jnp.concatenate([jnp.zeros(CORE), power, power])
    samples = jnp.concatenate([jnp.ones(CORE), samples, samples])
    return PRIOR * power, parameters.cycles * power / samples


def opened(cov: Array, prior: Array, vector: Array) -> Array:
    """What the cycles may add now is taken from the level, so the value stays as well known."""
    shared, level = prior * vector, np.eye(len(vector))[LEVEL]
    own = np.eye(len(vector)) * (prior + level * (shared * vector).sum())
    return cov + own - level[:, None] * shared - shared[:, None] * level
