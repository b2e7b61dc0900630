"""A file's own word on how good each reading is."""

import re
from collections.abc import Sequence

import numpy as np

from prokf.errors import Invalid
from prokf.tables.inference.columns.selection import named
from prokf.tables.input.names import bare_name, main_words, vocabulary, words_of
from prokf.tables.input.numbers import is_numeric, parse_numbers, rough_numbers
from prokf.tables.input.table import Column, Table
from prokf.tables.notes import Note
from prokf.tables.options import Options

METRES_PER_DOP = {1: 5.0, 4: 0.05, 5: 1.0}
"""By NMEA's fix quality: an ordinary fix, RTK fixed and RTK float."""
FILLERS = vocabulary(
    "gps gnss location position pos coords estimated m meter meters metres mm cm in numerical fix"
)
OF_PLACES = (
    "horizontalaccuracy accuracyhorizontal hacc haccuracy horizacc horizontalerror errorhorizontal "
    "eph ehpe hpe epe accuracy genauigkeit precision acc error sdn hdop "
    "horizontaldilution horizontaldilutionofprecision dop pdop"
)
"""The most telling first."""
OF_VALUES = ("std", "sd", "stdev", "stddev", "sigma", "uncertainty", "unc", "err", "error")
PER_METRE = {"mm": 1000, "cm": 100, "ft": 3.28084, "feet": 3.28084, "km": 0.001}


def choose_accuracy(
    table: Table, free: Sequence[Column], values: Sequence[Column], kind: str, options: Options
) -> list[Column]:
    """One column for all of a reading, or one for each of its values."""
    if (given := named(table, "--accuracy", options.accuracy)) is not None:
        if given and options.std is not None:
            raise Invalid("--accuracy: it gives each row's std, so drop --std")
        if len(given) not in (0, 1, 1 if kind == "place" else len(values)):
            raise Invalid("--accuracy: expected one column, or one for each of --values")
        return given
    if options.std is not None or options.spec is not None:
        return []
    if kind != "place":
        own = [std_column(value, free) for value in values]
        return [column for column in own if column] if all(own) else []
    found = {_spelling(column): column for column in reversed(free) if _is_plausible(column)}
    return [found[name] for name in OF_PLACES.split() if name in found][:1]


def std_column(value: Column, among: Sequence[Column]) -> Column | None:
    """temp_std for temp. Plain std or sigma only beside a column called value."""
    stem = bare_name(value.name)
    spellings = {
        spelling
        for word in OF_VALUES
        for spelling in (f"{stem}_{word}", f"{word}_{stem}", word * (stem == "value"))
    }
    found = (c for c in among if bare_name(c.name) in spellings and is_numeric(c))
    return next((c for c in found if not any(cell[0] == "-" for cell in c.sample)), None)


def _spelling(column: Column) -> str:
    words = main_words(column.name)
    spelling = "".join(word for word in words if word not in FILLERS)
    # On its own, "error" may be anything's.
    return "" if spelling == "error" and len(words) == 1 else spelling


def _is_plausible(column: Column) -> bool:
    if _spelling(column) not in OF_PLACES.split() or not is_numeric(column):
        return False
    numbers = rough_numbers(column)
    if _spelling(column) == "acc" and (numbers < 0).mean() > 0.05:
        return False  # an acceleration
    stated = numbers[numbers > 0] / _per_metre(column)
    # AIS has a flag of this name.
    is_flag = "accuracy" in _spelling(column) and (stated == 1).all() and (numbers == 0).any()
    is_flag |= bare_name(column.name).replace("_", "") == "positionaccuracy" and (stated == 1).all()
    largest = 25 if _is_dop(column) else 500
    return bool(len(stated) and not is_flag and np.median(stated) < largest)


def _is_dop(column: Column) -> bool:
    return bool(re.search("dop$|dilution", _spelling(column)))


def _per_metre(column: Column) -> float:
    return next((PER_METRE[word] for word in words_of(column.name) if word in PER_METRE), 1)


def read_accuracy(
    columns: Sequence[Column], table: Table, kind: str, options: Options, note: Note
) -> np.ndarray:
    """A standard deviation per row and column, NaN where none is stated."""
    stds = np.column_stack([parse_numbers(c, table, options.decimal, True) for c in columns])
    first, how = columns[0], ""
    if kind == "place" and _is_dop(first):
        factor = np.full(len(stds), METRES_PER_DOP[1])
        for column in table.columns:
            if bare_name(column.name) in ("fix_quality", "gps_quality") and is_numeric(column):
                for quality, metres in METRES_PER_DOP.items():
                    factor[rough_numbers(column) == quality] = metres
        # Receivers write 99.99 when they have nothing to say.
        stds = np.where(stds < 99, stds * factor[:, None], np.nan)
        how = f" × {np.median(factor):g} m"
    elif kind == "place":
        stds, how = stds / _per_metre(first), ", in metres"
    shown = ", ".join(repr(column.name) for column in columns)
    note(f"each reading's std: {shown}{how} (--accuracy)")
    return np.where(stds > 0, stds, np.nan)
