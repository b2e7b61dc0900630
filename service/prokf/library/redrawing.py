"""A result that has been sliced, copied or saved, recovered from its columns alone."""

from dataclasses import replace

import numpy as np

from prokf.errors import Invalid
from prokf.record import ALARMS
from prokf.tables.inference.recording import Recording, load
from prokf.tables.inference.results import AHEAD, PLACE_COLUMNS, Results, interval_names
from prokf.tables.input.names import bare_name
from prokf.tables.input.numbers import parse_numbers
from prokf.tables.input.table import Column, Table, matches
from prokf.tables.notes import silent
from prokf.tables.options import Options
from prokf.tables.output.columns import INPUT

_SPELLINGS = {"lat": "latitude", "lon": "longitude"}


def recovered(table: Table, options: Options) -> tuple[Recording, Results, np.ndarray | None]:
    """And the readings, where it still has them."""
    by_name = {column.name: column for column in table.columns}
    is_place = set(PLACE_COLUMNS) <= by_name.keys()
    shown = ["lat", "lon"] if is_place else [name for name in by_name if f"{name}_std" in by_name]
    if not shown or "surprising" not in by_name:
        raise Invalid("result: expected the columns that prokf.filter adds, with `surprising`")
    names = PLACE_COLUMNS if is_place else [name + end for name in shown for end in ("", "_std")]
    numbers = np.column_stack([parse_numbers(by_name[name], table) for name in names])
    surprising = matches(by_name["surprising"].text, "1|true")

    inputs = [column for column in table.columns if column.name not in (*names, "surprising")]
    sources = [_reading_of(name, inputs) for name in shown]
    found = [parse_numbers(column, table) for column in sources if column]
    rest = replace(table, columns=inputs + [by_name[name] for name in shown], roles={})
    named = replace(options, lat="lat", lon="lon") if is_place else replace(options, values=shown)
    recording = load(rest, replace(named, accuracy="none"), silent)
    results = Results(names, numbers, surprising, np.zeros(len(numbers), bool))
    if (alarm := by_name.get("alarm")) and set(alarm.sample) <= set(ALARMS.values()):
        results.answers["alarm"] = str, alarm.text.to_numpy(zero_copy_only=False)
    if set(future := [AHEAD, *interval_names(recording, is_place)]) <= by_name.keys():
        results.future = {name: parse_numbers(by_name[name], table) for name in future}
    return recording, results, np.column_stack(found) if len(found) == len(shown) else None


def _reading_of(name: str, inputs: list[Column]) -> Column | None:
    spellings = (name + INPUT, name, _SPELLINGS.get(name))
    return next((c for c in inputs if c.is_number and bare_name(c.name) in spellings), None)
