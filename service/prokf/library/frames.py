"""Data frames and arrays as tables, and back as the kind that they were."""

import json
import os
import sys
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import narwhals as nw
import numpy as np
import pyarrow as pa

from prokf.errors import Invalid
from prokf.tables.inference.recording import Recording
from prokf.tables.input import formats
from prokf.tables.input.geometry import Geometry, with_geometry
from prokf.tables.input.names import distinct
from prokf.tables.input.table import Column, Table, as_array, from_arrays
from prokf.tables.notes import Note
from prokf.tables.options import Options
from prokf.tables.output.columns import INPUT, Unasked, moved_points

MOST_AXES = 8
CONVERSIONS = {"xarray": "data.to_dataframe()", "movingpandas": "data.to_point_gdf()"}
"""By the package of an object that holds a frame."""


def is_file(data: Any) -> bool:
    return isinstance(data, str | os.PathLike) or hasattr(data, "readline")


def collected(data: Any) -> Any:
    """A file, a NumPy array or a narwhals frame."""
    if is_file(data) or isinstance(data, np.ndarray):
        return data
    if call := CONVERSIONS.get(type(data).__module__.partition(".")[0]):
        call = (
            call.replace("frame()", "frame('value')") if getattr(data, "name", 0) is None else call
        )
        raise Invalid(f"data: got a {type(data).__name__}, expected a data frame; pass {call}")
    if _is_geo(data, "GeoSeries"):
        data = data.to_frame(data.name or "geometry").set_geometry(data.name or "geometry")
    if isinstance(data, list | tuple) and not any(isinstance(row, dict) for row in data[:1]):
        try:
            return np.array(data, float)
        except (TypeError, ValueError) as error:
            raise Invalid(f"data: expected numbers, or rows of numbers, but {error}") from None
    try:
        if isinstance(data, list | tuple | dict):
            data = pa.table(data) if isinstance(data, dict) else pa.Table.from_pylist(list(data))
        if isinstance(data, pa.RecordBatch):
            data = pa.Table.from_batches([data])
        frame = nw.from_native(
            pa.chunked_array([data]) if isinstance(data, pa.Array) else data, allow_series=True
        )
    except (TypeError, ValueError) as error:
        raise Invalid(
            f"data: expected a data frame, a series, an array or a path, but {str(error)[:200]}"
        ) from None
    if isinstance(frame, nw.Series):
        return frame.alias(frame.name or "value").to_frame()
    return frame.collect() if isinstance(frame, nw.LazyFrame) else frame


def table_of(data: Any, options: Options, note: Note) -> tuple[Table, Options]:
    """`data` is from `collected`. A time, an id or a std given as an array becomes a column."""
    if isinstance(data, str | os.PathLike):
        table = formats.read_file(Path(data).expanduser(), options, note)
    elif is_file(data):
        content = data.read()
        if isinstance(content, str):
            content, options = content.encode(), replace(options, encoding="utf-8")
        table = formats.read_bytes(content, str(getattr(data, "name", "data")), options, note)
    else:
        table = from_arrays(
            _array_columns(data) if isinstance(data, np.ndarray) else _frame_columns(data), 0
        )
        if not len(table.lines):
            raise Invalid("data: it has no rows")
        if not isinstance(data, np.ndarray):
            table = with_geometry(table, _geo_metadata(data.to_native()))
    # A std for each row is what the command calls an accuracy. A short list is one for each axis.
    is_per_row = np.ndim(options.std) == 1 and len(options.std) == len(table.lines) > MOST_AXES
    if is_per_row or isinstance(options.std, str):
        options = replace(options, accuracy=options.std, std=None)
    named: dict[str, Any] = {}
    for role in ("time", "id", "lat", "lon", "accuracy"):
        if _is_column(given := getattr(options, role), table):
            cells = as_array(given.to_arrow() if hasattr(given, "to_arrow") else given)
            if len(cells) != (count := len(table.lines)):
                raise Invalid(
                    f"{role}: got {len(cells)} values, expected {count}, one for each row"
                )
            named[role] = distinct([role], table.names)[0]
            table.columns.append(Column(named[role], cells, True))
    return table, replace(options, **named)


def _is_geo(data: Any, kind: str = "GeoDataFrame") -> bool:
    return isinstance(data, getattr(sys.modules.get("geopandas"), kind, ()))


def _geo_metadata(frame: Any) -> str | bytes | None:
    """As GeoParquet would have it."""
    if isinstance(frame, pa.Table):
        return (frame.schema.metadata or {}).get(b"geo")
    if not _is_geo(frame) or (name := frame.active_geometry_name) not in frame.columns:
        return None
    about = {"crs": frame.crs and frame.crs.to_wkt()}
    return json.dumps({"primary_column": str(name), "columns": {str(name): about}})


