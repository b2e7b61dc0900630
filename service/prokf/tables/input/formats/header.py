"""The top of a sheet of rows: titles, the header and its units."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import accumulate
from typing import NamedTuple

from prokf.errors import Invalid
from prokf.tables.input.dates import is_clock, is_moment, looks_like_time
from prokf.tables.input.names import TIME, is_familiar, rank
from prokf.tables.input.numbers import looks_numeric, unit_of
from prokf.tables.input.table import is_missing
from prokf.tables.notes import Note, listed

Row = tuple[int, list[str]]
"""A line number, and its cells."""

_UNIT = re.compile(
    r"[\[(].*[\])]|.*[/°%²³].*|.{0,3}|deg.*|knots?|utc|units?|sec\w*|volts?|met(er|re)s?|feet|"
    r"mbar|.*(yy|hh):?-?mm.*",
    re.I,
)
PLT_NAMES = ["lat", "lon", "new_segment", "altitude (ft)", "day_number", "date", "time"]


class Header(NamedTuple):
    names: list[str]
    cells: list[str] | None
    """As written, to know it again where files were joined."""
    first: int
    """The index of the first row of data."""


def find_header(top: Sequence[Row], line: int | None, note: Note) -> Header:
    """`top` is the first rows that are not blank, and `line` what --header says."""
    rows = [cells for _, cells in top]
    if line is None and len(rows) > 6 and rows[2][0].lower().startswith("altitude is in feet"):
        note("skipped the six lines that start an OziExplorer or Geolife track")
        return Header(PLT_NAMES, None, 6)
    if line is None and (stacked := _stacked(top, note)):
        return stacked
    if line is None:
        # Campbell loggers describe themselves first, then give names, units and statistics.
        header = 1 if len(rows) > 1 and rows[0][0] == "TOA5" else _likeliest(rows)
    else:
        header = next((k for k, (number, _) in enumerate(top) if number == line), None)
        if header is None and line:
            raise Invalid(f"--header: got {line}, expected 0 or a line near the top with text")

    if header is None:
        usual = _usual_width(rows)
        is_first = (is_data(cells) and 2 * len(cells) > usual for cells in rows)
        first = next((k for k, found in enumerate(is_first) if found), 0)
        above, names = top[:first], [""] * max(map(len, rows[first:]), default=0)
    else:
        above, names, first = top[:header], list(rows[header]), header + 1
        names[0] = "" if line is None and has_stamp(names) else names[0].lstrip("#% ")
        is_narrower = all(len(cells) == len(names) - 1 for cells in rows[first:][-5:])
        if is_narrower and re.fullmatch(r"\W*(fields|col(umn)?s|header|format):?", names[0], re.I):
            del names[0]  # as in "#Fields: date time"
        while first < min(len(rows), header + 4) and _is_units(rows[first], first - header):
            for index, unit in enumerate(rows[first][: len(names)] if first == header + 1 else ()):
                names[index] += f" ({unit.strip('#[]()')})" if not is_missing(unit) else ""
            note(f"line {top[first][0]} holds units")
            first += 1
        body = rows[first:]
        is_wider = all(len(cells) == len(names) + 1 and cells[-1] for cells in body)
        if len(body) > 1 and is_wider and _has_row_names(names, body):
            names.insert(0, "")
        elif body and is_wider:
            # Where spaces divide the columns, a date and its clock have one name.
            for index in [k for k, cell in enumerate(body[0]) if k and is_clock(cell)][:1]:
                names.insert(index, "clock")
    if above:
        note(f"skipped {listed([number for number, _ in above])}, above the table (--header)")
    names = [name or f"column {k}" for k, name in enumerate(names, 1)]
    return Header(names, None if header is None else rows[header], first)


def _stacked(top: Sequence[Row], note: Note) -> Header | None:
    """Names in several rows, as pandas writes them for yfinance, or as merged cells leave them."""
    first = next((k for k, (_, cells) in enumerate(top) if is_data(cells)), 0)
    levels = [cells for _, cells in top[:first]]
    if first < 2 or any(len(cells) != len(top[first][1]) or "#" in cells[0] for cells in levels):
        return None
    upper, lower = levels[-2:]
    if first > 2 and not any(lower[1:]) and all(all(cells[1:]) for cells in levels[:-1]):
        # The last row names the index alone. A level that is the same throughout says nothing.
        telling = [cells[1:] for cells in levels[:-1] if len(set(cells[1:])) > 1] or [upper[1:]]
        names = [lower[0], *map(" ".join, zip(*telling, strict=True))]
    elif first == 2 and not lower[0] and rank(upper[0], TIME) is not None and _spans(upper, lower):
        groups: Iterable[str] = accumulate(upper, lambda left, name: name or left)
        names = [
            name if name and lower.count(name) == 1 else f"{group} {name}".strip()
            for group, name in zip(groups, lower, strict=True)
        ]
    else:
        return None
    note(f"the names are in {listed([number for number, _ in top[:first]])} (--header)")
    return Header(names, levels[0], first)


def _spans(upper: list[str], lower: list[str]) -> bool:
    """Whether a name above stands for several below, which a unit's never does."""
    return any(upper[k - 1] and not upper[k] and lower[k] for k in range(2, len(upper)))


