"""Dates and clocks written as text. One with no zone is UTC, the same on every machine."""

import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from datetime import date, datetime, timedelta, timezone, tzinfo
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from dateutil import parser

from prokf.errors import Invalid
from prokf.tables.input.numbers import looks_numeric
from prokf.tables.input.table import is_missing

ZONES = {"UTC": 0, "GMT": 0, "Z": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3}
ZONES |= {"EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "JST": 9}
ZONES |= {"MEZ": 1, "MESZ": 2, "MSK": 3, "KST": 9, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13}
EPOCH = datetime(1970, 1, 1)
MIDNIGHT = "00:00:00"
ORDERS = ("dmy", "mdy", "ymd")

_PARTS = (
    r"(?i)^(?P<date>|\d{4}:\d\d:\d\d|.*?[^:+\d]??\d??)(?:^|[ T,_@/-]+|:)"
    r"(?P<hours>\d{1,2}):(?P<minutes>\d\d?)(?::(?P<seconds>\d\d?(?:[.,:]\d+)?))?"
    r" ?(?P<half>[AP]\.?M\b\.?)?(?P<rest>(?:[^\d.:].*)?)$"
)
_THREE_NUMBERS = re.compile(r"(?:[A-Za-z]+,? )?(\d\d?)([./-])(\d\d?)\2(\d{4}|\d\d?)\.?")
_SIX_DIGITS = re.compile(r"(\d\d)()(\d\d)(\d\d)")
_CLOCK = re.compile(r"\d{1,2}:\d\d?(:\d\d?)?([.,:]\d+)? ?([AP]M|Z)?|\d\d\.[0-5]\d\.[0-5]\d", re.I)
_DATE_LIKE = re.compile(
    r"\d\d?:\d\d|\d[./-]\d\d?[./-]\d|\d{4}-\d\d|[a-z]{3}\W+\d|\d\W*[a-z]{3}|\d{8}[T_ -]\d{6}", re.I
)
_RESPELLINGS = (
    (r"^(\d\d?:\d\d:[\d.]+) (\d+[-./]\w+[-./]\d+)$", r"\2 \1"),
    (r"^(\d{4}) ?[年년] ?(\d\d?) ?[月월] ?(\d\d?) ?[日일] ?", r"\1-\2-\3 "),
    (r"^(\d{4}):(\d\d):(\d\d) ", r"\1-\2-\3 "),
    (r"^(\d{4})(\d\d)(\d\d)[T_ -]?(\d\d)(\d\d)(\d\d)", r"\1-\2-\3 \4:\5:\6"),
    (r"^(\d{4})(\d\d)(\d\d)[T_ :-]?(\d\d)(\d\d)$", r"\1-\2-\3 \4:\5"),
    (r"^(\d{4})(\d\d)(\d\d)(\d\d)$", r"\1-\2-\3 \4:00"),
    (r"^(.*\d\d) (\d\d?) ?h ?(\d\d)$", r"\1 \2:\3"),
    (r"^(\d+[-./]\d\d?[-./]\d+)[T_ -](\d\d)[-._](\d\d)[-._](\d\d)", r"\1 \2:\3:\4"),
)


class Dates(NamedTuple):
    seconds: np.ndarray
    """NaN where missing, and infinite where unreadable."""
    has_dates: bool
    doubt: str = ""
    """Why the calendar date is not known, though the intervals are."""
    failure: str = ""
    order: str | None = None
    """That of day, month and year, if the dates showed it."""


def is_clock(cell: str) -> bool:
    return bool(_CLOCK.fullmatch(cell))


def is_moment(cell: str) -> bool:
    """Whether it is a written time, or a count since 1970 in seconds or finer."""
    return bool(re.fullmatch(r"1\d{9}(\d{3}){0,3}(\.\d+)?", cell)) or looks_like_time(cell)


def is_compact_date(cell: str) -> bool:
    pattern = r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])"
    pattern += r"(([01]\d|2[0-4])([0-5]\d([0-5]\d(\.\d+)?)?)?)?"
    return bool(re.fullmatch(pattern, cell))


@lru_cache(8192)
def looks_like_time(cell: str) -> bool:
    if len(cell) > 80 or looks_numeric(cell):
        return False
    for pattern, spelling in _RESPELLINGS:
        cell = re.sub(pattern, spelling, cell)
    if is_clock(cell):
        return True
    if _DATE_LIKE.search(cell):
        if parts := re.match(_PARTS, cell):
            cell = f"{parts['date']} {MIDNIGHT} {parts['rest']}"
        with suppress(ValueError, OverflowError):
            return bool(parser.parse(_plain(cell), default=EPOCH, ignoretz=True))
    return False


