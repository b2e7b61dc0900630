"""An open pipe as a recording for each few lines, read with the choices that its first made."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa

from prokf.errors import Invalid, Refusal
from prokf.tables.inference.modelling import given_spec
from prokf.tables.inference.recording import Recording, load
from prokf.tables.input.formats import delimited, format_of, jsons, nmea
from prokf.tables.input.formats.header import is_data
from prokf.tables.input.stdin import Lines
from prokf.tables.input.table import Column, Table
from prokf.tables.input.times import TIMES_OF_DAY
from prokf.tables.notes import WARNING, Note, listed, silent
from prokf.tables.options import Options

MOST_HELD_LINES = 1000
ROWS_WITHOUT_NAMES = 3
"""It takes a few to see which column is the time."""


def has_lines(start: bytes, options: Options) -> bool:
    """Whether its rows make sense before its end."""
    if options.format:
        return options.format in ("csv", "jsonl", "nmea")
    if nmea.is_nmea(start):
        return True
    first = start.lstrip().partition(b"\n")[0].strip()
    is_document = first.startswith((b"<", b"[")) or (first.startswith(b"{") and first[-1:] != b"}")
    return not is_document and min(start[:200].translate(None, b"\t\r\n"), default=32) >= 32


def recordings(arrivals: Iterable[Lines], options: Options, note: Note) -> Iterator[Recording]:
    reader, receiver, is_nmea = _Reader(options, note), nmea.Receiver(), options.format == "nmea"
    for lines in arrivals:
        if not options.format and not reader.has_begun:
            is_nmea |= nmea.is_nmea(b"\n".join(line for _, line in lines))
        if not is_nmea:
            yield from reader.take(lines)
        elif fixes := list(receiver.take(lines) if lines else receiver.flush()):
            yield reader.load(nmea.tabulate(fixes))
        if receiver.damaged:
            note(f"skipped {listed(receiver.damaged)}: a damaged sentence")
            receiver.damaged.clear()
    yield from reader.finish()


class _Reader:
    def __init__(self, options: Options, note: Note) -> None:
        self._options, self._note = options, note
        self._held: Lines = []
        self._has_ended = self._has_complained = False
        self._wants_place = options.spec is not None and given_spec(options).get("frame") == "wgs84"
        self._layout: delimited.Layout | None = None
        self._names: list[str] = []
        self._counts: dict[str, int] = {}
        self._latest: float | None = None
        self._obstacle: Refusal = Invalid("the input has no rows of data")
        """Why the lines so far do not settle the choices."""

    @property
    def has_begun(self) -> bool:
        return bool(self._names)

    def take(self, lines: Lines) -> Iterator[Recording]:
        if lines and not self.has_begun:
            yield from self._begin(lines)
        elif lines:
            try:
                if len((table := self._tabulate(lines)).lines):
                    yield self.load(table)
            except Invalid as refusal:
                if len(lines) == 1:
                    self._note(f"{WARNING}skipped line {lines[0][0]}: {refusal}")
                    return
                for half in (lines[: len(lines) // 2], lines[len(lines) // 2 :]):
                    yield from self.take(half)

    def finish(self) -> Iterator[Recording]:
        self._has_ended = True
        if not self.has_begun:
            yield from self._begin([])
        if not self.has_begun:
            raise self._obstacle

    def _begin(self, lines: Lines) -> Iterator[Recording]:
        """The choices are made from as many of the first lines as can be read."""
        self._held += lines
        count, is_stuck = len(self._held), False
        while count and not self.has_begun:
            notes: list[str] = []
            try:
                table = self._first_table(self._held[:count], notes.append)
                if not len(table.lines):
                    break
                recording = self.load(table, notes.append)
            except Invalid as refusal:
                if refusal.detail.startswith("--") and self._layout:
                    raise
                if count == len(self._held):
                    self._obstacle, is_stuck = refusal, count > 1
                count = count - 1 if count < 20 else count // 2
                continue
            for message in notes:
                self._note(message)
            yield recording
            yield from self.take(self._held[count:])
        if is_stuck and not (self.has_begun or self._has_complained or self._has_ended):
            self._has_complained = True
            self._note(f"waiting for more lines, as those so far do not do: {self._obstacle}")
        if not self.has_begun and len(self._held) > MOST_HELD_LINES:
            raise self._obstacle

    def _texts(self, lines: Lines) -> list[tuple[int, str]]:
        encoding = self._options.encoding or "utf-8-sig"
        try:
            return [(k, line.decode(encoding).strip("\r\0") + "\n") for k, line in lines]
        except (UnicodeError, LookupError) as error:
            raise Invalid(f"{error}; name its encoding with --encoding") from None

    def _first_table(self, lines: Lines, note: Note) -> Table:
        texts, self._layout = self._texts(lines), None
        kind = self._options.format or format_of("".join(text for _, text in texts))
        if kind != "csv":
            return jsons.read_lines(texts, note)
        layout, rows = delimited.open_rows((text for _, text in texts), self._options, note)
        table = delimited.tabulate(rows, layout, note)
        filled = [is_data(column.sample) for column in table.columns if column.sample]
        if not any(filled) or (layout.header.cells is None and 2 * sum(filled) < len(filled)):
            return Table([], np.zeros(0, int))  # a title or a header, so far
        is_nameless = layout.header.cells is None and len(filled) > 1 and not self._options.values
        if is_nameless and len(table.lines) < ROWS_WITHOUT_NAMES and not self._has_ended:
            return Table([], np.zeros(0, int))
        self._layout = layout
        return table

    def _tabulate(self, lines: Lines) -> Table:
        texts = self._texts(lines)
        if self._layout:
            rows = delimited.split_rows((t for _, t in texts), self._layout.delimiter, lines[0][0])
            if self._layout.is_mixed and (tagged := self._layout.header.cells):
                rows = (row for row in rows if row[1][:1] == tagged[:1])
            return delimited.tabulate(rows, self._layout, self._note)
        table = jsons.read_lines(texts, silent)
        blank = pa.array([""] * len(table.lines), pa.string())
        table.columns = [table.find(name) or Column(name, blank) for name in self._names]
        return table

    def load(self, table: Table, note: Note | None = None) -> Recording:
        note = note or (silent if self.has_begun else self._note)
        recording = load(table, self._options, note, is_part=True)
        recording.need_dates()  # the next row may be of another day
        self._options = replace(
            self._options, date_order=self._options.date_order or recording.clock.date_order
        )
        if not self.has_begun:
            is_named = recording.kind == "place" or self._options.values is not None
            if self._wants_place and not is_named and recording.values.shape[1] != 2:
                raise Invalid(f"found no latitude and longitude (--lat, --lon) in {table.names}")
            self._names, self._options = table.names, _pinned(recording, self._options)
        self._continue_clock(recording)
        return recording

    def _continue_clock(self, recording: Recording) -> None:
        times = recording.times
        if not recording.is_timed:
            for key, rows in recording.tracks.items():
                times[rows] += self._counts.get(key, 0)
                self._counts[key] = self._counts.get(key, 0) + len(rows)
        elif len(known := times[np.isfinite(times)]):
            if TIMES_OF_DAY in recording.clock.meaning and self._latest is not None:
                times += 86400 * np.round((self._latest - known[0]) / 86400)
            self._latest = times[np.isfinite(times)][-1]


def _pinned(recording: Recording, options: Options) -> Options:
    time, track, values, accuracy = ([c.name for c in role] or "none" for role in recording.roles)
    unit = recording.clock.meaning.removeprefix("numbers in ")
    if unit != recording.clock.meaning or unit.startswith("hhmmss"):
        options = replace(options, time_unit=unit.split()[0])
    options = replace(options, time=time, id=track, accuracy=accuracy)
    if recording.kind == "place":
        return replace(options, lat=values[:1], lon=values[-1:])
    return replace(options, values=values)
