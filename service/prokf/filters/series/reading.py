"""Takes one reading of one value: a Kalman update, and a step of all that is learned."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from prokf.filters.base import chosen
from prokf.filters.series import changes, cycles, intervals, learning, outliers, scale
from prokf.filters.series import state as states
from prokf.filters.series.dynamics import CORE, LEVEL, SLOPE, SWING
from prokf.filters.series.state import CYCLES_OPEN, Settings, State, Trace, Update, steps_in

INTERVAL_READINGS = 100.0
"""Over how many the usual interval is averaged."""
UNCHECKED = 5
"""Readings within which a wild one may have set the scale."""
FALSE_START = 100.0
"""Times the change: a standard deviation so wide says nothing of the series."""
LONGEST_SILENCE = 1e7
"""Intervals. After more, rounding would swamp the update."""
FIRST_ROOM = 0.25
"""The swing's variance over the first interval, which is about what it would be over any."""
FIRST_TRIAL = 10
DRIFT_DOUBT = 1e-4
"""Of the square by which the slope misses the readings' drift: what each adds to its variance."""
MOST_MISS = 1e4
MOST_SQUARE, MOST_SIZE, MOST_VARIANCE = 1e100, 1e130, 1e20
"""These keep the next step's numbers finite."""
MOST_BEATEN = 100
"""After so many, what it learned is owed to readings that were garbage."""


class Score(NamedTuple):
    """A reading against its prediction."""

    innovation: Array
    variance: Array


def update(settings: Settings, state: State, y: Array, stated: Array) -> tuple[State, Score]:
    """`stated` is the reading's variance, or 0 to learn that."""
    innovation, expected = y - state.trace.value, states.reading_variance(settings, state, stated)
    # One reading says nothing of the scale, so the second cannot be a surprise.
    least = innovation**2 * jnp.where(state.trace.readings == 1, 1, 1 / MOST_SQUARE)
    fresh = states.start(settings, y, jnp.where(stated > 0, stated, scale.stand_in(y)))
    taken = _taken(settings, state, y, stated)
    score = Score(innovation, jnp.maximum(expected, least))
    return chosen(_starts_afresh(settings, state, y) | ~_is_sound(taken), fresh, taken), score


def _is_sound(state: State) -> Array:
    """Readings or stated noises that span dozens of decades can leave it otherwise."""
    size = sum(jnp.abs(leaf).sum() for leaf in jax.tree.leaves(state))
    variances = (state.cov * np.eye(len(state.mean))).sum(1)
    return (size < MOST_SIZE) & ((variances >= 0) & (variances < MOST_VARIANCE)).all()


def _starts_afresh(settings: Settings, state: State, y: Array) -> Array:
    trace, last = state.trace, state.changes.last
    wide = (FALSE_START * (y - last)) ** 2
    is_given = (trace.readings == 1) & (state.scale.unit > 10 * scale.stand_in(last))
    is_vague = is_given & (state.scale.unit > wide)
    was_wild = (trace.readings < UNCHECKED) & (state.scale.usual > wide) & (y != last)
    pace = trace.interval / settings.sparse_from
    has_other_cycles = jnp.where(trace.is_sparse > 0, pace < 0.5, pace > 2)
    is_lost = steps_in(trace, state.silence) > LONGEST_SILENCE
    return is_vague | was_wild | has_other_cycles | is_lost | (state.changes.beaten > MOST_BEATEN)


