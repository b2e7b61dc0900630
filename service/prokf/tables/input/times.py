"""A time column, or the columns that make up a time, as seconds."""

import re
from collections.abc import Sequence
from datetime import UTC, timedelta, timezone, tzinfo
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from prokf.errors import Invalid
from prokf.tables.input import dates
from prokf.tables.input.names import bare_name, is_unnamed, words_of
from prokf.tables.input.numbers import is_numeric, looks_numeric, parse_numbers
from prokf.tables.input.table import Column, Table, as_array
from prokf.tables.options import Options

UNITS = {"s": 1, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60, "h": 3600, "d": 86400}
CLOCKS = {"hhmmss": 1, "hhmmsscc": 100, "hhmmssmmm": 1000}
"""Times of day as one number, and its parts to a second."""
UNIT_WORDS = {
    **{unit: unit for unit in UNITS},
    **dict.fromkeys(("sec", "secs", "second", "seconds"), "s"),
    **dict.fromkeys(("msec", "millis", "millisecond", "milliseconds"), "ms"),
    **dict.fromkeys(("μs", "usec", "micros", "microseconds"), "us"),
    **dict.fromkeys(("nsec", "nsecs", "nanos", "nanosec", "nanoseconds"), "ns"),
    **dict.fromkeys(("mins", "minute", "minutes"), "min"),
    **dict.fromkeys(("hh", "hr", "hour", "hours"), "h"),
    "days": "d",
    **{unit: unit for unit in CLOCKS},
}
SPREADSHEET_1970 = 25569
CALENDAR = (
    "year yr yy yyyy jahr",
    "month mon mo mm monat",
    "day dy dd da tag",
    "hour hr hh stunde",
    "minute min mn mi mm",
    "second sec ss",
)
FIRST_DATE, LAST_DATE = -62135596800, 253402300799


class Times(NamedTuple):
    seconds: np.ndarray
    """NaN where a row has no time."""
    meaning: str
    is_epoch: bool
    doubt: str = ""
    """Why the calendar date is not known, though the intervals are."""
    date_order: str | None = None


TIMES_OF_DAY = "times of day, running on past midnight"


def is_zone(column: Column) -> bool:
    """Whether it holds the zone that a local time beside it lacks."""
    is_named = {"tz", "zone", "timezone", "offset", "ofst"} & set(words_of(column.name))
    known = [
        c in dates.ZONES or re.fullmatch(r"(UTC|GMT)?[+-]\d\d:?\d\d", c) for c in column.sample
    ]
    return bool(is_named and column.is_text and known and all(known))


def is_offset_from(column: Column, start: Column) -> bool:
    """As durationMinutesOffsetFromStartTime is from startTime, in Google's Timeline."""
    words, own = words_of(column.name), words_of(start.name)
    is_named = words[-len(own) - 1 :] in (("from", *own), ("since", *own))
    return is_named and unit_in(column.name) in UNITS


def zone_of(columns: Sequence[Column]) -> tzinfo | None:
    """The zone that times are given in, if they say. Of several offsets, the first."""
    if pa.types.is_timestamp(kind := columns[0].cells.type) and kind.tz:
        return pa.scalar(0, pa.timestamp("s", kind.tz)).as_py().tzinfo
    text = " ".join(cell for column in columns for cell in column.sample[:1])
    text = re.sub(r"(:\d\d(?:\.\d+)?) ?(?=[+-]\d\d)", r"\1 UTC", text)
    if ahead := dates.zone_in(" ".join([text, *(column.name for column in columns)])):
        return timezone(timedelta(seconds=ahead)) if abs(ahead) < 86400 else None
    return UTC if re.search("Z$|UTC|GMT", text) else None


def main_part(columns: Sequence[Column]) -> Sequence[Column]:
    """Without a last column that only adds a zone, or milliseconds to a written time."""
    if len(columns) < 2:
        return columns
    before, last = columns[-2:]
    is_fine = unit_in(last.name) in ("ms", "us") and before.mostly(lambda cell: ":" in cell)
    return columns[:-1] if is_fine or is_zone(last) or is_offset_from(last, before) else columns


def time_text(columns: Sequence[Column]) -> pa.Array:
    """As it was written."""
    if len(columns) == 1:
        return columns[0].text
    glues = list("-- ::" if _is_calendar(columns) else " " * len(columns))
    glues[0] += "Q" * _has_quarters(columns)
    text = columns[0].text
    for glue, column in zip(glues, columns[1:], strict=False):
        text = pc.binary_join_element_wise(text, column.text, glue)
    return pc.utf8_trim_whitespace(text)


