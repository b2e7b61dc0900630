"""A variational filter that infers whether each reading is an outlier (Wang et al. 2018)."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import digamma

from prokf.filters import kalman
from prokf.filters.base import Gaussian, Info, Measurement
from prokf.filters.iterate import relative_to, settle

NEGLIGIBLE = 1e-7


def update(
    prior: Gaussian, measurement: Measurement, alpha: Array | float, beta: Array | float
) -> tuple[Gaussian, Info]:
    """Iterate with R/z, where z is the belief that the reading is good, with prior Beta(α, β)."""

    def refine(state: Gaussian, good: Array) -> tuple[Gaussian, Array]:
        residual = relative_to(prior, state.mean, measurement.residual_at(state.mean))
        weight = jnp.where(good < NEGLIGIBLE, 0, good)
        state = kalman.reweighted(prior, residual, measurement.observed, weight)
        odds = digamma(alpha + good) - digamma(beta + 1 - good + 1)
        distance = kalman.squared_distance(measurement.residual_at(state.mean))
        return state, jax.nn.sigmoid(odds - 0.5 * distance)

    _, info = kalman.update(prior, measurement)
    posterior, settled = settle(refine, prior, jnp.ones_like(info.nis))
    return posterior, info._replace(converged=settled)
