"""From a file's bytes to a table: its encoding and its format."""

import argparse
import codecs
import io
import json
import re
import sys
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path
from typing import Any, TextIO

import charset_normalizer
import gpxpy
import gpxpy.gpx

from prokf.errors import Invalid
from prokf.tables.delimited import read_delimited
from prokf.tables.table import SAMPLE_ROWS, Note, Row, Table

MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_PREAMBLE = re.compile(r"\A\ufeff?(\s*(//|```|# ).*)*\s*")
NOT_TEXT = {b"PK\x03\x04": "a spreadsheet or ZIP", b"\x1f\x8b": "gzip", b"\xd0\xcf\x11": "Excel"}


def open_table(options: argparse.Namespace, note: Note) -> Table:
    try:
        raw = sys.stdin.buffer.read() if options.file == "-" else Path(options.file).read_bytes()
    except OSError as error:
        raise Invalid(f"{options.file}: {error.strerror}") from None
    for start, kind in NOT_TEXT.items():
        if raw.startswith(start):
            raise Invalid(f"{options.file}: got {kind} data, expected CSV, TSV, JSON Lines or GPX")
    encoding = options.encoding or _encoding(raw, note)
    try:
        first = _PREAMBLE.sub("", raw.decode(encoding)[:10_000])[:20]
    except (UnicodeError, LookupError) as error:
        raise Invalid(f"{options.file}: {error}; name its encoding with --encoding") from None
    if not first:
        raise Invalid(f"{options.file}: the file is empty")
    text = io.TextIOWrapper(io.BytesIO(raw), "utf-8-sig" if encoding == "utf-8" else encoding)
    guess = "gpx" if first[0] == "<" else "jsonl" if re.match(r"(\[\s*)?\{", first) else "csv"
    match options.format or guess:
        case "gpx":
            table = _read_gpx(text.read(), note)
        case "jsonl":
            table = _read_json(text, is_array=first[0] == "[")
        case _:
            table = read_delimited(text, options.delimiter, options.header, note)
    if table.is_empty:
        raise Invalid(f"{options.file}: the file has no rows of data")
    return table


def _encoding(raw: bytes, note: Note) -> str:
    for mark, encoding in MARKS.items():
        if raw.startswith(mark):
            return encoding
    if 0 in raw[:200]:
        return "utf-16-le" if raw[1:200:2].count(0) > raw[:200:2].count(0) else "utf-16-be"
    if declared := re.match(rb"\s*<\?xml[^>]*encoding=[\"']([\w-]+)", raw):
        return declared[1].decode().lower()
    try:
        raw.decode()
    except UnicodeDecodeError:
        words = re.findall(rb"[A-Za-z]*[\x80-\xff][^,;\t\r\n]*", raw[: 2**20])
        # A few accents among plain letters fit many code pages, and the Western one is commonest.
        is_western = not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", b" ".join(words))
        found = None if is_western else charset_normalizer.from_bytes(b" ".join(words)).best()
        encoding = found.encoding if found else "cp1252"
        note(f"the text is not UTF-8; reading it as {encoding}, a guess (--encoding)")
        return encoding
    return "utf-8"


def _flatten(value: Any, name: str, into: dict[str, str]) -> dict[str, str]:
    if isinstance(value, dict | list):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            _flatten(item, f"{name}.{key}" if name else str(key), into)
    else:
        into[name] = "" if value is None else str(value).strip()
    return into


def _read_json(text: TextIO, is_array: bool) -> Table:
    # Numbers stay as they were written, so that an id or a time is echoed unchanged.
    parse = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=str).decode

    def objects() -> Iterator[tuple[int, dict[str, str]]]:
        line = 0
        try:
            items = parse(text.read()) if is_array else text
            for line, item in enumerate(items, 1):
                if is_array or _PREAMBLE.sub("", item):
                    if not isinstance(value := item if is_array else parse(item), dict):
                        raise Invalid(f"line {line}: expected a JSON object")
                    yield line, _flatten(value, "", {})
        except (ValueError, RecursionError) as error:
            raise Invalid(f"line {line or '1 on'}: expected JSON, but {error}") from None

    rest = objects()
    head = list(islice(rest, SAMPLE_ROWS))
    names = list(dict.fromkeys(name for _, fields in head for name in fields))
    rows = ((line, [fields.get(name, "") for name in names]) for line, fields in chain(head, rest))
    return Table(names, rows)


def _read_gpx(text: str, note: Note) -> Table:
    """A "line" is then a point's number."""
    try:
        # The text is already decoded, so its declared encoding no longer holds.
        document = gpxpy.parse(re.sub(r"^\s*<\?xml[^>]*\?>", "", text))
    except (gpxpy.gpx.GPXException, ValueError) as error:
        raise Invalid(f"expected GPX, but {str(error)[:200]}") from None
    tracks: list[tuple[str | None, list[Any]]] = [
        (track.name, [point for segment in track.segments for point in segment.points])
        for track in document.tracks
    ]
    tracks += [(route.name, route.points) for route in document.routes]
    if not any(points for _, points in tracks):
        tracks = [("waypoints", document.waypoints)]
    elif document.waypoints:
        note(f"left out {len(document.waypoints)} waypoints, which are not part of a track")
    rows: list[Row] = []
    used: set[str] = set()
    for number, (given, points) in enumerate(tracks, 1):
        name = (given or "").strip() or f"track {number}"
        name = f"{name} ({number})" if name in used else name
        used.add(name)
        for point in points:
            time = point.time.isoformat().replace("+00:00", "Z") if point.time else ""
            rows.append((len(rows) + 1, [name, time, repr(point.latitude), repr(point.longitude)]))
    return Table(["track", "time", "lat", "lon"], iter(rows))
