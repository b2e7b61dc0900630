"""Shared field types, and validation errors in plain words."""

import reprlib
from datetime import UTC, datetime
from typing import Annotated, Any, TypeVar

import numpy as np
from pydantic import (
    BaseModel,
    ConfigDict,
    Discriminator,
    Field,
    Tag,
    TypeAdapter,
    ValidationError,
)

from prokf.errors import Invalid
from prokf.ids import check_id
from prokf.limits import LARGEST_STATE

T = TypeVar("T")

MOST_ERRORS = 20_000
"""Listing more would take far more memory than the body that caused them."""

SMALLEST_STD = 1e-50

STRICT = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)


class Strict(BaseModel):
    model_config = STRICT


def _rank(value: Any) -> str:
    if not isinstance(value, list):
        return "<number>"
    return "<matrix>" if value and isinstance(value[0], list) else "<list>"


Size = Annotated[int, Field(ge=1, le=LARGEST_STATE)]
Name = Annotated[str, Field(pattern=r"^[A-Za-z_][A-Za-z0-9_]{0,31}$")]
Vector = Annotated[list[float], Field(min_length=1, max_length=LARGEST_STATE)]
Matrix = Annotated[list[Vector], Field(min_length=1, max_length=LARGEST_STATE)]
NumberOrList = Annotated[
    Annotated[float, Tag("<number>")] | Annotated[Vector, Tag("<list>")],
    Discriminator(lambda value: "<list>" if isinstance(value, list) else "<number>"),
]
Covariance = Annotated[
    Annotated[float, Tag("<number>")]
    | Annotated[Vector, Tag("<list>")]
    | Annotated[Matrix, Tag("<matrix>")],
    Discriminator(_rank),
    Field(description="A matrix, a list (its diagonal) or a number (times the identity)."),
]
Time = Annotated[
    float | Annotated[str, Field(max_length=64)],
    Field(description="Seconds, or ISO 8601. A time with no offset is UTC."),
]


def show(value: Any) -> str:
    return reprlib.repr(value)


def validate(schema: TypeAdapter[T], value: Any) -> T:
    try:
        return schema.validator.validate_python(value)
    except ValidationError as failure:
        if failure.error_count() > MOST_ERRORS:
            raise Invalid(f"body: got {failure.error_count()} wrong or unknown fields") from None
        errors = failure.errors(include_url=False)
    # A misspelt key is also a missing one, and the misspelling is the better clue.
    error = next((error for error in errors if error["type"] == "extra_forbidden"), errors[0])
    place = _place(error["loc"], value, error["type"] == "missing")
    if error["type"] == "extra_forbidden":
        raise Invalid(f"{place}: unknown key")
    if error["type"] == "missing":
        raise Invalid(f"{place}: this key is required")
    if error["type"] in ("model_type", "dict_type", "model_attributes_type"):
        raise Invalid(f"{place}: got {show(error['input'])}, expected an object")
    if place == "y" and not isinstance(error["input"], list | int | float):
        raise Invalid(
            f"y: got {show(error['input'])}, expected a number such as 21.5, a list such as "
            "[48.1, 11.5], or [null] for no reading"
        )
    if place == "session" and error["type"] == "string_pattern_mismatch":
        check_id(error["input"])
    message = error["msg"].replace("Input should", "it should")[:400]
    raise Invalid(f"{place}: got {show(error['input'])}, but {message[0].lower()}{message[1:]}")


def _place(path: tuple[int | str, ...], value: Any, ends_absent: bool) -> str:
    """The path as the user wrote it, without pydantic's names for the arms of unions."""
    place = ""
    for depth, step in enumerate(path, 1):
        if isinstance(step, int) and isinstance(value, list):
            place, value = f"{place}[{step}]", value[step]
        elif isinstance(value, dict) and step in value:
            place, value = f"{place}.{str(step)[:64]}", value[step]
        elif ends_absent and depth == len(path):
            place = f"{place}.{step}"
    return place.removeprefix(".") or "body"


