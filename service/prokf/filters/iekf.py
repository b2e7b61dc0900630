"""The iterated extended Kalman filter."""

from prokf.filters import kalman
from prokf.filters.base import Gaussian, Info, Measurement
from prokf.filters.iterate import relinearized


def update(prior: Gaussian, measurement: Measurement) -> tuple[Gaussian, Info]:
    return relinearized(kalman.correct, prior, measurement)
