"""Columns that the user names, and those that hold the readings."""

import re
from collections.abc import Sequence

import numpy as np

from prokf.errors import Invalid
from prokf.tables.input.dates import is_moment
from prokf.tables.input.names import (
    COUNTERS,
    bare_name,
    is_first_unnamed,
    is_unnamed,
    main_words,
    vocabulary,
)
from prokf.tables.input.numbers import is_numeric, rough_numbers
from prokf.tables.input.table import Column, Table
from prokf.tables.notes import WARNING, Note
from prokf.tables.options import Named

PLANES = (("x", "y", "z"), ("x", "y"), ("easting", "northing"), ("east", "north"))
_AROUND_AXIS = re.compile(
    r"^(\w+_)?(position|pos|utm|local|world|map|cent(er|re)|coord|location)_?(?=[xyzen])|"
    r"_(m|km|mm|cm|pos|position|coord)$"
)
WIDE = 8
"""More columns than this, with no names, are seldom all readings."""
JUDGED_ROWS = 10_000
NINES = [whole + part for whole in (99, 999, 9999, 99999, 999999) for part in (0, 0.9, 0.99)]
SENTINELS = [*NINES, *(-code for code in NINES), -9, -9.9, -9.99, -9.99e-29, -999.25]
SENTINELS += [-127, -888, -8888, -6999, -7999, 6999, 7999, -32768, -32767, 32767, 65535]


def judged_rows(table: Table) -> np.ndarray:
    """All of a small table; of a large one, stretches from all over it."""
    count = len(table.lines)
    if count <= JUDGED_ROWS:
        return np.arange(count)
    length = JUDGED_ROWS // 5
    return (np.linspace(0, count - length, 5).astype(int)[:, None] + np.arange(length)).ravel()


def named(table: Table, flag: str, given: Named) -> list[Column] | None:
    """The columns that a flag names. None if the flag is absent."""
    names = table.names
    if given is None or (isinstance(given, str) and given == "none"):
        return None if given is None else []
    if isinstance(given, str):
        given = [given] if given in names else given.split(",")
    found = []
    for part in [given] if isinstance(given, int) else given:
        spellings = [(names, str(part))]
        if isinstance(part, str):
            numbers = [str(k + 1) for k in range(len(names))]
            spellings += [(list(map(bare_name, names)), bare_name(part)), (numbers, part)]
        else:
            spellings += [(list(map(str, range(len(names)))), str(part))]
        index = next((known.index(word) for known, word in spellings if word in known), None)
        if index is None:
            raise Invalid(f"{flag}: got {str(part)[:80]!r}, expected one of {names[:50]}")
        found.append(table.columns[index])
    return found


def rises(numbers: np.ndarray) -> bool:
    steps = np.diff(numbers[np.isfinite(numbers)])
    return bool((steps >= 0).all() and steps.any())


def is_bookkeeping(column: Column, rows: np.ndarray) -> bool:
    """Whether numbers count rows, name something or tell the time, and so were not measured."""
    words = main_words(column.name)
    if words and words[-1] in ("id", "uuid", "mmsi", "imei", "identifier"):
        return True
    if column.name == "surprising":  # of an earlier run
        return True
    numbers = rough_numbers(column.at(rows))
    if len(numbers) == 1:  # the first row of a stream
        return " ".join(words) in ("record", "index", "idx", "row", "seq", "sequence", "no")
    if not rises(numbers):
        return False
    if column.mostly(is_moment) and len(words) == 1 and len(words[0]) <= 3:
        return True
    if set(words) & vocabulary("time timestamp stamp date epoch unix elapsed millis uptime"):
        return True
    is_whole = not np.nansum(numbers % 1)
    is_counter = set(words) <= vocabulary(COUNTERS, "0") or is_first_unnamed(column.name)
    return is_whole and is_counter


def choose_values(free: Sequence[Column], rows: np.ndarray) -> tuple[list[Column], str]:
    """And their kind: plane or values."""
    numeric = [column for column in free if is_numeric(column)]
    by_name = {_AROUND_AXIS.sub("", bare_name(column.name)): column for column in reversed(numeric)}
    for axes in PLANES:
        if all(axis in by_name for axis in axes):
            return [by_name[axis] for axis in axes], "plane"
    if {"e", "n"} <= by_name.keys() and "utm" in main_words(by_name["e"].name):
        return [by_name["e"], by_name["n"]], "plane"
    for name in ("value", "state"):
        if name in by_name and (name == "value" or len(numeric) == 1):
            return [by_name[name]], "values"
    # pandas' index has no name, and stays with its rows when they are sorted.
    is_indexed = not all(is_unnamed(column.name) for column in free)
    indexes = [c for c in numeric if is_indexed and c.name in ("column 1", "Unnamed: 0")]
    numeric = [c for c in numeric if c not in indexes or not c.mostly(str.isdigit)] or numeric
    measured = [c for c in numeric if not is_bookkeeping(c, rows) and not _is_absent(c, rows)]
    return measured or numeric, "values"


