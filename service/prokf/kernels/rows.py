"""The layout of a kernel's rows (its input) and outputs.

Every field is float64, so an array of rows is also a matrix.
"""

import math
from typing import Any

import numpy as np
from jax import Array

from prokf.record import point_dtype

NOT_FINITE = 256
"""The flag of an output with a number that is not finite, or too large to store. An output's other
flags are those of `record`."""
LARGEST_STORED = 1e150
"""The bound on a stored number. Its square must be finite, or no later step could succeed."""


OWN_NUMBERS = ("params", "H")
"""The numbers of a sensor that a reading may replace. In a row, NaN keeps the spec's."""


def row_dtype(
    state: int, components: int, numbers: int, noise: int, controls: int, own: tuple[int, ...]
) -> np.dtype:
    """Return the dtype of a step's row, given the sizes of its parts."""
    fields: dict[str, tuple[int, ...]] = {
        "state": (state,),
        "since": (),  # the time of that state
        "chained": (),  # 1 takes `state` and `since` from the output of the row before
        "numbers": (numbers,),
        "kind": (),
        "t": (),
        "sensor": (),  # counted from 1; 0 is a prediction alone
        "y": (components,),
        "noise": (noise,),  # the reading's covariance; zeros for the spec's own
        "u": (controls,),
        "at": (3,),  # the sensor's site; NaN for the spec's own
        **{name: (size,) for name, size in zip(OWN_NUMBERS, own, strict=True)},
        "is_believed": (),  # 1 follows a reading that would be doubted
    }
    return np.dtype([(name, "<f8", shape) for name, shape in fields.items()])


def output_dtype(state: int, components: int) -> np.dtype:
    """Return the dtype of a step's output. It starts as a row does, with a state and its time."""
    return np.dtype([("point", point_dtype(state, components)), ("flags", "<f8")])


def column(dtype: np.dtype, field: str) -> int:
    """Return the index at which a field starts among a row's numbers."""
    return dtype.fields[field][1] // 8  # type: ignore[index]


def fields_of(dtype: np.dtype, flat: Array) -> dict[str, Any]:
    """Split a traced row into its fields, by name."""
    fields = {}
    for name in dtype.names or ():
        start = column(dtype, name)
        size = dtype[name].itemsize // 8
        is_scalar = not dtype[name].shape and not dtype[name].names
        fields[name] = flat[start] if is_scalar else flat[start : start + size]
    return fields


def as_matrix(rows: np.ndarray) -> np.ndarray:
    return rows.view("<f8").reshape(len(rows), rows.itemsize // 8)


def square(flat: np.ndarray) -> np.ndarray:
    """Reshape a flattened square matrix."""
    return flat.reshape(math.isqrt(flat.size), -1)
