"""A table as tracks of timed readings."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from prokf.errors import Invalid
from prokf.tables.inference.columns import accuracy, identity, places, selection
from prokf.tables.inference.columns.clock import check_none_unread, choose_time
from prokf.tables.inference.columns.inputs import input_columns, read_inputs
from prokf.tables.inference.columns.plausibility import STILL_STEPS, check_tracks
from prokf.tables.input.names import bare_name, distinct
from prokf.tables.input.numbers import is_numeric, parse_numbers, rough_numbers
from prokf.tables.input.table import Column, Table, matches
from prokf.tables.input.times import Times, parse_times
from prokf.tables.notes import WARNING, Note, counted, listed
from prokf.tables.options import Options
from prokf.waiting import waiting

BEYOND = "[<>≤≥]=? ?"
"""Before a limit of detection, as in <0.5."""


class Roles(NamedTuple):
    time: list[Column]
    id: list[Column]
    values: list[Column]
    accuracy: list[Column]


@dataclass
class Recording:
    """Arrays have a row per row of the table, in its order."""

    table: Table
    roles: Roles
    kind: str
    """place, plane or values."""
    clock: Times
    is_dated: np.ndarray
    """Whether a row's time is seconds since 1970."""
    values: np.ndarray
    stds: np.ndarray | None
    tracks: dict[str, np.ndarray]
    """The rows of each track that have a time, in time order."""
    inputs: np.ndarray | None = None
    """A dict for each row, with its own `params` or `H`."""

    @property
    def lines(self) -> np.ndarray:
        return self.table.lines

    @property
    def times(self) -> np.ndarray:
        return self.clock.seconds

    @property
    def is_timed(self) -> bool:
        return bool(self.roles.time)

    @property
    def value_names(self) -> list[str]:
        if self.kind == "place":
            return ["lat", "lon"]
        return distinct(bare_name(column.name) for column in self.roles.values)

    def observation(self, row: int, sensor: str) -> dict[str, Any]:
        """A row as the API takes it."""
        y = [None if value != value else value for value in self.values[row].tolist()]
        body = {"sensor": sensor, "t": float(self.times[row]), "y": y}
        if self.stds is not None and np.isfinite(stds := self.stds[row]).all():
            body["std"] = stds.tolist() if len(stds) > 1 else float(stds[0])
        return body if self.inputs is None else body | self.inputs[row]

    def need_dates(self) -> None:
        if self.clock.doubt:
            raise Invalid(self.clock.doubt)


@waiting("judging the columns")
def load(table: Table, options: Options, note: Note, *, is_part: bool = False) -> Recording:
    """`is_part` says that these are a few rows of many, which may all lack a reading."""
    options, rows = _with_roles(options, table), selection.judged_rows(table)
    time = selection.named(table, "--time", options.time)
    track = selection.named(table, "--id", options.id)
    chosen = selection.named(table, "--values", options.values)
    used = [*(time or []), *(track or []), *(chosen or [])]
    used += selection.named(table, "--accuracy", options.accuracy) or []
    used += [column for own in input_columns(table, options).values() for column in own]

    def free() -> list[Column]:
        return [column for column in table.columns if column not in used]

    def measured() -> list[Column]:
        return [column for column in free() if column.name not in table.inherited]

    kind, is_guess = "values", not chosen
    if place := None if chosen else places.choose_place(table, measured(), options):
        chosen, kind = place.columns, "place"
        used += [*chosen, *filter(None, place.hemispheres)]
        note(f"latitude and longitude: {_shown(chosen)} (--lat, --lon)")
        values = places.read_place(place, table, options, note)

    used += (time := choose_time(free(), rows) if time is None else time)
    clock = Times(np.full(len(table.lines), np.nan), "", False)
    if time:
        clock = _read_times(time, table, options, np.isnan(values).all(1) if place else None)
        note(f"time: {_shown(time)}, as {clock.meaning} (--time, --time-unit, --date-order)")
    elif options.time is None:
        check_none_unread(free(), note)
    if clock.doubt:
        note(f"{WARNING}{clock.doubt}. All rows are of one day, so the estimates do not change")

    if track is None:
        likely, is_named, sample = chosen or [], True, identity.whole_groups(free(), rows)
        if not chosen:
            likely, likely_kind = selection.choose_values(measured(), rows)
            is_named = likely_kind == "plane" or len(likely) == 1
        if place:
            readings = {Column("", pa.array([])): values[sample]}
        else:
            readings = {column: rough_numbers(column.at(sample)) for column in likely}
        judge = identity.Judge(clock.seconds[sample], readings, bool(place))
        # Of several columns of numbers, one may be an id. An x, or the only one, is not.
        labels = [column for column in free() if not (is_named and column in readings)]
        used += (track := identity.choose_id(labels, sample, judge, bool(place)))

    if not chosen:
        chosen, kind = selection.choose_values(measured(), rows)
        spreads = [accuracy.std_column(column, chosen) for column in chosen]
        chosen = [column for column in chosen if column not in spreads]
        selection.check_values(chosen, table, note)
        used += chosen
    if not place:
        note(f"values: {_shown(chosen)} (--values)")
        values = _read_values(chosen, table, options, note)
        if is_guess and options.spec is None:
            selection.check_not_degrees(chosen, values[rows], kind, note)
    is_missing = np.isnan(values)
    if is_missing.all() and not is_part:
        raise Invalid(f"there are no readings in {_shown(chosen)}; choose others with --values")
    if is_missing.any():
        note(f"a value is missing on {listed(table.lines[is_missing.any(1)])}")

    stated = accuracy.choose_accuracy(table, free(), chosen, kind, options)
    stds = accuracy.read_accuracy(stated, table, kind, options, note) if stated else None
    is_dated = np.isfinite(clock.seconds) & clock.is_epoch
    tracks = _tracks(table, track, clock.seconds, bool(time), is_part, note)
    if not is_part:
        guessed, groups = time if options.time is None else [], list(tracks.values())
        check_tracks(
            groups, table.lines, clock, values, note, guessed_time=guessed, is_place=bool(place)
        )
    roles = Roles(time, track, chosen, stated)
    inputs = read_inputs(table, options, values.shape[1], note)
    return Recording(table, roles, kind, clock, is_dated, values, stds, tracks, inputs)


