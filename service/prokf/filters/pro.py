"""The predictively oriented update of Shen, Duran-Martin and Oates.

docs/method.md derives it, with the same symbols.
"""

import jax.numpy as jnp
from jax import Array

from prokf.filters import pro_solver
from prokf.filters.base import Gaussian, Info, Measurement, Residual
from prokf.filters.eigen import eigenvectors
from prokf.filters.iterate import relinearized
from prokf.filters.kalman import joseph, log_density
from prokf.filters.linalg import diagonal, matmul, matvec, total, whitener


def update(prior: Gaussian, measurement: Measurement) -> tuple[Gaussian, Info]:
    """The PrO update, relinearised until it settles where the sensor is not linear."""
    return relinearized(correct, prior, measurement)


def correct(prior: Gaussian, residual: Residual, observed: Array) -> tuple[Gaussian, Info]:
    """The PrO update for a residual that is relative to the prior mean."""
    white = whitener(residual.noise)
    white_jacobian = matmul(white, residual.jacobian)
    rotation = eigenvectors(matmul(matmul(white_jacobian, prior.cov), white_jacobian.T))
    jacobian = matmul(rotation, white_jacobian)
    cross = matmul(jacobian, prior.cov)
    # Taken after rotating, an eigenvalue that should be 0 is ε² and not ε. A wild reading
    # along its direction would magnify ε into a visible error.
    a = jnp.maximum(total(cross * jacobian), 0)
    u = matvec(rotation, matvec(white, residual.value))

    solution = pro_solver.solve(a, u)
    gain = cross.T * solution.shrink
    posterior = Gaussian(
        prior.mean + matvec(gain, solution.pull),
        joseph(prior.cov, cross, jacobian, gain, solution.noise),
    )
    precision = 1 / (1 + a)
    nis = total(u * u * precision)
    score = log_density(nis, precision * diagonal(white) ** 2, observed)
    return posterior, Info(residual.value, nis, score, solution.converged)