def parse_times(columns: Sequence[Column], table: Table, options: Options) -> Times:
    if len(main := main_part(columns)) < len(columns):
        return _refined(parse_times(main, table, options), columns[-2], columns[-1], table)
    if _is_calendar(columns):
        parts = [parse_numbers(column, table, options.decimal) for column in columns]
        parts[1] = 3 * parts[1] - 2 if _has_quarters(columns) else parts[1]
        return _from_calendar(parts, table)
    if len(columns) == 1:
        return _from_column(columns[0], table, options)
    first, last = columns[0], columns[-1]
    name = ", ".join(column.name for column in columns)
    if len(columns) > 2:
        return _from_text(Column(name, time_text(columns)), table, options)
    if last.is_text and last.mostly(dates.is_clock):
        clock = pc.replace_substring_regex(last.text, r"^(\d\d)\.(\d\d)\.(\d\d)$", r"\1:\2:\3")
        text = time_text([Column("", _day_text(first)), Column("", clock)])
        is_blank = pc.or_(pc.equal(first.text, ""), pc.equal(clock, ""))
        return _from_text(Column(name, pc.if_else(is_blank, "", text)), table, options)
    if not is_numeric(last) and last.is_text:
        return _from_text(Column(name, time_text(columns)), table, options)

    unit = options.time_unit or unit_in(last.name)
    if is_numeric(first) and unit in ("ms", "us", "ns") and unit_in(first.name) == "s":
        whole = _from_column(first, table, Options(decimal=options.decimal))
        return whole._replace(seconds=whole.seconds + parse_numbers(last, table) * UNITS[unit])
    days = _from_text(Column(name, _day_text(first)), table, options)
    if not is_numeric(last):
        return days._replace(seconds=days.seconds + dates.seconds_of(last.cells))
    numbers = parse_numbers(last, table, options.decimal)
    if not unit and (unit := clock_unit(numbers)):
        # No seconds are written if no time reaches 00:24:00 and some fall on the hour.
        is_short = np.nanmax(numbers) <= 2400 and max(map(len, last.sample)) <= 4
        numbers = numbers * (100 if is_short else 1)
    clock = _from_clock(numbers, unit) if unit in CLOCKS else numbers * UNITS[unit or "s"]
    meaning = f"{days.meaning}, with the time of day in {unit or 's'}"
    return days._replace(seconds=days.seconds + clock, meaning=meaning)


def _refined(times: Times, start: Column, extra: Column, table: Table) -> Times:
    if is_zone(extra):
        zones = extra.text.unique().to_pylist()
        ahead = [dates.zone_in(zone if zone[:1].isalpha() else f"UTC{zone}") for zone in zones]
        seconds = times.seconds - np.array(ahead)[extra.codes]
        return times._replace(seconds=seconds, meaning="dates in their own zone")
    fine = parse_numbers(extra, table) * UNITS[unit_in(extra.name) or "s"]
    is_fraction = not np.isfinite(times.seconds + fine).any() or np.nanmax(fine) < 1
    if is_fraction or is_offset_from(extra, start):
        return times._replace(seconds=times.seconds + np.nan_to_num(fine))
    # It counts from some start. A written time is cut down to the second, never rounded up.
    starts = times.seconds - fine
    if np.nanmax(starts) - np.nanmin(starts) > 5:
        return times
    return times._replace(seconds=fine + np.nanmax(starts))


def unit_in(name: str) -> str | None:
    return next((UNIT_WORDS[w] for w in reversed(words_of(name)) if w in UNIT_WORDS), None)


def _is_calendar(columns: Sequence[Column]) -> bool:
    if not 2 <= len(columns) <= 6 or not all(map(is_numeric, columns)):
        return False
    is_year = all(re.fullmatch(r"(1[7-9]|2[01])\d\d", cell) for cell in columns[0].sample)
    is_year &= is_unnamed(columns[0].name)
    return len(columns) > 2 or is_year or bare_name(columns[0].name) in CALENDAR[0].split()


def _has_quarters(columns: Sequence[Column]) -> bool:
    return bare_name(columns[1].name) == "quarter" and _is_calendar(columns)


