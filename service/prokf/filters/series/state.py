"""The state of one value's filter, and what it predicts."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from prokf.filters.base import chosen
from prokf.filters.series import changes, cycles, dynamics, intervals, learning, outliers, scale
from prokf.filters.series.cycles import Harmonics
from prokf.filters.series.dynamics import CORE, LEVEL, SWING, Parameters, moved

CYCLES_OPEN = 24
"""After so many readings, when the rest has some idea of the series."""
FIRST_VARIANCES = 2e-4, 3.0, 0.03
"""Of the slope, the swing and the push."""
ROUNDED_SQUARE = 10.0
"""The most NIS that a change of the last digit has, which is just short of surprising."""


class Settings(NamedTuple):
    dense: Harmonics
    sparse: Harmonics
    """In their place where the interval is longer than `sparse_from` seconds."""
    sparse_from: Array | float


class Update(NamedTuple):
    """What the smoother needs of the last reading."""

    noise: Array
    innovation: Array
    spread: Array
    withheld: Array
    """How much of the innovation was taken for a glitch."""
    confirms: Array
    rescaling: Array
    """The factor by which the covariance then changed its unit."""


class Trace(NamedTuple):
    """What the smoother needs of a step."""

    readings: Array
    clock: Array
    interval: Array
    """The usual one in seconds, or 0 until it is known."""
    is_sparse: Array
    times: Array
    """The swing's and the push's."""
    value: Array
    cross: Array
    """P Hᵀ"""
    update: Update


class State(NamedTuple):
    trace: Trace
    mean: Array
    cov: Array
    """In units of the scale."""
    silence: Array
    """Seconds since the last reading."""
    lean: Array
    """How far towards that reading the value is reported, at its own time."""
    changes: changes.Changes
    learner: learning.Learner
    scale: scale.Scale
    outliers: outliers.Outliers
    trials: intervals.Trials

    @property
    def parameters(self) -> Parameters:
        return dynamics.parameters_of(self.learner.logs)


def times_of(logs: Array) -> Array:
    parameters = dynamics.parameters_of(logs)
    return jnp.stack([parameters.swing_time, parameters.push_time])


def start(settings: Settings, value: Array, variance: Array) -> State:
    """As after one reading with this variance."""
    size, zero, one = CORE + 2 * len(settings.dense.periods), jnp.zeros(()), jnp.ones(())
    logs, (slope, swing, push) = jnp.asarray(learning.START), FIRST_VARIANCES
    noise, level = dynamics.parameters_of(logs).noise, np.eye(size)[LEVEL]
    core = jnp.array(
        [[swing + noise, 0, -swing, 0], [0, slope, 0, 0], [-swing, 0, swing, 0], [0, 0, 0, push]]
    )
    update = Update(noise, zero, noise, zero, zero, one)
    return State(
        trace=Trace(one, zero, zero, zero, times_of(logs), value, noise * level, update),
        mean=value * level,
        cov=jnp.pad(core, (0, size - CORE)),
        silence=zero,
        lean=zero,
        changes=changes.start(value),
        learner=learning.start(core, size),
        scale=scale.start(variance / noise),
        outliers=outliers.start(),
        trials=intervals.start(),
    )


def steps_in(trace: Trace, seconds: Array) -> Array:
    return jnp.where(trace.interval > 0, seconds / trace.interval, 0)


def _harmonics(settings: Settings, trace: Trace) -> Harmonics:
    return chosen(trace.is_sparse > 0, settings.sparse, settings.dense)


def reading_vector(settings: Settings, trace: Trace, seconds: Array | float = 0.0) -> Array:
    """H, so many seconds after the step."""
    return cycles.reading_vector(_harmonics(settings, trace), trace.clock + seconds)


def cycle_variances(settings: Settings, state: State) -> tuple[Array, Array]:
    """By state: what the next reading opens the cycles with, and what an interval adds."""
    trace = state.trace
    prior, change = cycles.variances(_harmonics(settings, trace), state.parameters, trace.interval)
    return prior * (trace.readings == CYCLES_OPEN), change * (trace.readings > CYCLES_OPEN)


def noise_of(state: State, stated: Array, steps: Array) -> Array:
    """In units of the scale, for a reading so many intervals after the last.

    `stated` is its variance, or 0 to use the learned one.
    """
    spell = 1 + (state.scale.roughness - 1) * scale.SPELL / jnp.maximum(steps, scale.SPELL)
    share = changes.noise_share(state.changes, state.trace.readings)
    return jnp.where(stated > 0, stated / state.scale.unit, state.parameters.noise * spell * share)


def transition(state: State, steps: Array, parameters: Parameters) -> tuple[Array, Array]:
    """F and Q of the core states, from this state on."""
    calm = jnp.clip(steps_in(state.trace, state.silence) + steps - scale.SPELL, 0, steps)
    return dynamics.uneven_transition(parameters, steps, state.scale.roughness, calm)


def predict(settings: Settings, state: State, seconds: Array) -> State:
    """Two predictions give what one over both would."""
    steps, size = steps_in(state.trace, seconds), len(state.mean)
    onwards = partial(transition, state, steps)
    learner, matrix, noise = learning.predict(state.learner, state.mean, onwards)
    mean, cov = moved(matrix, state.mean), moved(matrix, moved(matrix, state.cov).T)
    cov += jnp.pad(noise, (0, size - CORE))
    cov += np.eye(size) * (steps * cycle_variances(settings, state)[1])
    vector = reading_vector(settings, state.trace, seconds)
    trace = state.trace._replace(
        clock=state.trace.clock + seconds, value=(vector * mean).sum(), cross=(cov * vector).sum(1)
    )
    return state._replace(
        trace=trace, mean=mean, cov=cov, silence=state.silence + seconds, learner=learner
    )


def spread_of(settings: Settings, trace: Trace) -> Array:
    """H P Hᵀ"""
    return jnp.maximum((reading_vector(settings, trace) * trace.cross).sum(), 0)


def reported_value(state: State) -> Array:
    return state.trace.value + state.lean * (state.silence == 0)


def value_variance(settings: Settings, state: State) -> Array:
    """Of the Gaussian whose 95% interval is right."""
    factor = intervals.factors(state.trials, steps_in(state.trace, state.silence))[-1]
    return spread_of(settings, state.trace) * state.scale.unit * factor**2


def reading_variance(
    settings: Settings, state: State, stated: Array, level: Array | None = None
) -> Array:
    """Of the Gaussian whose central interval of this level, by default 95%, is right."""
    trials, steps = state.trials, steps_in(state.trace, state.silence)
    if level is None:
        factor = intervals.factors(trials, steps)[-1]
    else:
        factor = intervals.at(trials, steps, level)
    spread = spread_of(settings, state.trace) + noise_of(state, stated, steps)
    rounding = (stated == 0) * state.scale.resolution**2 / ROUNDED_SQUARE
    return jnp.maximum(spread * state.scale.unit * factor**2, rounding)


def trial(settings: Settings, state: State, stated: Array, steps: Array) -> tuple[Array, Array]:
    """The forecast of a reading, and its standard deviation as the model has it.

    It equals what `predict` would give, at a fraction of the cost.
    """
    matrix, noise = transition(state, steps, state.parameters)
    back = moved(matrix.T, reading_vector(settings, state.trace, steps * state.trace.interval))
    spread = (back[:, None] * state.cov * back).sum() + noise[LEVEL, LEVEL] + noise[SWING, SWING]
    spread += steps * cycle_variances(settings, state)[1].sum() / 2 + noise_of(state, stated, steps)
    return (back * state.mean).sum(), jnp.sqrt(jnp.maximum(spread, 0) * state.scale.unit)
