"""Which column is the time, the track's id, and the reading."""

import argparse
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

from prokf.errors import Invalid
from prokf.tables.numbers import is_missing, looks_numeric
from prokf.tables.table import Table
from prokf.tables.times import UNIT_WORDS, is_clock, looks_like_time

ROLES = {
    "lat": "lat latitude breite breitengrad latitud",
    "lon": "lon lng longitude long länge längengrad longitud",
    "id": "mmsi icao24 icao imo id callsign vehicle vessel ship device track session station "
    "series tag sensor name",
    "time": "timestamp datetime time epoch t ts date utc zeitstempel zeit datum fecha hora heure "
    "temps year yr jahr month day seconds millis",
    "value": "value reading measurement wert",
}
"""Each role's words, the surest first."""
NOT_THE_PLACE = {"err", "error", "std", "sd", "sigma", "acc", "accuracy", "ref", "dir", "delta"}
PLANES = (("x", "y", "z"), ("x", "y"), ("easting", "northing"), ("east", "north"))
MOST_VALUES = 8


class Columns(NamedTuple):
    time: list[int]
    id: int | None
    values: list[int]
    kind: str
    """place, plane or values."""


def words_of(name: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    return re.findall(r"[^\W_]+", spaced.casefold())


def bare_name(name: str) -> str:
    """Without its unit, and in one letter case."""
    return "_".join(re.findall(r"[^\W_]+", re.sub(r"[\[(].*", "", name).casefold())) or name


def _rank(name: str, role: str) -> tuple[int, int] | None:
    known, words = ROLES[role].split(), words_of(re.sub(r"[\[(].*", "", name))
    words = ["".join(words)] if "".join(words) in known else words
    places = [known.index(word) for word in words if word in known]
    if (
        not places
        and role == "id"
        and re.fullmatch(r"(device|vehicle|track|ship|sensor)id", "".join(words))
    ):
        places = [known.index("id")]
    return (min(places), len(words)) if places else None


def role_of(name: str) -> str | None:
    return next((role for role in ROLES if _rank(name, role)), None)


def _mostly(cells: Sequence[str], test: Callable[[str], bool]) -> bool:
    filled = [cell for cell in cells if not is_missing(cell)][:50]
    return 2 * sum(map(test, filled)) > len(filled)


class _Chooser:
    def __init__(self, table: Table) -> None:
        self.names, self.samples = table.names, table.samples
        self.free = list(range(len(self.names)))
        self.numeric = [k for k in self.free if _mostly(self.samples[k], looks_numeric)]
        self.dated = [k for k in self.free if _mostly(self.samples[k], looks_like_time)]

    def take(self, indices: Sequence[int]) -> list[int]:
        self.free = [index for index in self.free if index not in indices]
        return list(indices)

    def named(self, flag: str, given: str | None) -> list[int] | None:
        """The columns that a flag names, by name or number. None if the flag is absent."""
        if given is None or given == "none":
            return None if given is None else []
        found = []
        for part in [given] if given in self.names else given.split(","):
            numbers = [str(k + 1) for k in range(len(self.names))]
            spellings = (self.names, list(map(bare_name, self.names)), numbers)
            match = next(
                (
                    s.index(p)
                    for s, p in zip(spellings, (part, bare_name(part), part), strict=True)
                    if p in s
                ),
                None,
            )
            if match is None:
                raise Invalid(f"{flag}: got {part!r}, expected one of {self.names}")
            found.append(match)
        return self.take(found)

    def with_role(self, role: str, among: Sequence[int]) -> list[int]:
        ranks = {k: _rank(self.names[k], role) for k in self.free if k in among}
        return sorted((k for k in ranks if ranks[k]), key=lambda k: ranks[k] or ())

    def place(self, role: str) -> list[int]:
        found = self.with_role(role, range(len(self.names)))
        return [k for k in found if not NOT_THE_PLACE & set(words_of(self.names[k]))][:1]

    def time(self) -> list[int]:
        dated = [k for k in self.dated if k in self.free]
        clocks = [k for k in dated if _mostly(self.samples[k], is_clock)]
        dates = [k for k in (*self.with_role("time", dated), *dated) if k not in clocks]
        if dates and ":" in "".join(self.samples[dates[0]][:50]):
            return dates[:1]
        if dates or clocks:
            return dates[:1] + clocks[:1]
        by_name = {bare_name(self.names[k]): k for k in self.free}
        if "year" in by_name and "month" in by_name:
            return [by_name[part] for part in ("year", "month", "day") if part in by_name]
        # A "response time" was measured; the name of a time says little else.
        plain = {
            *ROLES["time"].split(),
            *UNIT_WORDS,
            "unix",
            "gps",
            "elapsed",
            "stamp",
            "of",
            "since",
        }
        found = self.with_role("time", range(len(self.names)))
        found = [
            k for k in found if set(words_of(bare_name(self.names[k]))) <= plain or self._rises(k)
        ]
        unnamed = [k for k in self.free[:1] if self.names[k] == "column 1" and len(self.free) > 1]
        return (found or [k for k in unnamed if self._rises(k)])[:1]

    def _rises(self, index: int) -> bool:
        try:
            numbers = [float(cell.replace(",", ".")) for cell in self.samples[index] if cell]
        except ValueError:
            return False
        return numbers == sorted(numbers) and len(set(numbers)) > 1

    def id(self, time: list[int]) -> list[int]:
        whole = [k for k in self.free if not _mostly(self.samples[k], _is_fraction)]
        moments = list(zip(*(self.samples[k] for k in time), strict=True))

        def is_id(index: int) -> bool:
            rank = _rank(self.names[index], "id")
            is_sure = rank is not None and rank[0] <= ROLES["id"].split().index("id")
            is_labelled = rank is not None and index not in self.numeric
            # Otherwise, only a column that tells apart the rows of one time.
            pairs = set(zip(moments, self.samples[index], strict=False))
            is_key = len(pairs) > max(0.9 * len(moments), 1.5 * len(set(moments)))
            repeats = 2 * len(set(self.samples[index])) <= len(moments)
            is_named_key = rank is not None and repeats and len(set(self.samples[index])) < 100
            return (
                is_sure
                or is_labelled
                or (is_key and repeats and (index not in self.numeric or is_named_key))
            )

        return [k for k in (*self.with_role("id", whole), *whole) if is_id(k)][:1]

    def values(self) -> tuple[list[int], str]:
        numeric = [k for k in self.free if k in self.numeric]
        by_name = {
            re.sub(r"^(pos|position)_|_(m|km|mm)$", "", bare_name(self.names[k])): k
            for k in numeric
        }
        for axes in PLANES:
            if all(axis in by_name for axis in axes):
                return [by_name[axis] for axis in axes], "plane"
        if "value" in by_name:
            return [by_name["value"]], "values"
        counters = ("index", "row", "no", "column_1", "unnamed_0")
        measured = [
            k for k in numeric if not (bare_name(self.names[k]) in counters and self._rises(k))
        ]
        return measured or numeric, "values"


def _is_fraction(cell: str) -> bool:
    return bool(re.fullmatch(r"-?\d*[.,]\d*[1-9]\d*", cell)) and not re.fullmatch(
        r"\d{1,3}([.,]\d{3})+", cell
    )


def choose_columns(table: Table, options: argparse.Namespace) -> Columns:
    chooser = _Chooser(table)
    time, track = chooser.named("--time", options.time), chooser.named("--id", options.id)
    values = chooser.named("--values", options.values)
    lat, lon = chooser.named("--lat", options.lat), chooser.named("--lon", options.lon)
    kind = "values"
    if not values:
        lat, lon = lat or chooser.place("lat"), lon or chooser.place("lon")
        if lat and lon:
            values, kind = chooser.take([lat[0], lon[0]]), "place"
        elif lat or options.lon or (lon and "long" not in words_of(table.names[lon[0]])):
            missing = "longitude (--lon)" if lat else "latitude (--lat)"
            raise Invalid(
                f"found no {missing} among {table.names}; or choose columns with --values"
            )
    time = chooser.take(chooser.time()) if time is None else time
    track = chooser.take(chooser.id(time)) if track is None else track
    if not values:
        values, kind = chooser.values()
        if not 0 < len(values) <= MOST_VALUES:
            raise Invalid(
                f"found {len(values)} columns of numbers to filter among {table.names[:30]}, "
                f"expected 1 to {MOST_VALUES}; see --values, --delimiter and --header"
            )
    return Columns(time, track[0] if track else None, values, kind)