def _day_text(column: Column) -> pa.Array:
    if pa.types.is_temporal(column.cells.type):
        return pc.utf8_slice_codeunits(column.text, 0, 10)
    # A number loses the zero of 050324, and a spreadsheet adds a midnight to a date.
    text = pc.replace_substring_regex(column.text, r"^(\d{5})$", r"0\1")
    return pc.replace_substring_regex(text, r"[ T]0?0:00(:00)?$", "")


def _from_column(column: Column, table: Table, options: Options) -> Times:
    kind = column.cells.type
    if pa.types.is_temporal(kind):
        seconds = dates.seconds_of(column.cells)
        if pa.types.is_time(kind):
            return Times(past_midnight(seconds), TIMES_OF_DAY, False)
        if pa.types.is_duration(kind):
            return Times(seconds, "durations", False)
        ahead = 0 if getattr(kind, "tz", None) else dates.zone_in(column.name)
        return Times(seconds - ahead, _dates_meaning(column.name), True)
    sample = column.sample
    is_compact = not options.time_unit and sample and all(map(dates.is_compact_date, sample))
    is_short_date = options.date_order and all(len(c) in (5, 6) and c.isdigit() for c in sample)
    if is_short_date and not options.time_unit and "date" in words_of(column.name):
        return _from_text(Column(column.name, _day_text(column)), table, options)
    if 2 * sum(map(looks_numeric, sample)) >= len(sample) and not is_compact:
        return _from_numbers(column, parse_numbers(column, table, options.decimal), options)
    return _from_text(column, table, options)


def _dates_meaning(name: str) -> str:
    ahead = dates.zone_in(name)
    return f"dates, UTC{f'{ahead / 3600:+g}' if ahead else ''} where no zone is given"


def _from_text(column: Column, table: Table, options: Options) -> Times:
    found = dates.parse_dates(column.text, column.sample, column.name, options.date_order)
    if len(wrong := np.flatnonzero(np.isinf(found.seconds))):
        raise Invalid(
            f"line {table.lines[wrong[0]]}, column {column.name!r}: got "
            f"{column.text[wrong[0]].as_py()[:60]!r}, expected a time ({found.failure}); "
            "see --time and --date-order"
        )
    if found.has_dates:
        meaning = _dates_meaning(column.name)
        return Times(found.seconds, meaning, not found.doubt, found.doubt, found.order)
    return Times(past_midnight(found.seconds), TIMES_OF_DAY, False)


def past_midnight(seconds: np.ndarray) -> np.ndarray:
    known = np.isfinite(seconds)
    seconds[known] += 86400 * np.cumsum(np.diff(seconds[known], prepend=0) < -43200)
    return seconds


def _from_calendar(parts: list[np.ndarray], table: Table) -> Times:
    known = np.isfinite(parts).all(0)
    year, month, *rest = (np.where(known, part, 1) for part in parts)
    year = np.where(year < 69, year + 2000, np.where(year < 100, year + 1900, year))
    if (month > 12).any() and len(parts) < 6:  # the day of the year
        month, rest, longest = np.ones(len(year)), [month, *rest], 367
    else:
        longest = 32
    rest += [np.full(len(year), part) for part in (1, 0, 0, 0)[len(rest) :]]
    day, hour, minute, second = rest
    wrong = (year > 9999) | (year < 0) | (month < 1) | (month > 12) | (day < 1) | (day >= longest)
    if (wrong := wrong | (hour > 24) | (minute >= 60)).any():
        raise Invalid(
            f"line {table.lines[wrong.argmax()]}: expected --time to name some of "
            "year, month, day, hour, minute, second in that order, but they make no date there"
        )
    months = (12 * (year - 1970) + month - 1).astype(int).astype("datetime64[M]")
    seconds = months.astype("datetime64[s]").astype(float)
    seconds += 86400 * (day - 1) + 3600 * hour + 60 * minute + second
    return Times(np.where(known, seconds, np.nan), "parts of a date, in UTC", True)


def clock_unit(numbers: np.ndarray) -> str | None:
    """The shortest of `CLOCKS` in which they are all times of day."""
    is_whole = not np.nansum(numbers % 1)
    fitting = (unit for unit in CLOCKS if is_whole or unit == "hhmmss")
    unit = next((unit for unit in fitting if not (numbers > 240000 * CLOCKS[unit]).any()), None)
    return unit if unit and _is_clock(numbers, unit) else None


