"""Keeps a series' intervals honest, by scoring trial forecasts of its own at several horizons."""

from collections.abc import Callable
from statistics import NormalDist
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

HORIZONS = 4.0 ** np.arange(6)
"""In usual intervals."""
LEVELS = np.array([0.5, 0.95])
GAUSSIAN = np.array([NormalDist().inv_cdf(0.5 + level / 2) for level in LEVELS])
FIRST_TRIALS = 10.0
GAIN, LEAST_STEP = 2.5, 0.03
"""A log moves by the gain over the count of trials, for each miss too many."""
CAUTION = 4.0
"""Over the count of trials: the log by which intervals are widened, for want of more."""
WIDEST = 4.0
"""The most, as a log, by which one horizon's factor differs from the one before."""


class Trials(NamedTuple):
    """One may be under way for each horizon but the first, which every reading tries."""

    wait: Array
    """Intervals until it is scored, or 0 for no trial."""
    value: Array
    deviation: Array
    scored: Array
    rises: Array
    """By level and horizon: the log of the factor on a Gaussian's interval, less that of the
    horizon before. So a long horizon, which has few trials, leans on the shorter ones."""


def start() -> Trials:
    count = len(HORIZONS)
    none = jnp.zeros(count - 1)
    return Trials(none, none, none, jnp.zeros(count), jnp.zeros((len(LEVELS), count)))


def factors(trials: Trials, steps: Array) -> Array:
    """For each of `LEVELS`, the true interval over the Gaussian one."""
    place = jnp.log(jnp.maximum(steps, 1)) / np.log(HORIZONS[1])
    distances = jnp.minimum(place, len(HORIZONS) - 1) - np.arange(len(HORIZONS))
    caution = CAUTION / (FIRST_TRIALS + trials.scored) * jnp.maximum(1 - jnp.abs(distances), 0)
    return jnp.exp((trials.rises * jnp.clip(distances + 1, 0, 1) + caution).sum(1))


def at(trials: Trials, steps: Array, level: Array) -> Array:
    """The same at any level: widths follow a power of the Gaussian's, through the two learned."""
    middle, outer = factors(trials, steps)
    power = jnp.maximum(jnp.log(outer / middle) / np.log(GAUSSIAN[1] / GAUSSIAN[0]), -0.5)
    return outer * (-ndtri((1 - level) / 2) / GAUSSIAN[1]) ** power


def score(trials: Trials, y: Array, error: Array, steps: Array) -> Trials:
    """Of a reading that came `steps` after the last, and missed by `error` standard deviations."""
    wait = jnp.append(1.0, trials.wait) - steps
    is_due = jnp.append(True, trials.wait > 0) & (wait < 0.5)
    # After an outage, the reading is not the one that was forecast.
    counts = is_due & (wait > -jnp.maximum(HORIZONS / 2, 1))
    errors = jnp.abs(jnp.append(error, (y - trials.value) / trials.deviation))
    widths = GAUSSIAN[:, None] * jnp.exp((trials.rises[:, None] * np.tri(len(HORIZONS))).sum(2))
    size = jnp.maximum(GAIN / (FIRST_TRIALS + trials.scored), LEAST_STEP)
    rises = trials.rises + counts * size * ((errors > widths) - (1 - LEVELS[:, None]))
    return trials._replace(
        wait=jnp.where(wait[1:] < 0.5, 0, wait[1:]),
        scored=trials.scored + counts,
        rises=jnp.clip(rises, -WIDEST, WIDEST),
    )


def renew(
    trials: Trials, is_free: Array, forecast: Callable[[Array], tuple[Array, Array]]
) -> Trials:
    """Begins a trial at the longest horizon that was free before this reading, if any was.

    The pause keeps trials from falling on the same few hours of each day. `forecast` gives a
    reading's value and standard deviation so many intervals on.
    """
    steps = (HORIZONS[1:] * is_free).max()
    begins, (value, deviation) = steps == HORIZONS[1:], forecast(steps)
    return trials._replace(
        wait=jnp.where(begins, steps, trials.wait),
        value=jnp.where(begins, value, trials.value),
        deviation=jnp.where(begins, deviation, trials.deviation),
    )