def _with_roles(options: Options, table: Table) -> Options:
    """What the format says of its columns holds wherever the user says nothing."""
    roles: dict[str, Any] = {k: v for k, v in table.roles.items() if getattr(options, k) is None}
    return replace(options, **roles)


def _shown(chosen: list[Column]) -> str:
    return ", ".join(repr(column.name) for column in chosen)


def _read_times(
    time: list[Column], table: Table, options: Options, no_fix: np.ndarray | None
) -> Times:
    try:
        return parse_times(time, table, options)
    except Invalid:
        if no_fix is None or not no_fix.any() or no_fix.all():
            raise
    # A receiver with no fix may not know the time either, and write 0/0/2000.
    blanked = [Column(c.name, pc.if_else(no_fix, "", c.text)) for c in time]
    return parse_times(blanked, table, options)


def _read_values(chosen: list[Column], table: Table, options: Options, note: Note) -> np.ndarray:
    values = np.column_stack([_read_value(column, table, options, note) for column in chosen])
    for column, numbers in zip(chosen, values.T, strict=True):
        if (odd := selection.sentinels_in(numbers)).any():
            note(
                f"{numbers[odd][0]:g} in {column.name!r} stands for no reading, so read as "
                f"missing: {listed(table.lines[odd])}"
            )
            numbers[odd] = np.nan
    return values


def _read_value(column: Column, table: Table, options: Options, note: Note) -> np.ndarray:
    try:
        return parse_numbers(column, table, options.decimal)
    except Invalid:
        if not (is_limit := matches(column.text, BEYOND + r"[-.,\d]+")).any():
            raise
    note(
        f"{WARNING}{column.text[is_limit.argmax()].as_py()!r} in {column.name!r} is beyond what "
        f"could be measured, and is read as that limit: {listed(table.lines[is_limit])}"
    )
    limits = pc.replace_substring_regex(column.text, f"^{BEYOND}", "")
    return parse_numbers(Column(column.name, limits), table, options.decimal)


def station_values(recording: Recording, options: Options, note: Note) -> Recording | None:
    """What changes at places that never do, as a recording of its own."""
    table, tracks = recording.table, recording.tracks.values()

    def changes(numbers: np.ndarray) -> bool:
        return any(np.diff(numbers[rows][np.isfinite(numbers[rows])]).any() for rows in tracks)

    if recording.kind != "place" or any(map(changes, recording.values.T)):
        return None
    used = [column for role in recording.roles for column in role]
    free = [c for c in table.columns if c not in used and is_numeric(c)]
    rows = selection.judged_rows(table)
    free = [c for c in free if changes(rough_numbers(c)) and not selection.is_bookkeeping(c, rows)]
    if not free or len(table.lines) - len(tracks) <= STILL_STEPS:
        return None
    roles = recording.roles._replace(values=free, accuracy=[])
    values = _read_values(free, table, options, note)
    return replace(recording, roles=roles, kind="values", values=values, stds=None)


def id_text(track: list[Column]) -> pa.Array:
    return pc.binary_join_element_wise(*(column.text for column in track), "/")


def _tracks(
    table: Table,
    track: list[Column],
    seconds: np.ndarray,
    is_timed: bool,
    is_part: bool,
    note: Note,
) -> dict[str, np.ndarray]:
    """Fills in the times of a track that has none."""
    groups = {"": np.arange(len(seconds))}
    if track:
        codes = identity.combined(track)
        # NumPy sorts short integers by radix, several times faster.
        order = np.argsort(codes.astype(np.min_scalar_type(codes.max())), kind="stable")
        starts = np.append(0, np.bincount(codes).cumsum()[:-1])
        keys = id_text([column.at(order[starts]) for column in track]).to_pylist()
        groups = dict(zip(distinct(keys), np.split(order, starts[1:]), strict=True))
    by = _shown(track) or "no id"
    note(f"{counted(len(seconds), 'row')} in {counted(len(groups), 'track')}, by {by} (--id)")

    tracks, timeless = {}, []
    is_in_order = bool((seconds[1:] >= seconds[:-1]).all()) and not np.isnan(seconds[0])
    for key, rows in groups.items():
        if not is_in_order:
            if np.isnan(seconds[rows]).all() and not (is_part and is_timed):
                seconds[rows] = np.arange(len(rows))
                timeless.append(key)
            rows = rows[np.isfinite(seconds[rows])]
            rows = rows[np.argsort(seconds[rows], kind="stable")]
        tracks[key] = rows
    if not is_timed:
        note("time: none found, so rows count as 1 s apart (--time)")
    elif timeless:
        # At the others' pace, since the noise is fitted to them.
        steps = np.concatenate(
            [[], *(np.diff(seconds[tracks[k]]) for k in tracks.keys() - timeless)]
        )
        pace = np.median(steps[steps > 0]) if steps.any() else 1.0
        for key in timeless:
            seconds[tracks[key]] *= pace
        more = f", like {counted(len(timeless) - 1, 'other')}," * (len(timeless) > 1)
        note(f"track {timeless[0]!r}{more} has no times, so its rows count as {pace:g} s apart")
    if len(untimed := table.lines[np.isnan(seconds)]):
        note(f"no time on {listed(untimed)}, so no estimate there")
    return tracks
