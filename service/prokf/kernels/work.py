"""What the stages of a compiled step hand to each other."""

from typing import Any, NamedTuple

from jax import Array

from prokf.filters import Info
from prokf.kernels import gate
from prokf.kernels.sensing import Sensed
from prokf.kernels.shape import AllNumbers


class Work(NamedTuple):
    """What the filtering stages see."""

    state: Any
    numbers: AllNumbers
    t: Array
    dt: Array
    moves: Array
    sensor: Array
    """Counted from 1; 0 if there is nothing to read."""
    sensed: tuple[Sensed, ...]
    u: Array
    trial: gate.Trial | None
    flags: Array
    info: Info
    habits: Any = None
