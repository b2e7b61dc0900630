"""The weighted observation likelihood filter (Duran-Martin et al. 2024), with a soft weight."""

from jax import Array

from prokf.filters import kalman
from prokf.filters.base import Gaussian, Info, Measurement
from prokf.filters.linalg import total


def update(prior: Gaussian, measurement: Measurement, c: Array | float) -> tuple[Gaussian, Info]:
    """Inflate R by 1 + ‖v‖²/c², where c is in the units of the reading."""
    residual = measurement.residual_at(prior.mean)
    _, info = kalman.correct(prior, residual, measurement.observed)
    weight = 1 / (1 + total(residual.value**2) / c**2)
    return kalman.reweighted(prior, residual, measurement.observed, weight), info
