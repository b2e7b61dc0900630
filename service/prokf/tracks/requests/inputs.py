"""What an observation may give in place of the spec's own numbers.

Each input fills one field of a kernel's row. Checks, rows, the record and exports follow from
`INPUTS`, so a new one needs only a line here and its keys in `spec/requests.py`.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from prokf.errors import Invalid
from prokf.kernels.model import Model
from prokf.kernels.rows import square
from prokf.spec.base import SMALLEST_STD, check_magnitude, covariance, matrix, sensor_noise
from prokf.spec.sensors import NO_FIXED_ORIGIN


class Input(NamedTuple):
    keys: tuple[str, ...]
    """The fields of an observation that give it."""
    read: Callable[..., Sequence[float]]
    """From the model, the sensor's name and the value of each key, to checked numbers."""
    size: Callable[[Model, str], int]
    """How many numbers that model and sensor take."""
    check: Callable[[Sequence[float]], None] = lambda numbers: None
    """What else imported numbers must be."""


def _index(model: Model, sensor: str) -> int:
    return model.slots[sensor].number - 1


def _noise_size(model: Model, sensor: str) -> int:
    return model.sensors[_index(model, sensor)].noise.size if sensor else 0


def _read_noise(model: Model, sensor: str, std: Any, R: Any) -> Sequence[float]:
    size = len(model.sensors[_index(model, sensor)].noise)
    deviations = [std] * size if type(std) is float else std
    if R is None and len(deviations) == size and min(deviations) >= SMALLEST_STD:
        # Most fleets send a std with every reading, and NumPy would cost more than the step.
        noise = [0.0] * size**2
        noise[:: size + 1] = [deviation * deviation for deviation in deviations]
        return noise
    return sensor_noise(std, R, size).ravel().tolist()


def _check_noise(numbers: Sequence[float]) -> None:
    noise = square(np.nan_to_num(numbers, nan=-1))
    covariance(noise.tolist(), len(noise), "noise", definite=True)


def _control_size(model: Model, _: str) -> int:
    return model.layout.controls


def _read_control(model: Model, _: str, u: list[float]) -> Sequence[float]:
    if len(u) != model.layout.controls:
        raise Invalid(f"u: got {len(u)} components, expected {model.layout.controls}")
    return [float(value) for value in u]


def _read_site(model: Model, sensor: str, at: list[float]) -> Sequence[float]:
    return model.site(_index(model, sensor), at).tolist()


def _params_size(model: Model, sensor: str) -> int:
    return len(model.slots[sensor].params) if sensor else 0


def _read_params(model: Model, sensor: str, params: dict[str, float]) -> Sequence[float]:
    names = model.slots[sensor].params
    if unknown := params.keys() - names:
        known = f"expected some of {list(names)}" if names else f"but sensor {sensor!r} has none"
        raise Invalid(f"params: got {min(unknown)!r}, {known}")
    return [float(params.get(name, math.nan)) for name in names]


def _matrix_size(model: Model, sensor: str) -> int:
    return np.size(model.sensors[_index(model, sensor)].numbers.get("H", ())) if sensor else 0


def _read_matrix(model: Model, sensor: str, H: list[list[float]]) -> Sequence[float]:
    if not _matrix_size(model, sensor):
        raise Invalid(f"H: sensor {sensor!r} has none, as its type is not linear")
    rows = matrix(H, model.slots[sensor].size, len(model.state_names), "H")
    if model.shape.geodetic and rows[:, :2].any():
        raise Invalid(f"H: expected zeros in the first two columns {NO_FIXED_ORIGIN}")
    return rows.ravel().tolist()


INPUTS = {
    "u": Input(("u",), _read_control, _control_size),
    "noise": Input(("std", "R"), _read_noise, _noise_size, _check_noise),
    "at": Input(("at",), _read_site, lambda *_: 3),
    "params": Input(("params",), _read_params, _params_size),
    "H": Input(("H",), _read_matrix, _matrix_size),
}
"""By the field of a row."""
KEYS = frozenset(key for each in INPUTS.values() for key in each.keys)


def read(
    name: str, model: Model, sensor: str, values: Sequence[Any], largest: float
) -> Sequence[float]:
    """`values` are those of the input's keys, and `largest` limits their magnitude."""
    for key, value in zip(INPUTS[name].keys, values, strict=True):
        if value is not None and not (type(value) is float and -largest <= value <= largest):
            check_magnitude(value, largest, key)
    return INPUTS[name].read(model, sensor, *values)
