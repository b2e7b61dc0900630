"""The Rauch-Tung-Striebel smoother."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from prokf.filters.base import Gaussian, Transition
from prokf.filters.kalman import joseph
from prokf.filters.linalg import SMALL, diagonal, matmul, matvec, whitener


def smooth_step(
    filtered: Gaussian,
    transition: Transition,
    later: Gaussian,
    *,
    noise_scale: Array | float = 1.0,
    widening: Callable[[Gaussian], Array] | None = None,
) -> Gaussian:
    """Smooth one estimate, given the transition out of it and the next smoothed estimate.

    `noise_scale` and `widening` are the filter's own for the next step; the latter is given the
    prediction. The usual P + G(Pₛ − P̃)Gᵀ is written as a sum of positive terms, so it stays
    positive definite whether the update narrowed the covariance or widened it.
    """
    motion = transition(filtered.mean)
    noise = noise_scale * motion.noise
    cross = matmul(motion.jacobian, filtered.cov)
    carried = matmul(cross, motion.jacobian.T)
    if widening is not None:
        noise += widening(Gaussian(motion.mean, carried + noise))
    predicted = carried + noise
    if len(predicted) > SMALL:
        # LAPACK refuses a singular matrix, which a state known exactly makes.
        variance = diagonal(predicted)
        predicted += jnp.diag(jnp.where(variance > 0, 1e-14 * variance, 1))
    white = whitener(predicted)
    gain = matmul(matmul(white, cross).T, white)
    return Gaussian(
        filtered.mean + matvec(gain, later.mean - motion.mean),
        joseph(filtered.cov, cross, motion.jacobian, gain, noise + later.cov),
    )
