"""Turns matrices and plain functions into the transitions and measurements that filters take."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from prokf.filters.base import Measurement, Motion, Residual, Transition
from prokf.filters.linalg import matvec, sandwich

TURN = 2 * np.pi


def wrap_angle(angle: Array, period: Array | float = TURN) -> Array:
    """The same direction, within half a period of 0."""
    return angle - period * jnp.round(angle / period)


def linear_transition(matrix: ArrayLike, noise: ArrayLike, offset: ArrayLike = 0.0) -> Transition:
    """x → `matrix` x + `offset`, plus noise whose covariance is `noise`.

    >>> step = linear_transition([[1.0, 1], [0, 1]], jnp.eye(2))
    >>> step(jnp.array([0.0, 2])).mean.tolist()
    [2.0, 2.0]
    """
    jacobian, cov = jnp.asarray(matrix), jnp.asarray(noise)
    return lambda mean: Motion(matvec(jacobian, mean) + offset, jacobian, cov)


def transition(f: Callable[..., Array], noise: ArrayLike, *, additive: bool = True) -> Transition:
    """x → `f`(x) + ε, or x → f(x, ε) if not `additive`, where ε has covariance `noise`.

    >>> step = transition(lambda x: x**2, jnp.eye(1))
    >>> step(jnp.array([3.0])).jacobian.tolist()
    [[6.0]]
    """
    return lambda mean: Motion(*_expand(f, mean, jnp.asarray(noise), additive))


def linear_measurement(y: ArrayLike, matrix: ArrayLike, noise: ArrayLike) -> Measurement:
    """`y` = `matrix` x + ξ, where ξ has covariance `noise`. NaN in y is a missing component.

    >>> linear_measurement([4.0, np.nan], jnp.eye(2), jnp.eye(2)).observed.tolist()
    [True, False]
    """
    jacobian, cov = jnp.asarray(matrix), jnp.asarray(noise)
    return compare(y, lambda mean: (matvec(jacobian, mean), jacobian, cov), is_linear=True)


def measurement(
    y: ArrayLike,
    h: Callable[..., Array],
    noise: ArrayLike,
    *,
    additive: bool = True,
    angles: tuple[int, ...] = (),
    period: Array | float = TURN,
) -> Measurement:
    """A reading of a sensor that need not be linear.

    Args:
        y: The reading, h(x) + ξ. NaN is a missing component.
        h: What a state would read. JAX must be able to trace it.
        noise: The covariance of ξ.
        additive: If False, the reading is h(x, ξ).
        angles: The components whose innovation wraps.
        period: Theirs.

    >>> compass = measurement([10.0], lambda x: x, jnp.eye(1), angles=(0,), period=360)
    >>> compass.residual_at(jnp.array([350.0])).value.tolist()
    [20.0]
    """
    expect = partial(_expand, h, noise=jnp.asarray(noise), additive=additive)
    return compare(y, expect, angles=angles, period=period)


def compare(
    y: ArrayLike,
    expect: Callable[[Array], tuple[Array, Array, Array]],
    *,
    is_linear: bool = False,
    angles: tuple[int, ...] = (),
    period: Array | float = TURN,
) -> Measurement:
    """A measurement from a function that gives the expected reading, its Jacobian and its noise."""
    reading = jnp.asarray(y)
    observed = ~jnp.isnan(reading)
    size = len(reading)

    def wrap(difference: Array) -> Array:
        if not angles:
            return difference
        is_angle = np.isin(np.arange(size), angles)
        return jnp.where(is_angle, wrap_angle(difference, period), difference)

    def residual_at(mean: Array) -> Residual:
        expected, jacobian, noise = expect(mean)
        # A missing component reads nothing, with unit noise of its own, so shapes never change.
        return Residual(
            jnp.where(observed, wrap(reading - expected), 0),
            jnp.where(observed[:, None], jacobian, 0),
            jnp.where(observed[:, None] & observed, noise, jnp.eye(size, dtype=noise.dtype)),
        )

    return Measurement(residual_at, observed, is_linear, wrap)


def _expand(
    function: Callable[..., Array], point: Array, noise: Array, additive: bool
) -> tuple[Array, Array, Array]:
    """A function's value, its Jacobian, and the covariance of its noise to first order."""

    def twice(*arguments: Array) -> tuple[Array, Array]:
        value = function(*arguments)
        return value, value

    if additive:
        jacobian, value = jax.jacfwd(twice, has_aux=True)(point)
        return value, jacobian, noise
    calm = jnp.zeros(len(noise), point.dtype)
    (jacobian, noise_jacobian), value = jax.jacfwd(twice, (0, 1), has_aux=True)(point, calm)
    return value, jacobian, sandwich(noise_jacobian, noise)
