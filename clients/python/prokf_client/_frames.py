"""Data frames in and out. They are read by what they can do, so no frame library is needed."""

import json
from collections.abc import Iterable, Mapping, Sequence
from importlib import import_module
from typing import Any, Literal, TypedDict

from prokf_client._encoding import as_list, as_reading, as_text, is_missing
from prokf_client._errors import ProkfError, invalid
from prokf_client._results import Estimate, Geo

Observations = Iterable[Mapping[str, Any]] | Any
"""Dicts, or a frame: pandas, polars, Arrow, or a dict of columns."""
Library = Literal["pandas", "polars", "pyarrow"]


class ColumnNames(TypedDict, total=False):
    """The column that holds each field of an observation, or None for none."""

    session: str | None
    t: str | None
    y: str | Sequence[str]
    std: str | Sequence[str] | None
    u: str | Sequence[str] | None
    at: str | Sequence[str] | None
    R: str | None
    params: str | Sequence[str] | Mapping[str, str] | None
    """A column of dicts; or a column for each, named like it or by its name."""
    H: str | Sequence[str] | None
    """A column of matrices, or a column for each number of a single row."""
    sensor: str | None
    id: str | None


FIELDS = tuple(ColumnNames.__annotations__)
_SCORES = ("nis", "log_likelihood", "surprising", "restarted", "status", "sensor", "id")


def to_rows(observations: Observations, names: ColumnNames) -> Iterable[Mapping[str, Any]]:
    if _column_names(observations) is None and not names:
        return observations
    columns = to_columns(observations, names)
    return (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))


def to_columns(frame: Any, names: ColumnNames) -> dict[str, list[Any]]:
    """A list per field of an observation, with None for whatever is missing."""
    if (present := _column_names(frame)) is None:
        raise invalid(f"got a {type(frame).__name__}, expected a data frame or a dict of columns")
    if unknown := names.keys() - set(FIELDS):
        raise TypeError(f"got the keyword {min(unknown)!r}, expected any of {', '.join(FIELDS)}")
    columns = {}
    for field, source in _choose(present, names).items():
        parts = [_values(frame, name, present) for name in _sources(source)]
        if len({len(part) for part in parts}) != 1:
            raise invalid(f"{field}: expected one or more columns of equal length")
        columns[field] = parts[0] if len(parts) == 1 else list(map(list, zip(*parts, strict=True)))
        if field in _NESTED:
            cells = [_NESTED[field](item, source) for item in columns.pop(field)]
            # Unless it was named, a column of plain values is something else, such as humidity.
            if field in names or any(
                isinstance(item, Mapping) or _is_matrix(item) for item in parts[0]
            ):
                columns[field] = cells
    if "t" not in columns and "t" not in names and _has_times_as_index(frame):
        columns["t"] = _cleaned(frame.index.tolist())
    if len({len(column) for column in columns.values()}) > 1:
        lengths = {field: len(column) for field, column in columns.items()}
        raise invalid(f"got columns of lengths {lengths}, expected equal ones")

    columns["y"] = list(map(as_reading, columns["y"]))
    for field in columns.keys() & {"session", "id"}:
        columns[field] = [item if type(item) is str else as_text(item) for item in columns[field]]
    for field in columns.keys() & {"std", "u", "at"}:
        columns[field] = [_vector(item, field) for item in columns[field]]
    if "id" in columns and "id" not in names and not isinstance(frame, Mapping):
        _check_ids(columns)
    return columns


def _sources(source: Any) -> list[Any]:
    return list(source.values()) if isinstance(source, Mapping) else as_list(source)


def _params(cell: Any, source: Any) -> dict[str, Any] | None:
    """One that is missing keeps the spec's value."""
    if not isinstance(cell, Mapping):
        keys = list(source) if isinstance(source, Mapping) else as_list(source)
        cell = dict(zip(keys, as_list(cell), strict=False))
    return {key: value for key, value in cell.items() if value is not None} or None


def _is_matrix(cell: Any) -> bool:
    return any(isinstance(row, list) or getattr(row, "ndim", 0) for row in as_list(cell)[:1])


def _matrix(cell: Any, source: Any) -> Any:
    if _is_matrix(cell):
        return cell
    return (row := _vector(cell, "H")) and [row]


_NESTED = {"params": _params, "H": _matrix}


def _column_names(frame: Any) -> list[Any] | None:
    if isinstance(frame, Mapping):
        return list(frame)
    names = getattr(frame, "column_names", None) or getattr(frame, "columns", None)
    return None if names is None else list(names)


