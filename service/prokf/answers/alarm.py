"""The alarm watcher, which flags a reading that is unlikely, stuck, or a record.

Real innovations have heavy tails, and a stated noise is rarely right, so a fixed bound on the NIS
fires far more often than it claims. This alarm keeps to its stated rate by learning the tail from
the session's own readings.
"""

from collections.abc import Sequence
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
"""The least share of readings that make up the tail, which is judged from their excess."""
FIRST_ALARM = 12
"""No reading is called unlikely until more than this many have been seen."""
CAUTION_READINGS = 30.0
"""The bound starts high, as the tail is not yet known. After this many readings it is double."""
GAIN, FIRST_STEPS, LEAST_STEP = 30.0, 100.0, 0.1
"""The quantile learns by steps of GAIN / (FIRST_STEPS + readings), and at least LEAST_STEP."""
PRIOR_EXCESS, PRIOR_EXCESS_COUNT = 0.22, 12.0
"""The mean excess that is assumed at first, and how many excesses that guess counts as."""
EXCESS_MEMORY = 100.0
"""The most excesses that the mean excess is averaged over."""
MOST_EXCESS = 2.0
"""An excess counts as at most this many times the mean, so that faults teach little."""
LEAST_SIZE = np.log(0.1)
"""The lowest quantile. Readings that repeat exactly would otherwise make any change unlikely."""
DAY, SAME_TIME = 86400.0, 400.0
"""An event that comes a day after another, give or take this many seconds, is a daily one."""
REMEMBERED_EVENTS = 4
ECHO_READINGS = 4
"""A reading beyond the bound within this many readings of the last is part of the same event."""
WORSE = np.log(3)
"""A known event raises the alarm again if its size is larger by this much."""

FEWEST_REPEATS = 6
"""The shortest run of equal readings that can count as stuck."""
FIRST_STUCK = 30
"""A run that begins within this many readings of the start is taken as usual."""
RUN_MEMORY = 2000.0
"""The longest usual run is forgotten over about this many runs."""
RUN_GROWTH = 1.25
"""The most by which one run lengthens what counts as usual, unless it is at a resting value."""

FIRST_RECORD = 150
"""No reading is called a record until this many have been seen."""
RECORD_MARGIN = 0.05
"""A record must lie outside the range of recent readings by this share of that range."""
RANGE_READINGS = 2500
"""The range is taken over the present block of this many readings, and the block before."""
NOTHING = -1e100
"""Stands for a time, size or extreme that has not been seen yet."""


class Tail(NamedTuple):
    """What has been learned of the tail of the readings' sizes.

    A reading's size is the log of its √NIS, less the value at which a Gaussian's tail would begin.
    """

    readings: Array
    quantile: Array
    """The size at which the tail begins. An excess is how far a size lies above it."""
    excesses: Array
    mean_excess: Array
    latest: Array
    """The value of `readings` at the last reading that was beyond the bound."""
    times: Array
    """When the last few events beyond the bound began, the latest first."""
    sizes: Array
    """The largest size in each of those events."""


class Runs(NamedTuple):
    """What is known of the runs of equal readings."""

    last: Array
    length: Array
    longest: Array
    """The longest run that counts as usual."""
    resting: Array
    """The value of the last long run."""


FRESH_TAIL = np.hstack(
    [0, LEAST_SIZE, 0, PRIOR_EXCESS, np.full(1 + 2 * REMEMBERED_EVENTS, NOTHING)]
)


def _check_unlikely(
    tail: Tail, size: Array, t: Array, share: Array, rate: Array, least: Array
) -> tuple[Tail, Array]:
    """Learn from a reading's size, and return the new tail and whether to raise the alarm.

    The largest `share` of sizes are taken to follow a Pareto tail, which gives the bound that
    `rate` of them pass. The bound is never below `least`.
    """
    readings = tail.readings + 1
    excess = size - tail.quantile
    bound = (
        tail.quantile
        + tail.mean_excess * jnp.log(share / rate)
        + jnp.log1p(CAUTION_READINGS / readings)
    )
    is_beyond = (size > jnp.maximum(bound, least)) & (readings > FIRST_ALARM)
    # A daily job is sharper than any cycle, and is no news on its second day.
    is_daily = (jnp.abs(t - tail.times - DAY) <= SAME_TIME) & (size < tail.sizes + WORSE)
    is_new = is_beyond & (readings - tail.latest > ECHO_READINGS)
    is_known = is_daily.any() | (~is_new & (size < tail.sizes[0] + WORSE))
    worst = tail.sizes.at[0].max(jnp.where(is_beyond, size, NOTHING))

    # Until there are readings enough for a quantile, their largest stands for it.
    is_young = readings * share < 1
    step = jnp.maximum(GAIN / (FIRST_STEPS + readings), LEAST_STEP) * jnp.sqrt(TAIL_SHARE / share)
    move = jnp.where(is_young, jnp.clip(excess, 0, np.log(2)), step * ((excess > 0) - share))
    counts = (excess > 0) & ~is_young
    capped = jnp.minimum(excess, MOST_EXCESS * tail.mean_excess) / -np.expm1(-MOST_EXCESS)
    weight = counts / jnp.minimum(PRIOR_EXCESS_COUNT + tail.excesses, EXCESS_MEMORY)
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


def _check_stuck(runs: Runs, y: Array, readings: Array) -> tuple[Runs, Array]:
    """Return the new runs, and whether the reading is stuck.

    That is reported once in a run, when it reaches twice the longest usual one.
    """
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


