"""The Rauch-Tung-Striebel smoother."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from prokf.filters.base import Gaussian, Motion, Transition
from prokf.filters.kalman import joseph
from prokf.filters.linalg import (
    diagonal,
    matmul,
    matvec,
    regularized,
    sandwich,
    symmetrize,
    total,
    whitener,
)

Widening = Callable[[Gaussian], Array] | None


class _Hindsight(NamedTuple):
    """How the state before a step depends on the state after it."""

    gain: Array
    cross: Array
    noise: Array
    """The step's, with any widening."""


def _hindsight(cov: Array, motion: Motion, widening: Widening = None) -> _Hindsight:
    cross, noise = matmul(motion.jacobian, cov), motion.noise
    carried = matmul(cross, motion.jacobian.T)
    if widening is not None:
        noise += widening(Gaussian(motion.mean, carried + noise))
    white = whitener(regularized(carried + noise))
    return _Hindsight(matmul(matmul(white, cross).T, white), cross, noise)


def smooth_step(
    filtered: Gaussian,
    transition: Transition,
    later: Gaussian,
    *,
    noise_scale: Array | float = 1.0,
    widening: Widening = None,
) -> Gaussian:
    """Smooth one estimate.

    The usual P + G(Pₛ − P̃)Gᵀ is written as a sum of positive terms, so it stays positive definite
    whether the update narrowed the covariance or widened it.

    Args:
        filtered: The estimate.
        transition: The step out of it.
        later: The next estimate, smoothed.
        noise_scale: The filter's own, for the next step.
        widening: Likewise. It is given the prediction.

    >>> from prokf.filters import linear_transition
    >>> one = jnp.eye(1)
    >>> now, later = Gaussian(jnp.zeros(1), one), Gaussian(jnp.ones(1), one)
    >>> round(float(smooth_step(now, linear_transition(one, one), later).mean[0]), 6)
    0.5
    """
    motion = transition(filtered.mean)
    motion = motion._replace(noise=noise_scale * motion.noise)
    gain, cross, noise = _hindsight(filtered.cov, motion, widening)
    return Gaussian(
        filtered.mean + matvec(gain, later.mean - motion.mean),
        joseph(filtered.cov, cross, motion.jacobian, gain, noise + later.cov),
    )


def smooth_between(
    filtered: Gaussian, whole: Motion, first: Motion, rest: Motion, later: Gaussian, widen: Widening
) -> Gaussian:
    """The smoothed state partway through a step, which is `first` and then `rest`.

    A widening at the step's end counts as process noise all through it, not as a jump there.
    """
    gain, cross, noise = _hindsight(filtered.cov, whole, widen)
    # The state partway is `start` times that before, plus `end` times that after, plus a wander.
    end, shared, _ = _hindsight(first.noise, rest)
    start = first.jacobian - matmul(end, whole.jacobian)
    wander = joseph(first.noise, shared, rest.jacobian, end, rest.noise)
    stated = total(diagonal(whole.noise))
    wander *= jnp.where(stated > 0, total(diagonal(noise)) / stated, 1)
    lever = matmul(start, gain) + end
    unexplained = joseph(filtered.cov, cross, whole.jacobian, gain, noise)
    return Gaussian(
        first.mean + matvec(lever, later.mean - whole.mean),
        symmetrize(sandwich(lever, later.cov) + sandwich(start, unexplained) + wander),
    )
