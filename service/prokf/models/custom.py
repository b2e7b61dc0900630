"""Motion and sensors from a function: a user's formulas or an operator's Python."""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from prokf.filters import Measurement, Motion, Transition, measurement, transition
from prokf.filters.linearize import TURN, wrap_angle
from prokf.models.base import MotionModel, Numbers
from prokf.models.layout import Layout, LinearReading
from prokf.models.ode import integrate

Function = Callable[[Array, Array, Array, Array, Array], Array]
"""Of the state, the noise terms, the controls, dt and the parameters."""


@dataclass(frozen=True)
class CustomMotion(MotionModel):
    function: Function
    layout: Layout
    integrates: bool
    """Whether `function` gives the derivative, and not the next state."""

    def transition(self, numbers: Numbers, dt: Array, u: Array) -> Transition:
        def f(x: Array, noise: Array) -> Array:
            return self.function(x, noise, u, dt, numbers["params"])

        linearized = transition(f, numbers["noise"], additive=False)
        # Q is per second wherever there is time, and the integrator supplies its own dt.
        added = numbers["Q"] * (dt if self.layout.timed and not self.integrates else 1)
        is_angle = np.isin(np.arange(self.layout.size), self.layout.angles)

        def step(mean: Array) -> Motion:
            motion = linearized(mean)
            return motion._replace(noise=motion.noise + added)

        def continuous_step(mean: Array) -> Motion:
            """Undo a formula's own wrapping, so that nearby states stay nearby."""
            motion = step(mean)
            nearest = mean + wrap_angle(motion.mean - mean)
            return motion._replace(mean=jnp.where(is_angle, nearest, motion.mean))

        if self.integrates:
            return lambda mean: integrate(step, mean, dt)
        return continuous_step if self.layout.angles else step


@dataclass(frozen=True)
class CustomSensor:
    function: Function
    size: int
    angles: tuple[int, ...]
    additive: bool
    period: float = TURN

    def measurement(self, numbers: Numbers, y: Array, noise: Array) -> Measurement:
        nothing = jnp.zeros(0)

        def h(x: Array, terms: Array = nothing) -> Array:
            return self.function(x, terms, nothing, jnp.zeros(()), numbers["params"])

        return measurement(
            y, h, noise, additive=self.additive, angles=self.angles, period=self.period
        )

    def first_reading(
        self, numbers: Numbers, y: np.ndarray, noise: np.ndarray
    ) -> LinearReading | None:
        """The number `bare` has a row for each output that is just a state, and NaN elsewhere."""
        value = y + 0 * numbers["bare"].sum(1)
        if np.isnan(value).all():
            return None
        return LinearReading(value, numbers["bare"], noise)
