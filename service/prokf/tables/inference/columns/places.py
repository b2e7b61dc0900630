"""Latitude and longitude: where they are, and how they are written."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from prokf.errors import Invalid
from prokf.tables.inference.columns.selection import named
from prokf.tables.input.names import (
    LATITUDE,
    LONGITUDE,
    bare_name,
    main_words,
    vocabulary,
    words_of,
)
from prokf.tables.input.numbers import is_numeric, parse_numbers, rough_numbers
from prokf.tables.input.table import Column, Table, is_missing, matches
from prokf.tables.notes import WARNING, Note, listed
from prokf.tables.options import Options

METRES_PER_DEGREE = 111_200
FILLERS = vocabulary(
    "gps gnss location position pos geo coord coords coordinate coordinates deg degree degrees "
    "decimal dd wgs wgs84 84 e7 e6 e5 n s e w north east point fix current field rad semicircles"
)
NOT_THE_PLACE = vocabulary(
    "err error std sd stdev stddev sigma var variance cov acc accuracy ac accel acceleration g "
    "ref dir direction hemisphere delta diff vel velocity speed rate force slip term offset"
)
UNIT_WORDS = {"e7": "e7", "1e7": "e7", "e6": "e6", "e5": "e5", "semicircles": "semicircles"}
UNIT_WORDS |= {"rad": "rad", "radians": "rad", "ddmm": "ddmm"}
PER_DEGREE = {"deg": 1, "rad": np.pi / 180, "e5": 1e5, "e6": 1e6, "e7": 1e7}
PER_DEGREE |= {"semicircles": 2**31 / 180}
PAIR_NAMES = vocabulary(
    "position pos location loc coordinates coordinate coords gps geo geom geometry point wkt "
    "latlon latlng latlong lonlat lnglat"
)
NO_FIX = r"no[ _-]?fix|nofix|invalid|void|v|0|false|none|no"
_NUMBER = r"[-+]?\d{1,3}(?:\.\d+)?"
_PAIR = (
    rf"(?i)^(?:srid=4326;)?(?:geo:|point ?z? ?)?[\[(]? *(?P<a>{_NUMBER})°?[,; ] *"
    rf"(?P<b>{_NUMBER})°?(?:[,; ] *[-+\d.]+)? *[\])]?$"
)
_LETTERED_PAIR = re.compile(r"([NS] ?\d[^A-Z,]+|\d[^A-Z,]+[NS]),? +([EW] ?\d[^A-Z]+|\d[^A-Z]+[EW])")
_SEXAGESIMAL = re.compile(
    r"([NSEW-]?) ?(\d{1,3})(?:[°º:d ] ?|deg )(\d\d?(?:[.,]\d+)?)(?:['′’:m ] ?(?:(\d\d?(?:[.,]\d+)?)"
    r"(?:[\"″”s]|'')?)?)? ?([NSEW]?)|([NSEW]) ?(\d+(?:[.,]\d+)?)°?"
)


class Place(NamedTuple):
    columns: list[Column]
    """Latitude and longitude, or one column that holds both."""
    hemispheres: list[Column | None]


def choose_place(table: Table, free: Sequence[Column], options: Options) -> Place | None:
    lat, lon = named(table, "--lat", options.lat), named(table, "--lon", options.lon)
    if lat == [] or lon == []:
        return None
    if lat and lat == lon:
        return Place(lat[:1], [])
    lats, lons = lat or _candidates(free, LATITUDE, 90), lon or _candidates(free, LONGITUDE, 360)
    if lats and lons:
        # pickup_latitude goes with pickup_longitude.
        pairs = [(a, b) for a in lats for b in lons if _rest(a, LATITUDE) == _rest(b, LONGITUDE)]
        pair = (pairs or [(lats[0], lons[0])])[0]
        letters = zip(pair, ("n|s|north|south", "e|w|east|west"), strict=True)
        return Place(list(pair), [_hemisphere(table, *each) for each in letters])
    for column in lat or lon or free:
        words = set(main_words(column.name))
        is_named = bool(lat or lon or words & (PAIR_NAMES | {"lat", "latitude"}))
        is_named = is_named or column.mostly(lambda cell: cell.startswith("POINT"))
        if column.is_text and column.mostly(_LETTERED_PAIR.fullmatch):
            return Place([column], [])
        is_point = column.is_text and column.mostly(lambda cell: re.match(_PAIR, cell))
        if is_point and is_named and column.mostly(lambda cell: "." in cell):
            return Place([column], [])
    if lettered := _by_letters(table.columns, free):
        return lettered
    by_name = {column.name.casefold(): column for column in free}
    for name, column in by_name.items():
        if name.endswith("coordinates.0") and (other := by_name.get(name[:-1] + "1")):
            return Place([other, column], [None, None])  # GeoJSON's order
        if name.endswith(("latlng.0", "latlon.0")) and (other := by_name.get(name[:-1] + "1")):
            return Place([column, other], [None, None])
    lone = [c for c in (*lats, *lons) if lat or lon or not _rest(c, LATITUDE + " " + LONGITUDE)]
    if lone and (lon or bare_name(lone[0].name) != "long"):
        missing = "longitude (--lon)" if lats else "latitude (--lat)"
        raise Invalid(f"found no {missing} among {table.names}; or choose columns with --values")
    return None


def _by_letters(columns: list[Column], free: Sequence[Column]) -> Place | None:
    """Whatever their names, as in 4706.0,N,00812.0,E or 47.1N,8.2E."""
    for at, first in enumerate(columns):
        rest = columns[at + 1 : at + 4] if first in free else []
        if (
            rest
            and _holds_only(first, r"[\d.]+(?-i:[NS])")
            and _holds_only(rest[0], r"[\d.]+(?-i:[EW])")
        ):
            return Place([first, rest[0]], [None, None])
        is_lettered = len(rest) == 3 and _holds_only(rest[0], "n|s") and _holds_only(rest[2], "e|w")
        if is_lettered and is_numeric(first) and is_numeric(rest[1]):
            return Place([first, rest[1]], [rest[0], rest[2]])
    return None


def _rest(column: Column, known: str) -> set[str]:
    return set(main_words(column.name)) - vocabulary(known) - FILLERS


def _candidates(free: Sequence[Column], known: str, limit: float) -> list[Column]:
    """The likeliest first: one that is named so and nothing else, in range, and that moves."""
    scores = {}
    for column in free:
        words = [re.sub(r"(?<=[a-z]{3})\d$", "", word) for word in main_words(column.name)]
        if not vocabulary(known) & set(words) or NOT_THE_PLACE & set(words):
            continue
        if is_numeric(column):
            numbers = rough_numbers(Column(column.name, pa.array(column.sample)))
        elif column.mostly(_SEXAGESIMAL.fullmatch):
            numbers = np.array([_sexagesimal(cell) for cell in column.sample])
        else:
            continue
        in_range, moves = np.mean(np.abs(numbers) <= limit) > 0.5, len(np.unique(numbers)) > 1
        scores[column] = not numbers.any(), not moves, len(_rest(column, known)), not in_range
    return sorted(scores, key=lambda column: scores[column])


def _hemisphere(table: Table, beside: Column, letters: str) -> Column | None:
    """The next column, or one that is named for the purpose, if it holds only such letters."""
    at, names = table.columns.index(beside), set(main_words(beside.name)) - FILLERS
    names |= {"hemisphere", "ns", "ew", "n", "e", "lat", "lon"}
    for index in sorted(range(len(table.columns)), key=lambda k: abs(k - at - 0.6)):
        column = table.columns[index]
        is_near = index == at + 1 or names & set(words_of(column.name))
        if is_near and _holds_only(column, letters):
            return column
    return None


def _holds_only(column: Column, letters: str) -> bool:
    sample = column.sample if column.is_text else []
    return bool(sample) and all(re.fullmatch(letters, cell, re.I) for cell in sample)


def read_place(place: Place, table: Table, options: Options, note: Note) -> np.ndarray:
    """Degrees, a row per row. NaN where there is no fix, or for the half that one lacks."""
    if len(place.columns) == 1:
        points = _read_pairs(place.columns[0], table)
    else:
        points = np.column_stack([_read_angles(c, table, options) for c in place.columns])
    unit = options.place_unit or _unit_of(place, points, note)
    if unit == "ddmm":
        points = np.trunc(points / 100) + np.fmod(points, 100) / 60
    elif unit != "deg":
        points = points / PER_DEGREE[unit]
    for axis, column in enumerate(place.hemispheres):
        if column is not None:
            is_negative = matches(column.text, "[sw].*")
            points[is_negative, axis] = -np.abs(points[is_negative, axis])

    lat, lon = points.T
    # AIS, for one, writes latitude 91 for "not available".
    impossible = (np.abs(lat) > 90) | (lon < -180) | (lon > 360)
    if impossible.mean() > 0.5:
        first = impossible.argmax()
        raise Invalid(
            f"line {table.lines[first]}: got {points[first].tolist()}, expected latitude and "
            "longitude in degrees; see --lat, --lon, --place-unit and --values"
        )
    if impossible.any():
        note(f"not a place on Earth, so read as missing: {listed(table.lines[impossible])}")
    no_fix = ((lat == 0) & (lon == 0)) | _marked_no_fix(table)
    if (no_fix := no_fix & np.isfinite(points).any(1)).any():
        note(f"no fix, so read as missing: {listed(table.lines[no_fix])}")
    points[impossible | no_fix] = np.nan
    return points


def _marked_no_fix(table: Table) -> np.ndarray:
    """A receiver with no fix often repeats its last place."""
    marked = np.zeros(len(table.lines), bool)
    for column in table.columns:
        words = set(main_words(column.name)) - {"gps", "gnss", "location", "position", "is"}
        if words in ({"fix"}, {"fix", "type"}, {"fix", "quality"}, {"fix", "status"}, {"valid"}):
            says = matches(column.text, NO_FIX)
        elif words in ({"status"}, {"mode"}, {"validity"}) and column.is_text:
            is_nmea = set(column.sample) <= {"A", "V"}
            says = matches(column.text, "no[ _-]?fix" + "|v" * is_nmea)
        else:
            continue
        # A column that denies every fix was never filled in.
        marked |= says & ~says.all()
    return marked


def _unit_of(place: Place, points: np.ndarray, note: Note) -> str:
    name, some = place.columns[0].name, np.abs(points[:: len(points) // 2000 + 1])
    some = some[np.isfinite(some).all(1) & some.any(1)]
    stated = next((UNIT_WORDS[word] for word in words_of(name) if word in UNIT_WORDS), None)
    if stated or not len(some) or np.median(some.max(1)) <= 360:
        if stated:
            note(f"latitude and longitude are in {stated}, as their names say (--place-unit)")
        elif _could_be_radians(some):
            note(f"{WARNING}these places are off West Africa, or else radians (--place-unit)")
        return stated or "deg"
    size, unit = np.median(some, 0), "deg"
    if (some % 1).any():
        if size[0] <= 9000 and size[1] <= 18000 and np.mean(some % 100 < 60) > 0.99:
            unit = "ddmm"
    elif bare_name(name) == "position_lat":  # the FIT format's own name
        unit = "semicircles"
    elif 9e7 < size[0] <= 9e8 or (size[0] <= 9e8 and 1.8e8 < size[1] <= 1.8e9):
        unit = "e7"
    if unit != "deg":
        doubt = "" if unit == "ddmm" and all(place.hemispheres) else WARNING  # NMEA's own way
        note(f"{doubt}latitude and longitude are not degrees; read as {unit} (--place-unit)")
    return unit


def _could_be_radians(sizes: np.ndarray) -> bool:
    in_range = ((sizes > 0.05) & (sizes <= (np.pi / 2, np.pi))).all()
    return bool(len(sizes) > 9 and in_range and (np.round(sizes, 6) != sizes).any())


def _read_angles(column: Column, table: Table, options: Options) -> np.ndarray:
    if not column.is_text or is_numeric(column) or not column.mostly(_SEXAGESIMAL.fullmatch):
        return parse_numbers(column, table, options.decimal, is_small=True, is_angle=True)
    angles = np.array([_sexagesimal(cell) for cell in column.text.to_pylist()])
    _refuse(np.isinf(angles), column, table, "degrees, minutes and seconds")
    return angles


def _sexagesimal(cell: str) -> float:
    if not (found := _SEXAGESIMAL.fullmatch(re.sub(r"^([\d.]+)°? ?([NSEW])$", r"\2\1", cell))):
        return np.nan if is_missing(cell) else np.inf
    parts = (found[2] or found[7], found[3] or "0", found[4] or "0")
    angle = sum(float(part.replace(",", ".")) / 60**k for k, part in enumerate(parts))
    return -angle if {found[1], found[5], found[6]} & {"S", "W", "-"} else angle


def _read_pairs(column: Column, table: Table) -> np.ndarray:
    if column.mostly(_LETTERED_PAIR.fullmatch):
        halves = (_LETTERED_PAIR.fullmatch(cell) or [cell] * 3 for cell in column.text.to_pylist())
        points = np.array([[_sexagesimal(half[1]), _sexagesimal(half[2])] for half in halves])
        _refuse(np.isinf(points).any(1), column, table, "a latitude and a longitude")
        return points
    parts = pc.extract_regex(column.text, _PAIR).flatten()
    points = np.column_stack([p.cast("float64").to_numpy(zero_copy_only=False) for p in parts])
    unread = np.flatnonzero(np.isnan(points[:, 0]))
    wrong = np.zeros(len(points), bool)
    wrong[unread] = [not is_missing(cell) for cell in column.text.take(unread).to_pylist()]
    _refuse(wrong, column, table, "a latitude and a longitude")
    is_wkt = column.mostly(lambda cell: "point" in cell.casefold())
    is_turned = re.search("(lon|lng).*lat", column.name, re.I) or (np.abs(points[:, 0]) > 90).all()
    return points[:, ::-1].copy() if is_wkt or is_turned else points


def _refuse(wrong: np.ndarray, column: Column, table: Table, expected: str) -> None:
    if wrong.any():
        row = wrong.argmax()
        raise Invalid(
            f"line {table.lines[row]}, column {column.name!r}: got "
            f"{column.text[row].as_py()[:60]!r}, expected {expected}, or a blank"
        )


def metres_between(points: np.ndarray) -> np.ndarray:
    """From each place to the next, roughly."""
    north, east = np.diff(points[:, 0]), np.diff(points[:, 1])
    east -= 360 * np.rint(east / 360)
    east *= np.cos(np.radians(points[1:, 0], dtype=np.float32))
    return METRES_PER_DEGREE * np.sqrt(north * north + east * east)
