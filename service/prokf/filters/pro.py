"""The predictively oriented update of Shen, Duran-Martin and Oates.

docs/method.md derives it, with the same symbols.
"""

import jax.numpy as jnp
from jax import Array

from prokf.filters import kalman, pro_solver
from prokf.filters.base import Gaussian, Info, Measurement, Residual
from prokf.filters.eigen import eigenvectors
from prokf.filters.iterate import relative_to, relinearized
from prokf.filters.linalg import diagonal, matmul, matvec, total, whitener


def update(prior: Gaussian, measurement: Measurement) -> tuple[Gaussian, Info]:
    """The PrO update, relinearised until it settles where the sensor is not linear."""
    return relinearized(correct, prior, measurement)


def widening(prior: Gaussian, posterior: Gaussian, measurement: Measurement) -> Array:
    """What PrO's covariance has beyond Kalman's, which is positive semi-definite."""
    residual = relative_to(prior, posterior.mean, measurement.residual_at(posterior.mean))
    ours, theirs = (
        rule(prior, residual, measurement.observed)[0] for rule in (correct, kalman.correct)
    )
    return ours.cov - theirs.cov


def diagonalize(
    cov: Array, jacobian: Array, innovation: Array
) -> tuple[Array, Array, Array, Array]:
    """Rotate a reading whose noise is I so that H P Hᵀ = diag(a). Gives H, HP, a and u."""
    rotation = eigenvectors(matmul(matmul(jacobian, cov), jacobian.T))
    jacobian = matmul(rotation, jacobian)
    cross = matmul(jacobian, cov)
    # Taken after rotating, an eigenvalue that should be 0 is ε² and not ε. A wild reading
    # along its direction would magnify ε into a visible error.
    return jacobian, cross, jnp.maximum(total(cross * jacobian), 0), matvec(rotation, innovation)


def correct(prior: Gaussian, residual: Residual, observed: Array) -> tuple[Gaussian, Info]:
    """The PrO update for a residual that is relative to the prior mean."""
    white = whitener(residual.noise)
    jacobian, cross, a, u = diagonalize(
        prior.cov, matmul(white, residual.jacobian), matvec(white, residual.value)
    )
    solution = pro_solver.solve(a, u)
    gain = cross.T * solution.shrink
    posterior = Gaussian(
        prior.mean + matvec(gain, solution.pull),
        kalman.joseph(prior.cov, cross, jacobian, gain, solution.noise),
    )
    precision = 1 / (1 + a)
    nis = total(u * u * precision)
    score = kalman.log_density(nis, precision * diagonal(white) ** 2, observed)
    return posterior, Info(residual.value, nis, score, solution.converged)
