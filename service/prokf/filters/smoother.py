"""The Rauch-Tung-Striebel smoother."""

import jax.numpy as jnp

from prokf.filters.base import Gaussian, Transition
from prokf.filters.kalman import joseph
from prokf.filters.linalg import SMALL, diagonal, matmul, matvec, whitener


def smooth_step(filtered: Gaussian, transition: Transition, later: Gaussian) -> Gaussian:
    """Smooth one estimate, given the transition out of it and the next smoothed estimate.

    The usual P + G(Pₛ − P̃)Gᵀ is written as a sum of positive terms, so it stays positive definite
    whether the update narrowed the covariance or, as PrO may, widened it.
    """
    motion = transition(filtered.mean)
    cross = matmul(motion.jacobian, filtered.cov)
    predicted = matmul(cross, motion.jacobian.T) + motion.noise
    if len(predicted) > SMALL:
        # LAPACK refuses a singular matrix, which a state known exactly makes.
        variance = diagonal(predicted)
        predicted += jnp.diag(jnp.where(variance > 0, 1e-14 * variance, 1))
    white = whitener(predicted)
    gain = matmul(matmul(white, cross).T, white)
    return Gaussian(
        filtered.mean + matvec(gain, later.mean - motion.mean),
        joseph(filtered.cov, cross, motion.jacobian, gain, motion.noise + later.cov),
    )