def zone_in(name: str) -> float:
    """Seconds ahead of UTC, by a name such as "Date Time, GMT-05:00" or "time (CET)"."""
    if found := re.search(r"(?:UTC|GMT) ?([+-−])(\d\d?)(?::?(\d\d))?", name, re.I):
        return (1 if found[1] == "+" else -1) * (3600 * int(found[2]) + 60 * int(found[3] or 0))
    words = [word for word in re.findall("[A-Z]{3,}", name) if word in ZONES and word != "WEST"]
    return 3600 * ZONES[words[0]] if words else 0


def parse_dates(cells: pa.Array, sample: Sequence[str], name: str, order: str | None) -> Dates:
    zone = zone_in(name)
    if sample and re.match(r"\d{4}-", sample[0]):
        known = pc.if_else(pc.equal(cells, ""), None, cells)
        for kind, ahead in ((pa.timestamp("ns", "UTC"), 0.0), (pa.timestamp("ns"), zone)):
            with suppress(pa.ArrowInvalid):
                known[:100].cast(kind)  # failing on every cell would take long
                return Dates(seconds_of(known.cast(kind)) - ahead, True)

    for pattern, spelling in _RESPELLINGS:
        if any(re.match(pattern, cell) for cell in sample):
            cells = pc.replace_substring_regex(cells, pattern, spelling)
    # Minutes and seconds, as a spreadsheet shows them.
    cells = pc.replace_substring_regex(cells, r"^(\d\d?:\d\d[.,]\d+)$", r"0:\1")
    parts = pc.extract_regex(cells, _PARTS)
    clock = _seconds_of_day(parts)
    # The rest of a cell has few distinct values, so Python can afford to read each.
    days = pc.if_else(parts.is_valid(), parts.field("date"), cells)
    rests = pc.binary_join_element_wise(MIDNIGHT, parts.field("rest"), " ")
    rests = pc.if_else(parts.is_valid(), pc.utf8_trim_whitespace(rests), "")
    encoded = pc.dictionary_encode(pc.binary_join_element_wise(days, rests, "\n"))
    pairs = [text.rpartition("\n")[::2] for text in encoded.dictionary.to_pylist()]
    codes = np.asarray(encoded.indices)
    has_dates = any(not is_missing(day) for day, _ in pairs) and not all(map(is_clock, sample))
    order, doubt = (order, "") if order else choose_order([day for day, _ in pairs], name)
    midnights, failure = np.full(len(pairs), np.nan), ""
    for index, (day, rest) in enumerate(pairs):
        try:
            if not is_missing(day) or (rest and not has_dates):
                midnights[index] = _midnight(day, rest, order or "dmy", zone if has_dates else 0)
            elif rest:
                raise ValueError("the column's other cells have a date")
        except (ValueError, OverflowError) as error:
            midnights[index], failure = np.inf, failure or str(error)
    seconds = midnights[codes] + (np.nan_to_num(clock, posinf=np.inf) if has_dates else clock)
    seconds[np.isinf(midnights[codes])] = np.inf
    return Dates(seconds, has_dates, doubt, failure or "no such time of day", order)


def seconds_of(moments: pa.Array) -> np.ndarray:
    """Of Arrow's timestamps, dates, times of day or durations."""
    if pa.types.is_date(moments.type):
        moments = moments.cast(pa.timestamp("ms"))
    per_second = 1000 ** ("s", "ms", "us", "ns").index(moments.type.unit)
    ticks = moments.view(pa.int32() if pa.types.is_time32(moments.type) else pa.int64())
    whole, part = np.divmod(np.asarray(ticks.fill_null(0)), per_second)
    seconds = whole + part / per_second
    seconds[moments.is_null().to_numpy(zero_copy_only=False)] = np.nan
    return seconds


