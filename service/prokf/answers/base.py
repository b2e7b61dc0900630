"""What a watcher provides.

As with a motion model, the part that is compiled holds only shapes, so equal ones share a kernel.
Its numbers, and the names that users gave, are in a `Watch`.
"""

from typing import Any, NamedTuple, Protocol

import numpy as np
from jax import Array

from prokf import record
from prokf.filters import Gaussian
from prokf.record import Parts


class Seen(NamedTuple):
    """One step as the filter finally gave it. p is the size of the largest reading."""

    t: Array
    dt: Array
    """Since the step before: 0 for the first, and never negative."""
    estimate: Gaussian
    place: Array
    """Latitude and longitude under wgs84, and otherwise empty."""
    flags: Array
    sensor: Array
    """Counted from 1; 0 for a step with no reading."""
    y: Array  # (p,) as it was sent
    variance: Array  # (p,) of the reading's noise: its own, or else its sensor's
    innovation: Array  # (p,) NaN where nothing was compared
    nis: Array
    holds: bool
    """Whether a sensor reports `on_change`, so that a silence repeats its last reading."""

    def has(self, flags: int) -> Array:
        """Whether the step has any of these flags of `record`."""
        return self.flags & flags > 0

    @property
    def is_informed(self) -> Array:
        """Whether the estimate has just taken in a reading, and so is no mere prediction."""
        is_read = (self.sensor > 0) & ~self.has(record.MISSING)
        is_held = self.holds & (self.dt > 0)
        return (is_read | is_held) & ~self.has(record.DOUBTED | record.UNSTARTED)


class Answer(NamedTuple):
    """What a watcher makes of a step."""

    state: Array
    report: Array
    """The numbers that `Watch.describe` puts into words."""
    flags: Array | int = 0


class Watcher(Protocol):
    """A frozen dataclass of shapes."""

    @property
    def report_size(self) -> int: ...

    def step(self, numbers: Array, state: Array, seen: Seen) -> Answer:
        """Pure JAX, on flat vectors. It sees every step, also before the track has started."""


class Watch(Protocol):
    """A watcher as one spec has set it."""

    @property
    def watcher(self) -> Watcher: ...

    @property
    def numbers(self) -> np.ndarray: ...

    @property
    def fresh(self) -> np.ndarray:
        """The state before any step."""

    @property
    def rewinds(self) -> bool:
        """Whether a late reading replays it. If not, what it has said is never taken back."""

    def carried(self, old: Any, state: np.ndarray) -> np.ndarray:
        """The state after a retune, from `old`, a watch of the same class, and its state."""

    def describe(self, report: list[float], parts: Parts) -> None:
        """Adds one step's report to its parts."""