def _has_row_names(names: list[str], body: list[list[str]]) -> bool:
    """R leaves that column without a name. A cell too many could also be a decimal comma's."""
    firsts = [cells[0] for cells in body]
    if len(set(firsts)) < len(firsts) or not all(c.isdigit() or not is_data([c]) for c in firsts):
        return False
    if all(could_hold_decimal_comma(cells[1:]) for cells in body):
        return False
    is_numbered = firsts == [str(k) for k in range(1, len(body) + 1)]
    return is_numbered or not is_familiar(names[0]) or is_moment(body[0][1])


def could_hold_decimal_comma(cells: Sequence[str]) -> bool:
    text = ",".join(cells)
    has_point = re.search(r"(^|,)-?\d+\.\d+(,|$)", text)
    return bool(re.search(r"(^|,)-?\d+,\d+(,|$)", text) and not has_point)


def is_data(cells: Iterable[str]) -> bool:
    return any(looks_numeric(cell) or unit_of(cell) or looks_like_time(cell) for cell in cells)


def has_stamp(names: list[str]) -> bool:
    """A logger that times or numbers its lines does so to the header too."""
    return len(names) > 2 and (names[0].isdigit() or is_moment(names[0])) and not is_data(names[1:])


def _is_units(cells: list[str], below: int = 1) -> bool:
    filled = [cell for cell in cells if cell]
    # In a lone column, a dash or NA is a missing reading.
    units = [
        cell for cell in filled if _UNIT.fullmatch(cell) and (cells[1:] or not is_missing(cell))
    ]
    is_blank = below > 1 and all(map(is_missing, filled))
    return not is_data(filled) and 2 * len(units) >= len(filled) and not is_blank


def _usual_width(rows: list[list[str]]) -> int:
    rows = [cells for cells in rows if not cells[0].startswith("#")] or rows
    widths = [sum(map(bool, cells)) for cells in rows[len(rows) // 2 :]]
    return Counter(widths).most_common(1)[0][0] if rows else 0


def _likeliest(rows: list[list[str]]) -> int | None:
    """The row of text, above the data, that most looks like names."""
    widths, usual = [sum(map(bool, cells)) for cells in rows], _usual_width(rows)
    full: list[bool] = []
    for cells, width in zip(rows, widths, strict=True):
        full.append(width >= usual and not cells[0].startswith("#") and is_data(cells))
        if len(full) >= 8 and all(full[-8:]):
            break
    end = next((k for k in range(len(full)) if all(full[k : k + 8])), len(full))

    def likeness(index: int) -> tuple[int, ...]:
        cells = rows[index]
        known = sum(map(is_familiar, cells))
        is_units = index > 0 and widths[index - 1] >= usual and _is_units(cells)
        # Units stand under names, and not under numbers or a comment.
        above = rows[index - 1]
        is_units &= not is_data(above) and (cells[0][:1] == "#" or above[0][:1] != "#")
        is_units &= known < 2 or any("/" in cell or "°" in cell for cell in cells)
        is_units |= cells[0] in ("#datatype", "#group", "#default")
        fits = len(cells) >= len(rows[-1]) or widths[index] >= usual
        # Among equals, the one with the least data above it, and then the nearest to the data.
        is_exact = widths[index] == len(cells) == len(rows[-1]) and known > 0
        return (
            not is_units,
            fits,
            widths[index] >= usual,
            is_exact,
            known,
            -sum(full[:index]),
            index,
        )

    candidates = [k for k in range(end) if not is_data(rows[k]) and 2 * widths[k] > usual - 1]
    candidates = [k for k in candidates if not all(map(is_missing, rows[k]))]
    if not candidates and rows and 2 * len(rows[0]) > usual and _names_some(rows[0], rows[1:]):
        return 0
    return max(candidates, key=likeness, default=None)


def _names_some(first: list[str], rest: list[list[str]]) -> bool:
    """Whether a row that holds numbers is a header still, as in "time,1,2"."""
    middle = rest[len(rest) // 2 :][:2]  # one of them may be the header again
    return any(
        cell and not is_missing(cell) and not is_data([cell]) and is_data([other])
        for below in middle
        for cell, other in zip(first, below, strict=False)
    )