def _check_record(extremes: Array, y: Array, readings: Array) -> tuple[Array, Array]:
    """Return the new extremes, and whether the reading is a record.

    `extremes` has the two largest of y and of −y, in this block and in the last.
    """
    (first, second), (earlier_first, earlier_second) = extremes
    top = jnp.maximum(first, earlier_first)
    next_top = jnp.maximum(jnp.minimum(first, earlier_first), jnp.maximum(second, earlier_second))
    # One wild reading would hide every record after it.
    ends = jnp.where(top - next_top > next_top.sum(0), next_top, top)
    signed = jnp.stack([y, -y])
    is_record = (signed > ends + RECORD_MARGIN * ends.sum(0)).any(0) & (readings >= FIRST_RECORD)
    block = jnp.stack([jnp.maximum(first, signed), jnp.clip(signed, second, first)])
    is_full = (readings + 1) % RANGE_READINGS == 0
    turned = jnp.stack([jnp.full_like(block, NOTHING), block])
    return jnp.where(is_full, turned, jnp.stack([block, extremes[1]])), is_record


@dataclass(frozen=True)
class Alarm:
    """Flags the steps whose reading is unlikely, stuck, or a record.

    The state is the `Tail`. If the spec asks for `stuck` or `record`, there follow, for each sensor
    and component, the count of its readings, its `Runs` and its extremes.
    """

    sensors: int
    components: int
    """This and `sensors` are 0 if it reports only what is unlikely."""

    report_size = 0

    def step(self, numbers: Array, state: Array, seen: Seen) -> Answer:
        settings, by_components = numbers[:4], numbers[4:].reshape(2, -1)
        share, rate, stuck, record = settings
        quantiles, least_sizes = by_components
        is_read = (seen.sensor > 0) & ~jnp.isnan(seen.innovation)
        index = jnp.maximum(is_read.sum() - 1, 0)
        times, sizes, rest = jnp.split(state[5:], [REMEMBERED_EVENTS, 2 * REMEMBERED_EVENTS])
        before = Tail(state[0], state[1], state[2], state[3], state[4], times, sizes)
        size = jnp.log(jnp.maximum(seen.nis, 1e-100)) / 2 - quantiles[index]
        tail, is_unlikely = _check_unlikely(before, size, seen.t, share, rate, least_sizes[index])
        tail = chosen(is_read.any(), tail, before)
        flags = jnp.where(is_unlikely & is_read.any(), UNLIKELY, 0)
        if self.sensors:
            past = rest.reshape(-1, self.sensors, self.components)
            is_read &= (np.arange(1, self.sensors + 1) == seen.sensor)[:, None]
            readings = past[0]
            y = jnp.broadcast_to(seen.y, is_read.shape)
            runs, is_stuck = _check_stuck(Runs(*past[1:5]), y, readings)
            extremes, is_record = _check_record(past[5:].reshape(2, 2, 2, *y.shape), y, readings)
            stepped = jnp.stack([readings + 1, *runs, *extremes.reshape(-1, *y.shape)])
            rest = jnp.where(is_read, stepped, past).ravel()
            flags = jnp.where(
                (flags == 0) & (record > 0) & (is_record & is_read).any(), RECORD, flags
            )
            flags = jnp.where((stuck > 0) & (is_stuck & is_read).any(), STUCK, flags)
        return Answer(jnp.hstack([*tail, rest]), jnp.zeros(0), flags)


@lru_cache(64)
def _gaussian_sizes(components: int, chance: float) -> np.ndarray:
    """Return, for each count of components, the log √NIS that a Gaussian exceeds with `chance`."""
    return np.log(scipy.special.chdtri(np.arange(1, components + 1), chance)) / 2


class AlarmWatch:
    """The watch for a spec's `alarm`. It reports by a step's flags alone."""

    rewinds = True

    def __init__(self, model: Model, rate: float, stuck: bool, record: bool) -> None:
        self._names = model.sensor_names
        components = model.shape.reading_size
        self.watcher = Alarm(len(self._names), components) if stuck or record else Alarm(0, 0)
        share = max(TAIL_SHARE, 4 * rate)
        quantiles = _gaussian_sizes(components, share)
        if model.shape.motion.learns_sensors:
            # Where the variance is learned, its tail is not lighter than a Gaussian's.
            least = _gaussian_sizes(components, rate) - quantiles
        else:
            least = np.full(components, LEAST_SIZE)
        self.numbers = np.hstack([share, rate, stuck, record, quantiles, least])
        # The count and the four numbers of `Runs` start at 0, and the eight extremes as unseen.
        past = np.repeat([0.0] * 5 + [NOTHING] * 8, self.watcher.sensors * self.watcher.components)
        self.fresh = np.hstack([FRESH_TAIL, past])

    def carried(self, old: "AlarmWatch", state: np.ndarray) -> np.ndarray:
        if old.watcher == self.watcher and old._names == self._names:
            return state
        return np.append(state[: len(FRESH_TAIL)], self.fresh[len(FRESH_TAIL) :])

    def describe(self, report: Sequence[float], parts: Parts) -> None:
        pass


def watch_of(model: Model) -> AlarmWatch | None:
    """Return the watch for a spec's `alarm`, or None if it has none."""
    alarm = model.spec.get("alarm")
    return AlarmWatch(model, **alarm) if alarm else None
