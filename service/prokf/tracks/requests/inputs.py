"""Inputs: the numbers that a step may bring besides its reading, such as its own `std`.

Each input fills one field of a kernel's row. Checks, rows, entries and exports all follow from
`INPUTS`, so a new one needs a line here, its keys in `spec/requests.py` and its field in
`kernels/rows.py`.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from prokf.errors import Invalid
from prokf.kernels.model import Model
from prokf.kernels.rows import square
from prokf.record import Given
from prokf.spec.base import SMALLEST_STD, check_magnitude, covariance, matrix, sensor_noise
from prokf.spec.sensors import NO_FIXED_ORIGIN


class Input(NamedTuple):
    """How one input is read from a step and checked."""

    keys: tuple[str, ...]
    """The fields of a step's body that can give it."""
    read: Callable[..., Sequence[float]]
    """Takes the model, the sensor's name and the value of each key, and returns the numbers."""
    size: Callable[[Model, str], int]
    """Takes the model and the sensor's name, and returns how many numbers they expect."""
    check: Callable[[Sequence[float]], None] = lambda numbers: None
    """Checks numbers that come from an export, and so have not been through `read`."""


def _sensor_index(model: Model, sensor: str) -> int:
    return model.slots[sensor].number - 1


def _noise_size(model: Model, sensor: str) -> int:
    return model.sensors[_sensor_index(model, sensor)].noise.size if sensor else 0


def _read_noise(model: Model, sensor: str, std: Any, R: Any) -> Sequence[float]:
    size = len(model.sensors[_sensor_index(model, sensor)].noise)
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
    return model.site(_sensor_index(model, sensor), at).tolist()


def _params_size(model: Model, sensor: str) -> int:
    return len(model.slots[sensor].params) if sensor else 0


def _read_params(model: Model, sensor: str, params: dict[str, float]) -> Sequence[float]:
    names = model.slots[sensor].params
    if unknown := params.keys() - names:
        known = f"expected some of {list(names)}" if names else f"but sensor {sensor!r} has none"
        raise Invalid(f"params: got {min(unknown)!r}, {known}")
    return [float(params.get(name, math.nan)) for name in names]


def _matrix_size(model: Model, sensor: str) -> int:
    return (
        np.size(model.sensors[_sensor_index(model, sensor)].numbers.get("H", ())) if sensor else 0
    )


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
"""Each input, by the name of its field in a row."""
_INPUT_OF_KEY = {key: name for name, each in INPUTS.items() for key in each.keys}


def read_inputs(
    fields: Mapping[str, Any], model: Model, sensor: str, largest: float
) -> Given | None:
    """Return the checked inputs among the fields of a step, or None if it gives none."""
    given: Given = {}
    for key, name in _INPUT_OF_KEY.items():
        if fields.get(key) is not None and name not in given:
            values = list(map(fields.get, INPUTS[name].keys))
            given[name] = read(name, model, sensor, values, largest)
    return given or None


def read(
    name: str, model: Model, sensor: str, values: Sequence[Any], largest: float
) -> Sequence[float]:
    """Return one input's numbers from the `values` of its keys, none larger than `largest`."""
    for key, value in zip(INPUTS[name].keys, values, strict=True):
        if value is not None and not (type(value) is float and -largest <= value <= largest):
            check_magnitude(value, largest, key)
    return INPUTS[name].read(model, sensor, *values)
