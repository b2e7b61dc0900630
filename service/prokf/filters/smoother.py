"""The Rauch-Tung-Striebel smoother."""

from collections.abc import Callable

from jax import Array

from prokf.filters.base import Gaussian, Transition
from prokf.filters.kalman import joseph
from prokf.filters.linalg import matmul, matvec, regularized, whitener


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
    white = whitener(regularized(carried + noise))
    gain = matmul(matmul(white, cross).T, white)
    return Gaussian(
        filtered.mean + matvec(gain, later.mean - motion.mean),
        joseph(filtered.cov, cross, motion.jacobian, gain, noise + later.cov),
    )
