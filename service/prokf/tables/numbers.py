"""Numbers as spreadsheets and people write them."""

import re
import unicodedata
from collections.abc import Iterable
from contextlib import suppress

import numpy as np

from prokf.errors import Invalid

_MISSING = re.compile(r"|na|n/a|n\.a\.|nan|null|none|nil|missing|[-–—?.]+|#[a-z/0!?]+", re.I)
_PLAIN = re.compile(r"[+-]?([\d.,]*\d[\d.,]*)([eE][+-]?\d+)?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_VALID = {
    mark: re.compile(
        rf"[+-]?(\d*|[1-9]\d{{0,2}}(\{other}\d{{2,3}})*\{other}\d{{3}})(\{mark}\d*)?([eE][+-]?\d+)?"
    )
    for mark, other in (".,", ",.")
}


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell))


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


def parse_numbers(
    cells: np.ndarray,
    lines: np.ndarray,
    name: str,
    mark: str | None,
    delimiter: str,
    is_small: bool = False,
) -> np.ndarray:
    """NaN where a cell is blank or says that it is missing."""
    mark = mark or decimal_mark(cells, name, delimiter, is_small)
    numbers = None
    if mark == ".":
        with suppress(ValueError):
            numbers = np.where(cells == "", "nan", cells).astype(float)
    if numbers is None:
        numbers = np.fromiter((_parse(cell, mark) for cell in cells), float, len(cells))
    if len(wrong := np.flatnonzero(np.abs(numbers) > 1e30)):
        raise Invalid(
            f"line {lines[wrong[0]]}, column {name!r}: got {cells[wrong[0]][:40]!r}, expected a "
            f"number of ordinary size with the decimal mark {mark!r} (--decimal), or a blank"
        )
    return numbers


def _parse(cell: str, mark: str) -> float:
    """Infinity stands for a cell that is not a number."""
    text = cell if _VALID[mark].fullmatch(cell) else _tidy(cell)
    if _PLAIN.fullmatch(text) and _VALID[mark].fullmatch(text):
        return float(text.replace("." if mark == "," else ",", "").replace(mark, "."))
    return np.nan if is_missing(cell) else np.inf
