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

from prokf.filters.linalg import matvec, total

SCALES = np.array([0.01, 0.04, 0.2, 1, 5, 30])
PRIOR_COUNTS = np.array([0.02, 0.03, 0.1, 5, 0.1, 0.05, 0.02])
MEMORY = 0.99

NEIGHBOUR_ODDS, STRAY_ODDS, OUTLIER_ODDS = 0.05, 0.003, 0.01
"""In a steady regime, of a reading one factor away, at any factor, and of an outlier."""
STEADY_CHANCE, COUNTING_CHANCE = 3e-4, 0.01
"""Per reading, of changing to a given steady regime, and to the one that counts."""
LOUDER_CHANCE = 3e-7
"""In place of `STEADY_CHANCE` for factors above 1, which a real jump would be mistaken for."""


class SensorNoise(NamedTuple):
    counts: Array  # (kinds,) recent readings of each kind, as far as counting explained them
    regimes: Array  # (1 + scales,) the chance of each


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


def init(dtype: DTypeLike) -> SensorNoise:
    regimes = 1 + len(SCALES)
    return SensorNoise(jnp.zeros(len(PRIOR_COUNTS), dtype), jnp.full(regimes, 1 / regimes, dtype))


def _joint(belief: SensorNoise) -> Array:
    """(regimes, kinds) for the next reading."""
    dtype = belief.counts.dtype
    counts = belief.counts + PRIOR_COUNTS.astype(dtype)
    given_regime = jnp.concatenate([counts[None] / total(counts), _steady_regimes().astype(dtype)])
    return belief.regimes[:, None] * given_regime


def chances(belief: SensorNoise) -> Array:
    return total(_joint(belief).T)


def learn(belief: SensorNoise, kinds: Array) -> SensorNoise:
    """`kinds` is the chance of each kind for a reading, now that it has been seen."""
    joint = _joint(belief) * (kinds / chances(belief))
    regimes = matvec(jnp.asarray(_switching(), kinds.dtype), total(joint))
    return SensorNoise(MEMORY * belief.counts + joint[0], regimes)
