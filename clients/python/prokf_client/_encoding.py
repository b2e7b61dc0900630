"""Python's and NumPy's values as the JSON that the server takes. NumPy is never imported."""

import json
import secrets
from collections.abc import Iterable, Mapping
from datetime import date, timedelta
from importlib import import_module
from importlib.util import find_spec
from numbers import Integral
from typing import Any, TypedDict

from prokf_client._errors import invalid

# orjson reads a fleet's estimates three times as fast, where it happens to be installed.
decode = import_module("orjson" if find_spec("orjson") else "json").loads

Time = float | str | date | Any
"""Seconds, ISO 8601, a datetime or a numpy.datetime64. One with no zone is UTC."""
Numbers = float | Iterable[Any]
"""A number, a list or an array."""
Spec = Mapping[str, Any]
Fields = Iterable[str] | None
"""The fields of an estimate that are wanted, as names or as one text with commas. None is all."""


class UpdateOptions(TypedDict, total=False):
    sensor: str
    std: Numbers
    R: Numbers
    at: Numbers
    params: Mapping[str, float]
    H: Numbers
    id: str | int


class ObserveOptions(UpdateOptions, total=False):
    u: Numbers


_JSON = (float, int, str, list, dict)


def is_missing(value: Any) -> bool:
    """None, pandas.NA, or either library's NaT."""
    if type(value) in _JSON:
        return False
    name = type(value).__name__
    if name in ("datetime64", "timedelta64"):
        return bool(value != value)
    return name in ("NoneType", "NAType", "NaTType")


def plain(value: Any) -> Any:
    """One step towards JSON, for a value that is not JSON already."""
    kind = getattr(getattr(value, "dtype", None), "kind", "")
    if is_missing(value):
        return None
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, timedelta):
        return value.total_seconds()
    # tolist() would turn either of these into a count of nanoseconds.
    if kind in ("M", "m") and value.ndim:
        return [plain(item) for item in value]
    if kind == "M":
        return str(value.astype("datetime64[us]"))
    if kind == "m":
        return value.astype("timedelta64[us]").astype(float) / 1e6
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, Iterable):
        return list(value)
    if hasattr(value, "__float__"):
        return float(value)
    raise invalid(f"got a {type(value).__name__}, expected JSON")


def encode(value: Any) -> str:
    """Infinity is sent as it is, so that the server's refusal can say where it was."""
    return json.dumps(value, default=plain, separators=(",", ":"))


def as_list(value: Any) -> list[Any]:
    value = value if isinstance(value, list | float | int | str | None) else plain(value)
    return value if isinstance(value, list) else [value]


def as_reading(value: Any) -> list[Any]:
    """NaN means missing too."""
    items = value if type(value) is list else as_list(value)
    return [
        None if (type(item) is not float and is_missing(item)) or item != item else item
        for item in items
    ]


def as_text(label: Any) -> Any:
    """A whole number as the id that it stands for. pandas makes floats of those beside a gap."""
    is_whole = isinstance(label, Integral) or (isinstance(label, float) and label.is_integer())
    return str(int(label)) if is_whole and not isinstance(label, bool) else label


def names_of(fields: Fields) -> str | None:
    """As a query takes them."""
    if fields is None:
        return None
    names = fields.split(",") if isinstance(fields, str) else map(str, fields)
    return ",".join(filter(None, map(str.strip, names)))


def new_id() -> str:
    return secrets.token_urlsafe(9)


def request_body(fields: Mapping[str, Any], default_id: str | None) -> dict[str, Any]:
    """An id makes it safe to send again."""
    if not isinstance(fields, Mapping):
        kind = type(fields).__name__
        raise invalid(f"got a {kind}, expected an observation such as {{'y': [1.5]}}")
    body = {key: value for key, value in fields.items() if key == "y" or not is_missing(value)}
    for key, convert in _CONVERSIONS:
        if key in body:
            body[key] = convert(body[key])
    if default_id:
        body.setdefault("id", default_id)
    return body


_CONVERSIONS = (("y", as_reading), ("u", as_list), ("id", as_text), ("session", as_text))
