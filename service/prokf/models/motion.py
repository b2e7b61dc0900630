"""The built-in motion models."""

from dataclasses import dataclass
from math import factorial

import jax.numpy as jnp
import numpy as np
from jax import Array

from prokf.filters import Transition, linear_transition, transition
from prokf.filters.damping import damped
from prokf.filters.linalg import matvec
from prokf.models.base import MotionModel, Numbers
from prokf.models.layout import Layout


def _integrated_noise(blocks: int, density: Array, dt: Array) -> Array:
    """The exact covariance that white noise on the last block adds over dt."""

    def block(row: int, column: int) -> Array:
        power = row + column + 1
        return density * (dt**power / (power * factorial(row) * factorial(column)))

    depths = range(blocks - 1, -1, -1)
    return jnp.block([[block(row, column) for column in depths] for row in depths])


@dataclass(frozen=True)
class Kinematic(MotionModel):
    """Random walk (1 block), constant velocity (2) or constant acceleration (3)."""

    axes: int
    blocks: int
    periodic: bool = False

    is_linear = is_kinematic = True

    @property
    def layout(self) -> Layout:
        return Layout(self.axes * self.blocks, self.axes, self.blocks, periodic=self.periodic)

    def transition(self, numbers: Numbers, dt: Array, u: Array) -> Transition:
        size = self.axes * self.blocks
        matrix = jnp.eye(size)
        for order in range(1, self.blocks):
            matrix += np.eye(size, k=order * self.axes) * (dt**order / factorial(order))
        return linear_transition(matrix, _integrated_noise(self.blocks, numbers["noise"], dt))


@dataclass(frozen=True)
class DampedVelocity(MotionModel):
    """Constant velocity, except that the velocity decays at the number `rate`."""

    axes: int

    is_linear = is_kinematic = True

    @property
    def layout(self) -> Layout:
        return Layout(2 * self.axes, self.axes, 2)

    def transition(self, numbers: Numbers, dt: Array, u: Array) -> Transition:
        matrix, noise = damped(numbers["rate"], dt)
        return linear_transition(
            jnp.kron(matrix, np.eye(self.axes, dtype=matrix.dtype)),
            jnp.kron(noise, numbers["noise"]),
        )


@dataclass(frozen=True)
class CoordinatedTurn(MotionModel):
    """The state is x, y, vx, vy and the turn rate, anticlockwise in rad/s."""

    is_kinematic = True

    @property
    def layout(self) -> Layout:
        return Layout(5, 2, 2, ends_in_turn_rate=True)

    def transition(self, numbers: Numbers, dt: Array, u: Array) -> Transition:
        def turn(state: Array) -> Array:
            x, y, vx, vy, rate = state
            half = 0.5 * rate * dt
            cos, sin = jnp.cos(half), jnp.sin(half)
            # The chord of the arc points along the velocity at half time.
            mid_x, mid_y = cos * vx - sin * vy, sin * vx + cos * vy
            chord = dt * _sinc(half)
            end_x, end_y = cos * mid_x - sin * mid_y, sin * mid_x + cos * mid_y
            return jnp.stack([x + chord * mid_x, y + chord * mid_y, end_x, end_y, rate])

        noise = jnp.pad(_integrated_noise(2, numbers["noise"], dt), (0, 1))
        return transition(turn, noise + np.diag([0.0, 0, 0, 0, 1]) * numbers["turn_noise"] * dt)


def _sinc(angle: Array) -> Array:
    """sin(x)/x, with an accurate derivative at and near 0."""
    small = jnp.abs(angle) < 1e-2
    safe, square = jnp.where(small, 1, angle), angle * angle
    return jnp.where(small, 1 - square / 6 * (1 - square / 20), jnp.sin(safe) / safe)


@dataclass(frozen=True)
class Linear(MotionModel):
    layout: Layout

    is_linear = True

    def transition(self, numbers: Numbers, dt: Array, u: Array) -> Transition:
        push = matvec(numbers["B"], u) if self.layout.controls else 0.0
        return linear_transition(numbers["F"], numbers["Q"], push)


@dataclass(frozen=True)
class Lorenz96(MotionModel):
    """One Euler step, as in the paper."""

    size: int

    @property
    def layout(self) -> Layout:
        return Layout(self.size, self.size, 1, timed=False)

    def transition(self, numbers: Numbers, dt: Array, u: Array) -> Transition:
        def step(x: Array) -> Array:
            slope = (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + numbers["forcing"]
            return x + numbers["dt"] * slope

        return transition(step, numbers["Q"])
