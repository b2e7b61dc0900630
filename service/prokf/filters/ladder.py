"""`auto`'s bank for a thing that moves, with no noise stated. See docs/method.md.

Each member is a rung: it expects to miss by so much in the track's usual interval, and its noise
is whatever gives that. On dense fixes the bank then runs as `auto` does. Between sparse reports
anything can happen, so weight moves quickly, towards the rungs that the track has needed.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from prokf.filters import auto, regions, sensor_noise, stacks
from prokf.filters.base import Filter, Gaussian, Info, Measurement, Motion, Transition, chosen
from prokf.filters.damping import damped

RUNGS, LOWEST, RATIO = 11, 0.05, 3.0
"""The lowest rung's miss is in the sensor's std. Each is at least `RATIO` times the one below."""
SCALES = (0, *(0.01 * RATIO ** (2 * rung) for rung in range(RUNGS)))
"""For `auto`'s switching: each rung's noise on dense fixes, over what a car or a walker needs."""
SHORTEST_SPAN = 3.0
"""Seconds. Misses are over at least this long, so that a faster sensor gets the same noises."""
DENSE, SPARSE = 1.5, 10.0
"""Usual intervals, in seconds, up to which the bank is `auto`'s and from which it is not."""
ACCELERATION, SPEED = 10.0, 100.0
"""In `Scale.length` and seconds: how far a thing might stray, unless it is faster already."""
DECAY = 2.0
"""Per interval, the rate at which a rung forgets its velocity if it misses by more than it goes."""
SWITCH_SHARE, EVEN_SHARE = 0.2, 0.03
"""Of the weight, what moves at a sparse report; and of that, what goes to any plausible rung."""
MEMORY = 30
"""Readings over which the habit and the speed are averaged."""
QUIET_POWER = 0.25
"""Sparse reports cannot show their scatter, which is most often far less than `std`. So each kind
of noise has its chance divided by its variance to this power."""


class Scale(NamedTuple):
    std: Array | float
    """Of the most precise sensor that reads a length."""
    length: Array | float
    """A metre, where the units are known."""


class Pace(NamedTuple):
    """What the track has been doing."""

    intervals: Array
    """How many it has seen."""
    elapsed: Array
    """Since the last reading."""
    usual: Array
    """The usual interval, or 0 before the first."""
    speed_squared: Array
    habit: Array
    """The members' recent weights."""
    noise: Array
    rate: Array
    """Both as the members made the last interval out to be."""

    @property
    def interval(self) -> Array:
        return jnp.where(self.usual > 0, self.usual, self.elapsed)

    @property
    def sparseness(self) -> Array:
        return jnp.log(jnp.clip(self.interval / DENSE, 1, SPARSE / DENSE)) / float(
            np.log(SPARSE / DENSE)
        )


class Ladder(NamedTuple):
    bank: auto.Bank
    pace: Pace


class Rungs(NamedTuple):
    """A number for each member. The first stands still."""

    noises: Array
    rates: Array
    plausible: Array
    """Shares, even up to the furthest that the thing might stray."""


def init(start: Gaussian, design: auto.Design) -> Ladder:
    bank, velocity = auto.init(start, design), slice(design.positions, 2 * design.positions)
    speed_squared = (start.mean[velocity] ** 2 + start.cov.diagonal()[velocity]).sum()
    zero = jnp.zeros((), bank.weights.dtype)
    return Ladder(bank, Pace(zero, zero, zero, speed_squared, bank.weights, zero + 1, zero))


def _rungs(pace: Pace, scale: Scale) -> Rungs:
    span = jnp.maximum(pace.interval, SHORTEST_SPAN)
    travel = jnp.sqrt(pace.speed_squared) * span
    furthest = scale.length * span * jnp.minimum(ACCELERATION * span / 2, SPEED)
    furthest = jnp.maximum(furthest, jnp.where(pace.intervals > 0, 2 * travel, 0))
    lowest = LOWEST * scale.std
    ratio = jnp.maximum(RATIO ** (RUNGS - 1), furthest / lowest) ** (1 / (RUNGS - 1))
    misses = lowest * jnp.exp(jnp.log(ratio) * jnp.arange(RUNGS, dtype=ratio.dtype))
    rates = DECAY / (1 + (travel / misses) ** 2) / span
    noises = misses**2 / damped(rates, span)[1][0, 0]
    plausible = jnp.append(1, 1 / (1 + (misses / furthest) ** 4))
    return Rungs(jnp.append(0, noises), jnp.append(0, rates), plausible / plausible.sum())


