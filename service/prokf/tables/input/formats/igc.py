"""IGC, which gliders' and paragliders' loggers write."""

import re
from collections.abc import Iterator
from datetime import datetime, timedelta
from typing import Any

from prokf.tables.input.table import Record, Table, from_records
from prokf.tables.notes import Note, listed


def is_igc(raw: bytes) -> bool:
    start = raw[:20_000]
    is_flight = re.search(rb"(?m)^(H[FOP]DTE|B\d{13}[NS]\d{8}[EW][AV])", start)
    return bool(is_flight and re.match(rb"(\xef\xbb\xbf)?\s*(A[A-Z0-9]{3}|H[FOP]|B\d{13})", start))


def read_igc(raw: bytes, note: Note) -> Table:
    from aerofiles.igc.reader import LowLevelReader

    # Only names are other than ASCII, and they are not read.
    reader = LowLevelReader(line.decode("latin-1") + "\n" for line in raw.splitlines())
    lines, damaged = list[int](), list[int]()

    def records() -> Iterator[Record]:
        day: Any = None
        extensions, hour = [], 0
        for kind, fields, error in reader:
            if error:
                damaged.extend([reader.line_number] * (kind == "B"))
            elif kind == "H":
                day = fields.get("utc_date", day)
            elif kind == "I":
                extensions = fields
            elif kind == "B":
                fix = reader.process_B_record(fields, extensions)
                clock = fix.pop("time")
                if day and hour - clock.hour > 12:
                    day += timedelta(days=1)
                hour, moment = clock.hour, datetime.combine(day, clock) if day else clock
                lines.append(reader.line_number)
                yield {"time": f"{moment.isoformat()}Z"} | {
                    "ele" if name == "gps_alt" else name.lower(): str(value)
                    for name, value in (fix | {k: round(fix[k], 9) for k in ("lat", "lon")}).items()
                }

    table = from_records(records(), lines, id="none", time="time", lat="lat", lon="lon")
    if damaged:
        note(f"skipped {listed(damaged)}: a damaged fix")
    return table