def _taken(settings: Settings, state: State, y: Array, stated: Array) -> State:
    trace, unit_of = state.trace, np.eye(len(state.mean))
    vector, steps = states.reading_vector(settings, trace), steps_in(trace, state.silence)
    innovation, noise = y - trace.value, states.noise_of(state, stated, steps)
    # The second reading is the first to tell the interval, so no prediction has made room for it.
    room = FIRST_ROOM * ((trace.interval == 0) & (state.silence > 0))
    spread = states.spread_of(settings, trace) + noise + room
    unit = jnp.maximum(state.scale.unit, (trace.readings == 1) * innovation**2 / spread)
    past, verdict = _judged(state, y, spread, stated)

    miss = jnp.minimum((changes.drift(state.changes) - state.mean[SLOPE]) ** 2 / unit, MOST_MISS)
    added = verdict.level * unit_of[LEVEL] + (verdict.swing + room) * unit_of[SWING]
    added = unit_of * (added + DRIFT_DOUBT * miss * unit_of[SLOPE])
    cov = cycles.opened(state.cov, states.cycle_variances(settings, state)[0], vector) + added
    cross, total = (cov * vector).sum(1), spread + verdict.noise + verdict.level + verdict.swing
    taken = learning.Correction(
        vector=vector,
        innovation=innovation * ~verdict.shifts,
        deviation=jnp.sqrt(spread * unit),
        gain=cross / total,
        spread=total,
        noise=noise + verdict.noise,
        learned_noise=noise * (stated == 0),
    )
    learner = state.learner._replace(cov=state.learner.cov + added[:CORE, :CORE])
    learner = learning.update(learner, taken, trace.readings)
    square, change = innovation**2 / spread * state.scale.roughness, y - state.changes.last
    sized = scale.update(state.scale, square, y, jnp.abs(change), stated, trace.readings)
    # Where the noise is stated the covariance is known in the readings' units, whatever the scale.
    rescaling = jnp.where(stated > 0, state.scale.unit / sized.unit, 1)

    mean = state.mean + taken.gain * taken.innovation + unit_of[LEVEL] * innovation * verdict.shifts
    value, interval = (vector * mean).sum(), _usual_interval(trace, state.silence)
    unproven = changes.unproven_share(state.changes, trace.readings)
    is_sparse = interval > settings.sparse_from
    updated = State(
        trace=Trace(
            readings=trace.readings + 1,
            clock=trace.clock,
            interval=interval,
            is_sparse=jnp.where(trace.readings < CYCLES_OPEN, is_sparse, trace.is_sparse),
            times=states.times_of(learner.logs),
            value=value,
            cross=taken.gain * taken.noise * rescaling,
            update=Update(
                noise=taken.noise * rescaling,
                innovation=taken.innovation,
                spread=total,
                withheld=(y - value) * (verdict.noise > 0),
                confirms=1.0 * verdict.confirms,
                rescaling=rescaling,
            ),
        ),
        mean=mean,
        cov=(cov - taken.gain[:, None] * cross) * rescaling,
        silence=jnp.zeros(()),
        lean=(y - value) * unproven * ((stated == 0) & (verdict.noise == 0)),
        changes=changes.update(
            state.changes, y, innovation, steps, (past.last == 0) & (state.outliers.last == 0)
        ),
        learner=learner._replace(cov=learner.cov * rescaling),
        scale=sized,
        outliers=past,
        trials=state.trials,
    )
    scored = intervals.score(state.trials, y, innovation / taken.deviation, steps)
    forecast = partial(states.trial, settings, updated, stated)
    trials = intervals.renew(scored, state.trials.wait == 0, forecast)
    return updated._replace(trials=chosen(trace.readings > FIRST_TRIAL, trials, state.trials))


def _judged(
    state: State, y: Array, spread: Array, stated: Array
) -> tuple[outliers.Outliers, outliers.Verdict]:
    """By the scale without the floor that rounding gives it: a lone step is no last digit."""
    errors, innovation = state.trace.readings - 1, y - state.trace.value
    usual = jnp.where(stated > 0, state.scale.unit, state.scale.usual + scale.TINY)
    # A few errors give a poor scale, as in Student's t.
    doubt = (1 + 8 / jnp.maximum(errors, 1) ** 2) ** 2
    square = jnp.minimum(innovation**2 / (spread * usual * doubt), MOST_SQUARE) * (errors > 0)
    repeats = y == state.changes.last
    surprise = outliers.Surprise(state.trace.value, innovation, spread, square, repeats)
    return outliers.judge(state.outliers, surprise, state.parameters.swing_time, errors)


def _usual_interval(trace: Trace, latest: Array) -> Array:
    """A geometric mean, which neither an outage nor a burst moves far."""
    usual, weight = trace.interval, 1 / jnp.minimum(trace.readings, INTERVAL_READINGS)
    return jnp.where(usual * latest > 0, usual * (latest / usual) ** weight, usual + latest)
