"""From a file's bytes to a table. The format is told by its content, not by its name."""

import re
from pathlib import Path

import pyarrow as pa

from prokf.errors import Invalid, Refusal
from prokf.tables.formats import binary, delimited, gpx, jsons, markup, nmea, text
from prokf.tables.formats.archives import unpacked
from prokf.tables.notes import Note
from prokf.tables.options import Options
from prokf.tables.table import Table

TO_GPX = "convert it to GPX, as with gpsbabel"
TO_CSV = "export it as CSV or Parquet"
NOT_READ = {
    rb"SQLite format 3": ("an SQLite database or GeoPackage", TO_CSV),
    rb"\x89HDF": ("HDF5 or netCDF-4", TO_CSV),
    rb"CDF[\x01\x02\x05]": ("netCDF", TO_CSV),
    rb"MATLAB \d": ("a MATLAB file", TO_CSV),
    rb"\x93NUMPY": ("a NumPy file", "load it and call prokf.filter"),
    rb"\x80[\x02-\x05][\x95c}\]]": ("a Python pickle", "load it and call prokf.filter"),
    rb"#ROSBAG|\x89MCAP": ("a ROS bag or MCAP log", "export one topic as CSV"),
    rb"ULog\x01": ("a PX4 ULog", "convert it with ulog2csv"),
    rb"\xa3\x95\x80": ("an ArduPilot log", "convert it with mavlogdump.py --format csv"),
    rb"\xb5\x62[\x01-\x28]": ("a u-blox UBX log", "convert it to NMEA, as with gpsdecode"),
    rb"\x00\x00\x27\x0a": ("a shapefile", "convert it with ogr2ogr -f GeoJSON"),
    rb"%PDF": ("a PDF", TO_CSV),
    rb"\x89PNG|\xff\xd8\xff|GIF8": (
        "a picture",
        "its place, if any, can be had with exiftool -csv",
    ),
    rb"7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd": ("a 7z, RAR or Zstandard archive", "unpack it"),
    rb"(?s).{257}ustar": ("a tar archive", "unpack it"),
    rb"Obj\x01|ORC[\x00-\x1f]": ("Avro or ORC", TO_CSV),
    rb"A[A-Z0-9]{3}.*\r?\n(.*\n){0,9}?H[FO]DTE": ("an IGC flight log", TO_GPX),
    rb".{60}RINEX VERSION": ("RINEX", "compute positions from it, as with RTKLIB"),
    rb"(?m)(.*\n){0,3}?.{0,80}!AIVD[MO],": ("raw AIS", "decode it to JSON, as with gpsdecode"),
}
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
    match options.format or binary.format_of(raw):
        case "parquet":
            return binary.read_parquet(raw)
        case "fit":
            return binary.read_fit(raw, note)
        case "xlsx":
            return binary.read_workbook(raw, options, note)
    is_nmea = options.format == "nmea" or (not options.format and nmea.is_nmea(raw))
    if is_nmea:
        return nmea.read_nmea(raw, note)
    for start, (kind, advice) in NOT_READ.items():
        if not options.format and re.match(start, raw[:2000]):
            raise Invalid(f"got {kind}, which is not read; {advice}")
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
    return delimited.read_delimited(content, options, note)


def _preamble(content: str) -> str:
    found = _PREAMBLE.match(content[:10_000])
    return found[0] if found else ""


def format_of(content: str) -> str:
    start = content[len(_preamble(content)) :][:100_000]
    if not start:
        raise Invalid("the file is empty")
    if re.match(r"(\[\s*)?\{|\[\s*\[", start):
        return "jsonl"
    if not re.match(r"<[?!]|<[\w:]+(\s[^<>]*>|>\s*<)", start):
        return "csv"
    root = re.search(r"<(?:\w+:)?(\w+)", re.sub(r"(?s)<!--.*?-->", "", start))
    if not root or root[1] not in XML_ROOTS:
        kind = "XML" if not root else "HTML" if root[1].lower() == "html" else f"<{root[1]}> XML"
        raise Invalid(f"got {kind}, which is not read, unlike GPX, KML and TCX; {TO_GPX}")
    return XML_ROOTS[root[1]]
