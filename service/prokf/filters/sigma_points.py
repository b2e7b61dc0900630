"""Statistical linearisation: the line that fits a model best over the estimate's uncertainty.

What the line misses becomes noise. With Kalman's update this is the unscented Kalman filter, with
α = 1, β = 2 and κ = 0, at which no weight is negative.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from prokf.filters.base import (
    Filter,
    Gaussian,
    Info,
    Measurement,
    Motion,
    Residual,
    Transition,
    map_gaussians,
)
from prokf.filters.linalg import matmul, matvec, regularized, whitener

BETA = 2.0


def _regress(change: Callable[[Array], Array], belief: Gaussian) -> tuple[Array, Array, Array]:
    """Of a function that is 0 at the mean: its mean, its slope, and the covariance left over."""
    size = len(belief.mean)
    white = whitener(regularized(belief.cov))
    steps = size**0.5 * matmul(white, belief.cov)  # the rows of a square root
    ahead, behind = jnp.split(jax.vmap(change)(belief.mean + jnp.concatenate([steps, -steps])), 2)
    bends = 0.5 * (ahead + behind)
    mean = bends.mean(0)
    missed = matmul((bends - mean).T, bends - mean) / size + BETA * mean[:, None] * mean
    return mean, matmul((ahead - behind).T / (2 * size**0.5), white), missed


def fitted_motion(transition: Transition, belief: Gaussian) -> tuple[Motion, Array]:
    """The step from `belief`, and apart from its process noise, what the line misses."""
    centre = transition(belief.mean)
    shift, slope, missed = _regress(lambda state: transition(state).mean - centre.mean, belief)
    return Motion(centre.mean + shift, slope, centre.noise), missed


def fitted_measurement(measurement: Measurement, belief: Gaussian) -> Measurement:
    if measurement.is_linear:
        return measurement
    centre = measurement.residual_at(belief.mean)
    shift, slope, missed = _regress(
        lambda state: measurement.wrap(centre.value - measurement.residual_at(state).value), belief
    )
    value, noise = measurement.wrap(centre.value - shift), centre.noise + missed

    def residual_at(state: Array) -> Residual:
        return Residual(value - matvec(slope, state - belief.mean), slope, noise)

    return measurement._replace(residual_at=residual_at, is_linear=True)


def unscented(method: Filter, *, motion: bool = True) -> Filter:
    """Any `method`, linearising statistically. Pass `motion=False` if the motion is linear.

    The square of a standard normal has mean 1, where its Jacobian would say 0:

    >>> from prokf.filters import make_filter, transition
    >>> ukf = unscented(make_filter("kf"))
    >>> state = ukf.init(Gaussian(jnp.zeros(1), jnp.eye(1)))
    >>> state = ukf.predict(state, transition(jnp.square, jnp.eye(1)))
    >>> round(float(ukf.estimate(state).mean[0]), 6)
    1.0
    """

    def predict(state: Any, transition: Transition) -> Any:
        step, missed = fitted_motion(transition, method.estimate(state))
        # Added afterwards, so that a method which scales its process noise leaves this alone.
        moved = method.predict(state, lambda _: step)
        return map_gaussians(lambda member: member._replace(cov=member.cov + missed), moved)

    def update(state: Any, measurement: Measurement) -> tuple[Any, Info]:
        return method.update(state, fitted_measurement(measurement, method.estimate(state)))

    def widening(prior: Gaussian, posterior: Gaussian, measurement: Measurement) -> Array:
        assert method.widening is not None
        return method.widening(prior, posterior, fitted_measurement(measurement, prior))

    return method._replace(
        predict=predict if motion else method.predict,
        update=update,
        widening=method.widening and widening,
    )
