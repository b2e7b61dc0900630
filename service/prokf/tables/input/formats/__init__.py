"""From a file's bytes to a table. The format is told by its content, not by its name."""

import re
from pathlib import Path

import pyarrow as pa

from prokf.errors import Invalid, Refusal
from prokf.tables.input.formats import delimited, fit, gpx, igc, jsons, markup, nmea, pairs, text
from prokf.tables.input.formats.archives import ZIP, unpacked
from prokf.tables.input.formats.parquet import read_parquet
from prokf.tables.input.formats.unread import TO_GPX, refuse_by_name
from prokf.tables.input.formats.workbooks import read_workbook
from prokf.tables.input.table import Table
from prokf.tables.notes import Note
from prokf.tables.options import Options
from prokf.waiting import waiting

XML_ROOTS = {"gpx": "gpx", "kml": "kml", "TrainingCenterDatabase": "tcx"}
_PREAMBLE = re.compile(r"\A\ufeff?(\s*(//|```|# ).*)*\s*")


def read_file(path: Path, options: Options, note: Note) -> Table:
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise Invalid(f"{path}: {error.strerror}") from None
    return read_bytes(raw, str(path), options, note)


def read_bytes(raw: bytes, name: str, options: Options, note: Note) -> Table:
    try:
        with waiting(f"reading {name}"):
            table = _read(unpacked(raw, note), options, note)
        if not len(table.lines) or not table.columns:
            raise Invalid("the file has no rows of data")
    except Refusal as refusal:
        raise (
            refusal if refusal.detail.startswith(("line ", "--")) else refusal.within(name)
        ) from None
    pa.default_memory_pool().release_unused()
    return table


def _read(raw: bytes, options: Options, note: Note) -> Table:
    match options.format or _format_of_bytes(raw):
        case "parquet":
            return read_parquet(raw)
        case "fit":
            return fit.read_fit(raw, note)
        case "xlsx":
            return read_workbook(raw, options, note)
        case "nmea":
            return nmea.read_nmea(raw, note)
        case "igc":
            return igc.read_igc(raw, note)
    content = text.decode(raw, options.encoding, note)
    match options.format or format_of(content):
        case "gpx":
            return gpx.read_gpx(content, note)
        case "kml":
            return markup.read_kml(content, note)
        case "tcx":
            return markup.read_tcx(content)
        case "jsonl" | "geojson":
            return jsons.read_json(content[len(_preamble(content)) :], _preamble(content), note)
    if not (options.format or options.delimiter) and pairs.has_pairs(content):
        return pairs.read_pairs(content, note)
    return delimited.read_delimited(content, options, note)


def _format_of_bytes(raw: bytes) -> str | None:
    """None for text that has to be decoded first."""
    if raw.startswith(b"PAR1\x15") or raw[:4] == raw[-4:] == b"PAR1":
        return "parquet"
    if raw[8:12] == b".FIT" and raw[0] in (12, 14):
        return "fit"
    if raw.startswith((ZIP, b"\xd0\xcf\x11\xe0")):
        return "xlsx"
    if igc.is_igc(raw):
        return "igc"
    if nmea.is_nmea(raw):
        return "nmea"
    refuse_by_name(raw)
    return None


def _preamble(content: str) -> str:
    found = _PREAMBLE.match(content[:10_000])
    return found[0] if found else ""


def format_of(content: str) -> str:
    start = content[len(_preamble(content)) :][:100_000]
    if not start:
        raise Invalid("the file is empty")
    if re.match(r"(\[\s*)?\{|\[\s*\[|\[[-\d.,\s]+\]\s*$", start) or jsons.is_stamped(start):
        return "jsonl"
    if not re.match(r"<[?!]|<[\w:]+(\s[^<>]*>|>\s*<)", start):
        return "csv"
    root = re.search(r"<(?:\w+:)?(\w+)", re.sub(r"(?s)<!--.*?-->", "", start))
    if not root or root[1] not in XML_ROOTS:
        kind = "XML" if not root else "HTML" if root[1].lower() == "html" else f"<{root[1]}> XML"
        raise Invalid(f"got {kind}, which is not read, unlike GPX, KML and TCX; {TO_GPX}")
    return XML_ROOTS[root[1]]
