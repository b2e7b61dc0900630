"""A caller's frame or array, with the rows of a forecast added."""

from typing import Any

import narwhals as nw
import numpy as np
import pyarrow as pa

from prokf.library.frames import levels_read, structured
from prokf.tables.inference.recording import Recording


def extended(data: Any, recording: Recording, longer: Recording) -> Any:
    """`data` is what `recording` was read from, and `longer` has the added rows.

    Those hold their id and their time. Where `data` has no place for either, it gains a column.
    """
    count, labels = len(recording.lines), [*longer.roles.id, *longer.roles.time]
    if isinstance(data, np.ndarray):
        own = [c for c in longer.table.columns if c.name in (data.dtype.names or ()) or c in labels]
        return structured(len(longer.lines), {c.name: c.cells.to_numpy(False) for c in own})

    index, names = nw.maybe_get_index(data), {str(name): name for name in data.columns}
    levels = _index_levels(index, recording, len(names))
    origins = [
        int(rows[-1])
        for key, rows in recording.tracks.items()
        for _ in range(len(longer.tracks[key]) - len(rows))
    ]
    ids = [names[column.name] for column in longer.roles.id if column.name in names]
    counter = nw.generate_temporary_column_name(8, list(names))  # for a length, with no label
    future = data[origins, :].with_row_index(counter)
    future = future.drop([name for name in data.columns if name not in ids])
    for column in longer.roles.time:
        if column.name in names:
            data, future = _with_times(data, future, names[column.name], column.cells[count:])
    frame = nw.concat([data, future], how="diagonal").drop(counter)
    if others := [c for c in labels if c.name not in names and c.name not in levels.values()]:
        table = pa.table([column.cells for column in others], [column.name for column in others])
        frame = frame.with_columns(
            *nw.from_arrow(table, backend=data.implementation).iter_columns()
        )
    if index is not None:
        frame.to_native().index = _longer_index(index, levels, longer)
    return frame


def _with_times(data: Any, future: Any, name: Any, cells: pa.Array) -> tuple[Any, Any]:
    """Both in one type: the frame's, unless whole times have gained fractions."""
    if data.implementation.is_pandas():
        native = future.to_native().copy()
        native[name] = _typed_like(cells.to_pandas(), data.to_native()[name]).array
        return data, nw.from_native(native)
    times = nw.from_arrow(pa.table({name: cells}), backend=data.implementation).get_column(name)
    if times.dtype.is_float():
        data = data.with_columns(data.get_column(name).cast(times.dtype))
    return data, future.with_columns(times.cast(data.schema[name]))


def _typed_like(cells: Any, other: Any) -> Any:
    """A pandas series or index, in the type of another."""
    if str(other.dtype).startswith("period"):
        return getattr(cells, "dt", cells).to_period(other.dtype.freq)
    return (
        cells if cells.dtype.kind == "f" or other.dtype == "category" else cells.astype(other.dtype)
    )


def _index_levels(index: Any, recording: Recording, width: int) -> dict[int, str]:
    """The levels of a pandas index that were read as columns, which follow the frame's own."""
    if index is None:
        return {}
    return dict(zip(levels_read(index), recording.table.names[width:], strict=False))


def _longer_index(index: Any, levels: dict[int, str], longer: Recording) -> Any:
    pandas, count, arrays = nw.dependencies.get_pandas(), len(index), []
    for level in range(index.nlevels):
        past = index.get_level_values(level)
        column = longer.table.find(levels[level]) if level in levels else None
        if column is None and past.dtype.kind in "iu":
            added = pandas.Index(past.max() + 1 + np.arange(len(longer.lines) - count))
        elif column is None:
            added = pandas.Index([None] * (len(longer.lines) - count))
        else:
            added = pandas.Index(column.cells[count:].to_pandas())
            added = added if added.hasnans else _typed_like(added, past)
        arrays.append(past.append(added).rename(past.name))
    return pandas.MultiIndex.from_arrays(arrays) if len(arrays) > 1 else arrays[0]
