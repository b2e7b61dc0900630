"""NMEA 0183: the sentences of one moment make one row."""

import re
from collections.abc import Iterable, Iterator
from datetime import date, datetime, time, timedelta
from functools import reduce
from operator import xor
from typing import Any

from prokf.errors import Invalid
from prokf.tables.input.table import Table, from_records
from prokf.tables.notes import Note, listed

FIELDS = {
    "alt": "ele",
    "quality": "fix_quality",
    "numSV": "satellites",
    "HDOP": "hdop",
    "spd": "speed_knots",
    "cog": "course_deg",
}
LEAP_SECOND = b",235960"
_SENTENCE = re.compile(rb"\$([A-OQ-Z][A-Z](?:GGA|RMC|GLL|GNS|ZDA),[ -#%-)+-~]*)(?:\*(\w\w))?")
_ANY_SENTENCE = re.compile(rb"\$(G[A-Z]{4}|[A-Z]{2}(GGA|RMC|GLL)),")


def is_nmea(raw: bytes) -> bool:
    """Loggers put their own stamp before a sentence, and receivers mix in binary messages."""
    lines = [line for line in raw[:20_000].splitlines() if line.strip()]
    found = sum(bool(_ANY_SENTENCE.search(line)) for line in lines)
    if not found or (5 * found < len(lines) and found < 20):
        return False
    return 2 * found > len(lines) or bool(_SENTENCE.search(raw))


def read_nmea(raw: bytes, note: Note) -> Table:
    receiver = Receiver()
    fixes = [*receiver.take(enumerate(raw.splitlines(), 1)), *receiver.flush()]
    if receiver.damaged:
        note(f"skipped {listed(receiver.damaged)}: a damaged sentence")
    if not fixes:
        raise Invalid("got NMEA with no timed GGA, RMC, GLL or GNS sentence, so no fixes")
    # The date may first be told some sentences in.
    dated = next((fix for fix in fixes if fix.day), None)
    for fix in fixes:
        if dated and dated.day and not fix.day:
            fix.day = dated.day - timedelta(days=dated.midnights - fix.midnights)
    return tabulate(fixes)


class Fix:
    def __init__(self, line: int, clock: time, day: date | None, midnights: int) -> None:
        self.line, self.clock, self.day, self.midnights = line, clock, day, midnights
        self.fields: dict[str, str] = {}
        self.is_void = self.is_leap = self.is_sent = False

    def record(self) -> dict[str, str]:
        when = datetime.combine(self.day, self.clock) if self.day else self.clock
        stamp = when.isoformat(timespec="milliseconds").removesuffix(".000") + "Z"
        stamp = stamp.replace(":59:59", ":59:60") if self.is_leap else stamp
        blank = dict.fromkeys(("lat", "lon", *FIELDS.values()), "")
        void = {"lat": "", "lon": ""} if self.is_void else {}
        return {"time": stamp} | blank | self.fields | void


def tabulate(fixes: list[Fix]) -> Table:
    records, lines = (fix.record() for fix in fixes), [fix.line for fix in fixes]
    return from_records(records, lines, time="time", lat="lat", lon="lon", id="none")


class Receiver:
    def __init__(self) -> None:
        self.damaged: list[int] = []
        self._fix: Fix | None = None

    def take(self, lines: Iterable[tuple[int, bytes]]) -> Iterator[Fix]:
        """Each fix that a later one has completed."""
        for number, line in lines:
            for found in _SENTENCE.finditer(line):
                message = _parse(found[1], found[2])
                if message is None:
                    self.damaged.append(number)
                elif isinstance(getattr(message, "time", None), time):
                    yield from self._add(number, message, LEAP_SECOND in found[1])

    def flush(self) -> Iterator[Fix]:
        """The fix in hand, as it stands."""
        if self._fix and self._fix.fields and not self._fix.is_sent:
            self._fix.is_sent = True
            yield self._fix

    def _add(self, number: int, message: Any, is_leap: bool) -> Iterator[Fix]:
        fix = self._fix
        if not fix or (fix.clock, fix.is_leap) != (message.time, is_leap):
            yield from self.flush()
            day, midnights = (fix.day, fix.midnights) if fix else (None, 0)
            if fix and fix.clock.hour - message.time.hour > 12:
                day, midnights = day and day + timedelta(days=1), midnights + 1
            fix = self._fix = Fix(number, message.time, day, midnights)
            fix.is_leap = is_leap
        if message.msgID == "ZDA":
            if all(isinstance(part, int) for part in (message.year, message.month, message.day)):
                try:
                    fix.day = date(message.year, message.month, message.day)
                except ValueError:
                    self.damaged.append(number)
            return
        is_void = getattr(message, "status", "") == "V" or getattr(message, "quality", "") == 0
        if isinstance(day := getattr(message, "date", None), date):
            fix.day = day
        # GNS has a letter for each constellation.
        fix.is_void |= is_void or set(getattr(message, "posMode", "")) == {"N"}
        for name, column in ({"lat": "lat", "lon": "lon"} | FIELDS).items():
            if not fix.fields.get(column):
                fix.fields[column] = str(getattr(message, name, ""))


def _parse(body: bytes, checksum: bytes | None) -> Any:
    """Some loggers leave the checksum out; a sentence that was cut short lacks fields too."""
    from pynmeagps import NMEAMessageError, NMEAParseError, NMEAReader, NMEATypeError

    right = b"%02X" % reduce(xor, body)
    fewest = {b"GGA": 14, b"RMC": 11, b"GLL": 6, b"GNS": 12, b"ZDA": 6}[body[2:5]]
    if (checksum.upper() != right) if checksum else body.count(b",") < fewest:
        return None
    body = body.replace(LEAP_SECOND, b",235959")  # which Python's times cannot hold
    try:
        return NMEAReader.parse(b"$%b*%02X\r\n" % (body, reduce(xor, body)))
    except (NMEAMessageError, NMEAParseError, NMEATypeError, ValueError):
        return None
