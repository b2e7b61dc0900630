"""The smoother kernel for a method that brings its own. Its rows run backwards in time."""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array

from prokf.kernels import step
from prokf.kernels.loop import Kernel, RowLoop
from prokf.kernels.rows import fields_of
from prokf.kernels.shape import Shape, StoredState
from prokf.models.bounds import bounded


def output_dtype(shape: Shape) -> np.dtype:
    """Return the dtype of an output. Its `floor` is empty, and is there to match `smoother.py`."""
    sizes = {"adjoint": shape.adjoint_size, "reported": shape.reported_size, "floor": 0}
    return np.dtype([(name, "<f8", (size,)) for name, size in sizes.items()])


def row_dtype(shape: Shape) -> np.dtype:
    fields = {
        "adjoint": (shape.adjoint_size,),  # carried back from the steps after the next state
        "chained": (),
        "numbers": (shape.number_size,),
        "filtered": (shape.smoothed_size,),
        "next_filtered": (shape.smoothed_size,),
    }
    return np.dtype([(name, "<f8", size) for name, size in fields.items()])


def _smooth_row(shape: Shape, flat: Array) -> Array:
    row = fields_of(row_dtype(shape), flat)
    numbers = shape.unpack_numbers(row["numbers"])
    method = step.method_of(shape, numbers)
    assert method.hindsight is not None

    def trace_of(state: Array) -> Array:
        whole = jnp.pad(state, (0, shape.state_size - len(state)))
        return shape.unpack_state(whole, method).private[0].ravel()

    filtered, geo = shape.unpack_reported(row["filtered"])
    adjoint, smoothed = method.hindsight.step_back(
        row["adjoint"], trace_of(row["next_filtered"]), trace_of(row["filtered"]), filtered
    )
    smoothed = smoothed._replace(mean=bounded(numbers.motion, smoothed.mean))
    # A state that the host made, marked by a scale of NaN, does not depend on earlier states, so
    # nothing is carried back past it.
    adjoint = jnp.where(jnp.isnan(row["filtered"][shape.reported_size]), 0, adjoint)
    return jnp.concatenate([adjoint, shape.pack_reported(StoredState(smoothed, geo))])


def compile_method_smoother(shape: Shape) -> Kernel:
    return RowLoop(partial(_smooth_row, shape), shape, row_dtype(shape), output_dtype(shape))
