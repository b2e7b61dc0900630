"""Numbers as spreadsheets and people write them."""

import re
import unicodedata
from collections.abc import Iterable
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from prokf.errors import Invalid
from prokf.tables.input.table import Column, Table, is_missing, matches

_UNIT = r"[°º]? ?[CFK]|[%‰℃℉]|%RH|ppm|ppb|lu?x|rpm|bpm|dBm?|psi|kts?|kn|mph|kph|ft|in|mi|deg"
_UNIT += r"|[µμumckMh]?(?:m|g|V|A|W|Wh|Ah|Pa|Hz|bar|l|L|N)(?:/(?:[sh]|s²|m[23²³]))?"
_WITH_UNIT = re.compile(rf"([$€£¥]?) ?([-+−]?[\d.,' ]*\d) ?({_UNIT}|[$€£¥]|)")
_PLAIN = re.compile(r"[+-]?([\d.,]*\d[\d.,]*)([eE][+-]?\d+)?")
_FAILED = re.compile(r"err(or)?|fail(ed)?|fault|invalid|bad|timeout|offline|ovf", re.I)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_VALID = {
    mark: re.compile(
        rf"[+-]?(\d*|[1-9]\d{{0,2}}(\{other}\d{{2,3}})*\{other}\d{{3}})(\{mark}\d*)?([eE][+-]?\d+)?"
    )
    for mark, other in (".,", ",.")
}


def _tidy(cell: str) -> str:
    """One spelling of signs and digits, and no spaces between thousands."""
    text = unicodedata.normalize("NFKC", cell).replace("−", "-").replace("°", "")
    text = re.sub(r"(?<=\d)[ '’](?=\d{3}(?!\d))", "", text).strip()
    if negative := re.fullmatch(r"\((.+)\)|(.+)-|(.+?) ?[SW]", text):
        return "-" + (negative[1] or negative[2] or negative[3])
    return re.sub(r"(?<=\d) ?[NE]$", "", text)


def looks_numeric(cell: str) -> bool:
    return any(
        pattern.fullmatch(text)
        for text in [_tidy(cell)]
        if _PLAIN.fullmatch(text)
        for pattern in _VALID.values()
    )


def decimal_mark(cells: Iterable[str], name: str, delimiter: str, is_small: bool) -> str:
    """`is_small` says that the numbers cannot be in the thousands."""
    doubtful, has_plain = "", False
    for cell in cells:
        text = _tidy(cell)
        if "," not in text and "." not in text:
            has_plain |= text[-1:].isdigit()
        elif _GROUPED.fullmatch(text) and not is_small:
            doubtful = doubtful or text
        elif marks := [mark for mark, pattern in _VALID.items() if pattern.fullmatch(text)]:
            return marks[0] if len(marks) == 1 else "," if "," in text else "."
    if not doubtful:
        return "."
    mark = doubtful[-4]
    # The delimiter tells which mark is usual. Whole numbers among the rest suggest the other.
    is_usual = mark == ("," if delimiter == ";" else ".")
    if (is_usual and not (has_plain and mark == ",")) or (not has_plain and delimiter != ","):
        return mark
    raise Invalid(
        f"column {name!r}: {doubtful} could have a decimal or a thousands mark; "
        "say which mark is the decimal one with --decimal"
    )


def unit_of(cell: str) -> str:
    """The unit written beside a number, as in "21.5 °C"."""
    found = _WITH_UNIT.fullmatch(cell)
    return found[1] + found[3] if found else ""


def is_numeric(column: Column) -> bool:
    if not column.is_text:
        return column.is_number and bool(column.sample)
    return column.mostly(lambda cell: looks_numeric(cell) or unit_of(cell))


def parse_numbers(
    column: Column,
    table: Table,
    mark: str | None = None,
    is_small: bool = False,
    is_angle: bool = False,
) -> np.ndarray:
    """NaN where a cell is blank or says that it is missing. An angle's W is west, not watts."""
    source = Column("longitude", column.cells) if is_angle and column.is_text else column
    numbers = read_numbers(source, table.delimiter, mark, is_small)
    if len(wrong := np.flatnonzero(np.abs(numbers) > 1e30)):
        raise Invalid(
            f"line {table.lines[wrong[0]]}, column {column.name!r}: got "
            f"{column.text[wrong[0]].as_py()[:40]!r}, expected a number of ordinary size, written "
            "like the column's others (--decimal), or a blank"
        )
    return numbers


def rough_numbers(column: Column) -> np.ndarray:
    """For judging a column, so nothing is refused: what is not a number is NaN."""
    mark = "," if column.mostly(lambda cell: cell.rfind(",") > cell.rfind(".")) else None
    numbers = read_numbers(column, "", mark, True)
    return np.where(np.abs(numbers) > 1e30, np.nan, numbers)


def read_numbers(column: Column, delimiter: str, mark: str | None, is_small: bool) -> np.ndarray:
    """Infinity stands for a cell that is not a number."""
    if column.is_number or pa.types.is_boolean(column.cells.type):
        return _floats(column.cells)
    cells, sample = _without_unit(column)
    if not mark:
        # The sample nearly always settles it; only a doubt is worth a look at every cell.
        is_settled = any(re.search(r"[.,]", c) and not _GROUPED.fullmatch(c) for c in sample)
        pool = sample if is_settled else pc.unique(cells).to_pylist()
        mark = decimal_mark(pool, column.name, delimiter, is_small)
    if mark == "." and all(map(_PLAIN.fullmatch, sample)):
        with suppress(pa.ArrowInvalid):
            return _floats(pc.if_else(pc.equal(cells, ""), None, cells))
    plain = matches(cells, rf"-?\d+(\{mark}\d+)?")
    numbers = np.empty(len(cells))
    numbers[plain] = _floats(pc.replace_substring(cells.filter(plain), mark, "."))
    rest = pc.dictionary_encode(cells.filter(~plain))
    distinct = np.array([_parse(cell.strip(), mark) for cell in rest.dictionary.to_pylist()])
    numbers[~plain] = distinct[np.asarray(rest.indices)]
    return numbers


def _floats(cells: pa.Array) -> np.ndarray:
    return cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)


def _without_unit(column: Column) -> tuple[pa.Array, list[str]]:
    """Only the usual unit is removed, so that a cell in another is refused."""
    units = [unit_of(cell) for cell in column.sample]
    unit = max(units, key=units.count, default="")
    # After degrees, N and W are hemispheres.
    if not unit or (unit in ("N", "W") and re.search("lat|lo?ng|lon", column.name, re.I)):
        return column.text, column.sample
    pattern = f"^{re.escape(unit)} ?| ?{re.escape(unit)}$"
    sample = [re.sub(pattern, "", cell) for cell in column.sample]
    return pc.replace_substring_regex(column.text, pattern, ""), sample


def _parse(cell: str, mark: str) -> float:
    text = cell if _VALID[mark].fullmatch(cell) else _tidy(cell)
    if _PLAIN.fullmatch(text) and _VALID[mark].fullmatch(text):
        return float(text.replace("." if mark == "," else ",", "").replace(mark, "."))
    return np.nan if is_missing(cell) or _FAILED.fullmatch(cell) else np.inf
