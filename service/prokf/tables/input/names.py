"""What a column's name says of it."""

import re
from collections.abc import Iterable
from functools import lru_cache
from itertools import chain

LATITUDE = "latitude lat breite breitengrad latitud latitudine lattitude широта 纬度 緯度 위도"
LONGITUDE = (
    "longitude lon lng long länge längengrad longitud longitudine longtitude долгота 经度 経度 경도"
)
TIME = (
    "timestamp datetime time epoch t ts date utc gmt stamp tstamp tst zeitstempel zeit uhrzeit "
    "datum fecha hora heure temps tempo tiempo tijd czas время дата 时间 時間 時刻 日時 日期 "
    "tow itow sow year yr jahr month day seconds secs sec millis ms micros"
)
THINGS = (
    "mmsi icao24 icao imo individual animal vehicle veh vessel ship device dev imei entity uid "
    "user taxi cab bus truck car bike aircraft drone robot tracker asset bird object agent "
    "person ped pedestrian player subject participant driver buoy platform storm callsign "
    "plate vin"
)
JOURNEYS = "track trk trajectory traj trip flight session ride"
LABELS = (
    "station sensor series field tag name node mote site unit channel metric symbol ticker "
    "folder topic"
)
ID_WORDS = "id ids identifier ident no nr num number name local code key uuid serial label"
COUNTERS = (
    "index idx row no nr n record rec entry event seq sequence count counter sample point fid "
    "objectid message msg line frame step id unnamed number num"
)
_COMPOUND = re.compile(
    r"(gps|gnss|unix|utc|local|device|vehicle|track|trip|ship|sensor|user|mote|node|station)"
    r"(id|lat|lon|lng|long|latitude|longitude|time|timestamp|date)"
)


def vocabulary(*texts: str) -> set[str]:
    return set(" ".join(texts).split())


@lru_cache(4096)
def words_of(name: str) -> tuple[str, ...]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z]{2})", " ", name)
    words = re.findall(r"[^\W_]+", spaced.casefold())
    parts = (found.groups() if (found := _COMPOUND.fullmatch(word)) else [word] for word in words)
    return tuple(chain.from_iterable(parts))


def main_words(name: str) -> tuple[str, ...]:
    """Those outside brackets, where a unit would be."""
    return words_of(re.sub(r"[\[(].*", "", name)) or words_of(name)


def bare_name(name: str) -> str:
    """Without its unit, and in one letter case."""
    return "_".join(re.findall(r"[^\W_]+", re.sub(r"[\[(].*", "", name).casefold())) or name


def rank(name: str, known: str) -> int | None:
    """Where the name's best word stands in `known`, which lists the surest first."""
    order, words = known.split(), main_words(name)
    spellings = ("".join(words), *words)
    return min((order.index(word) for word in spellings if word in order), default=None)


def is_familiar(name: str) -> bool:
    """Whether a cell reads like the name of a column."""
    known = " ".join((LATITUDE, LONGITUDE, TIME, THINGS, JOURNEYS, LABELS, "id value wert"))
    return rank(name, known) is not None


def is_unnamed(name: str) -> bool:
    return bool(re.fullmatch(r"column[ _]\d+|Unnamed: \d+|\d+", name))


def is_first_unnamed(name: str) -> bool:
    return name in ("column 1", "column_0", "0")


def distinct(names: Iterable[str], taken: Iterable[str] = (), suffix: str = "") -> list[str]:
    """A name that is taken gets the suffix, and if need be a number."""
    used, result = set(taken), []
    for name in names:
        stem, number = name + suffix * (name in used), 1
        name = stem
        while name in used:
            number += 1
            name = f"{stem}_{number}"
        used.add(name)
        result.append(name)
    return result
