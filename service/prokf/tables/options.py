"""What a user may say about a table and its model. Importing this loads nothing heavy."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from prokf.errors import Invalid

FORMATS = ("csv", "jsonl", "geojson", "nmea", "gpx", "kml", "tcx", "fit", "igc", "parquet", "xlsx")
CHOICES = {
    "format": FORMATS,
    "decimal": (".", ","),
    "time_unit": ("s", "ms", "us", "ns", "min", "h", "d", "hhmmss", "hhmmsscc", "hhmmssmmm"),
    "date_order": ("dmy", "mdy", "ymd"),
    "place_unit": ("deg", "rad", "ddmm", "e5", "e6", "e7", "semicircles"),
    "motion": (
        "series",
        "moving",
        "random_walk",
        "constant_velocity",
        "constant_acceleration",
        "coordinated_turn",
    ),
}

Named = str | int | Sequence[str | int] | None
"""Columns by name, or by position: from 1 in text, from 0 as an int. "none" names no column."""


@dataclass(frozen=True, kw_only=True)
class Options:
    """None leaves a choice to be made from the data."""

    format: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: int | None = None
    sheet: str | None = None
    time: Named = None
    time_unit: str | None = None
    date_order: str | None = None
    id: Named = None
    lat: Named = None
    lon: Named = None
    place_unit: str | None = None
    values: Named = None
    accuracy: Named = None
    params: Named = None
    H: Named = None
    method: Any = None
    motion: str | None = None
    noise: Any = None
    std: Any = None
    spec: Any = None
    """A spec, or the path of one."""

    def __post_init__(self) -> None:
        for name, allowed in CHOICES.items():
            if (given := getattr(self, name)) not in (None, *allowed):
                flag = "--" + name.replace("_", "-")
                raise Invalid(f"{flag}: got {given!r}, expected one of {', '.join(allowed)}")
