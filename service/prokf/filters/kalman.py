"""The (extended) Kalman filter, and the pieces that other updates build on."""

import math

import jax.numpy as jnp
from jax import Array

from prokf.filters.base import Gaussian, Info, Measurement, Residual, Transition
from prokf.filters.linalg import (
    diagonal,
    matmul,
    matvec,
    sandwich,
    symmetrize,
    total,
    whitener,
)


def predict(state: Gaussian, transition: Transition) -> Gaussian:
    motion = transition(state.mean)
    return Gaussian(motion.mean, symmetrize(sandwich(motion.jacobian, state.cov) + motion.noise))


def update(prior: Gaussian, measurement: Measurement) -> tuple[Gaussian, Info]:
    """The Kalman update, linearised once at the prior mean."""
    return correct(prior, measurement.residual_at(prior.mean), measurement.observed)


def correct(prior: Gaussian, residual: Residual, observed: Array) -> tuple[Gaussian, Info]:
    """The Kalman update for a residual that is relative to the prior mean."""
    cross = matmul(residual.jacobian, prior.cov)
    white = whitener(matmul(cross, residual.jacobian.T) + residual.noise)
    white_innovation = matvec(white, residual.value)
    white_cross = matmul(white, cross).T
    gain = matmul(white_cross, white)
    posterior = Gaussian(
        prior.mean + matvec(white_cross, white_innovation),
        joseph(prior.cov, cross, residual.jacobian, gain, residual.noise),
    )
    nis = total(white_innovation**2)
    score = log_density(nis, diagonal(white) ** 2, observed)
    # The score is −∞ if rounding swallowed a whole direction of the reading.
    return posterior, Info(residual.value, nis, score, jnp.isfinite(score))


def reweighted(prior: Gaussian, residual: Residual, observed: Array, weight: Array) -> Gaussian:
    """The Kalman update with noise R/weight. A weight of 0 leaves the prior."""
    root = jnp.sqrt(weight)
    scaled = Residual(root * residual.value, root * residual.jacobian, residual.noise)
    return correct(prior, scaled, observed)[0]


def squared_distance(residual: Residual) -> Array:
    """rᵀR⁻¹r"""
    return total(matvec(whitener(residual.noise), residual.value) ** 2)


def joseph(cov: Array, cross: Array, jacobian: Array, gain: Array, noise: Array) -> Array:
    """(I − KH) P (I − KH)ᵀ + K R Kᵀ, given cross = HP.

    The second product cancels the rounding error of the first, so a variance survives a reading
    that is far more precise than the prior.
    """
    reduced = cov - matmul(gain, cross)
    return symmetrize(reduced + matmul(matmul(gain, noise) - matmul(reduced, jacobian.T), gain.T))


def log_density(nis: Array, precisions: Array, observed: Array) -> Array:
    """The Gaussian log density, where the product of `precisions` is 1/|S|."""
    count = total(observed.astype(nis.dtype))
    if len(precisions) == 2 and precisions.dtype == jnp.float64:
        log_precision = jnp.log(precisions[0] * precisions[1])
    else:
        log_precision = total(jnp.log(precisions))
    return 0.5 * (log_precision - nis - count * math.log(2 * math.pi))


def log_tail(nis: Array, observed: Array, degrees: float, width: float) -> Array:
    """A Student-t log density with `width` times the variance, less the Gaussian's at its peak."""
    sizes = range(len(observed) + 1)
    constants = [math.lgamma((degrees + k) / 2) - math.lgamma(degrees / 2) for k in sizes]
    count, spread = total(observed.astype(nis.dtype)), degrees * width
    constant = jnp.asarray(constants, nis.dtype)[count.astype(jnp.int32)]
    return (
        constant - (count * math.log(spread / 2) + (degrees + count) * jnp.log1p(nis / spread)) / 2
    )
