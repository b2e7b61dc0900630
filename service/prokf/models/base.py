"""What a motion model and a sensor provide.

Both are frozen dataclasses that hold only shapes and kinds, so equal ones share a compiled step.
Their numbers arrive as arguments.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np
from jax import Array

from prokf.filters import Measurement, Transition

Numbers = Mapping[str, Any]
"""Named arrays: NumPy on the host, traced inside a step."""


class Layout(NamedTuple):
    """What a state means. It starts with `blocks` vectors: position, then velocity, and so on."""

    size: int
    axes: int
    blocks: int
    controls: int = 0
    timed: bool = True
    angles: tuple[int, ...] = ()
    ends_in_turn_rate: bool = False
    periodic: bool = False
    """Whether the positions repeat after the motion's number `period`."""
    calibration: int = 0
    """How many states, at the end and counted in `size`, are sensors' errors."""


class MotionModel(Protocol):
    @property
    def layout(self) -> Layout: ...

    def transition(self, numbers: Numbers, dt: Array, u: Array) -> Transition: ...


class LinearReading(NamedTuple):
    """value = matrix x + noise. NaN in `value` is missing."""

    value: np.ndarray
    matrix: np.ndarray
    noise: np.ndarray


class Sensor(Protocol):
    @property
    def size(self) -> int: ...

    @property
    def angles(self) -> tuple[int, ...]:
        """The components that wrap."""

    def measurement(self, numbers: Numbers, y: Array, noise: Array) -> Measurement: ...

    def first_reading(
        self, numbers: Numbers, y: np.ndarray, noise: np.ndarray
    ) -> LinearReading | None:
        """What a reading says with no prior to linearise at, or None if that is nothing."""
