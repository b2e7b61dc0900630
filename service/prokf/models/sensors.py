"""The built-in sensors."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from prokf.filters import Measurement, linear_measurement, measurement
from prokf.filters.linalg import total
from prokf.models.base import Layout, LinearReading, Numbers


@dataclass(frozen=True)
class Direct:
    """Reads one block of the state: 0 is position and 1 is velocity."""

    layout: Layout
    block: int

    @property
    def size(self) -> int:
        return self.layout.axes

    @property
    def matrix(self) -> np.ndarray:
        return np.eye(self.size, self.layout.size, k=self.block * self.size)

    def measurement(self, numbers: Numbers, y: Array, noise: Array) -> Measurement:
        return linear_measurement(y, self.matrix, noise)

    def first_reading(self, numbers: Numbers, y: np.ndarray, noise: np.ndarray) -> LinearReading:
        return LinearReading(y, self.matrix, noise)


@dataclass(frozen=True)
class Linear:
    size: int

    def measurement(self, numbers: Numbers, y: Array, noise: Array) -> Measurement:
        return linear_measurement(y, numbers["H"], noise)

    def first_reading(self, numbers: Numbers, y: np.ndarray, noise: np.ndarray) -> LinearReading:
        return LinearReading(y, numbers["H"], noise)


@dataclass(frozen=True)
class Polar:
    """The first `size` of range, bearing and range rate, seen from the site `at`.

    The number `facing` is the angle of the site's own x axis in the state's axes.
    """

    layout: Layout
    size: int

    def measurement(self, numbers: Numbers, y: Array, noise: Array) -> Measurement:
        axes = self.layout.axes
        # On the site itself there is no direction to linearise along, so take the reading's.
        read_bearing = jnp.nan_to_num(y[1]) + numbers["facing"] if self.size > 1 else 0.0
        read_direction = jnp.array([jnp.cos(read_bearing), jnp.sin(read_bearing), 0])[:axes]
        negligible = 1e-12 * noise[0, 0]

        def observe(state: Array) -> Array:
            offset = state[:axes] - numbers["at"]
            away = jnp.where(total(offset**2) > negligible, offset, read_direction)
            direction = away / jnp.sqrt(total(away**2))
            outputs = [total(direction * offset)]
            if self.size > 1:
                level = jnp.where(total(offset[:2] ** 2) > negligible, offset, read_direction)
                outputs.append(jnp.arctan2(level[1], level[0]) - numbers["facing"])
            if self.size > 2:
                outputs.append(total(direction * state[axes : 2 * axes]))
            return jnp.stack(outputs)

        return measurement(y, observe, noise, angles=(1,) if self.size > 1 else ())

    def first_reading(
        self, numbers: Numbers, y: np.ndarray, noise: np.ndarray
    ) -> LinearReading | None:
        if self.size == 1 or np.isnan(y[:2]).any():
            return None
        axes, distance = self.layout.axes, y[0]
        along, across = np.array([[np.cos(y[1]), np.sin(y[1])], [-np.sin(y[1]), np.cos(y[1])]])
        matrix = np.zeros((self.size, self.layout.size))
        matrix[0, :2], matrix[1, :2] = along, across
        if self.size > 2:
            matrix[2, axes : axes + 2] = along
        value = np.r_[distance, 0, y[2:]] + matrix[:, :axes] @ numbers["at"]
        # The range's own variance keeps a reading at range 0 from pinning the cross-range.
        lever = np.array([1, np.sqrt(distance**2 + noise[0, 0]), 1])[: self.size]
        return LinearReading(value, matrix, noise * np.outer(lever, lever))