def _is_clock(numbers: np.ndarray, unit: str) -> bool:
    known = numbers[np.isfinite(numbers)] / CLOCKS[unit]
    is_valid = (known >= 0) & (known <= 240000) & (known % 100 < 60) & (known % 10000 < 6000)
    return bool(len(known) and is_valid.all())


def _from_clock(numbers: np.ndarray, unit: str) -> np.ndarray:
    minutes, rest = np.divmod(numbers, 100 * CLOCKS[unit])
    return minutes // 100 * 3600 + minutes % 100 * 60 + rest / CLOCKS[unit]


def _counts_like_a_clock(column: Column, numbers: np.ndarray) -> str | None:
    """Its unit, if it is zero-padded as a clock is, or its steps are more even when read so."""
    if not (unit := clock_unit(numbers)):
        return None
    wholes = [cell.partition(".")[0] for cell in column.sample]
    if all(len(whole) == len(unit) for whole in wholes) and any(w[0] == "0" for w in wholes):
        return unit
    distinct = np.unique(numbers[np.isfinite(numbers)])
    if len(distinct) < 4 or (distinct[0] < 1000 and len(np.unique(distinct // 100)) < 4):
        return None
    steps = (np.log(np.diff(each)) for each in (distinct, _from_clock(distinct, unit)))
    # A gap that stays a gap says nothing, though it shrinks: only steps that become usual count.
    unevenness = (np.minimum(np.abs(logs - np.median(logs)), np.log(2)).sum() for logs in steps)
    as_count, as_clock = unevenness
    return unit if as_clock < as_count - 0.4 else None


def _from_numbers(column: Column, numbers: np.ndarray, options: Options) -> Times:
    known, words = np.abs(numbers[np.isfinite(numbers)]), set(words_of(column.name))
    size = np.median(known[:: len(known) // 5000 + 1]) if len(known) else 0
    unit = options.time_unit
    if not unit and {"year", "years", "yr", "jahr", "date"} & words and 0 < size < 3000:
        return Times(numbers, "years, so process noise is per year", False)
    unit = unit or unit_in(column.name)
    if unit in CLOCKS and not _is_clock(numbers, unit):
        raise Invalid(f"column {column.name!r}: expected times of day as {unit} (--time-unit)")
    if (unit := unit or _counts_like_a_clock(column, numbers)) in CLOCKS:
        return Times(past_midnight(_from_clock(numbers, unit)), f"{unit} {TIMES_OF_DAY}", False)
    if 2e4 < size < 8e4 and unit in (None, "d"):
        is_date = {"date", "datum"} & words or ("timestamp" in words and (known % 1).any())
        if unit or is_date:
            days = numbers - SPREADSHEET_1970
            return Times(np.round(days * 86400, 3), "a spreadsheet's day numbers", True)
        if _could_be_days(known):
            raise Invalid(
                f"column {column.name!r}: {column.sample[0]} could be a spreadsheet's day number "
                "or seconds; say which with --time-unit d or --time-unit s"
            )
    unit = unit or ("ns" if size > 1e17 else "us" if size > 1e14 else "ms" if size > 1e11 else "s")
    # Dividing is exact where multiplying by a rounded 0.001 is not.
    seconds = numbers / round(1 / UNITS[unit]) if UNITS[unit] < 1 else numbers * UNITS[unit]
    return Times(seconds, f"numbers in {unit}", bool(1e8 < size * UNITS[unit] < 1e11))


def _could_be_days(numbers: np.ndarray) -> bool:
    """Those of 1995 to 2040, at times that a clock would give, but a sampling rate would not."""

    def is_whole(scale: int) -> np.ndarray:
        return np.abs(numbers * scale - np.rint(numbers * scale)) < scale * 1e-6

    steps = np.diff(np.unique(numbers))
    if not len(steps) or not 34700 < numbers[0] < 51200 or is_whole(1).all():
        return False
    step = np.median(steps)
    if is_whole(1000).all():
        # Quarter days, say, unlike tenths of a second.
        return bool(step < 1 and is_whole(8).all())
    return bool(step < 0.005 or is_whole(86400).all() or is_whole(1440).all())


def as_timestamps(seconds: np.ndarray) -> pa.Array:
    known = (seconds >= FIRST_DATE) & (seconds <= LAST_DATE)
    ticks = np.round(np.where(known, seconds, 0) * 1e6).astype(np.int64)
    return as_array(pa.array(ticks, pa.timestamp("us", "UTC"), mask=~known))
