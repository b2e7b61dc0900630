"""The part of `auto`'s covariance that averaging cannot remove. See docs/method.md.

A sensor's error may drift so slowly that the filter takes it for a constant. The filter's gains
say how far such a constant would have moved the estimate, and the stated noise how large it may be.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from prokf.filters.base import Source
from prokf.filters.linalg import matmul

QUIET = (0.7, 0.4)
"""Scatter, as a share of the stated variance, at which the rest may be drift, and surely is."""
PERSISTENT = (0.15, 0.35)
"""The same for how well an innovation's sign foretells the next. By chance it is 0 ± 0.07."""
SUSPECT = (0.08, 0.2)
"""The same, for a decision that costs little if wrong."""
PERSISTENCE_MEMORY = 0.99
LEAN_MEMORY, LEAN_CLIP = 0.97, 4.0
CHANCE_LEAN = 0.12
"""The squared lean that white innovations rarely reach: eight times its mean."""
HIDDEN_LEAN = 4.0
"""The estimate absorbs most of a bias, and innovations show the rest."""
MOST_BLAME = 4.0
"""Sensors that disagree do not say which is off, so each is doubted, up to this share."""


class Drift(NamedTuple):
    """A source is one way for a sensor to be off by one standard deviation.

    Each sensor has one for each component of a reading and each entry of its `Source.pattern`.
    """

    effects: Array  # (d, all sources) how far each moves the estimate
    lean: Array  # (sensors, p, pattern) the recent mean of standardised innovations
    last: Array  # (sensors, p, pattern) the signs of the latest one, as a unit vector
    persistence: Array  # (sensors,) the recent mean product of successive signs
    unseen: Array  # (sensors,) the share of the stated variance that the latest was spared untested


def init(size: int, sources: tuple[int, int, int], dtype: DTypeLike) -> Drift:
    each = jnp.zeros(sources, dtype)
    return Drift(jnp.zeros((size, each.size), dtype), each, each, each[:, 0, 0], each[:, 0, 0])


def predict(drift: Drift, jacobian: Array) -> Drift:
    return drift._replace(effects=matmul(jacobian, drift.effects))


def update(
    drift: Drift, source: Source, gain: Array, jacobian: Array, surprise: Array, unseen: Array
) -> Drift:
    """`gain` and `jacobian` are for the whitened reading. `surprise` has unit variance."""
    (sensors, components, length), size = drift.lean.shape, len(surprise)
    pattern = jnp.pad(jnp.asarray(source.pattern, gain.dtype), (0, length - len(source.pattern)))
    is_read = jnp.arange(sensors) == source.sensor
    excited = is_read[:, None, None] * pattern
    errors = jnp.eye(size, components, dtype=gain.dtype)[:, None, :, None] * excited
    misread = errors.reshape(size, -1) - matmul(jacobian, drift.effects)

    surprise = jnp.pad(surprise, (0, components - size))[:, None]
    seen, signs = jnp.clip(surprise, -LEAN_CLIP, LEAN_CLIP), jnp.sign(surprise) / size**0.5
    agreement = (signs * pattern * drift.last).sum((1, 2))
    lean = LEAN_MEMORY * drift.lean + (1 - LEAN_MEMORY) * seen * pattern
    persistence = PERSISTENCE_MEMORY * drift.persistence + (1 - PERSISTENCE_MEMORY) * agreement
    return Drift(
        drift.effects + matmul(gain, misread),
        jnp.where(is_read[:, None, None], lean, drift.lean),
        jnp.where(is_read[:, None, None], signs * pattern, drift.last),
        jnp.where(is_read, persistence, drift.persistence),
        jnp.where(is_read, unseen, drift.unseen),
    )


def _ramp(value: Array, ends: tuple[float, float]) -> Array:
    return jnp.clip((value - ends[0]) / (ends[1] - ends[0]), 0, 1)


def suspicion(drift: Drift) -> Array:
    """From 0 to 1 for each sensor: how much its error seems to carry over between readings."""
    return _ramp(drift.persistence, SUSPECT)


def floor(drift: Drift, scatter: Array) -> Array:
    """`scatter` is each sensor's, as a share of its stated variance."""
    unexplained = jnp.maximum(_ramp(scatter, QUIET) * (1 - scatter), drift.unseen)
    shown = HIDDEN_LEAN * ((drift.lean**2).sum(2).max(1) - CHANCE_LEAN)
    shown = jnp.maximum(shown, jnp.minimum(shown.max(), MOST_BLAME))
    shares = jnp.maximum(jnp.maximum(unexplained, _ramp(drift.persistence, PERSISTENT)), shown)
    effects = drift.effects * jnp.repeat(jnp.sqrt(shares), drift.lean[0].size)
    return matmul(effects, effects.T)
