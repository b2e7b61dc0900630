"""Tells a glitch from a jump. Either gets the variance that would make its reading ordinary.

None of it goes to the cycles, which would repeat the outlier a period later.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

ORDINARY = 2.6
"""Standard deviations."""
VAST, YOUTH = 200.0, 90.0
"""Standard deviations, past which a jump is the level's alone. It is less within so many readings,
since a young series has not shown that anything fades."""
LEVEL_ODDS = 6.0
"""Times the square of what the swing loses in an interval: the level's share of a jump's variance.
The rest is the swing's, and the next readings say whether it fades."""
LASTING_MEMORY = 8.0
FIRST_LASTING = 0.3
FAMILIAR = 3.0
"""Times the largest recent jump: the most that is believed at first sight."""


class Outliers(NamedTuple):
    last: Array
    """The last reading's innovation if it was an outlier, else 0."""
    before: Array
    """The prediction that it missed."""
    lasting: Array
    """The share of recent outliers that the next reading bore out."""
    largest: Array


class Surprise(NamedTuple):
    """A reading, as it is to be judged."""

    predicted: Array
    innovation: Array
    spread: Array
    """The innovation's variance, in units of the scale."""
    square: Array
    """Of the innovation in standard deviations."""
    repeats: Array
    """Whether it is exactly the last reading again, as a setting is once it has been changed."""


class Verdict(NamedTuple):
    """Variances to add, in units of the scale."""

    noise: Array
    level: Array
    swing: Array
    shifts: Array
    """Whether the level is to be moved by the whole innovation instead."""
    confirms: Array
    """Whether the last reading, if it was taken for a glitch, began a jump."""


def start() -> Outliers:
    zero = jnp.zeros(())
    return Outliers(zero, zero, zero + FIRST_LASTING, zero)


def judge(
    past: Outliers, reading: Surprise, swing_time: Array, readings: Array
) -> tuple[Outliers, Verdict]:
    """An outlier is a glitch, unless it follows one of its sign or most like it have lasted."""
    predicted, innovation, spread, square, repeats = reading
    is_outlier, follows = square > ORDINARY**2, past.last != 0
    has_lasted = follows & ((predicted + innovation - past.before) / past.last > 0.5)
    lasting = past.lasting + follows * (has_lasted - past.lasting) / LASTING_MEMORY
    largest = jnp.maximum(jnp.abs(past.last), (1 - 1 / LASTING_MEMORY) * past.largest)
    largest = jnp.where(has_lasted, largest, past.largest)

    goes_on = is_outlier & (innovation * past.last > 0)
    is_familiar = (lasting > 0.5) & (jnp.abs(innovation) < FAMILIAR * largest)
    is_jump = goes_on | (is_outlier & is_familiar)
    vast = jnp.clip(VAST * (readings / YOUTH) ** 2, 3 * ORDINARY, VAST)
    shifts = is_jump & ((square > vast**2) | repeats)
    extra = spread * jnp.maximum(square / ORDINARY**2 - 1, 0)
    jump = jnp.where(is_jump & ~shifts, extra, 0)
    share = jnp.minimum(LEVEL_ODDS * jnp.expm1(-1 / swing_time) ** 2, 1)
    verdict = Verdict(
        noise=jnp.where(is_jump, 0, extra),
        level=jnp.where(shifts, spread, jump * share),
        swing=jump * (1 - share),
        shifts=shifts,
        confirms=goes_on & has_lasted,
    )
    return Outliers(innovation * is_outlier, predicted, lasting, largest), verdict