def seconds(time: float | str, name: str = "t") -> float:
    if not isinstance(time, str):
        return time
    try:
        # Python would read the digits of an epoch time as a date.
        moment = datetime.fromisoformat("" if time.replace(".", "").isdigit() else time.upper())
        return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
    except (ValueError, OverflowError):
        raise Invalid(f"{name}: got {time!r}, expected a number of seconds or ISO 8601") from None


def check_magnitude(value: Any, largest: float, place: str) -> None:
    """Refuse a number anywhere in a JSON value whose square or cube could overflow."""
    if isinstance(value, dict):
        for key, item in value.items():
            check_magnitude(item, largest, f"{place}.{key}" if place else key)
    elif isinstance(value, list):
        for index, item in enumerate(value):
            if not (isinstance(item, float) and -largest <= item <= largest):
                check_magnitude(item, largest, f"{place}[{index}]")
    elif isinstance(value, int | float) and not -largest <= value <= largest:
        raise Invalid(f"{place}: got {show(value)}, expected a magnitude of at most {largest:g}")


def vector(value: float | list[float], size: int, name: str) -> np.ndarray:
    if isinstance(value, list) and len(value) != size:
        raise Invalid(f"{name}: got {len(value)} components, expected {size}")
    return np.full(size, value, dtype=float)


def matrix(value: list[list[float]], rows: int, columns: int, name: str) -> np.ndarray:
    widths = {len(row) for row in value}
    if len(widths) > 1:
        raise Invalid(f"{name}: got rows of unequal length, expected {rows}×{columns}")
    if (len(value), *widths) != (rows, columns):
        raise Invalid(f"{name}: got {len(value)}×{len(value[0])}, expected {rows}×{columns}")
    return np.array(value, dtype=float)


def covariance(value: Any, size: int, name: str, *, definite: bool = False) -> np.ndarray:
    """Checked as correlations, so that the verdict does not depend on units."""
    is_full = _rank(value) == "<matrix>"
    cov = matrix(value, size, size, name) if is_full else np.diag(vector(value, size, name))
    wanted = "positive definite" if definite else "positive semi-definite"
    variance = cov.diagonal()
    if variance.min() < (1e-100 if definite else 0):
        raise Invalid(f"{name}: got a variance of {variance.min():g}, expected a {wanted} matrix")
    if not is_full:
        return cov
    std = np.sqrt(np.maximum(variance, 1e-200))
    correlation = cov / std / std[:, None]
    skew = np.abs(correlation - correlation.T)
    if skew.max() > 1e-6:
        i, j = np.unravel_index(skew.argmax(), skew.shape)
        raise Invalid(
            f"{name}: got {cov[i, j]:g} at [{i}][{j}] and {cov[j, i]:g} at [{j}][{i}], "
            "expected a symmetric matrix"
        )
    smallest = np.linalg.eigvalsh(np.clip(correlation + correlation.T, -1e9, 1e9) / 2)[0]
    if smallest < (1e-14 if definite else -1e-10):
        raise Invalid(
            f"{name}: got a matrix whose correlations have an eigenvalue of {smallest:.3g}, "
            f"expected a {wanted} matrix"
        )
    return (cov + cov.T) / 2


def sensor_noise(std: float | list[float] | None, cov: Any, size: int) -> np.ndarray:
    if (std is None) == (cov is None):
        raise Invalid(f"std: got {'neither' if std is None else 'both'} of std and R, expected one")
    if std is None:
        return covariance(cov, size, "R", definite=True)
    deviations = vector(std, size, "std")
    if deviations.min() < SMALLEST_STD:
        raise Invalid(f"std: got {deviations.min():g}, expected a positive number")
    return np.diag(deviations**2)


def check_place(place: Any, name: str) -> None:
    """NaN, a missing component, passes."""
    if abs(place[0]) > 90:
        raise Invalid(f"{name}[0]: got {place[0]:g}, expected a latitude from -90 to 90 degrees")
    if place[1] < -180 or place[1] > 360:
        raise Invalid(f"{name}[1]: got {place[1]:g}, expected a longitude from -180 to 360 degrees")
