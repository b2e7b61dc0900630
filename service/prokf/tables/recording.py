"""A file as tracks of timed readings."""

import argparse
from dataclasses import dataclass
from functools import reduce

import numpy as np

from prokf.errors import Invalid
from prokf.tables.columns import bare_name, choose_columns, words_of
from prokf.tables.numbers import parse_numbers
from prokf.tables.source import open_table
from prokf.tables.table import Note, listed
from prokf.tables.times import Times, parse_times


@dataclass
class Recording:
    """Arrays have a row per row of the file, in its order."""

    lines: np.ndarray
    ids: np.ndarray | None
    time_texts: np.ndarray | None
    times: np.ndarray
    is_dated: np.ndarray
    """Whether a row's time is seconds since 1970."""
    values: np.ndarray
    value_names: list[str]
    kind: str
    tracks: dict[str, np.ndarray]
    """The rows of each track that have a time, in time order."""


def load(options: argparse.Namespace, note: Note) -> Recording:
    table = open_table(options, note)
    columns, names = choose_columns(table, options), table.names
    track = [] if columns.id is None else [columns.id]
    lines, cells = table.read([*columns.time, *track, *columns.values])

    is_place = columns.kind == "place"
    values = np.column_stack(
        [
            parse_numbers(cells[k], lines, names[k], options.decimal, table.delimiter, is_place)
            for k in columns.values
        ]
    )
    chosen = ", ".join(repr(names[k]) for k in columns.values)
    note(
        f"latitude and longitude: {chosen} (--lat, --lon)"
        if is_place
        else f"values: {chosen} (--values)"
    )
    if is_place:
        _drop_impossible_places(values, lines, note)
    if np.isnan(values).all():
        raise Invalid(f"there are no numbers in {chosen}; choose other columns with --values")
    if len(gaps := lines[np.isnan(values).any(1)]):
        note(f"a value is missing on {listed(gaps)}")

    texts, times = None, Times(np.full(len(lines), np.nan), "", False)
    if columns.time:
        name = ", ".join(names[k] for k in columns.time)
        glue = "-" if bare_name(names[columns.time[0]]) == "year" else " "
        texts = reduce(
            lambda a, b: np.strings.strip(a + glue + b), (cells[k] for k in columns.time)
        )
        times = parse_times(texts, lines, name, words_of(name), table.delimiter, options)
        note(f"time: {name!r}, as {times.meaning} (--time, --time-unit, --date-order)")

    ids = None if columns.id is None else cells[columns.id]
    groups = _groups(ids, len(lines))
    if columns.id is not None and not options.id and 2 < len(groups) == len(lines):
        note(f"{names[columns.id]!r} differs on every row, so it is not taken as a track's id")
        groups = _groups(None, len(lines))
    by = repr(names[columns.id]) if columns.id is not None and list(groups) != [""] else "no id"
    note(f"{len(lines):,} rows in {len(groups):,} track{'s' * (len(groups) > 1)}, by {by} (--id)")

    seconds, tracks = times.seconds, {}
    is_dated = np.isfinite(seconds) & times.is_epoch
    for key, rows in groups.items():
        if np.isnan(seconds[rows]).all():
            seconds[rows] = np.arange(len(rows))
            if columns.time:
                note(f"track {key!r} has no times, so its rows count as 1 s apart")
        rows = rows[np.isfinite(seconds[rows])]
        tracks[key] = rows[np.argsort(seconds[rows], kind="stable")]
    if not columns.time:
        note("time: none found, so rows count as 1 s apart (--time)")
    if len(untimed := lines[np.isnan(seconds)]):
        note(f"no time on {listed(untimed)}, so no estimate there")
    value_names = [bare_name(names[k]) for k in columns.values]
    return Recording(
        lines, ids, texts, seconds, is_dated, values, value_names, columns.kind, tracks
    )


def _groups(ids: np.ndarray | None, count: int) -> dict[str, np.ndarray]:
    if ids is None:
        return {"": np.arange(count)}
    numbers: dict[str, int] = {}
    codes = np.fromiter((numbers.setdefault(key, len(numbers)) for key in ids), int, count)
    parts = np.split(np.argsort(codes, kind="stable"), np.bincount(codes).cumsum()[:-1])
    return dict(zip(numbers, parts, strict=True))


def _drop_impossible_places(places: np.ndarray, lines: np.ndarray, note: Note) -> None:
    """AIS, for one, writes latitude 91 for "not available"."""
    impossible = (np.abs(places[:, 0]) > 90) | (places[:, 1] < -180) | (places[:, 1] > 360)
    if impossible.mean() > 0.5:
        first = impossible.argmax()
        raise Invalid(
            f"line {lines[first]}: got {places[first].tolist()}, expected latitude and longitude "
            "in degrees; see --lat, --lon and --values"
        )
    if impossible.any():
        note(f"not a place on Earth, so read as missing: {listed(lines[impossible])}")
    places[impossible] = np.nan
