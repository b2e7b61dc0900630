"""Which columns tell the time."""

import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from prokf.tables.inference.columns.selection import rises
from prokf.tables.input.dates import is_clock, is_compact_date, looks_like_time
from prokf.tables.input.names import (
    TIME,
    bare_name,
    is_first_unnamed,
    is_unnamed,
    main_words,
    rank,
    vocabulary,
)
from prokf.tables.input.numbers import is_numeric, rough_numbers
from prokf.tables.input.table import MISSING, Column, matches
from prokf.tables.input.times import (
    CALENDAR,
    CLOCKS,
    UNIT_WORDS,
    clock_unit,
    is_offset_from,
    is_zone,
    unit_in,
)
from prokf.tables.notes import WARNING, Note

PLAIN = vocabulary(TIME, *UNIT_WORDS, "unix gps gpst elapsed of since week local rel relative")
"""A "response time" was measured; the name of a time says little else."""
NOT_WHEN_MEASURED = vocabulary(
    "received receive server upload uploaded inserted ingested processed modified "
    "start stop end first birth scheduled planned eta local lcl version"
)
DAY_NAMES = "date datum fecha data дата 日期 day ddmmyy yymmdd yyyymmdd"


def choose_time(free: Sequence[Column], rows: np.ndarray) -> list[Column]:
    """The best of all the ways that the columns offer, or none."""
    samples = {column: column.at(rows) for column in free}
    written = [column for column in free if _is_written_time(column)]
    written = sorted([c for c in written if not _is_aside(samples[c])] or written, key=_preference)
    clocks = [column for column in written if _is_clock(column)]
    moments = [column for column in written if column not in clocks and _has_clock(column)]
    days = [column for column in written if column not in clocks + moments]
    numeric = [column for column in free if is_numeric(column)]
    days += [column for column in numeric if _is_day_number(column)]
    counts = sorted(
        (c for c in numeric if c not in days and _is_count(samples[c], len(free))), key=_preference
    )
    epochs = [column for column in counts if _is_epoch(samples[column])]

    def moments_in(way: list[Column]) -> int:
        codes = np.zeros(len(rows), np.int64)
        for column in way:
            codes = codes * (len(rows) + 1) % 2**40 + samples[column].codes
        return len(np.unique(codes))

    ways = [[column] for column in moments]
    # A dotted clock that never changes is as likely to be a version.
    ways += [[day, clock] for day in days[:1] for clock in clocks[:1] if day is not clock]
    ways += [
        parts for parts in [_calendar(numeric) or _unnamed_calendar(numeric, samples)] if parts
    ]
    ways += [_with_fraction(column, numeric) for column in epochs]
    for day in days[:1]:
        hours = [column for column in numeric if bare_name(column.name) in ("hour", "hr", "hh")]
        of_day = [c for c in (*counts, *hours) if c not in epochs and _is_time_of_day(samples[c])]
        is_named = rank(day.name, DAY_NAMES) is not None
        ways += [[day, column] for column in of_day[:1] if is_named]
    ways += [[column] for column in clocks]
    ways += [[day] for day in days if day in written or all(map(is_compact_date, day.sample))]
    absolute = len(ways)
    ways += [_with_fraction(column, numeric) for column in counts if column not in epochs]
    if not ways:
        # With no values to go by, a time that is blank throughout is still the time.
        return [c for c in free if not c.sample and bare_name(c.name) in TIME.split()[:3]][:1]

    counted = [moments_in(way) for way in ways]
    best = 0
    for index, count in enumerate(counted):
        # A count from some start only replaces a date that leaves most rows untimed.
        is_coarse = counted[best] == 1 or (len(ways[best]) == 1 and ways[best][0] in days)
        is_aside = NOT_WHEN_MEASURED & set(main_words(ways[index][0].name))
        if count > 1.5 * counted[best] and (is_coarse or (index < absolute and not is_aside)):
            best = index
    way, is_whole = ways[best], ways[best][0] in moments or ways[best][-1] in clocks
    if is_whole and way[0] not in clocks:
        # A drone's log, say, has ten rows to each second, and milliseconds apart.
        fine = [c for c in numeric if unit_in(c.name) in ("ms", "us") and c not in epochs]
        finer = [c for c in fine if _is_clockwork(c) and moments_in([*way, c]) > 2 * counted[best]]
        finer += [c for c in numeric if is_offset_from(c, way[-1])]
        is_zoned = not way[-1].is_text or way[-1].mostly(
            re.compile(r":.*[A-OQ-Z+-]$|:.*[+-]").search
        )
        return way + (finer or [c for c in free if not is_zoned and is_zone(c)])[:1]
    return way


def check_none_unread(free: Sequence[Column], note: Note) -> None:
    """For a table in which no time was found."""
    for column in free:
        is_named = column.is_text and rank(column.name, TIME) is not None
        if is_named and not is_numeric(column) and column.mostly(re.compile(r"\d").search):
            shown = f"{column.name!r} holds {column.sample[0][:40]!r}"
            note(f"{WARNING}{shown}, which is not read as a time; write it as ISO 8601")


def _is_aside(column: Column) -> bool:
    """Such as an ETA, which few of a ship's messages have."""
    is_named = NOT_WHEN_MEASURED & set(main_words(column.name))
    return bool(is_named and matches(column.text, MISSING).mean() > 0.5)


def _is_clockwork(column: Column) -> bool:
    return set(main_words(column.name)) <= PLAIN | {"boot", "offset", "start"}


def _preference(column: Column) -> tuple[bool, int, int]:
    words, place = main_words(column.name), rank(column.name, TIME)
    return bool(NOT_WHEN_MEASURED & set(words)), 99 if place is None else place, len(words)


