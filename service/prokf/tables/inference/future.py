"""A recording with rows added after the end of each track, for a forecast to fill."""

import re
from dataclasses import replace
from datetime import datetime, timedelta
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from prokf.errors import Invalid
from prokf.tables.inference.recording import Recording, Roles
from prokf.tables.input.names import distinct
from prokf.tables.input.numbers import rough_numbers
from prokf.tables.input.table import Column, iso_times
from prokf.tables.input.times import LAST_DATE, UNITS

MOST_IN_TRACK = 10_000
MOST_ROWS = 1_000_000
_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d{1,6})?)?(Z|[+-]\d\d:\d\d)?)?")
_TICKS = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}


class Future(NamedTuple):
    """The added rows, which follow all of the input's."""

    origins: np.ndarray
    """For each, the last row of its track."""
    ahead: np.ndarray
    """The seconds since then."""


def future_of(recording: Recording, seconds: Any) -> Future:
    """Rows at each track's usual interval, or a longer one if they would be too many."""
    if isinstance(seconds, timedelta):
        seconds = seconds.total_seconds()
    if isinstance(seconds, bool) or not isinstance(seconds, Real) or not 0 < float(seconds) < 1e12:
        raise Invalid(f"--forecast: got {seconds!r}, expected a positive number of seconds")
    tracks, end = [rows for rows in recording.tracks.values() if len(rows)], float(seconds)
    if (recording.times[recording.is_dated] + end > LAST_DATE - 86400).any():
        raise Invalid(f"--forecast: got {end:g} seconds, which ends after the year 9999")
    most = int(np.clip(MOST_ROWS // max(len(tracks), 1), 1, MOST_IN_TRACK))
    parts = [_horizons(recording.times[rows], end, most) for rows in tracks]
    origins = np.repeat([rows[-1] for rows in tracks], list(map(len, parts)))
    return Future(origins, np.concatenate(parts))


def _horizons(times: np.ndarray, end: float, most: int) -> np.ndarray:
    steps = np.diff(np.unique(times))
    usual = float(np.median(steps)) if len(steps) else end
    # Differences of seconds since 1970 are exact only to a few digits of a short interval.
    usual = float(f"{usual:.4g}") if usual < 1 else usual
    step = usual * np.ceil(end / usual / most)
    return np.append(step * np.arange(1, np.ceil(end / step - 1e-6)), end)


def extended(recording: Recording, future: Future) -> Recording:
    """The added rows have their track's id, a time, and nothing else."""
    table, count, added = recording.table, len(recording.lines), len(future.ahead)
    sources = np.append(np.arange(count), future.origins)
    times = recording.times[sources] + np.pad(future.ahead, (count, 0))
    blank = pa.array(sources, mask=np.arange(len(sources)) >= count)
    grown: dict[Column, Column] = {}

    def longer(column: Column) -> Column:
        if column not in grown:
            cells = column.cells.take(sources if column in recording.roles.id else blank)
            grown[column] = Column(
                column.name,
                cells if column.is_typed or not column.is_text else cells.fill_null(""),
                column.is_typed,
            )
        return grown[column]

    columns = list(map(longer, table.columns))
    roles = Roles(*(list(map(longer, role)) for role in recording.roles))
    is_dated = recording.is_dated[sources]
    if len(roles.time) == 1 and (cells := _written_alike(recording, future)) is not None:
        roles.time[0].cells = cells
    elif roles.time:
        moments = (times * 1e6).round().astype("datetime64[us]")
        cells = iso_times(moments) if is_dated.any() else pa.array(times, from_pandas=True)
        columns.append(Column(distinct(["time"], table.names, "_all")[0], cells))
        roles = roles._replace(time=columns[-1:])
    geometry = table.geometry and replace(
        table.geometry,
        column=longer(table.geometry.column),
        derived=list(map(longer, table.geometry.derived)),
    )
    firsts = np.flatnonzero(np.diff(future.origins, prepend=-1))
    parts = np.split(count + np.arange(added), firsts[1:])
    own = dict(zip(future.origins[firsts].tolist(), parts, strict=True))
    return replace(
        recording,
        table=replace(table, columns=columns, lines=table.lines[sources], geometry=geometry),
        roles=roles,
        clock=recording.clock._replace(seconds=times),
        is_dated=is_dated,
        values=np.pad(recording.values, ((0, added), (0, 0)), constant_values=np.nan),
        stds=None if recording.stds is None else recording.stds[sources],
        inputs=None if recording.inputs is None else recording.inputs[sources],
        tracks={
            key: np.append(rows, own[rows[-1]]) if len(rows) else rows
            for key, rows in recording.tracks.items()
        },
    )


def _written_alike(recording: Recording, future: Future) -> pa.Array | None:
    """The time column, with the added times in its own type and unit, if that can be done."""
    (column,), kind = recording.roles.time, recording.roles.time[0].cells.type
    last = column.cells.take(future.origins)
    if pa.types.is_timestamp(kind) or pa.types.is_duration(kind):
        added = _counted_on(last, pa.int64(), future.ahead * _TICKS[kind.unit])
    elif pa.types.is_date32(kind):
        added = _counted_on(last, pa.int32(), future.ahead / 86400)
    elif column.is_text and all(map(_ISO.fullmatch, cells := last.to_pylist())):
        added = pa.array(list(map(_iso_after, cells, future.ahead.tolist())))
    elif column.is_text or column.is_number:
        return _numbered_on(column, recording.times, future)
    else:
        return None
    return None if added is None else pa.concat_arrays([column.cells, added])


def _counted_on(last: pa.Array, integer: pa.DataType, ticks: np.ndarray) -> pa.Array | None:
    whole, numbers = np.rint(ticks), last.cast(integer).to_numpy()
    if (
        np.abs(whole - ticks).max() > 1e-3 * ticks.min()
        or (numbers + whole).max() >= np.iinfo(numbers.dtype).max
    ):
        return None
    return pa.array(numbers + whole.astype(numbers.dtype)).cast(last.type)


def _iso_after(cell: str, seconds: float) -> str:
    moment = datetime.fromisoformat(cell) + timedelta(seconds=seconds)
    if len(cell) == 10 and not seconds % 86400:
        return moment.date().isoformat()
    text = moment.isoformat(cell[10:11] or "T")
    return text.replace("+00:00", "Z") if cell.endswith("Z") else text


def _numbered_on(column: Column, times: np.ndarray, future: Future) -> pa.Array | None:
    """For numbers that are the seconds in some unit and from some start, as 09:30 as 930 is not."""
    numbers = rough_numbers(column)
    first, last = np.nanargmin(times), np.nanargmax(times)
    with np.errstate(all="ignore"):
        rate = float(f"{(numbers[last] - numbers[first]) / (times[last] - times[first]):.5g}")
    unit = min(UNITS.values(), key=lambda unit: abs(rate * unit - 1))
    if not abs(rate * unit - 1) < 0.01 or not np.isfinite(numbers[future.origins]).all():
        return None
    ticks, past = future.ahead / unit, column.cells
    if pa.types.is_integer(past.type) and (
        added := _counted_on(past.take(future.origins), past.type, ticks)
    ):
        return pa.concat_arrays([past, added])
    added = pa.array(np.round(numbers[future.origins] + ticks, 9))
    if column.is_text:
        return pa.concat_arrays([past, Column("", added).text])
    return pa.concat_arrays([past.cast(pa.float64(), safe=False), added])
