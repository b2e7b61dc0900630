"""Times as seconds. One with no zone is UTC, so the result is the same on every machine."""

import argparse
import re
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime, time, timedelta, timezone, tzinfo
from functools import lru_cache
from itertools import islice
from typing import NamedTuple

import numpy as np
from dateutil import parser

from prokf.errors import Invalid
from prokf.tables.numbers import is_missing, looks_numeric, parse_numbers

UNITS = {"s": 1, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60, "h": 3600, "d": 86400}
UNIT_WORDS = {
    **{unit: unit for unit in UNITS},
    **dict.fromkeys(("sec", "secs", "seconds"), "s"),
    **dict.fromkeys(("msec", "millis", "milliseconds"), "ms"),
    **dict.fromkeys(("μs", "usec", "micros", "microseconds"), "us"),
    "nanoseconds": "ns",
    "minutes": "min",
    "hours": "h",
    "days": "d",
}
ZONES = {"UTC": 0, "GMT": 0, "Z": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3}
ZONES |= {"EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "JST": 9}
EPOCH = datetime(1970, 1, 1)

_DAY_AND_MONTH = re.compile(
    r"(?:[A-Za-z]+,? )?(\d{1,2})([./-])(\d{1,2})\2(\d{4}|\d\d)(?!\d)[ ,T]*(.*)"
)
_CLOCK = re.compile(r"\d{1,2}:\d\d(:\d\d([.,]\d+)?)? ?([AP]M|Z)?", re.I)
_DATE_LIKE = re.compile(
    r"\d\d?:\d\d|\d[./-]\d\d?[./-]\d|\d{4}-\d\d|[a-z]{3}\W+\d|\d\W*[a-z]{3}", re.I
)


class Times(NamedTuple):
    seconds: np.ndarray
    meaning: str
    is_epoch: bool


def is_clock(cell: str) -> bool:
    return bool(_CLOCK.fullmatch(cell))


def looks_like_time(cell: str) -> bool:
    if len(cell) < 60 and _DATE_LIKE.search(cell) and not looks_numeric(cell):
        with suppress(ValueError, OverflowError):
            return bool(parser.parse(cell, default=EPOCH, ignoretz=True))
    return False


def parse_times(
    cells: np.ndarray,
    lines: np.ndarray,
    name: str,
    words: list[str],
    delimiter: str,
    options: argparse.Namespace,
) -> Times:
    """NaN where a cell is blank. `words` are those of the column's name."""
    filled = list(islice((cell for cell in cells if not is_missing(cell)), 2000))
    is_compact = not options.time_unit and filled and all(map(_is_compact_date, filled))
    if 2 * sum(map(looks_numeric, filled)) >= len(filled) and not is_compact:
        numbers = parse_numbers(cells, lines, name, options.decimal, delimiter)
        return _from_numbers(numbers, words, options.time_unit)

    read = _reader(_is_day_first(cells, name, options.date_order))
    seconds = np.full(len(cells), np.nan)
    for index, cell in enumerate(cells):
        try:
            moment = read(cell)
            seconds[index] = (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
        except (ValueError, OverflowError) as error:
            if not is_missing(cell):
                raise Invalid(
                    f"line {lines[index]}, column {name!r}: got {cell[:60]!r}, expected a time "
                    f"({error}); see --time and --date-order"
                ) from None
    if not all(map(is_clock, filled)):
        return Times(seconds, "dates, UTC where no zone is given", True)
    known = np.isfinite(seconds)
    seconds[known] += 86400 * np.cumsum(np.diff(seconds[known], prepend=0) < -43200)
    return Times(seconds, "times of day, running on past midnight", False)


def _from_numbers(numbers: np.ndarray, words: list[str], unit: str | None) -> Times:
    known = np.abs(numbers[np.isfinite(numbers)])
    size = np.median(known) if len(known) else 0
    if not unit and {"year", "years", "yr", "jahr", "date"} & set(words) and 0 < size < 3000:
        return Times(numbers, "years, so process noise is per year", False)
    unit = unit or next((UNIT_WORDS[word] for word in reversed(words) if word in UNIT_WORDS), None)
    is_date = {"date", "datum"} & set(words) or ("timestamp" in words and (known % 1).any())
    if not unit and is_date and 2e4 < size < 8e4:
        return Times((numbers - 25569) * 86400, "a spreadsheet's day numbers", True)
    unit = unit or ("ns" if size > 1e17 else "us" if size > 1e14 else "ms" if size > 1e11 else "s")
    # Dividing is exact where multiplying by a rounded 0.001 is not.
    seconds = numbers / round(1 / UNITS[unit]) if UNITS[unit] < 1 else numbers * UNITS[unit]
    return Times(seconds, f"numbers in {unit}", bool(1e8 < size * UNITS[unit] < 1e11))


def _is_compact_date(cell: str) -> bool:
    return bool(
        re.fullmatch(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(\d{4}|\d{6})?", cell)
    )


def _is_day_first(cells: np.ndarray, name: str, order: str | None) -> bool:
    if order:
        return order == "dmy"
    doubtful = ""
    for cell in cells:
        if date := _DAY_AND_MONTH.match(cell):
            first, second = int(date[1]), int(date[3])
            if max(first, second) > 12 or date[2] == ".":
                return second <= 12
            doubtful = doubtful or (cell if first != second else "")
    if doubtful:
        raise Invalid(
            f"column {name!r}: {doubtful!r} could have the day or the month first; "
            "say which with --date-order dmy or --date-order mdy"
        )
    return True


def _zone(name: str | None, offset: int | None) -> tzinfo:
    if offset is None and name is not None and name not in ZONES:
        raise ValueError(f"the zone {name} is unknown or has several meanings; write its offset")
    return timezone(timedelta(seconds=3600 * ZONES[name or "UTC"] if offset is None else offset))


def _reader(is_day_first: bool) -> Callable[[str], datetime]:
    @lru_cache(2**17)
    def leniently(text: str) -> datetime:
        # dateutil reads UTC+2 as POSIX does, two hours behind.
        text = re.sub(r"(UTC|GMT) ?(?=[+-]\d)", "", text)
        return parser.parse(text, default=EPOCH, tzinfos=_zone)

    def read(cell: str) -> datetime:
        if date := _DAY_AND_MONTH.fullmatch(cell):
            day, month = (date[1], date[3]) if is_day_first else (date[3], date[1])
            year = date[4] if len(date[4]) == 4 else parser.parserinfo().convertyear(int(date[4]))
            try:
                clock = time.fromisoformat(date[5] or "00:00")
            except ValueError:
                clock = leniently(date[5]).timetz()
            return datetime.combine(datetime(int(year), int(month), int(day)), clock)
        if not cell.isdigit():
            with suppress(ValueError):
                return datetime.fromisoformat(cell)
        if looks_numeric(cell) and not _is_compact_date(cell):
            raise ValueError("the column's other cells are dates")
        return leniently(cell)

    return read
