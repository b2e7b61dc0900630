"""CSV and its relatives: the delimiter, and the lines that are not data."""

import csv
import re
from array import array
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from prokf.errors import Invalid, TooLarge
from prokf.tables.input.dates import is_moment
from prokf.tables.input.formats import kinds
from prokf.tables.input.formats.header import (
    Header,
    Row,
    could_hold_decimal_comma,
    find_header,
    has_stamp,
    is_data,
)
from prokf.tables.input.numbers import looks_numeric
from prokf.tables.input.table import MOST_CELLS, Column, Table, as_array, matches
from prokf.tables.notes import Note, listed
from prokf.tables.options import Options

DELIMITERS = "\t;|,"
"""In order of preference: a comma may also be a decimal mark."""
TOP_LINES = 400
CHUNK_ROWS = 500
"""Few enough that they are freed before the garbage collector looks at them twice."""
_COMMENT = r"(# |#$|% |//|```|#(group|datatype|default)$).*|-+\+[-+]*|\(\d+ rows\)"
_TOTAL = r"((grand|sub) ?)?totals?:?|sum(me)?:?|average:?|mean:?|gesamt:?"
_MONITOR = r"(?m)^([\d:.]{8,12}) -> "
"""The time that Arduino's serial monitor puts before each line."""
_DECLARED = {
    r"(?m)^\*END\*.*": r"(?m)^# name \d+ = ([^:\s]+)",
    r"(?mi)^@data\s*?$": r"(?mi)^@attribute\s+['\"]?((?<=['\"])[^'\"]+|\S+)",
}
"""Sea-Bird's CNV and Weka's ARFF name a column on each line, and then mark the end of that."""


class Layout(NamedTuple):
    delimiter: str
    header: Header
    is_mixed: bool = False
    """Whether its rows are one kind among several."""