def _is_absent(column: Column, rows: np.ndarray) -> bool:
    """A station writes 999 throughout for a sensor that it lacks."""
    if len(set(column.sample)) > 1 or len(rows) < 3:
        return False
    return bool(re.fullmatch(r"-?(9{3,}|99[.,])[.,]?[09]*", column.sample[0]))


def check_values(values: Sequence[Column], table: Table, note: Note) -> None:
    if values and all(main_words(column.name)[-1:] == ("id",) for column in values):
        note(f"{WARNING}its only numbers are ids, which are no readings; see --values")
    if len(values) > WIDE and is_unnamed(values[0].name) and not values[0].is_typed:
        note(f"{WARNING}all {len(values)} columns with no name are taken for readings (--values)")
    if table.geometry and not table.geometry.derived:
        note(f"{WARNING}the geometry is not points, so it is not filtered; see --lat and --values")
    if not values:
        raise Invalid(
            f"found no column of numbers to filter among {[n[:40] for n in table.names[:30]]}; "
            "see --values, --delimiter and --header"
        )


def check_not_degrees(columns: Sequence[Column], values: np.ndarray, kind: str, note: Note) -> None:
    """Columns called x and y, or nothing, may be a longitude and a latitude in either order."""
    pairs = [k for k in range(len(columns) - 1) if is_unnamed(columns[k].name.split(".")[-1])]
    for first in [0] if kind == "plane" else pairs:
        pair, points = columns[first : first + 2], values[:, first : first + 2]
        points = points[np.isfinite(points).all(1) & points.any(1)]
        if len(points) < 3 or re.search(r"[\[(_ ](m|mm|cm|km|px)\b", pair[0].name):
            continue
        sizes, spread = np.abs(np.median(points, 0)), points.std(0).max()
        decimals = min(np.median([_decimals(cell) for cell in c.sample]) for c in pair)
        in_range = np.abs(points).max() <= 180 and np.abs(points).max(0).min() <= 90
        # Among a file's many columns a place would hardly be noticed, so one that travels stops.
        one, two = (np.hypot(*(points[k:] - points[:-k]).T).mean() for k in (1, 2))
        is_lost = len(columns) > WIDE and not pair[0].is_typed and two > 1.8 * one
        is_fine = decimals >= (2 if is_lost else 4)
        if not in_range or not is_fine or sizes.max() < max(10, 10 * spread) or spread > 3:
            continue
        x, y = (column.name for column in pair)
        lat, lon = (y, x) if (kind == "plane" and sizes[1] <= 90) or sizes[0] > 90 else (x, y)
        message = (
            f"{x!r} and {y!r} look like degrees. If they are, say which is which, as in "
            f"--lat {lat!r} --lon {lon!r}; if not, say --values {x + ',' + y!r}"
        )
        if is_lost:
            raise Invalid(message)
        note(WARNING + message)
        return


def _decimals(cell: str) -> int:
    return len(re.split("[.,]", cell)[-1]) if re.search("[.,]", cell) else 0


def sentinels_in(numbers: np.ndarray) -> np.ndarray:
    """Where a logger wrote -9999 or the like for "no reading", far from every real one."""
    odd, least = np.isin(numbers, SENTINELS), np.fmin.reduce(numbers, initial=0)
    if least % 100 == 0 and least < 0 and (numbers == least).sum() > 2:
        # Any round number will do, below a quantity that is never negative.
        rest = numbers[numbers > least]
        odd |= (numbers == least) & (len(np.unique(rest)) > 9 and rest.min() > 0)
    if not odd.any() or not len(rest := numbers[~odd & np.isfinite(numbers)]):
        return np.zeros(len(numbers), bool)
    low, high = rest.min(), rest.max()
    margin = max(high - low, 0.1 * max(-low, high))
    found = odd & ((numbers < low - margin) | (numbers > high + margin))
    found |= odd & (numbers <= -99) & (low >= 0)
    # A 99 or a -9 may well be a reading. As a code it recurs, and is nothing like the others.
    small = found & (np.abs(numbers) < 100) & (np.abs(numbers) > 1) & (numbers > -99)
    is_apart = np.where(numbers > 0, high < 50, low >= 0)
    return found & (~small | (is_apart & (small.sum() > 1))) | (numbers == -9.99e-29)
