"""What `auto` believes about a sensor: the chance of each kind of reading.

A kind is a factor on the stated noise, or last of all an outlier, which says nothing. The chances
come from rival regimes. The first counts recent kinds, which suits heavy tails but learns slowly.
Each of the others holds the noise steady at one factor, and wins far sooner if it is so.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

SCALES = np.array([0.01, 0.04, 0.2, 1, 5, 30])
PRIOR_COUNTS = np.array([0.02, 0.03, 0.1, 5, 0.1, 0.05, 0.02])
MEMORY = 0.99

NEIGHBOUR_ODDS, STRAY_ODDS, OUTLIER_ODDS = 0.05, 0.003, 0.01
"""In a steady regime, of a reading one factor away, at any factor, and of an outlier."""
STEADY_CHANCE, COUNTING_CHANCE = 3e-4, 0.01
"""Per reading, of changing to a given steady regime, and to the one that counts."""
LOUDER_CHANCE = 3e-7
"""In place of `STEADY_CHANCE` for factors above 1, which a real jump would be mistaken for."""
HIDING_WIDTH = 100.0
"""A prediction's variance over the sensor's, past which no reading can show a worse noise."""


class SensorNoise(NamedTuple):
    """A row for each sensor. With several, a last row is common to those that drift."""

    counts: Array  # (rows, kinds) recent readings of each kind, as far as counting explained them
    regimes: Array  # (rows, 1 + scales) the chance of each


def _steady_regimes() -> np.ndarray:
    size = len(SCALES)
    odds = np.eye(size) + NEIGHBOUR_ODDS * (np.eye(size, k=1) + np.eye(size, k=-1)) + STRAY_ODDS
    odds = np.column_stack([odds, np.full(size, OUTLIER_ODDS)])
    return odds / odds.sum(1, keepdims=True)


def _switching() -> np.ndarray:
    """Column j is where regime j goes next."""
    arrivals = np.append(COUNTING_CHANCE, np.where(SCALES > 1, LOUDER_CHANCE, STEADY_CHANCE))
    chances = np.tile(arrivals[:, None], len(arrivals))
    return chances + np.diag(1 - chances.sum(0))


def init(sensors: int, dtype: DTypeLike) -> SensorNoise:
    rows, regimes = sensors + (sensors > 1), 1 + len(SCALES)
    counts = jnp.zeros((rows, len(PRIOR_COUNTS)), dtype)
    return SensorNoise(counts, jnp.full((rows, regimes), 1 / regimes, dtype))


def _counted(belief: SensorNoise) -> Array:
    """The chance that the counting regime holds and the next reading is of each kind."""
    counts = belief.counts + PRIOR_COUNTS.astype(belief.counts.dtype)
    return counts * (belief.regimes[:, :1] / counts.sum(1, keepdims=True))


def _chances(belief: SensorNoise) -> Array:
    steady = _steady_regimes().astype(belief.counts.dtype)
    return _counted(belief) + (belief.regimes[:, 1:, None] * steady).sum(1)


def _rows(belief: SensorNoise, sensor: Array | int) -> SensorNoise:
    """The sensor's own row, and the common one if there is one."""
    if len(belief.counts) == 1:
        return belief
    return SensorNoise(*(jnp.stack([part[sensor], part[-1]]) for part in belief))


def chances(belief: SensorNoise, sensor: Array | int = 0, drifting: Array | float = 0.0) -> Array:
    """Of each kind, for the sensor's next reading.

    Scatter says little of a drifting sensor's accuracy. Weighed by it, whichever sensors happened
    to agree would shut out the rest, so as `drifting` nears 1 the common row takes over.
    """
    rows = _chances(_rows(belief, sensor))
    return rows[0] + drifting * (rows[-1] - rows[0])


def hiding(width: Array) -> Array:
    """The odds that a prediction of this `width` hides what noise a reading has."""
    return jnp.minimum(width / HIDING_WIDTH, 1e12) ** 2


def discernible(chances: Array, hiding: Array) -> Array:
    """Without the kinds worse than stated, as far as they are hidden.

    Readings cannot then refute those kinds, whose mere chance would widen every estimate.
    """
    kept = chances / (1 + hiding * np.append(SCALES > 1, True))
    return kept / kept.sum()


def scatter(belief: SensorNoise) -> Array:
    """Each sensor's factor on its stated noise in ordinary readings, as a geometric mean."""
    usable = _chances(belief)[: max(len(belief.counts) - 1, 1), :-1]
    return jnp.exp((usable * np.log(SCALES).astype(usable.dtype)).sum(1) / usable.sum(1))


def learn(
    belief: SensorNoise, sensor: Array | int, likelihoods: Array, drifting: Array | float
) -> SensorNoise:
    """`likelihoods` are those of the sensor's reading under each kind, up to a factor."""
    rows, dtype = _rows(belief, sensor), likelihoods.dtype
    counted = _counted(rows) * likelihoods
    steady = rows.regimes[:, 1:] * (_steady_regimes().astype(dtype) * likelihoods).sum(1)
    regimes = jnp.concatenate([counted.sum(1, keepdims=True), steady], axis=1)
    share = 1 / regimes.sum(1, keepdims=True)
    regimes = (_switching().astype(dtype) * regimes[:, None]).sum(2) * share
    learned = SensorNoise(MEMORY * rows.counts + counted * share, regimes)
    if len(belief.counts) == 1:
        return learned

    def stored(old: Array, new: Array) -> Array:
        return old.at[sensor].set(new[0]).at[-1].add(drifting * (new[1] - old[-1]))

    return SensorNoise(*map(stored, belief, learned))
