"""Repeating an update, always from the same prior, until it settles."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from prokf.filters.base import Gaussian, Info, Measurement, Residual
from prokf.filters.linalg import diagonal, matvec

Correction = Callable[[Gaussian, Residual, Array], tuple[Gaussian, Info]]

MAX_ROUNDS = 200


class _Round(NamedTuple):
    number: Array
    point: Array
    last_move: Array
    damping: Array
    settled: Array
    posterior: Gaussian
    info: Info


def relative_to(prior: Gaussian, point: Array, residual: Residual) -> Residual:
    """A residual linearised at `point`, as an innovation of the prior mean."""
    return residual._replace(value=residual.value + matvec(residual.jacobian, point - prior.mean))


def is_settled(move: Array, state: Gaussian) -> Array:
    """Whether a move of the mean is negligible beside the uncertainty, or only rounding."""
    eps = jnp.finfo(move.dtype).eps
    allowed = 10 * jnp.sqrt(eps * jnp.abs(diagonal(state.cov))) + 16 * eps * jnp.abs(state.mean)
    return jnp.all(jnp.abs(move) <= allowed)


def relinearized(
    correct: Correction, prior: Gaussian, measurement: Measurement
) -> tuple[Gaussian, Info]:
    """Apply `correct` at the fixed point of relinearising. The first round scores the reading."""
    if measurement.is_linear:
        return correct(prior, measurement.residual_at(prior.mean), measurement.observed)
    variance = diagonal(prior.cov)
    precision = jnp.where(variance > 0, 1 / variance, 0)

    def repeat(last: _Round) -> _Round:
        residual = relative_to(prior, last.point, measurement.residual_at(last.point))
        posterior, info = correct(prior, residual, measurement.observed)
        move = posterior.mean - last.point
        # The secant rule: shorter steps stop an oscillation, and leave the fixed point alone.
        change = move - last.last_move
        curvature = jnp.sum(precision * change * change)
        secant = -last.damping * jnp.sum(precision * last.last_move * change) / curvature
        damping = jnp.where(secant > 0, jnp.clip(secant, 0.01, 1), 1)
        first = last.number == 0
        scores = (jnp.where(first, new, old) for new, old in zip(info, last.info, strict=True))
        return _Round(
            last.number + 1,
            last.point + damping * move,
            move,
            damping,
            is_settled(move, posterior),
            posterior,
            Info(*scores)._replace(converged=info.converged),
        )

    def unsettled(last: _Round) -> Array:
        return ~last.settled & (last.number < MAX_ROUNDS) & jnp.isfinite(last.point).all()

    zero, no = jnp.zeros((), prior.mean.dtype), jnp.zeros((), bool)
    unscored = Info(jnp.zeros_like(measurement.observed, zero.dtype), zero, zero, no)
    start = _Round(jnp.int32(0), prior.mean, zero * prior.mean, zero + 1, no, prior, unscored)
    end = lax.while_loop(unsettled, repeat, start)
    return end.posterior, end.info._replace(converged=end.info.converged & end.settled)


def settle(
    refine: Callable[[Gaussian, Array], tuple[Gaussian, Array]], state: Gaussian, weight: Array
) -> tuple[Gaussian, Array]:
    """Repeat `refine` until the state and its weight stop changing, and say whether they did."""
    Carry = tuple[Array, Gaussian, Array, Array]
    tolerance = 10 * jnp.sqrt(jnp.finfo(state.mean.dtype).eps)

    def repeat(carry: Carry) -> Carry:
        index, old, old_weight, _ = carry
        new, new_weight = refine(old, old_weight)
        settled = (
            is_settled(new.mean - old.mean, new)
            & jnp.all(jnp.abs(diagonal(new.cov - old.cov)) <= tolerance * diagonal(new.cov))
            & (jnp.abs(new_weight - old_weight) <= tolerance)
        )
        return index + 1, new, new_weight, settled

    start = jnp.int32(0), state, weight, jnp.zeros((), bool)
    _, state, _, settled = lax.while_loop(lambda c: ~c[3] & (c[0] < MAX_ROUNDS), repeat, start)
    return state, settled