def _choose(present: list[Any], names: Mapping[str, Any]) -> dict[str, Any]:
    """What the caller named, and for the other fields the columns that are named like them."""
    chosen = {field: source for field, source in names.items() if source is not None}
    taken = {name for source in chosen.values() for name in _sources(source)}
    free = [name for name in present if name not in taken]
    chosen |= {field: field for field in FIELDS if field not in names and field in free}
    by_lower = {str(name).lower(): name for name in free}
    if "t" not in names and (time := by_lower.get("time") or by_lower.get("timestamp")):
        chosen.setdefault("t", time)
    for pair in (("lat", "lon"), ("latitude", "longitude")):
        if "y" not in chosen and all(name in by_lower for name in pair):
            return chosen | {"y": [by_lower[name] for name in pair]}
    # A column `y` beside an `x` is half of a reading.
    if "y" not in chosen or ("y" not in names and "x" in by_lower):
        raise invalid(f"y: got the columns {present}; say which hold the reading, as y=[…]")
    return chosen


def _values(frame: Any, name: Any, present: list[Any]) -> list[Any]:
    if name not in present:
        raise invalid(f"got the column name {name!r}, expected one of {present}")
    column = frame[name]
    for method in ("to_pylist", "to_list"):
        if hasattr(column, method):
            return _cleaned(getattr(column, method)())
    return _cleaned(as_list(column))


def _cleaned(values: list[Any]) -> list[Any]:
    return [None if is_missing(value) or _is_nan(value) else value for value in values]


def _is_nan(value: Any) -> bool:
    return isinstance(value, float) and value != value


def _has_times_as_index(frame: Any) -> bool:
    index = getattr(frame, "index", None)
    is_dated = getattr(getattr(index, "dtype", None), "kind", "") in ("M", "m")
    return is_dated or getattr(index, "name", None) in ("t", "time", "timestamp")


def _vector(value: Any, field: str) -> Any:
    """One with no number in it was not given."""
    if value is None or (field == "std" and isinstance(value, int | float)):
        return value
    numbers = as_reading(value)
    if all(number is None for number in numbers):
        return None
    return numbers[0] if field == "std" and len(numbers) == 1 else numbers


def _check_ids(columns: dict[str, list[Any]]) -> None:
    """In many frames `id` names the track, which would make nearly every row a duplicate."""
    sessions = columns.get("session") or [None] * len(columns["id"])
    keys = [key for key in zip(sessions, columns["id"], strict=True) if key[1] is not None]
    if len(set(keys)) < len(keys):
        raise invalid(
            "id: this column repeats. Pass id=None to leave it out, session='id' if it names the "
            "track, or id='id' if its repeats are duplicates"
        )


def to_frame(estimates: list[Estimate], states: list[str], is_place: bool, library: Library) -> Any:
    """A row per estimate. Those from before the track started have no numbers."""
    if library not in ("pandas", "polars", "pyarrow"):
        raise invalid(f"library: got {library!r}, expected pandas, polars or pyarrow")
    try:
        module = import_module(library)
    except ImportError:
        raise ProkfError(f"a {library} frame needs `pip install {library}`") from None
    columns: dict[str, list[Any]] = {
        name: [getattr(estimate, name) for estimate in estimates] for name in ("seq", "t")
    }
    means = [e.mean if e.started else None for e in estimates]
    stds = [e.std if e.started else None for e in estimates]
    for suffix, rows in (("", means), ("_std", stds)):
        for index, state in enumerate(states):
            name = f"state_{state}" if state in ("seq", "t", *_SCORES) else state
            columns[name + suffix] = [row and row[index] for row in rows]
    for name in Geo._fields if is_place else ():
        columns[name] = [getattr(e.geo, name, None) if e.started else None for e in estimates]
    columns |= {name: [getattr(estimate, name) for estimate in estimates] for name in _SCORES}
    answers = list(map(_answers, estimates))
    for name in dict.fromkeys(name for row in answers for name in row):
        columns[f"answer_{name}" if name in columns else name] = [row.get(name) for row in answers]
    return module.table(columns) if library == "pyarrow" else module.DataFrame(columns)


def _answers(estimate: Estimate) -> dict[str, Any]:
    """By column, as the server's CSV has them."""
    row: dict[str, Any] = dict(estimate.totals or {})
    for name, zone in (estimate.zones or {}).items():
        row |= {f"{name}_{key}": value for key, value in zone.items()}
    if estimate.zones or estimate.events:
        row["events"] = estimate.events and json.dumps(estimate.events, separators=(",", ":"))
    return row | ({"alarm": estimate.alarm} if estimate.alarm else {})
