"""The `series` motion as others see it: values, and the time between their readings."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from prokf.filters import Transition, linear_transition
from prokf.filters.series import scale
from prokf.filters.series.method import UNSTATED
from prokf.models.base import MotionModel, Numbers
from prokf.models.layout import Layout, LinearReading

UNREAD = 1e66
"""The variance of a value that has had no reading: wide beside any that is allowed."""


@dataclass(frozen=True)
class Series(MotionModel):
    """Its trend and its cycles are the method's private state, in `filters/series`."""

    axes: int

    is_linear = True
    learns_sensors = True

    @property
    def layout(self) -> Layout:
        return Layout(self.axes, self.axes, 1)

    def transition(self, numbers: Numbers, dt: Array, u: Array) -> Transition:
        return linear_transition(jnp.eye(self.axes), dt * np.eye(self.axes))

    def start(self, reading: LinearReading) -> tuple[np.ndarray, np.ndarray]:
        values, stated = np.nan_to_num(reading.value), reading.noise.diagonal()
        variances = np.where(stated > 2 * UNSTATED, stated, scale.stand_in(values))
        return values, np.diag(np.where(np.isnan(reading.value), UNREAD, variances))
