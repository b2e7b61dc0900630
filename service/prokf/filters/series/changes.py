"""What the changes between raw readings show sooner than the learner can find it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

SMOOTH_TURNS, NOISY_TURNS = 0.25, 0.55
"""Shares of readings that turn. White noise turns at 2 in 3, and a random walk at 1 in 2."""
TRUSTED_READINGS = 60.0
"""By then half of the learned noise applies, whatever the turns."""
DRIFT_READINGS = 500.0
FIRST_SPAN = 10.0
"""Intervals without a change, with which the drift's average begins."""
BY_FAR = 1e3


class Changes(NamedTuple):
    last: Array
    """The last reading."""
    heading: Array
    """The last change that was not 0."""
    turns: Array
    rise: Array
    span: Array
    beaten: Array
    """How many predictions in a row the last reading would have beaten by far."""


def start(value: Array) -> Changes:
    return Changes(value, *jnp.zeros(5))


def noise_share(changes: Changes, readings: Array, unseen_turns: int = 1) -> Array:
    """How much of the learned noise to apply: less, in a young series that does not zigzag."""
    turns = changes.turns + unseen_turns
    zigzag = (turns / readings - SMOOTH_TURNS) / (NOISY_TURNS - SMOOTH_TURNS)
    age = (readings**2 + 10) / (readings**2 + TRUSTED_READINGS**2)
    return jnp.clip(zigzag, age, 1)


def unproven_share(changes: Changes, readings: Array) -> Array:
    """Of that noise, what the readings have yet to show. So much of a residual is reported."""
    return 1 - noise_share(changes, readings, 0) / noise_share(changes, readings)


def drift(changes: Changes) -> Array:
    """The mean change in an interval, without jumps."""
    return changes.rise / (changes.span + FIRST_SPAN)


def update(
    changes: Changes, y: Array, innovation: Array, steps: Array, is_ordinary: Array
) -> Changes:
    change, kept, counts = y - changes.last, 1 - 1 / DRIFT_READINGS, is_ordinary & (steps > 0)
    return Changes(
        last=y,
        heading=jnp.where(change == 0, changes.heading, change),
        turns=changes.turns + (change * changes.heading < 0),
        rise=kept * changes.rise + counts * change,
        span=kept * changes.span + counts * steps,
        beaten=(changes.beaten + (change != 0)) * (jnp.abs(innovation) > BY_FAR * jnp.abs(change)),
    )
