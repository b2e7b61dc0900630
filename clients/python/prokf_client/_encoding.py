"""Python's and NumPy's values as the JSON that the server takes. NumPy is never imported."""

import json
import secrets
from collections.abc import Iterable, Mapping
from datetime import date, timedelta
from typing import Any, TypedDict

from prokf_client._errors import InvalidError

Time = float | str | date | Any
"""Seconds, ISO 8601, a datetime or a numpy.datetime64. One with no zone is UTC."""
Numbers = float | Iterable[Any]
"""A number, a list or an array."""
Spec = Mapping[str, Any]


class UpdateOptions(TypedDict, total=False):
    sensor: str
    std: Numbers
    R: Numbers
    id: str


class ObserveOptions(UpdateOptions, total=False):
    u: Numbers


def plain(value: Any) -> Any:
    """One step towards JSON, for a value that is not JSON already."""
    kind = getattr(getattr(value, "dtype", None), "kind", "")
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, timedelta):
        return value.total_seconds()
    # tolist() would turn either of these into a count of nanoseconds.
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
    raise InvalidError({"status": 422, "detail": f"got a {type(value).__name__}, expected JSON"})


def encode(value: Any) -> str:
    """Infinity is sent as it is, so that the server's refusal can say where it was."""
    return json.dumps(value, default=plain, separators=(",", ":"))


def as_list(value: Any) -> list[Any]:
    value = value if isinstance(value, list | float | int | str | None) else plain(value)
    return value if isinstance(value, list) else [value]


def new_id() -> str:
    return secrets.token_urlsafe(9)


def request_body(fields: Mapping[str, Any], default_id: str | None) -> dict[str, Any]:
    """NaN in `y` means missing. An id makes it safe to send again."""
    if not isinstance(fields, Mapping):
        detail = f"got a {type(fields).__name__}, expected an observation such as {{'y': [1.5]}}"
        raise InvalidError({"status": 422, "detail": detail})
    body = {key: value for key, value in fields.items() if value is not None or key == "y"}
    if "y" in body:
        body["y"] = [None if value != value else value for value in as_list(body["y"])]
    if "u" in body:
        body["u"] = as_list(body["u"])
    if default_id:
        body.setdefault("id", default_id)
    return body
