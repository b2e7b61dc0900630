"""CSV and its relatives: the delimiter, the header, and the lines that are not data."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import TextIO

from prokf.errors import Invalid
from prokf.tables.columns import role_of
from prokf.tables.numbers import is_missing, looks_numeric
from prokf.tables.table import Note, Row, Table, listed
from prokf.tables.times import looks_like_time

DELIMITERS = "\t;|,"
"""In order of preference: a comma may also be a decimal mark."""
_UNIT = re.compile(r"[\[(].*[\])]|.*[/°%²³].*|.{0,2}|deg\w*|knots?|kts|utc|units?|sec\w*|hpa", re.I)
_SUMMARY = re.compile(r"((grand|sub) ?)?totals?:?|sum(me)?:?|average:?|mean:?|gesamt:?", re.I)


def read_delimited(
    text: TextIO, delimiter: str | None, header_line: int | None, note: Note
) -> Table:
    head = list(islice(text, 300))
    if declared := re.fullmatch(r'"?sep=(.)"?\n', head[0]):
        delimiter, head[0] = delimiter or declared[1], "\n"
    delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(delimiter or "", delimiter)
    delimiter = delimiter or _find_delimiter(head)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise Invalid(f"--delimiter: got {delimiter!r}, expected one character, tab or space")
    rows = _rows(chain(head, text), delimiter)
    top = list(islice(rows, 100))
    if header_line is None:
        header = _find_header([cells for _, cells in top])
    else:
        header = next((k for k, (line, _) in enumerate(top) if line == header_line), None)
        if header is None and header_line:
            raise Invalid(
                f"--header: got {header_line}, expected 0 or a line near the top with text"
            )

    if header is None:
        first = next((k for k, (_, cells) in enumerate(top) if _is_data(cells)), 0)
        above, names = top[:first], [""] * max((len(cells) for _, cells in top[first:]), default=0)
    else:
        above, names, first = top[:header], list(top[header][1]), header + 1
        if first < len(top) and _is_units(top[first][1]):
            for index, unit in enumerate(top[first][1][: len(names)]):
                names[index] += f" ({unit.strip('[]()')})" if not is_missing(unit) else ""
            note(f"line {top[first][0]} holds units")
            first += 1
    if above:
        note(f"skipped {listed([line for line, _ in above])}, above the table (--header)")
    repeated = None if header is None else top[header][1]
    body = _body(chain(top[first:], rows), len(names), repeated, note)
    return Table([name or f"column {k}" for k, name in enumerate(names, 1)], body, delimiter)


def _rows(lines: Iterable[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Those that are not blank."""
    if delimiter == " ":
        lines = map(str.strip, lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    start = 1
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            if reader.line_num > start and any(_holds_a_row(cell, delimiter) for cell in row):
                raise Invalid(
                    f"line {start}: a quote is not closed, and swallows the rows after it"
                )
            if any(cells):
                yield start, cells
            start = reader.line_num + 1
    except csv.Error as error:
        raise Invalid(f"line {start}: {error}; is a quote left open?") from None


def _holds_a_row(cell: str, delimiter: str) -> bool:
    later_lines = (line.split(delimiter) for line in cell.split("\n")[1:])
    return any(len(cells) > 1 and _is_data(cells) for cells in later_lines)


def _find_delimiter(head: list[str]) -> str:
    lines = [line for line in head if line.strip()]
    shares = {}
    for delimiter in DELIMITERS:
        widths = Counter(
            len(next(csv.reader([line[:10_000]], delimiter=delimiter))) for line in lines
        )
        shares[delimiter] = 1 - widths[1] / max(len(lines), 1)
    best = next(mark for mark in DELIMITERS if shares[mark] >= 0.8 * max(shares.values()))
    # One name above numbers with a comma in them is one column, whose decimal mark that is.
    is_one_column = len(lines) > 1 and "," not in lines[0] and not looks_numeric(lines[0].strip())
    is_one_column &= all(re.fullmatch(r"\s*-?\d+(,\d+)?\s*", line) for line in lines[1:])
    if shares[best] > 0.3 and not is_one_column:
        return best
    cells = lines[-1].split() if lines else []
    is_spaced = len(cells) > 1 and all(map(looks_numeric, cells))
    return " " if is_spaced and "," not in lines[-1] else ";"


def _is_data(cells: Iterable[str]) -> bool:
    return any(looks_numeric(cell) or looks_like_time(cell) for cell in cells)


def _is_units(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    # In a lone column, a dash or NA is a missing reading.
    units = [
        cell for cell in filled if _UNIT.fullmatch(cell) and (cells[1:] or not is_missing(cell))
    ]
    return not _is_data(filled) and 2 * len(units) >= len(filled)


def _find_header(rows: list[list[str]]) -> int | None:
    """The row of text, above the data, that most looks like names."""
    widths = [sum(map(bool, cells)) for cells in rows]
    usual = Counter(widths[len(widths) // 2 :]).most_common(1)[0][0] if rows else 0
    is_data = [_is_data(cells) for cells in rows]
    full = [data and width >= usual for data, width in zip(is_data, widths, strict=True)]
    end = next((k for k in range(len(rows)) if all(full[k : k + 8])), len(rows))

    def likeness(index: int) -> tuple[bool, bool, int, int, int]:
        known = sum(role_of(cell) is not None for cell in rows[index])
        is_units = index > 0 and widths[index - 1] >= usual and _is_units(rows[index])
        # Among equals, the one with the least data above it, and then the nearest to the data.
        return not is_units, widths[index] >= usual, known, -sum(full[:index]), index

    candidates = [k for k in range(end) if not is_data[k] and 2 * widths[k] > usual - 1]
    candidates = [k for k in candidates if not all(map(is_missing, rows[k]))]
    if not candidates and rows and any(role_of(cell) == "time" for cell in rows[0]):
        return 0
    return max(candidates, key=likeness, default=None)


def _body(rows: Iterator[Row], width: int, header: object, note: Note) -> Iterator[Row]:
    skipped = []
    for line, cells in rows:
        if cells == header or (not cells[0][:1].isdigit() and _is_aside(cells[0])):
            skipped.append(line)
            continue
        if any(cells[width:]):
            raise Invalid(
                f"line {line}: got {len(cells)} cells under {width} names; "
                "a decimal comma needs quotes or another --delimiter"
            )
        yield line, cells if len(cells) >= width else [*cells, *[""] * (width - len(cells))]
    if skipped:
        note(f"skipped {listed(skipped)}: a comment, a total or the header again")


def _is_aside(first: str) -> bool:
    return first.startswith(("# ", "//", "```")) or bool(_SUMMARY.fullmatch(first))