def _is_column(given: Any, table: Table) -> bool:
    """Rather than the names of some."""
    if isinstance(given, list | tuple):
        return len(given) == len(table.lines) and not all(x in table.names for x in given[:6])
    return given is not None and not isinstance(given, str | int)


def _array_columns(array: np.ndarray) -> Iterator[tuple[str, Any]]:
    if array.dtype.names and array.ndim == 1:
        yield from ((name, array[name]) for name in array.dtype.names)
    elif array.ndim == 1:
        yield "value", array
    elif array.ndim == 2:
        yield from ((f"column {k}", column) for k, column in enumerate(array.T, 1))
    else:
        raise Invalid(f"data: got an array of shape {array.shape}, expected a row per reading")


def _frame_columns(frame: nw.DataFrame[Any]) -> Iterator[tuple[str, Any]]:
    for name in frame.columns:
        series = frame.get_column(name)
        if str(getattr(native := series.to_native(), "dtype", "")).startswith("period"):
            yield str(name), native.dt.to_timestamp()
            continue
        if _is_geo(native, "GeoSeries"):
            yield str(name), native.to_wkb(flavor="iso")
            continue
        try:
            yield (
                str(name),
                series.to_native() if frame.implementation.is_pandas() else series.to_arrow(),
            )
        except (pa.ArrowException, TypeError, ValueError):
            yield str(name), series.to_list()
    index, taken = nw.maybe_get_index(frame), list(map(str, frame.columns))
    for name, values in ({} if index is None else levels_read(index)).values():
        taken += distinct([name], taken, "_id" if name == "track" else "_index")
        yield taken[-1], values


def levels_read(index: Any) -> dict[int, tuple[str, Any]]:
    """Those of a pandas index that are named or hold times. Any other only numbers the rows."""
    found = {}
    for level in range(index.nlevels):
        values = index.get_level_values(level)
        values = values.to_timestamp() if hasattr(values, "to_timestamp") else values
        if values.name is not None or values.dtype.kind in "mM":
            found[level] = "time" if values.name is None else str(values.name), values
        elif level < index.nlevels - 1 or (level and values.dtype.kind not in "iuf"):
            found[level] = "track", values.astype(str)  # the keys of pd.concat, or of stack
    return found


def with_columns(data: Any, given: Any, columns: list[Column], recording: Recording) -> Any:
    """A copy of `data`, of the kind that was `given`, with the columns added."""
    own = (data.dtype.names or ()) if isinstance(data, np.ndarray) else data.columns
    added = [distinct([c.name], own)[0] if isinstance(c, Unasked) else c.name for c in columns]
    if isinstance(data, np.ndarray):
        kept = list(_array_columns(data)) if data.dtype.names else []
        names = distinct((name for name, _ in kept), added, INPUT) + added
        arrays = [array for _, array in kept]
        for column in columns:
            # As text, since an array that holds objects cannot be saved without pickling.
            is_alarm = isinstance(column, Unasked) and column.is_text
            cells = np.asarray((column.text if is_alarm else column.cells).to_numpy(False))
            arrays.append(cells.astype("U8") if is_alarm else cells)
        return structured(len(data), dict(zip(names, arrays, strict=True)))
    clashes = [name for name in data.columns if name in added]
    renamed = dict(zip(clashes, distinct(clashes, [*data.columns, *added], INPUT), strict=True))
    new = nw.from_arrow(pa.table([c.cells for c in columns], added), backend=data.implementation)
    frame = data.rename(renamed).with_columns(*new.iter_columns())
    is_lazy = isinstance(nw.from_native(given, pass_through=True), nw.LazyFrame)
    result = (frame.lazy() if is_lazy else frame).to_native()
    if (points := moved_points(recording, columns)) is None:
        return result
    return _with_points(result, data.to_native(), points, recording.table.geometry)


def structured(count: int, arrays: dict[str, np.ndarray]) -> np.ndarray:
    result = np.empty(count, [(name, array.dtype) for name, array in arrays.items()])
    for name, array in arrays.items():
        result[name] = array
    return result


def _with_points(result: Any, source: Any, points: pa.Array, geometry: Geometry) -> Any:
    """The geometry becomes the estimates, and the raw one is kept beside it."""
    name, is_moved = geometry.column.name, points is not geometry.column.cells
    if isinstance(result, pa.Table):
        raw_name = distinct([name], result.column_names, INPUT)[0] if is_moved else None
        if is_moved:
            result = result.append_column(raw_name, geometry.column.cells)
            result = result.set_column(result.column_names.index(name), name, points)
        return result.replace_schema_metadata(geometry.metadata(raw_name))
    geopandas, raw = sys.modules["geopandas"], source.geometry
    result = geopandas.GeoDataFrame(result, geometry=raw.name)
    if is_moved:
        result[distinct([name], result.columns, INPUT)[0]] = raw.array.copy()
        result[raw.name] = geopandas.GeoSeries.from_wkb(points.to_pylist(), crs=raw.crs).array
    return result
