"""The columns of a result: id, time, the estimates, and then the input's others."""

from contextlib import suppress
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from prokf.tables.inference.columns.identity import Claim, claim_of
from prokf.tables.inference.recording import Recording, id_text
from prokf.tables.input.names import bare_name, distinct
from prokf.tables.input.table import MISSING, Column, matches
from prokf.tables.input.times import as_timestamps, main_part, time_text

if TYPE_CHECKING:
    from prokf.tables.inference.results import Results

INPUT = "_input"
"""Added to the name of an input column that an estimate has taken."""
ANSWER_TYPES = {float: pa.float64(), bool: pa.bool_(), str: pa.string()}


class Unasked(Column):
    """Such as the alarm. It moves no column of the input, and takes the name of none."""


class Output(NamedTuple):
    labels: list[Column]
    """The id and the time, as they were written."""
    figures: list[Column]
    others: list[Column]

    @property
    def columns(self) -> list[Column]:
        return [*self.labels, *self.figures, *self.others]


def estimate_columns(results: "Results") -> list[Column]:
    arrays = [pa.array(numbers, from_pandas=True) for numbers in results.numbers.T]
    arrays.append(pa.array(results.surprising))
    arrays += [pa.array(cells, ANSWER_TYPES[kind]) for kind, cells in results.answers.values()]
    arrays += [pa.array(numbers, from_pandas=True) for numbers in results.future.values()]
    names = distinct([*results.names, "surprising", *results.answers, *results.future])
    columns = [
        (Unasked if name == "alarm" and cells.type == pa.string() else Column)(name, cells, True)
        for name, cells in zip(names, arrays, strict=True)
    ]
    own = results.station.items()
    return columns + [Unasked(name, pa.array(x, from_pandas=True), True) for name, x in own]


def output_of(recording: Recording, figures: list[Column]) -> Output:
    roles, labels = recording.roles, []
    time = main_part(roles.time)
    used = [*time, *roles.values, *(roles.id if len(roles.id) == 1 else ())]
    used += geometry.derived if (geometry := recording.table.geometry) else []
    others = [column for column in recording.table.columns if column not in used]
    # Programs find a column called id in front, even if it only numbers the rows.
    row_ids = [column for column in others if bare_name(column.name) == "id"]
    if len(ids := roles.id or row_ids[:1]) == 1:
        labels.append(Column("id", ids[0].cells, True))
        others = [column for column in others if column is not ids[0]]
    elif ids:
        labels.append(Column("id", id_text(ids), True))
    if time:
        labels.append(Column("time", time[0].cells if len(time) == 1 else time_text(time)))
    taken = [column.name for column in labels]
    last: list[Column] = [column for column in figures if isinstance(column, Unasked)]
    figures = _renamed([column for column in figures if column not in last], taken, "")
    others = _renamed(others, taken := taken + [column.name for column in figures], INPUT)
    return Output(labels, figures, others + _renamed(last, taken + [c.name for c in others], ""))


def _renamed(columns: list[Column], taken: list[str], suffix: str) -> list[Column]:
    names = distinct((column.name for column in columns), taken, suffix)
    return [Column(name, c.cells, c.is_typed) for name, c in zip(names, columns, strict=True)]


def typed(column: Column) -> pa.Array:
    """Text becomes numbers only if nothing is lost by it, as the zeros of 007 would be."""
    if column.is_typed or not column.is_text or claim_of(column.name) < Claim.NONE:
        return column.cells
    is_missing = matches(column.cells, MISSING)
    is_number = matches(column.cells, r"-?(0|[1-9]\d{0,14})(\.\d+(e[-+]\d\d?)?)?")
    if is_number.any() and (is_number | is_missing).all():
        for kind in (pa.int64(), pa.float64()):
            with suppress(pa.ArrowInvalid):
                return pc.if_else(is_missing, None, column.cells).cast(kind)
    return column.cells


def as_arrow(recording: Recording, output: Output) -> pa.Table:
    """Dates become timestamps in UTC."""
    arrays = {column.name: typed(column) for column in output.columns}
    if recording.is_timed and recording.is_dated.any():
        arrays["time"] = pc.if_else(recording.is_dated, as_timestamps(recording.times), None)
    elif recording.is_timed and "hhmmss" in recording.clock.meaning:
        arrays["time"] = output.labels[-1].cells
    if (points := moved_points(recording, output.figures)) is None:
        return pa.table(arrays)
    geometry = recording.table.geometry
    name, raw_name = geometry.column.name, None
    if points is not geometry.column.cells:
        (raw_name,) = distinct([name], arrays, INPUT)
        arrays |= {raw_name: geometry.column.cells, name: points}
    return pa.table(arrays, metadata=geometry.metadata(raw_name))


def moved_points(recording: Recording, figures: list[Column]) -> pa.Array | None:
    """The source's geometry at the estimates, as WKB; or as it was, if they are of other things."""
    if not (geometry := recording.table.geometry):
        return None
    names = [column.name for column in geometry.derived]
    by_name = {column.name: column.cells for column in figures}
    wanted = ["lat", "lon"] if geometry.is_place else names
    if not by_name.keys() >= set(wanted):
        return geometry.column.cells
    axes = [by_name[name].to_numpy(zero_copy_only=False) for name in wanted]
    return geometry.moved(np.column_stack(axes))
