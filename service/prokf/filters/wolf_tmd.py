"""The weighted observation likelihood filter (Duran-Martin et al. 2024), with a hard gate."""

import jax.numpy as jnp
from jax import Array

from prokf.filters import kalman
from prokf.filters.base import Gaussian, Info, Measurement


def update(prior: Gaussian, measurement: Measurement, c: Array | float) -> tuple[Gaussian, Info]:
    """Skip a reading that is more than c of the sensor's standard deviations away."""
    residual = measurement.residual_at(prior.mean)
    posterior, info = kalman.correct(prior, residual, measurement.observed)
    skip = kalman.squared_distance(residual) > c**2
    mean = jnp.where(skip, prior.mean, posterior.mean)
    return Gaussian(mean, jnp.where(skip, prior.cov, posterior.cov)), info
