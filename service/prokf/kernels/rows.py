"""What a kernel takes and gives. Every field is float64, so an array of rows is also a matrix."""

import math
from typing import Any

import numpy as np
from jax import Array

from prokf.record import point_dtype

NOT_FINITE = 256
"""Among an output's flags, which are otherwise those that are stored."""
LARGEST_STORED = 1e150
"""Squares must stay finite as well, or the next step could never succeed."""


OWN_NUMBERS = ("params", "H")
"""Those of a sensor that a reading may replace. In a row, NaN keeps the spec's."""


def row_dtype(
    state: int, components: int, numbers: int, noise: int, controls: int, own: tuple[int, ...]
) -> np.dtype:
    fields: dict[str, tuple[int, ...]] = {
        "state": (state,),
        "since": (),  # the time of that state
        "chained": (),  # 1 takes both from the output of the row before
        "numbers": (numbers,),
        "kind": (),
        "t": (),
        "sensor": (),  # counted from 1; 0 is a prediction alone
        "y": (components,),
        "noise": (noise,),  # zeros for the spec's own
        "u": (controls,),
        "at": (3,),  # NaN for the spec's own
        **{name: (size,) for name, size in zip(OWN_NUMBERS, own, strict=True)},
        "is_believed": (),  # 1 follows a reading that would be doubted
    }
    return np.dtype([(name, "<f8", shape) for name, shape in fields.items()])


def output_dtype(state: int, components: int) -> np.dtype:
    """It starts as a row does, with a state and its time."""
    return np.dtype([("point", point_dtype(state, components)), ("flags", "<f8")])


def column(dtype: np.dtype, field: str) -> int:
    return dtype.fields[field][1] // 8  # type: ignore[index]


def fields_of(dtype: np.dtype, flat: Array) -> dict[str, Any]:
    """A traced row, by name."""
    fields = {}
    for name in dtype.names or ():
        start, size = column(dtype, name), dtype[name].itemsize // 8
        is_scalar = not dtype[name].shape and not dtype[name].names
        fields[name] = flat[start] if is_scalar else flat[start : start + size]
    return fields


def as_matrix(rows: np.ndarray) -> np.ndarray:
    return rows.view("<f8").reshape(len(rows), rows.itemsize // 8)


def square(flat: np.ndarray) -> np.ndarray:
    return flat.reshape(math.isqrt(flat.size), -1)
