"""Columns that give each reading its own `params` or `H`."""

from typing import Any

import numpy as np

from prokf.errors import Invalid
from prokf.tables.inference.columns.selection import named
from prokf.tables.input.names import bare_name
from prokf.tables.input.numbers import parse_numbers
from prokf.tables.input.table import Column, Table
from prokf.tables.notes import Note, listed
from prokf.tables.options import Options


def input_columns(table: Table, options: Options) -> dict[str, list[Column]]:
    """By the field of an observation, for those that the options name."""
    found = {key: named(table, f"--{key}", getattr(options, key)) for key in ("params", "H")}
    return {key: columns for key, columns in found.items() if columns}


def read_inputs(table: Table, options: Options, components: int, note: Note) -> np.ndarray | None:
    """A dict of those fields for each row, or None if no column is named."""
    if not (chosen := input_columns(table, options)):
        return None
    if options.spec is None:
        raise Invalid(f"--{min(chosen)}: expected a --spec whose first sensor has such numbers")
    inputs: list[dict[str, Any]] = [{} for _ in table.lines]
    for key, columns in chosen.items():
        if key == "H" and len(columns) % components:
            raise Invalid(f"--H: got {len(columns)} columns, expected {components} equal rows")
        numbers = np.column_stack([parse_numbers(c, table, options.decimal) for c in columns])
        if (is_blank := np.isnan(numbers).any(1)).any():
            note(
                f"--{key} is incomplete, so the spec's own holds on {listed(table.lines[is_blank])}"
            )
        names = [c.name if c.name.isidentifier() else bare_name(c.name) for c in columns]
        for row in np.flatnonzero(~is_blank).tolist():
            if key == "H":
                inputs[row][key] = numbers[row].reshape(components, -1).tolist()
            else:
                inputs[row][key] = dict(zip(names, numbers[row].tolist(), strict=True))
    return np.array(inputs, object)