def _seconds_of_day(parts: pa.StructArray) -> np.ndarray:
    def number(field: str) -> np.ndarray:
        text = pc.replace_substring_regex(parts.field(field), "[,:]", ".")
        return np.asarray(pc.if_else(pc.equal(text, ""), "0", text).fill_null("0").cast("float64"))

    hours, minutes, seconds = number("hours"), number("minutes"), number("seconds")
    for letter, added in (("a", 0), ("p", 12)):
        is_half = pc.starts_with(parts.field("half"), letter, ignore_case=True).fill_null(False)
        hours = np.where(is_half.to_numpy(zero_copy_only=False), hours % 12 + added, hours)
    is_dated = pc.not_equal(parts.field("date"), "").fill_null(False).to_numpy(zero_copy_only=False)
    clock = 3600 * hours + 60 * minutes + seconds
    clock[(minutes >= 60) | (seconds >= 61) | (is_dated & (clock > 86401))] = np.inf
    clock[parts.is_null().to_numpy(zero_copy_only=False)] = np.nan
    return clock


def _three_numbers(text: str) -> re.Match[str] | None:
    return _THREE_NUMBERS.fullmatch(text) or _SIX_DIGITS.fullmatch(text)


def _in_order(found: re.Match[str], order: str) -> date:
    parts = dict(zip(order, (found[1], found[3], found[4]), strict=True))
    year = int(parts["y"])
    if len(parts["y"]) < 2:
        raise ValueError(f"{found[0]} has no year in the order {order}")
    year += 0 if year >= 100 else 2000 if year < 69 else 1900
    return date(year, int(parts["m"]), int(parts["d"]))


def choose_order(days: Sequence[str], name: str) -> tuple[str | None, str]:
    """The order of day, month and year, if it matters; and a doubt if only intervals are sure."""
    found = [match for day in dict.fromkeys(days) if (match := _three_numbers(day))]
    readings: dict[str, list[date]] = {}
    for order in ORDERS:
        readings[order] = []
        for match in found:
            with suppress(ValueError):
                readings[order].append(_in_order(match, order))
    most = max(map(len, readings.values()))
    if not most:
        return None, ""
    spans = {k: max(v) - min(v) for k, v in readings.items() if len(v) == most}
    mark = found[0][2]
    if mark == "." and "dmy" in spans:
        spans.pop("mdy", None)
    # A short year seldom comes first, unless nothing separates the parts or the years leap.
    if mark and any(span <= spans.get("ymd", span) for k, span in spans.items() if k != "ymd"):
        is_one_day = spans.pop("ymd", None) == timedelta(0) and mark != "."
        if is_one_day and len(spans) == 1 and readings["ymd"] != readings[next(iter(spans))]:
            spans["ymd"] = timedelta(0)
    order = next(iter(spans))
    if all(readings[other] == readings[order] for other in spans):
        return order if len(spans) == 1 else None, ""
    text = next(m[0] for m in found if len({_shown(m, other) for other in spans}) > 1)
    first = "the year or the day" if "ymd" in spans else "the day or the month"
    flags = " or ".join(f"--date-order {other}" for other in spans)
    doubt = f"column {name!r}: {text!r} could have {first} first; say which with {flags}"
    if any(spans.values()):
        raise Invalid(doubt)
    return order, doubt


def _shown(found: re.Match[str], order: str) -> date | None:
    try:
        return _in_order(found, order)
    except ValueError:
        return None


def _plain(text: str) -> str:
    """dateutil reads UTC+2 as POSIX does, two hours behind, and no zone's name in full."""
    text = re.sub(r"(UTC|GMT) ?(?=[+-]\d)", "", unicodedata.normalize("NFKC", text))
    return re.sub(
        r"(?<=[\dZ]) ?(\(.*\)|\[.*\]|UTC)$", lambda m: "" if m[1] != "UTC" else m[0], text
    )


def _midnight(day: str, rest: str, order: str, ahead: float) -> float:
    def zone(name: str | None, offset: int | None) -> tzinfo:
        if offset is None and name is not None and name not in ZONES:
            raise ValueError(
                f"the zone {name} is unknown or has several meanings; write its offset"
            )
        seconds = offset if offset is not None else 3600 * ZONES[name] if name else ahead
        return timezone(timedelta(seconds=seconds))

    if found := _three_numbers(day):
        day = _in_order(found, order).isoformat()
    elif looks_numeric(day) and not is_compact_date(day):
        raise ValueError("the column's other cells are dates")
    if rest in ("", MIDNIGHT):
        with suppress(ValueError):
            return (date.fromisoformat(day) - EPOCH.date()).total_seconds() - ahead
    text = _plain(" ".join(f"{day} {rest}".split()))
    return parser.parse(text, default=EPOCH, tzinfos=zone).timestamp()