def _is_written_time(column: Column) -> bool:
    kind = column.cells.type
    if pa.types.is_duration(kind):
        return rank(column.name, TIME + " index elapsed") is not None
    if pa.types.is_temporal(kind):
        return bool(column.sample)
    if not column.is_text or {"version", "firmware", "ip"} & set(main_words(column.name)):
        return False
    is_named = rank(column.name, TIME) is not None
    # A version, or a pace, unless the name says otherwise.
    if not is_named and column.mostly(re.compile(r"\d\d?\.\d\d?\.\d\d?|[+-].*").fullmatch):
        return len(set(column.sample)) > 3 and is_unnamed(column.name)
    if {"pace", "duration", "offset", "ofst", "zone"} & set(main_words(column.name)):
        return False
    return column.mostly(looks_like_time)


def _is_clock(column: Column) -> bool:
    kind = column.cells.type
    if not column.is_text:
        return bool(pa.types.is_time(kind) or pa.types.is_duration(kind))
    if column.mostly(lambda cell: ":" not in cell) and rank(column.name, DAY_NAMES) is not None:
        return False
    return column.mostly(is_clock)


def _has_clock(column: Column) -> bool:
    clock = re.compile(r"\d[:h]\d|\d[T_ -]\d\d[-._]?\d\d[-._]?\d\d")
    midnight = re.compile(r"[ T]0?0:00(:00)?Z?$")
    return any(clock.search(cell) and not midnight.search(cell) for cell in column.sample)


def _is_day_number(column: Column) -> bool:
    """20240514, or 240514 under a name that says date."""
    if rank(column.name, DAY_NAMES) is None:
        return False
    is_short = all(re.fullmatch(r"\d{6}|[1-9](0[1-9]|1[0-2])\d\d", c) for c in column.sample)
    is_serial = all(re.fullmatch(r"[345]\d{4}", cell) for cell in column.sample)
    is_long = all(len(cell) == 8 and is_compact_date(cell) for cell in column.sample)
    return is_long or (is_short and not is_serial)


def _is_epoch(column: Column) -> bool:
    size = np.nanmedian(np.append(rough_numbers(column), 0))
    is_since_1970 = any(6e8 < size / 1000**power < 4e9 for power in range(4))
    return is_since_1970 or all(map(is_compact_date, column.sample))


def _is_count(column: Column, width: int) -> bool:
    """Whether numbers are a time, from some start."""
    words, numbers = set(main_words(column.name)), rough_numbers(column)
    if not column.sample or words & {"id", "mmsi", "imei"}:
        return False
    steps = np.diff(numbers[np.isfinite(numbers)])
    # Several tracks, one after another, each start their time again.
    runs_one_way = steps.any() and min((steps < 0).mean(), (steps > 0).mean()) < 0.05
    if rank(column.name, TIME) is None:
        is_first = is_first_unnamed(column.name) and width > 1 and rises(numbers)
        return is_first or bool(runs_one_way and _is_epoch(column))
    if column.name.strip() == "T" or bare_name(column.name) in ("ts", "ms", "sec", "t"):
        # Also a temperature, or a fraction of a second.
        is_certain = column.name in ("t", "ts") or _is_epoch(column)
        return bool(is_certain or runs_one_way or len(steps) == 0)
    return words <= PLAIN or bool(runs_one_way) or _is_epoch(column)


def _is_time_of_day(column: Column) -> bool:
    numbers, unit = rough_numbers(column), unit_in(column.name)
    if unit == "h":
        return bool(np.nanmax(numbers) <= 24)
    return unit != "s" and clock_unit(numbers) in (("hhmmss",) if unit else CLOCKS)


def _calendar(numeric: Sequence[Column]) -> list[Column]:
    parts: list[Column] = []
    for spellings in CALENDAR:
        names = spellings.split() + ["doy", "day_of_year"] * (len(parts) == 1)
        part = next((c for c in numeric if c not in parts and bare_name(c.name) in names), None)
        if part is None and not (parts and bare_name(parts[-1].name).startswith(("doy", "day_"))):
            break
        parts += [part] if part else []
    if len(parts) == 1:
        quarters = (c for c in numeric if bare_name(c.name) == "quarter")
        parts += [c for c in quarters if set(c.sample) <= set("1234")][:1]
    return parts if len(parts) > 1 else []


def _unnamed_calendar(numeric: Sequence[Column], samples: dict[Column, Column]) -> list[Column]:
    """A year, a month and so on, as far as it takes for each row to come after the last."""
    ranges, moments = ((1700, 2100), (1, 12), (1, 31), (0, 24), (0, 59), (0, 59)), np.zeros(1)
    for count, (column, (low, high)) in enumerate(zip(numeric, ranges, strict=False), 1):
        part = rough_numbers(samples[column])
        is_part = ((part >= low) & (part <= high) & (part % 1 == 0)).all()
        if not (is_part and is_unnamed(column.name)):
            break
        moments = 100 * moments + part
        if (np.diff(moments) > 0).all():
            return list(numeric[:count]) if count > 1 and len(moments) > 2 else []
    return []


def _with_fraction(column: Column, numeric: Sequence[Column]) -> list[Column]:
    """ROS, for one, splits a time into seconds and nanoseconds."""
    if unit_in(column.name) != "s":
        return [column]
    stem = main_words(column.name)[:-1]
    fractions = [
        other
        for other in numeric
        if main_words(other.name)[:-1] == stem
        and unit_in(other.name) in ("us", "ns")
        and np.nanmax(rough_numbers(other)) < 1e9
    ]
    return [column, *fractions[:1]]
