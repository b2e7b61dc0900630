"""Filters as plain JAX functions, for use under jit, vmap and scan.

Importing this package turns on JAX's 64-bit mode: in float32 a wide prior and a precise sensor
leave no variance at all.
"""

import jax

from prokf.filters.base import Filter, Gaussian, Info, Measurement, Motion, Residual, Transition
from prokf.filters.linearize import linear_measurement, linear_transition, measurement, transition
from prokf.filters.methods import METHODS, make_filter
from prokf.filters.sigma_points import unscented
from prokf.filters.smoother import smooth_step

jax.config.update("jax_enable_x64", True)

__all__ = [
    "METHODS",
    "Filter",
    "Gaussian",
    "Info",
    "Measurement",
    "Motion",
    "Residual",
    "Transition",
    "linear_measurement",
    "linear_transition",
    "make_filter",
    "measurement",
    "smooth_step",
    "transition",
    "unscented",
]