def predict(ladder: Ladder, transition: Transition, design: auto.Design, scale: Scale) -> Ladder:
    """`transition` is constant velocity. It gives the step's length, and moves sensors' errors."""
    centre, axes = auto.estimate(ladder.bank).mean, design.positions
    motion, size = transition(centre), len(centre)
    dt = motion.jacobian[0, axes]
    pace = ladder.pace._replace(elapsed=ladder.pace.elapsed + dt)
    rungs = _rungs(pace, scale)
    matrices, noises = damped(rungs.rates, dt)

    def on_each_axis(own: Array, others: Array) -> Array:
        for_errors = others * (np.arange(size) >= 2 * axes)[:, None]
        picks = [np.eye(size, axes, -block * axes, centre.dtype) for block in range(2)]
        blocks = ((picks[i] @ picks[j].T)[..., None] * own[i, j] for i, j in np.ndindex(2, 2))
        return sum(blocks, for_errors[..., None])

    jacobians = on_each_axis(matrices, motion.jacobian)
    noises = on_each_axis(rungs.noises * noises, motion.noise)
    each = Motion(stacks.matvec(jacobians, centre[:, None]), jacobians, noises)
    return Ladder(auto.moved(ladder.bank, centre, each, design), pace)


def estimate(ladder: Ladder, design: auto.Design) -> Gaussian:
    """A prediction has heavy tails, so its covariance is the one whose 95% region is right."""
    (means, covs), merged = ladder.bank.members, auto.estimate(ladder.bank)

    def of_region() -> Array:
        apart = means - merged.mean
        about_mean = covs + apart[:, :, None] * apart[:, None]
        return regions.plane_cov(0.95, ladder.bank.weights, about_mean, min(design.positions, 2))

    return Gaussian(merged.mean, lax.cond(ladder.pace.elapsed > 0, of_region, lambda: merged.cov))


def update(
    ladder: Ladder, measurement: Measurement, design: auto.Design, scale: Scale
) -> tuple[Ladder, Info]:
    before, dtype = ladder.pace, ladder.pace.habit.dtype
    odds = jnp.exp(-QUIET_POWER * before.sparseness * np.log(sensor_noise.SCALES).astype(dtype))
    # The longer the interval, the likelier that a surprise is real, and no outlier.
    odds = jnp.append(odds, 1 / (1 + (before.interval / SPARSE) ** 2))
    bank, info = auto.weighed(ladder.bank, estimate(ladder, design), measurement, design, odds)
    rungs = _rungs(before, scale)
    pace = chosen(before.elapsed > 0, _learned(before, bank, rungs, design), before)

    # The first interval only gives a velocity, and says nothing of the rungs.
    share = jnp.where(pace.intervals > 1, SWITCH_SHARE, 1) * pace.sparseness * (before.elapsed > 0)
    arrivals = share * (pace.habit + EVEN_SHARE * (rungs.plausible - pace.habit))
    jumps = jnp.outer(arrivals, jnp.ones_like(arrivals))
    jumps = jumps.at[0].multiply(auto.could_rest(design, bank.members))
    chances = jumps + auto.switching(design, bank) * (1 - jumps.sum(0))
    after = Ladder(auto.mixed(bank, chances), pace)
    return chosen(measurement.observed.any(), after, ladder), info


def _learned(pace: Pace, bank: auto.Bank, rungs: Rungs, design: auto.Design) -> Pace:
    """At the end of an interval, given the bank that has read."""
    intervals, weights = pace.intervals + 1, bank.weights
    share = 1 / jnp.minimum(intervals, MEMORY)
    velocities = bank.members.mean[:, design.positions : 2 * design.positions]
    speed_squared = (weights[:, None] * velocities**2).sum()
    return Pace(
        intervals=intervals,
        elapsed=jnp.zeros_like(pace.elapsed),
        usual=usual_interval(pace.usual, pace.elapsed),
        speed_squared=(1 - share) * pace.speed_squared + share * speed_squared,
        habit=jnp.where(intervals > 1, (1 - share) * pace.habit + share * weights, rungs.plausible),
        noise=jnp.exp((weights * jnp.log(jnp.maximum(rungs.noises, rungs.noises[1] / 10))).sum()),
        rate=(weights * rungs.rates).sum(),
    )


def usual_interval(usual: Array, latest: Array) -> Array:
    """A mean over about four, which one long gap does not upset. `usual` is 0 at first."""
    return jnp.where(usual > 0, usual + (jnp.minimum(latest, 4 * usual) - usual) / 4, latest)


def build(design: auto.Design, std: Array, length: Array) -> Filter:
    """`design` has `SCALES`, and the other arguments are those of `Scale`."""
    scale = Scale(std, length)
    return Filter(
        partial(init, design=design),
        partial(predict, design=design, scale=scale),
        partial(update, design=design, scale=scale),
        partial(estimate, design=design),
        noise_scale=lambda ladder: ladder.pace.noise,
        widening=auto.widening,
        floor=(lambda ladder: auto.floor(ladder.bank)) if design.floor else None,
        stillness=lambda ladder: ladder.bank.weights[0],
        last_motion=lambda ladder: {"rate": ladder.pace.rate},
        next_reading=lambda ladder, *asked: auto.next_reading(design, ladder.bank, *asked),
    )