def lines_of(text: str) -> Iterator[str]:
    """Split a part at a time, since a list of them all would be several times the text's size."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + 2**20) + 1 or len(text)
        yield from re.findall(r".*\n|.+", text[start:end])
        start = end


def read_delimited(text: str, options: Options, note: Note) -> Table:
    for ending, declaration in _DECLARED.items():
        end = re.search(ending, text[:200_000])
        if end and options.header is None and (names := re.findall(declaration, text[: end.end()])):
            lines = lines_of(re.sub(r"[^\n]", "", text[: end.end()]) + text[end.end() :])
            delimiter = "," if "," in text[end.end() :][:1000] else " "
            layout = Layout(delimiter, Header(names, None, 0))
            return tabulate(split_rows(lines, delimiter), layout, note)
    if re.match(_MONITOR, text):
        text = re.sub(_MONITOR, r"\1" + _find_delimiter(text[:5000].splitlines()), text)
    layout, rows = open_rows(lines_of(text), options, note)
    # Short rows are filled in, so a small file could make a vast table.
    if len(layout.header.names) * (text.count("\n") - text.count("\n\n")) > MOST_CELLS:
        raise _too_many_cells()
    return tabulate(rows, layout, note)


def _too_many_cells() -> TooLarge:
    return TooLarge(f"got over {MOST_CELLS:,} cells, which is the limit")


def open_rows(lines: Iterator[str], options: Options, note: Note) -> tuple[Layout, Iterator[Row]]:
    """And the rows below the header."""
    head, delimiter = list(islice(lines, TOP_LINES)), options.delimiter
    while head and head[-1][0] == "#" and (more := list(islice(lines, TOP_LINES))):
        head += more
    if head and (declared := re.fullmatch(r'"?sep=(.)"?\n', head[0])):
        delimiter, head[0] = delimiter or declared[1], "\n"
    delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(delimiter or "", delimiter)
    delimiter = delimiter or _find_delimiter(head)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise Invalid(f"--delimiter: got {delimiter!r}, expected one character, tab or space")
    rows = split_rows(chain(head, lines), delimiter)
    stripped = ((line, [cell.strip() for cell in cells]) for line, cells in rows)
    top = list(islice((row for row in stripped if any(row[1])), max(len(head), TOP_LINES)))
    if options.header is None and kinds.is_mixed(top, options.values is not None):
        every = [*top, *(row for row in stripped if any(row[1]))]
        header, chosen = kinds.one_kind(every, options.sheet, note)
        return Layout(delimiter, header, True), iter(chosen)
    header = find_header(top, options.header, note)
    return Layout(delimiter, header), chain(top[header.first :], rows)


def split_rows(lines: Iterable[str], delimiter: str, first_line: int = 1) -> Iterator[Row]:
    if delimiter == " ":
        # A comment mark before the names is no column.
        lines = (re.sub(r"^[#%] +(?=\S)", "#", line.replace("\t", " ").strip()) for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    done = 0
    try:
        for cells in reader:
            if reader.line_num > done + 1 and any(_holds_a_row(c, delimiter) for c in cells):
                raise Invalid(
                    f"line {first_line + done}: a quote is not closed, and swallows the rows "
                    "after it"
                )
            yield first_line + done, cells
            done = reader.line_num
    except csv.Error as error:
        raise Invalid(f"line {first_line + done}: {error}; is a quote left open?") from None


def _holds_a_row(cell: str, delimiter: str) -> bool:
    later_lines = (line.split(delimiter) for line in cell.split("\n")[1:])
    return any(len(cells) > 1 and is_data(cells) for cells in later_lines)


def _find_delimiter(head: list[str]) -> str:
    lines = [line for line in head if line.strip()]
    # Titles and comments would outvote a short table.
    lines = lines[:1] + [line for line in lines[1:] if line[0] not in "#%"][-100:]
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
    numbers = sum(map(looks_numeric, cells))
    # One number and a word could be a reading and its unit, or the parts of a date.
    is_spaced = numbers > 1 or (numbers == 1 and len(cells) > 1 and looks_numeric(cells[-1]))
    is_spaced &= not (lines and len(lines[0].split()) == 1 and looks_numeric(lines[-1].strip()))
    return " " if is_spaced and "," not in lines[-1] else ";"


def tabulate(rows: Iterator[Row], layout: Layout, note: Note) -> Table:
    names, width = layout.header.names, len(layout.header.names)
    lines, skipped = array("q"), list[int]()
    parts: list[list[pa.Array]] = [[] for _ in names]
    while width and (chunk := list(islice(rows, CHUNK_ROWS))):
        if any(len(cells) != width for _, cells in chunk):
            chunk = list(_squared(chunk, width, skipped))
        lines.extend([line for line, _ in chunk])
        by_column = zip(*[cells for _, cells in chunk], strict=True)
        for part, cells in zip(parts, by_column, strict=False):
            part.append(pa.array(cells, pa.string()))
        if len(lines) * width > MOST_CELLS:
            raise _too_many_cells()
    whole = (as_array(pa.chunked_array(parts.pop(0), pa.string())) for _ in names)
    columns = list(map(pc.utf8_trim_whitespace, whole))

    numbers, is_blank = np.array(lines, int), np.ones(len(lines), bool)
    is_header = np.full(len(lines), layout.header.cells is not None)
    is_stamped = has_stamp(layout.header.cells or [])
    for column, name in zip(columns, chain(layout.header.cells or (), [""] * width), strict=False):
        is_blank &= pc.equal(column, "").to_numpy(zero_copy_only=False)
        if column is not columns[0] or not is_stamped:
            is_header &= pc.equal(column, name).to_numpy(zero_copy_only=False)
    aside = is_header | matches(columns[0], _COMMENT) | _totals(columns) if width else is_header
    if skipped := sorted([*skipped, *numbers[aside]]):
        note(f"skipped {listed(skipped)}: a comment, a total or the header again")
    if not (keep := ~(aside | is_blank)).all():
        columns, numbers = [column.filter(keep) for column in columns], numbers[keep]
    return Table(list(map(Column, names, columns)), numbers, layout.delimiter)


def _totals(columns: list[pa.Array]) -> np.ndarray:
    """Among ids, "total" is one more if its row has a time, or it has several whole rows."""
    found = matches(columns[0], _TOTAL)
    if not found.any() or Column("", columns[0]).mostly(lambda cell: is_data([cell])):
        return found
    rows = list(zip(*(column.filter(found).to_pylist() for column in columns), strict=True))
    whole = Counter(cells[0] for cells in rows if all(cells))
    times = [column for column in columns[1:] if Column("", column).mostly(is_moment)]
    if times:
        found[found] = [not is_moment(cell) for cell in times[0].filter(found).to_pylist()]
    else:
        found[found] = [whole[cells[0]] < 2 for cells in rows]
    return found


def _is_remark(cells: list[str]) -> bool:
    """Such as "End of log", or a legend below the table. A comma in it needs a longer sentence."""
    is_prose = re.search(r"[^\W\d]{2}.* ", cells[0]) and not is_data(cells[:1])
    is_long = len(cells) == 1 or len(cells[0].split()) > 3
    return bool(is_prose and is_long and not any(map(looks_numeric, cells)))


def _squared(chunk: list[Row], width: int, skipped: list[int]) -> Iterator[Row]:
    for line, cells in chunk:
        if 0 < 2 * len(cells) <= width and _is_remark(cells):
            skipped.append(line)
        elif not any(cell.strip() for cell in cells[width:]):
            yield line, [*cells, *[""] * (width - len(cells))][:width]
        elif cells[0].startswith("#") or re.fullmatch(
            f"{_COMMENT}|{_TOTAL}", cells[0].strip(), re.I
        ):
            skipped.append(line)
        else:
            advice = "see --header and --delimiter"
            if could_hold_decimal_comma(cells):
                advice = "a decimal comma needs quotes or another --delimiter"
            raise Invalid(f"line {line}: got {len(cells)} cells under {width} names; {advice}")
