"""The built-in sensors."""

from dataclasses import dataclass
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from prokf.filters import Measurement, Residual, linear_measurement, measurement
from prokf.filters.linalg import matvec, total
from prokf.filters.linearize import TURN, compare
from prokf.models.base import Numbers
from prokf.models.layout import Layout, LinearReading


@dataclass(frozen=True)
class Direct:
    """Reads one block of the state: 0 is position and 1 is velocity."""

    layout: Layout
    block: int

    @property
    def size(self) -> int:
        return self.layout.axes

    @property
    def angles(self) -> tuple[int, ...]:
        return tuple(range(self.size)) if self.layout.periodic else ()

    @property
    def matrix(self) -> np.ndarray:
        return np.eye(self.size, self.layout.size, k=self.block * self.size)

    def measurement(self, numbers: Numbers, y: Array, noise: Array) -> Measurement:
        matrix = jnp.asarray(self.matrix)
        return compare(
            y,
            lambda state: (matvec(matrix, state), matrix, noise),
            is_linear=True,
            angles=self.angles,
            period=numbers.get("period", TURN),
        )

    def first_reading(self, numbers: Numbers, y: np.ndarray, noise: np.ndarray) -> LinearReading:
        return LinearReading(y, self.matrix, noise)


@dataclass(frozen=True)
class Linear:
    size: int
    angles: tuple[int, ...] = ()

    def measurement(self, numbers: Numbers, y: Array, noise: Array) -> Measurement:
        return linear_measurement(y, numbers["H"], noise)

    def first_reading(self, numbers: Numbers, y: np.ndarray, noise: np.ndarray) -> LinearReading:
        return LinearReading(y, numbers["H"], noise)


@dataclass(frozen=True)
class Polar:
    """The first `size` of range, bearing and range rate, seen from the site `at`.

    `at` has three numbers; on 2 axes the last is the site's height above the tracked thing. The
    number `facing` is the angle of the site's own x axis in the state's axes.
    """

    layout: Layout
    size: int
    period: float = TURN

    @property
    def angles(self) -> tuple[int, ...]:
        return (1,) if self.size > 1 else ()

    def measurement(self, numbers: Numbers, y: Array, noise: Array) -> Measurement:
        axes, radians = self.layout.axes, TURN / self.period
        # On the site itself there is no direction to linearise along, so take the reading's.
        read_bearing = jnp.nan_to_num(y[1]) * radians + numbers["facing"] if self.size > 1 else 0.0
        read_direction = jnp.array([jnp.cos(read_bearing), jnp.sin(read_bearing), 0])
        negligible = 1e-12 * noise[0, 0]

        def observe(state: Array) -> Array:
            offset = jnp.pad(state[:axes], (0, 3 - axes)) - numbers["at"]
            away = jnp.where(total(offset**2) > negligible, offset, read_direction)
            direction = away / jnp.sqrt(total(away**2))
            outputs = [total(direction * offset)]
            if self.size > 1:
                level = jnp.where(total(offset[:2] ** 2) > negligible, offset, read_direction)
                outputs.append((jnp.arctan2(level[1], level[0]) - numbers["facing"]) / radians)
            if self.size > 2:
                outputs.append(total(direction[:axes] * state[axes : 2 * axes]))
            return jnp.stack(outputs)

        return measurement(y, observe, noise, angles=self.angles, period=self.period)

    def first_reading(
        self, numbers: Numbers, y: np.ndarray, noise: np.ndarray
    ) -> LinearReading | None:
        if self.size == 1 or np.isnan(y[:2]).any():
            return None
        axes, radians, site = self.layout.axes, TURN / self.period, numbers["at"]
        distance, slant = y[0], 1.0
        if axes == 2 and site[2]:
            # Right below the site, a range says little of the distance over the ground.
            distance = np.sqrt(max(y[0] ** 2 - site[2] ** 2, 0))
            slant = np.sqrt(1 + site[2] ** 2 / (distance**2 + abs(site[2]) * np.sqrt(noise[0, 0])))
        cos, sin = np.cos(y[1] * radians), np.sin(y[1] * radians)
        matrix = np.zeros((self.size, self.layout.size))
        matrix[0, :2], matrix[1, :2] = (cos, sin), (-sin, cos)
        if self.size > 2:
            matrix[2, axes : axes + 2] = matrix[0, :2] / slant
        value = np.r_[distance, 0, y[2:]] + matrix[:, :2] @ site[:2]
        # The range's own variance keeps a reading at range 0 from pinning the cross-range.
        across = radians * np.sqrt(distance**2 + slant**2 * noise[0, 0])
        lever = np.array([slant, across, 1])[: self.size]
        return LinearReading(value, matrix, noise * np.outer(lever, lever))


@dataclass(frozen=True)
class SpeedCourse:
    """Speed over the ground, and course in degrees clockwise from north, which is the y axis.

    It is read as a velocity along and across the reported course. That is linear, so it needs no
    estimate of the direction, which a track that is new or at rest does not have.
    """

    layout: Layout
    size: int = 2
    angles: tuple[int, ...] = (1,)

    def _matrix(self, speed: Any, heading: Any, noise: Any, xp: ModuleType) -> Any:
        # Near rest a course means nothing, and the speed's own noise applies in every direction.
        at_rest = noise[0, 0] / noise[1, 1] * xp.exp(-(speed**2) / (18 * noise[0, 0]))
        across = xp.stack([heading[1], -heading[0]]) / xp.sqrt(xp.radians(speed) ** 2 + at_rest)
        axes = self.layout.axes
        return xp.pad(xp.stack([heading, across]), ((0, 0), (axes, self.layout.size - axes - 2)))

    def measurement(self, numbers: Numbers, y: Array, noise: Array) -> Measurement:
        axes, observed = self.layout.axes, ~jnp.isnan(y)
        course = jnp.radians(jnp.nan_to_num(y[1]))
        line = linear_measurement(y, np.zeros((2, self.layout.size)), noise)

        def residual_at(state: Array) -> Residual:
            # The estimate stands in for a missing component, and at rest gives no direction.
            velocity = state[axes : axes + 2]
            speed = jnp.sqrt(total(velocity**2))
            own_heading = velocity / jnp.where(speed > 0, speed, 1)
            read_heading = jnp.stack([jnp.sin(course), jnp.cos(course)])
            heading = jnp.where(observed[1], read_heading, own_heading)
            matrix = self._matrix(jnp.where(observed[0], y[0], speed), heading, noise, jnp)
            matrix = jnp.where(observed[:, None], matrix, 0)
            value = jnp.where(observed & np.array([True, False]), y, 0) - matvec(matrix, state)
            return line.residual_at(state)._replace(value=value, jacobian=matrix)

        return line._replace(residual_at=residual_at)

    def first_reading(
        self, numbers: Numbers, y: np.ndarray, noise: np.ndarray
    ) -> LinearReading | None:
        if np.isnan(y[0]) or (np.isnan(y[1]) and y[0]):
            return None
        course = np.radians(np.nan_to_num(y[1]))
        matrix = self._matrix(y[0], np.array([np.sin(course), np.cos(course)]), noise, np)
        return LinearReading(np.array([y[0], 0]), matrix, noise)
