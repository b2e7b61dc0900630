"""A variational filter with an inverse-Wishart prior on R (Agamennoni et al. 2012)."""

import jax.numpy as jnp
from jax import Array

from prokf.filters import kalman
from prokf.filters.base import Gaussian, Info, Measurement, Residual
from prokf.filters.iterate import relative_to, settle
from prokf.filters.linalg import matmul, matvec, sandwich, total, whitener


def update(prior: Gaussian, measurement: Measurement, nu: Array | float) -> tuple[Gaussian, Info]:
    """Iterate with noise (νR + rrᵀ + HPHᵀ)/(ν + 1). A larger ν trusts R more."""

    def refine(state: Gaussian, unused: Array) -> tuple[Gaussian, Array]:
        residual = measurement.residual_at(state.mean)
        white = whitener((nu * residual.noise + sandwich(residual.jacobian, state.cov)) / (nu + 1))
        # Adding rrᵀ for a wild reading would round R away, so whiten that term on its own.
        lean = matvec(white, residual.value) / jnp.sqrt(nu + 1)
        stretch = jnp.sqrt(1 + total(lean * lean))
        identity = jnp.eye(len(lean), dtype=lean.dtype)
        white = matmul(identity - lean[:, None] * lean / (stretch * (stretch + 1)), white)
        innovation = relative_to(prior, state.mean, residual).value
        whitened = Residual(matvec(white, innovation), matmul(white, residual.jacobian), identity)
        return kalman.correct(prior, whitened, measurement.observed)[0], unused

    _, info = kalman.update(prior, measurement)
    posterior, settled = settle(refine, prior, jnp.ones_like(info.nis))
    return posterior, info._replace(converged=settled)
