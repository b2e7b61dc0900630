"""An alarm that keeps its rate: for a reading that is unlikely, stuck, or a record.

Real innovations have heavy tails, and a stated noise is rarely right, so a fixed bound on the NIS
fires far more often than it claims. This one learns the tail from the session's own readings.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from prokf.answers.base import Answer, Seen
from prokf.filters.base import chosen
from prokf.kernels.model import Model
from prokf.record import RECORD, STUCK, UNLIKELY, Parts

TAIL_SHARE = 0.02
"""Of readings, at the least: those from whose excess over the rest the tail is judged."""
FIRST_ALARM = 12
CAUTION = 30.0
"""Readings at which the bound is still doubled, for want of knowing the tail."""
GAIN, FIRST_STEPS, LEAST_STEP = 30.0, 100.0, 0.1
FIRST_EXCESS, FIRST_EXCESSES, EXCESS_MEMORY = 0.22, 12.0, 100.0
MOST_EXCESS = 2.0
"""Times the mean: the most that one excess counts as, so that faults teach little."""
LEAST_SIZE = np.log(0.1)
"""Readings that repeat exactly would otherwise make any change unlikely."""
DAY, SAME_TIME = 86400.0, 400.0
REMEMBERED = 4
ECHO = 4
"""Readings for which an alarm may still be about the same event."""
WORSE = np.log(3)
"""By so much, a reading is news all the same."""

FEWEST_REPEATS = 6
FIRST_STUCK = 30
RUN_MEMORY = 2000.0
RUN_GROWTH = 1.25
"""The most by which one run lengthens what counts as usual, unless it is at a resting value."""

FIRST_RECORD = 150
MARGIN = 0.05
RANGE_READINGS = 2500
"""The range is that of the last one or two blocks of so many."""
NOTHING = -1e100


class Tail(NamedTuple):
    """Of sizes: the log of √NIS, less what that quantile would be for a Gaussian."""

    readings: Array
    quantile: Array
    excesses: Array
    mean_excess: Array
    latest: Array
    """The count of readings at the last that was beyond the bound."""
    times: Array
    """Of the last few such events, the latest first."""
    sizes: Array


class Runs(NamedTuple):
    """Of equal readings."""

    last: Array
    length: Array
    longest: Array
    resting: Array
    """The value of the last long run."""


FRESH_TAIL = np.hstack([0, LEAST_SIZE, 0, FIRST_EXCESS, np.full(1 + 2 * REMEMBERED, NOTHING)])


def _unlikely(
    tail: Tail, size: Array, t: Array, share: Array, rate: Array, least: Array
) -> tuple[Tail, Array]:
    """Past the quantile of `share`, the tail is taken to be Pareto's."""
    readings, excess = tail.readings + 1, size - tail.quantile
    bound = tail.quantile + tail.mean_excess * jnp.log(share / rate) + jnp.log1p(CAUTION / readings)
    is_beyond = (size > jnp.maximum(bound, least)) & (readings > FIRST_ALARM)
    # A daily job is sharper than any cycle, and is no news on its second day.
    is_daily = (jnp.abs(t - tail.times - DAY) <= SAME_TIME) & (size < tail.sizes + WORSE)
    is_new = is_beyond & (readings - tail.latest > ECHO)
    is_known = is_daily.any() | (~is_new & (size < tail.sizes[0] + WORSE))
    worst = tail.sizes.at[0].max(jnp.where(is_beyond, size, NOTHING))

    # Until there are readings enough for a quantile, their largest stands for it.
    is_young = readings * share < 1
    step = jnp.maximum(GAIN / (FIRST_STEPS + readings), LEAST_STEP) * jnp.sqrt(TAIL_SHARE / share)
    move = jnp.where(is_young, jnp.clip(excess, 0, np.log(2)), step * ((excess > 0) - share))
    counts = (excess > 0) & ~is_young
    capped = jnp.minimum(excess, MOST_EXCESS * tail.mean_excess) / -np.expm1(-MOST_EXCESS)
    weight = counts / jnp.minimum(FIRST_EXCESSES + tail.excesses, EXCESS_MEMORY)
    tail = Tail(
        readings=readings,
        quantile=jnp.maximum(tail.quantile + move, LEAST_SIZE),
        excesses=tail.excesses + counts,
        mean_excess=tail.mean_excess + weight * (capped - tail.mean_excess),
        latest=jnp.where(is_beyond, readings, tail.latest),
        times=jnp.where(is_new, jnp.append(t, tail.times[:-1]), tail.times),
        sizes=jnp.where(is_new, jnp.append(size, tail.sizes[:-1]), worst),
    )
    return tail, is_beyond & ~is_known


def _stuck(runs: Runs, y: Array, readings: Array) -> tuple[Runs, Array]:
    """Once in a run, when it is twice the longest so far."""
    repeats = (y == runs.last) & (readings > 0)
    limit = jnp.ceil(jnp.maximum(2 * runs.longest, FEWEST_REPEATS))
    is_early = readings - runs.length < FIRST_STUCK
    is_usual = is_early | (runs.last == runs.resting)
    taught = jnp.where(is_usual, runs.length, jnp.minimum(runs.length, RUN_GROWTH * limit / 2))
    longest = jnp.maximum(runs.longest * (1 - 1 / RUN_MEMORY), taught)
    resting = jnp.where(runs.length >= limit, runs.last, runs.resting)
    ended = Runs(y, jnp.ones_like(y), longest, resting)
    runs = chosen(repeats, runs._replace(length=runs.length + 1), ended)
    return runs, repeats & (runs.length == limit) & ~is_early


