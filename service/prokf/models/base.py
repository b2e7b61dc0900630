"""What a motion model and a sensor provide.

Both are frozen dataclasses that hold only shapes and kinds, so equal ones share a compiled step.
Their numbers arrive as arguments.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
from jax import Array

from prokf.filters import Measurement, Transition
from prokf.models.layout import Layout, LinearReading
from prokf.models.start import first_estimate

Numbers = Mapping[str, Any]
"""Named arrays: NumPy on the host, traced inside a step."""


class MotionModel:
    """How a state moves. A model overrides whichever of these defaults do not hold for it."""

    is_linear = False
    is_kinematic = False
    """Whether its vectors are a position and its rates, driven by one noise density an axis.
    Only such a model can be laid on the Earth."""
    integrates = False
    """Whether a step solves an equation numerically, and so costs more the longer it is."""

    learns_sensors = False
    """Whether its method learns a sensor's noise where none is stated, in float64."""

    if TYPE_CHECKING:  # a field of some models, and a property of others

        @property
        def layout(self) -> Layout: ...

    @property
    def can_rest(self) -> bool:
        """Whether it stands still when its rates are 0."""
        return self.is_kinematic and self.layout.blocks > 1

    def transition(self, numbers: Numbers, dt: Array, u: Array) -> Transition:
        raise NotImplementedError

    def start(self, reading: LinearReading) -> tuple[np.ndarray, np.ndarray]:
        """The mean and covariance after a track's first reading."""
        return first_estimate(self.layout, reading)

    def velocity_noise(self, numbers: Numbers) -> np.ndarray | None:
        """The variance that each axis's velocity gains in a second, if that is stated."""
        is_stated = self.is_kinematic and self.layout.blocks == 2
        return numbers["noise"].diagonal() if is_stated else None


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
