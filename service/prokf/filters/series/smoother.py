"""The smoother of one value, in Bryson and Frazier's form, which needs only P Hᵀ of each step."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from prokf.filters.base import chosen
from prokf.filters.series import dynamics
from prokf.filters.series.state import Settings, Trace, reading_vector, spread_of, steps_in


class Adjoint(NamedTuple):
    """What later readings say: the smoothed state is m + P `shift`, with P − P `narrowing` P."""

    shift: Array
    narrowing: Array
    confirms: Array
    """Whether the next reading bore the last one out."""
    variance: Array
    """Of the value that was smoothed last, in the readings' units."""


def nothing(states: int) -> Adjoint:
    return Adjoint(jnp.zeros(states), jnp.zeros((states, states)), *jnp.zeros(2))


def step_back(settings: Settings, later: Adjoint, step: Trace, before: Trace) -> Adjoint:
    """From just after `step` to just after the step `before` it."""
    vector, update = reading_vector(settings, step), step.update
    is_read = step.readings > before.readings
    gain, precision = is_read * step.cross / update.noise, is_read / update.spread
    rescaling = jnp.where(is_read, update.rescaling, 1)
    shift, narrowing = later.shift * rescaling, later.narrowing * rescaling
    shift += vector * (update.innovation * precision - (gain * shift).sum())
    cross = (narrowing * gain).sum(1)
    narrowing += vector[:, None] * (vector * (precision + (gain * cross).sum()) - cross)
    narrowing -= cross[:, None] * vector

    parameters = dynamics.Parameters._make(jnp.zeros(len(dynamics.Parameters._fields)))
    parameters = parameters._replace(swing_time=before.times[0], push_time=before.times[1])
    matrix, _ = dynamics.transition(parameters, steps_in(before, step.clock - before.clock))
    adjoint = Adjoint(
        shift=dynamics.moved(matrix.T, shift),
        narrowing=dynamics.moved(matrix.T, dynamics.moved(matrix.T, narrowing).T),
        confirms=jnp.where(is_read, update.confirms, later.confirms),
        variance=later.variance,
    )
    is_first = (step.readings == 1) & (step.clock == 0)
    return chosen(is_first, nothing(len(shift)), adjoint)


def smoothed(
    settings: Settings, adjoint: Adjoint, step: Trace, variance: Array
) -> tuple[Array, Array]:
    """The step's value in hindsight, and what is left of its filtered `variance`."""
    spread = spread_of(settings, step)
    narrowed = (step.cross[:, None] * adjoint.narrowing * step.cross).sum()
    left = jnp.where(spread > 0, jnp.clip(1 - narrowed / spread, 1e-12, 1), 1)
    shift = (step.cross * adjoint.shift).sum() + adjoint.confirms * step.update.withheld
    # The first reading's variance only stood in for a scale that later ones have shown.
    return step.value + shift, jnp.maximum(variance * left, adjoint.variance * (step.readings == 1))
