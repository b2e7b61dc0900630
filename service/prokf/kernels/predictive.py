"""A kernel that says what a sensor would read next, given a state that is already predicted."""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from prokf.filters import Gaussian
from prokf.filters.linalg import sandwich
from prokf.filters.sigma_points import fitted_measurement
from prokf.kernels import sensing, step
from prokf.kernels.loop import Kernel, RowLoop
from prokf.kernels.rows import fields_of
from prokf.kernels.shape import Shape


def row_dtype(shape: Shape) -> np.dtype:
    """Return the dtype of a row: a step's row, with the level and dimensions of a region.

    The step's `y` is a reading near the expected one, which decides which turn its angles are in.
    """
    numbers = [(name, "<f8") for name in ("chained", "level", "dimensions")]
    return np.dtype([*numbers, ("step", shape.row)])


def output_dtype(shape: Shape) -> np.dtype:
    """Return the dtype of an output: the Gaussian of the next reading, with a place in metres.

    Its central region is right at the row's level, though it may not be at others.
    """
    size = shape.reading_size
    return np.dtype([("mean", "<f8", (size,)), ("cov", "<f8", (size, size))])


def _next_reading(shape: Shape, flat: Array) -> Array:
    row = fields_of(row_dtype(shape), flat)
    fields = fields_of(shape.row, row["step"])
    work, geo = step.unpack(shape, row["step"])
    method = step.method_of(shape, work.numbers)
    sensor = fields["sensor"].astype(jnp.int32)
    # Sensed afresh, as the sensor's limits must not screen out a reading that is only a stand-in.
    readings = tuple(fields["y"][: model.size] for model in shape.sensors)
    sensed = sensing.sense(shape, work.numbers, readings, fields)
    if shape.geodetic:
        sensed = sensing.seen_from(shape, sensed, geo[:2])
    estimate = method.estimate(work.state)

    def of_kind(kind: int) -> Array:
        reading = sensing.measurement_of(shape, kind, sensed[kind], sensor)
        if shape.unscented:
            reading = fitted_measurement(reading, estimate)
        value, jacobian, noise = reading.residual_at(estimate.mean)
        if method.next_reading:
            spread = method.next_reading(work.state, reading, row["level"], row["dimensions"])
        else:
            spread = Gaussian(jnp.zeros_like(value), sandwich(jacobian, estimate.cov) + noise)
        mean = sensed[kind].y - value + spread.mean
        padding = (0, shape.reading_size - len(value))
        return jnp.concatenate([jnp.pad(mean, padding), jnp.pad(spread.cov, padding).ravel()])

    branches = [partial(of_kind, kind) for kind in range(len(shape.kinds))]
    return lax.switch(sensing.kind_of(shape, sensor) - 1, branches)


def compile_predictive(shape: Shape) -> Kernel:
    return RowLoop(partial(_next_reading, shape), shape, row_dtype(shape), output_dtype(shape))
