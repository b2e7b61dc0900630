"""Parquet and Arrow, FIT, and spreadsheets."""

import io
import re
from collections.abc import Iterator
from datetime import date, datetime, time, timedelta
from typing import Any

import pyarrow as pa

from prokf.errors import Invalid, TooLarge
from prokf.tables.formats import archives
from prokf.tables.formats.delimited import TOP_LINES, Layout, tabulate
from prokf.tables.formats.header import find_header
from prokf.tables.notes import WARNING, Note
from prokf.tables.options import Options
from prokf.tables.table import MOST_CELLS, Table, from_arrays, from_records

MOST_SHEET_CELLS = 20_000_000
MOST_PARQUET_BYTES = 4 * 2**30
FIT_NAMES = {"timestamp": "time", "position_lat": "lat", "position_long": "lon"}
FIT_NAMES |= {"enhanced_altitude": "ele", "altitude": "ele", "enhanced_speed": "speed"}


def format_of(raw: bytes) -> str | None:
    if raw.startswith((b"PAR1\x15", b"ARROW1")) or raw[:4] == raw[-4:] == b"PAR1":
        return "parquet"
    if raw[8:12] == b".FIT" and raw[0] in (12, 14):
        return "fit"
    return "xlsx" if raw.startswith((archives.ZIP, b"\xd0\xcf\x11\xe0")) else None


def read_parquet(raw: bytes) -> Table:
    import pyarrow.parquet as pq

    try:
        if raw.startswith(b"ARROW1"):
            raise Invalid("got an Arrow or Feather file, which is not read; save it as Parquet")
        file = pq.ParquetFile(pa.BufferReader(raw))
        about = file.metadata
        groups = [about.row_group(k) for k in range(about.num_row_groups)]
        cells = sum(g.column(k).num_values for g in groups for k in range(g.num_columns))
        if cells > MOST_CELLS or sum(g.total_byte_size for g in groups) > MOST_PARQUET_BYTES:
            raise TooLarge(
                f"the limits for Parquet are {MOST_CELLS:,} cells and "
                f"{MOST_PARQUET_BYTES // 2**30} GiB unpacked; load a part and call prokf.filter"
            )
        table = file.read()
        while any(pa.types.is_struct(kind) for kind in table.schema.types):
            table = table.flatten()
    except (pa.ArrowException, OSError) as error:
        raise Invalid(f"expected Parquet, but {str(error)[:200]}") from None
    return from_arrays(zip(table.column_names, table.columns, strict=True))


def read_fit(raw: bytes, note: Note) -> Table:
    """A "line" is a record's number."""
    import fitdecode

    def records() -> Iterator[dict[str, str]]:
        count, leniently = 0, fitdecode.ErrorHandling.IGNORE
        try:
            for frame in fitdecode.FitReader(
                raw, check_crc=fitdecode.CrcCheck.RAISE, error_handling=leniently
            ):
                if frame.frame_type == fitdecode.FIT_FRAME_DATA and frame.name == "record":
                    count += 1
                    yield _fit_record(frame.fields)
        except (fitdecode.FitError, ValueError, AssertionError, KeyError, TypeError) as error:
            if not count:
                raise Invalid(f"expected FIT, but {error}") from None
            # A device that loses power leaves its file unfinished.
            note(f"{WARNING}the FIT file is damaged or cut short after {count:,} records: {error}")

    return from_records(records(), None, id="none", time="time", lat="lat", lon="lon")


def _fit_record(fields: list[Any]) -> dict[str, str]:
    record = {}
    for field in fields:
        name, value = FIT_NAMES.get(field.name, field.name), field.value
        if value is not None and not name.startswith("unknown"):
            if name in ("lat", "lon"):
                value = round(value * 180 / 2**31, 9)
            record[name] = _cell(round(value, 9) if isinstance(value, float) else value)
    return record


def read_workbook(raw: bytes, options: Options, note: Note) -> Table:
    from python_calamine import CalamineError, CalamineWorkbook

    if raw.startswith(archives.ZIP):
        _check_extent(raw)
    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
        names = book.sheet_names
        if options.sheet is not None and options.sheet not in names:
            raise Invalid(f"--sheet: got {options.sheet!r}, expected one of {names}")
        sheets = map(book.get_sheet_by_name, [options.sheet] if options.sheet else names)
        sheet = max(sheets, key=lambda sheet: sheet.height)
        cells = sheet.to_python(skip_empty_area=False)
    except (CalamineError, ValueError) as error:
        raise Invalid(f"expected a spreadsheet, but {error}") from None
    if len(names) > 1:
        note(f"sheet: {sheet.name!r}, of {names} (--sheet)")
    margin = sheet.start[1] if sheet.start else 0
    texts = ((line, [_cell(cell) for cell in row[margin:]]) for line, row in enumerate(cells, 1))
    rows = [row for row in texts if any(row[1])]
    header = find_header(rows[:TOP_LINES], options.header, note)
    return tabulate(iter(rows[header.first :]), Layout("", header), note)


def _check_extent(raw: bytes) -> None:
    """The reader fills the whole rectangle, so one far cell in a tiny file would take gigabytes."""
    for name, content in archives.members(raw):
        if b"<!ENTITY" in content:
            raise Invalid(
                "expected a spreadsheet, but it declares XML entities, which are not read"
            )
        if name.startswith("xl/") and b"sheetData" in content:
            rows = re.findall(rb"""\sr\s*=\s*["'][A-Za-z]*(\d{1,12})""", content)
            letters = set(re.findall(rb"""\sr\s*=\s*["']([A-Za-z]{1,8})\d""", content))
            width = max(map(_column_number, letters), default=1)
            if max(map(int, rows), default=1) * width > MOST_SHEET_CELLS:
                raise TooLarge(f"a sheet spans over {MOST_SHEET_CELLS:,} cells, which is the limit")


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**k for k, letter in enumerate(reversed(letters.upper())))


def _cell(value: Any) -> str:
    if isinstance(value, datetime | date | time):
        return value.isoformat().replace("+00:00", "Z")
    if isinstance(value, timedelta):
        value = value.total_seconds()
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e18:
        return str(int(value))
    return str(value).strip()
