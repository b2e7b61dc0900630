"""The interfaces that every watcher implements.

As with a motion model, the part that is compiled, a `Watcher`, holds only shapes, so equal ones
share a kernel. Its numbers, and the names that users gave, are in a `Watch`.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from jax import Array

from prokf import record
from prokf.filters import Gaussian
from prokf.record import Parts


class Seen(NamedTuple):
    """A watcher's input: the filter's final result for a step. p is the largest reading's size."""

    t: Array
    dt: Array
    """The time since the step before: 0 for the first, and never negative."""
    estimate: Gaussian
    place: Array
    """Latitude and longitude under wgs84, and otherwise empty."""
    flags: Array
    sensor: Array
    """The sensor that was read, counted from 1; 0 for a step with no reading."""
    y: Array  # (p,) the reading as it was sent
    variance: Array  # (p,) of the reading's noise: its own, or else its sensor's
    innovation: Array  # (p,) NaN where nothing was compared
    nis: Array
    holds: bool
    """Whether a sensor reports `on_change`, so that a silence repeats its last reading."""

    def has(self, flags: int) -> Array:
        """Return whether the step has any of these flags of `record`."""
        return self.flags & flags > 0

    @property
    def is_informed(self) -> Array:
        """Whether the estimate has just taken in a reading, and so is no mere prediction."""
        is_read = (self.sensor > 0) & ~self.has(record.MISSING)
        is_held = self.holds & (self.dt > 0)
        return (is_read | is_held) & ~self.has(record.DOUBTED | record.UNSTARTED)


class Answer(NamedTuple):
    """A watcher's result for one step."""

    state: Array
    report: Array
    """The numbers that `Watch.describe` turns into parts of an estimate."""
    flags: Array | int = 0


class Watcher(Protocol):
    """The compiled part of a watcher. It must be a frozen dataclass that holds only shapes."""

    @property
    def report_size(self) -> int: ...

    def step(self, numbers: Array, state: Array, seen: Seen) -> Answer:
        """Advance the state by one step, in pure JAX on flat vectors.

        It is called for every step, also before the track has started.
        """


class Watch(Protocol):
    """A watcher together with the numbers and names that one spec gives it."""

    @property
    def watcher(self) -> Watcher: ...

    @property
    def numbers(self) -> np.ndarray: ...

    @property
    def fresh(self) -> np.ndarray:
        """The state before any step."""

    @property
    def rewinds(self) -> bool:
        """Whether its state is recomputed after a late reading. If not, its reports stand."""

    def carried(self, old: Any, state: np.ndarray) -> np.ndarray:
        """Return the state after a retune, given `old`, a watch of this class, and its state."""

    def describe(self, report: Sequence[float], parts: Parts) -> None:
        """Add one step's report to the parts of its estimate."""
