"""Garmin's FIT. A "line" is a record's number."""

from collections.abc import Iterator
from typing import Any

from prokf.errors import Invalid
from prokf.tables.input.table import Record, Table, as_cell, from_records
from prokf.tables.notes import WARNING, Note

NAMES = {"timestamp": "time", "position_lat": "lat", "position_long": "lon"}
NAMES |= {"enhanced_altitude": "ele", "altitude": "ele", "enhanced_speed": "speed"}


def read_fit(raw: bytes, note: Note) -> Table:
    import fitdecode

    def records() -> Iterator[Record]:
        count, leniently = 0, fitdecode.ErrorHandling.IGNORE
        try:
            for frame in fitdecode.FitReader(
                raw, check_crc=fitdecode.CrcCheck.RAISE, error_handling=leniently
            ):
                if frame.frame_type == fitdecode.FIT_FRAME_DATA and frame.name == "record":
                    count += 1
                    yield _record(frame.fields)
        except (fitdecode.FitError, ValueError, AssertionError, KeyError, TypeError) as error:
            if not count:
                raise Invalid(f"expected FIT, but {error}") from None
            # A device that loses power leaves its file unfinished.
            note(f"{WARNING}the FIT file is damaged or cut short after {count:,} records: {error}")

    return from_records(records(), None, id="none", time="time", lat="lat", lon="lon")


def _record(fields: list[Any]) -> Record:
    """A developer's field may have any name, or none, and never replaces the format's own."""
    record: Record = {}
    for field in fields:
        name, value = field.name, field.value
        if value is None or not name or name.startswith("unknown"):
            continue
        if field.field_def and field.field_def.is_dev:
            name += "_developer" * (name in record or name in (*NAMES, *NAMES.values()))
        elif (name := NAMES.get(name, name)) in ("lat", "lon"):
            value = value * 180 / 2**31
        record[name] = as_cell(round(value, 9) if isinstance(value, float) else value)
    return record
