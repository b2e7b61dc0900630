"""Distance, rise, fall and moving time, without the jitter that summing estimates would add."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from prokf.answers.base import Answer, Seen
from prokf.filters.linalg import diagonal, total
from prokf.kernels.model import Model
from prokf.models.geodesy import Chart
from prokf.record import FALSE_START, RESTARTED, Parts

NAMES = ("distance", "moving_time", "rise", "fall")

LEG_STDS = 5.0
"""A straight leg longer than this many standard deviations of the position is not jitter."""
SURE_SPEED_STDS = 4.0
"""A thing is surely moving if its speed is above this many standard deviations of the velocity."""
WAIT_FACTOR = 2.0
"""A leg that took so many times longer than its speed implies began with a wait."""
TURN_STDS = 5.0
"""The height must come back by this many standard deviations for a rise or fall to have ended."""


class Path(NamedTuple):
    """The running distance and moving time, which are counted in straight legs.

    Picture a pen that follows the velocity, which is smooth, on a slack tie to the position. The
    pen gives each leg's direction. How far the position went that way is the leg's length: jitter
    cancels out of that, and a velocity that lags through a stop adds nothing.
    """

    distance: Array
    moving_time: Array
    position: Array  # at the last reading; under wgs84, the place
    velocity: Array
    slack: Array  # from the pen to the position
    leg: Array  # how far the pen has moved since distance was last counted
    moved: Array  # how far the position has moved since then
    leg_time: Array


class Climb(NamedTuple):
    """The running rise and fall."""

    rise: Array
    fall: Array
    extreme: Array  # the height up to which they are counted
    direction: Array  # 1 up, -1 down, 0 not yet known


def _length(vector: Array) -> Array:
    return jnp.sqrt(total(vector**2))


def _ground(vector: Array, axes: int) -> Array:
    """Return a vector's east and north, or its lone axis and 0."""
    return jnp.pad(vector[: min(axes, 2)], (0, max(2 - axes, 0)))


@dataclass(frozen=True)
class Totals:
    """Adds up a track's distance, moving time, rise and fall.

    The state is the time of the last reading, a `Path` and a `Climb`. The numbers say, for each
    sensor, whether it reads the position with a stated noise.
    """

    axes: int
    has_velocity: bool

    report_size = len(NAMES)

    def step(self, numbers: Array, state: Array, seen: Seen) -> Answer:
        since = state[0]
        path = Path._make([*state[1:3], *state[3:13].reshape(5, 2), state[13]])
        climb = Climb(*state[14:])
        begins = jnp.isnan(since) | seen.has(RESTARTED)
        path = self._travel(path, seen, jnp.maximum(seen.t - since, 0), begins)
        climb = self._climb(climb, seen, begins, numbers[seen.sensor - 1] > 0)
        stepped = jnp.hstack([seen.t, *path, *climb])
        # A prediction may yet prove wrong, and a total never shrinks.
        state = jnp.where(seen.is_informed, stepped, state)
        return Answer(state, state[np.array([1, 2, 14, 15])])  # the totals, in the order of NAMES

    def _travel(self, path: Path, seen: Seen, dt: Array, begins: Array) -> Path:
        axes = self.axes
        mean, cov = seen.estimate
        variance = diagonal(cov)
        zero = jnp.zeros(2)
        if len(seen.place):
            position = seen.place
            chord = -Chart(seen.place).offset_of(Chart(path.position))
        else:
            position = _ground(mean, axes)
            chord = position - path.position
        band = LEG_STDS * jnp.sqrt(jnp.max(_ground(variance, axes)))
        velocity = slack = zero
        is_sure = jnp.zeros((), bool)
        if self.has_velocity:
            velocity = _ground(mean[axes:], axes)
            speed_squared = total(velocity**2)
            velocity_variance = jnp.max(_ground(variance[axes:], axes))
            is_sure = speed_squared > SURE_SPEED_STDS**2 * velocity_variance
            slack = path.slack + chord - (path.velocity + velocity) / 2 * dt
            slack *= jnp.where(_length(slack) > band, band / _length(slack), 1)
        leg = path.leg + chord + path.slack - slack
        leg_time = path.leg_time + dt
        length = _length(leg)
        speed = jnp.maximum(_length(velocity), _length(path.velocity))
        counts = (is_sure | (length > band)) & ~begins
        moved = path.moved + chord
        ahead = jnp.where(length > 0, jnp.maximum(total(moved * leg), 0) / length, 0)
        moving = jnp.where(WAIT_FACTOR * length < speed * leg_time, length / speed, leg_time)
        kept = jnp.where(seen.has(FALSE_START), 0, 1)
        return Path(
            distance=kept * path.distance + jnp.where(counts, ahead, 0),
            moving_time=kept * path.moving_time + jnp.where(counts, moving, 0),
            position=position,
            velocity=velocity,
            slack=jnp.where(begins, 0, slack),
            leg=jnp.where(counts | begins, 0, leg),
            moved=jnp.where(counts | begins, 0, moved),
            leg_time=jnp.where(counts | begins, 0, leg_time),
        )

    def _climb(self, climb: Climb, seen: Seen, begins: Array, reads_height: Array) -> Climb:
        axis = min(self.axes, 3) - 1
        height = seen.estimate.mean[axis]
        variance = seen.estimate.cov[axis, axis]
        # Much of a sensor's error is drift, which no filter averages away.
        read = seen.variance[min(axis, len(seen.variance) - 1)]
        std = jnp.sqrt(jnp.where(reads_height, jnp.fmax(variance, read), variance))
        change = height - climb.extreme
        counts = ((change * climb.direction > 0) | (jnp.abs(change) > TURN_STDS * std)) & ~begins
        return Climb(
            rise=climb.rise + jnp.where(counts, jnp.maximum(change, 0), 0),
            fall=climb.fall + jnp.where(counts, jnp.maximum(-change, 0), 0),
            extreme=jnp.where(counts | begins, height, climb.extreme),
            direction=jnp.where(begins, 0, jnp.where(counts, jnp.sign(change), climb.direction)),
        )


class TotalsWatch:
    """The watch for a spec's `totals`. All are kept, and those that were asked for are reported."""

    rewinds = True
    fresh = np.append(np.nan, np.zeros(17))

    def __init__(self, model: Model, names: list[str]) -> None:
        self.watcher = Totals(model.layout.axes, model.layout.blocks > 1)
        sensors = [model.spec["sensors"][name] for name in model.sensor_names]
        self.numbers = np.array(
            [s["type"] == "position" and ("std" in s or "R" in s) for s in sensors]
        )
        self._asked = [(name, NAMES.index(name)) for name in names]

    def carried(self, old: "TotalsWatch", state: np.ndarray) -> np.ndarray:
        return state if old.watcher.axes == self.watcher.axes else self.fresh

    def describe(self, report: Sequence[float], parts: Parts) -> None:
        parts["totals"] = {name: report[index] for name, index in self._asked}


def watch_of(model: Model) -> TotalsWatch | None:
    """Return the watch for a spec's `totals`, or None if it has none."""
    return TotalsWatch(model, names) if (names := model.spec.get("totals")) else None