def _record(extremes: Array, y: Array, readings: Array) -> tuple[Array, Array]:
    """`extremes` has the two largest of y and of −y, in this block and in the last."""
    (first, second), (earlier_first, earlier_second) = extremes
    top = jnp.maximum(first, earlier_first)
    next_top = jnp.maximum(jnp.minimum(first, earlier_first), jnp.maximum(second, earlier_second))
    # One wild reading would hide every record after it.
    ends = jnp.where(top - next_top > next_top.sum(0), next_top, top)
    signed = jnp.stack([y, -y])
    is_record = (signed > ends + MARGIN * ends.sum(0)).any(0) & (readings >= FIRST_RECORD)
    block = jnp.stack([jnp.maximum(first, signed), jnp.clip(signed, second, first)])
    is_full = (readings + 1) % RANGE_READINGS == 0
    turned = jnp.stack([jnp.full_like(block, NOTHING), block])
    return jnp.where(is_full, turned, jnp.stack([block, extremes[1]])), is_record


@dataclass(frozen=True)
class Alarm:
    """The state is the `Tail`; then, if `stuck` or `record`, by sensor and component: the count of
    its readings, its `Runs` and its extremes."""

    sensors: int
    components: int
    """Both 0 if it reports only what is unlikely."""

    report_size = 0

    def step(self, numbers: Array, state: Array, seen: Seen) -> Answer:
        (share, rate, stuck, record), (quantiles, leasts) = numbers[:4], numbers[4:].reshape(2, -1)
        is_read = (seen.sensor > 0) & ~jnp.isnan(seen.innovation)
        index = jnp.maximum(is_read.sum() - 1, 0)
        times, sizes, rest = jnp.split(state[5:], [REMEMBERED, 2 * REMEMBERED])
        before = Tail(state[0], state[1], state[2], state[3], state[4], times, sizes)
        size = jnp.log(jnp.maximum(seen.nis, 1e-100)) / 2 - quantiles[index]
        tail, is_unlikely = _unlikely(before, size, seen.t, share, rate, leasts[index])
        tail = chosen(is_read.any(), tail, before)
        flags = jnp.where(is_unlikely & is_read.any(), UNLIKELY, 0)
        if self.sensors:
            past = rest.reshape(-1, self.sensors, self.components)
            is_read &= (np.arange(1, self.sensors + 1) == seen.sensor)[:, None]
            readings, y = past[0], jnp.broadcast_to(seen.y, is_read.shape)
            runs, is_stuck = _stuck(Runs(*past[1:5]), y, readings)
            extremes, is_record = _record(past[5:].reshape(2, 2, 2, *y.shape), y, readings)
            stepped = jnp.stack([readings + 1, *runs, *extremes.reshape(-1, *y.shape)])
            rest = jnp.where(is_read, stepped, past).ravel()
            flags = jnp.where(
                (flags == 0) & (record > 0) & (is_record & is_read).any(), RECORD, flags
            )
            flags = jnp.where((stuck > 0) & (is_stuck & is_read).any(), STUCK, flags)
        return Answer(jnp.hstack([*tail, rest]), jnp.zeros(0), flags)


@lru_cache(64)
def _gaussian_sizes(components: int, chance: float) -> np.ndarray:
    """For each count of components, the log of the √NIS that a Gaussian exceeds so often."""
    return np.log(scipy.special.chdtri(np.arange(1, components + 1), chance)) / 2


class AlarmWatch:
    """A spec's `alarm`. It reports by a step's flags alone."""

    rewinds = True

    def __init__(self, model: Model, rate: float, stuck: bool, record: bool) -> None:
        self._names, components = model.sensor_names, model.shape.reading_size
        sizes = (len(self._names), components) if stuck or record else (0, 0)
        self.watcher, share = Alarm(*sizes), max(TAIL_SHARE, 4 * rate)
        quantiles = _gaussian_sizes(components, share)
        # Where the variance is learned, its tail is not lighter than a Gaussian's.
        is_learned = model.shape.motion.learns_sensors
        least = (
            _gaussian_sizes(components, rate) - quantiles
            if is_learned
            else 0 * quantiles + LEAST_SIZE
        )
        self.numbers = np.hstack([share, rate, stuck, record, quantiles, least])
        past = np.repeat([0.0] * 5 + [NOTHING] * 8, sizes[0] * sizes[1])
        self.fresh = np.hstack([FRESH_TAIL, past])

    def carried(self, old: "AlarmWatch", state: np.ndarray) -> np.ndarray:
        if old.watcher == self.watcher and old._names == self._names:
            return state
        return np.append(state[: len(FRESH_TAIL)], self.fresh[len(FRESH_TAIL) :])

    def describe(self, report: list[float], parts: Parts) -> None:
        pass


def watch_of(model: Model) -> AlarmWatch | None:
    """The watch for a spec's `alarm`."""
    alarm = model.spec.get("alarm")
    return AlarmWatch(model, **alarm) if alarm else None
