"""JSON, JSON Lines, and what gpsd sends."""

import json
import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import Any

from prokf.errors import Invalid
from prokf.tables.input.formats import geojson, nesting
from prokf.tables.input.formats.delimited import lines_of
from prokf.tables.input.formats.pairs import stamp_of
from prokf.tables.input.table import Record, Table, flatten, from_records
from prokf.tables.notes import Note

GPSD_CLASSES = ("TPV", "VERSION", "DEVICES", "DEVICE", "WATCH", "SKY", "GST", "PPS", "TOFF", "ATT")
GPSD_FIELDS = ("time", "lat", "lon", "altMSL", "speed", "track", "eph", "mode", "device")
STAMPED = re.compile(r'([^{"\n]{1,200}[ \t])(\{ ?".*\})[ \t]*')
"""An object after a logger's own time, or a broker's topic."""

_NEXT = re.compile(r"[^\s,`]")
# Numbers stay as they were written, so that an id or a time is echoed unchanged.
_DECODER = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=str)


def is_stamped(text: str) -> bool:
    first = text[:100_000].partition("\n")[0]
    return first.rstrip().endswith("}") and bool(STAMPED.fullmatch(first))


def read_json(text: str, preamble: str, note: Note) -> Table:
    """A "line" of a whole document is a record's number."""
    first_line = preamble.count("\n") + 1
    try:
        document, end = (None, 0) if is_stamped(text) else _DECODER.raw_decode(text)
        if not text[end : end + 1000].strip(" \t\n`"):
            return _from_document(document, note)
        if "\n" in text[:end] or (end and text[end] == "{"):
            return _from_lines(_one_after_another(text), note)
        return read_lines(enumerate(lines_of(_whole_lines(text, note)), first_line), note)
    except (ValueError, TypeError, RecursionError) as error:
        line = first_line + getattr(error, "lineno", 1) - 1
        raise Invalid(f"line {line}: expected JSON, but {error}") from None


def _one_after_another(text: str) -> Iterator[tuple[int, Any]]:
    """Documents that were appended to one file, each with its number."""
    start, number = 0, 0
    while found := _NEXT.search(text, start):
        document, start = _DECODER.raw_decode(text, found.start())
        yield (number := number + 1), document


def _whole_lines(text: str, note: Note) -> str:
    """A logger that is stopped leaves its last line unfinished."""
    whole, _, last = text.rpartition("\n")
    if last.count("{") <= last.count("}"):
        return text
    note("skipped the last line, which is cut short")
    return whole


def _from_document(document: Any, note: Note) -> Table:
    items = document if isinstance(document, list) else [document]
    if items and all(isinstance(item, list) and _holds_records(item) for item in items):
        items = list(chain.from_iterable(items))
    if _has_lines_or_collections(items):
        features = [feature for item in items for feature in geojson.features_in(item)]
        return geojson.in_degrees(geojson.read_features(features, note), items[0])
    envelope = document if isinstance(document, dict) else {"": items}
    if route := nesting.best_route([envelope], is_envelope=True):
        if shown := ".".join(filter(None, route)):
            note(f"the records are those under {shown[:200]!r}")
        items, route = nesting.items_under(envelope, route[0]), route[1:]
    descent = nesting.Descent(route, note)
    records = chain.from_iterable(map(descent.records, items))
    table = from_records(nesting.joined(records, descent.inherited) if route else records)
    nesting.check_not_lists(table)
    return descent.finish(table)


def _holds_records(items: list[Any]) -> bool:
    return all(isinstance(item, dict | list) for item in items)


def _has_lines_or_collections(items: list[Any]) -> bool:
    return any(geojson.features_in(item) and not geojson.is_feature(item) for item in items)


def read_lines(lines: Iterable[tuple[int, str]], note: Note) -> Table:
    try:
        return _from_lines(_items(lines), note)
    except (ValueError, TypeError, RecursionError) as error:
        raise Invalid(f"expected JSON records, but {error}") from None


def _from_lines(items: Iterator[tuple[int, Any]], note: Note) -> Table:
    first = list(islice(items, nesting.SAMPLE))
    sample, items = [item for _, item in first], chain(first, items)
    if _has_lines_or_collections(sample):
        features = [feature for _, item in items for feature in geojson.features_in(item)]
        return geojson.read_features(features, note)
    is_gpsd = any(isinstance(item, dict) and item.get("class") in GPSD_CLASSES for item in sample)
    route = () if is_gpsd else nesting.best_route(sample)
    if route:
        note(f"the records are those under {'.'.join(route)!r}")
    numbers, descent = list[int](), nesting.Descent(route, note)

    def records() -> Iterator[Record]:
        for number, item in items:
            for record in _fixes(item) if is_gpsd else descent.records(item):
                numbers.append(number)
                yield record

    roles = {"time": "time", "lat": "lat", "lon": "lon", "id": "device"} if is_gpsd else {}
    return descent.finish(from_records(records(), numbers, **roles))


def _items(lines: Iterable[tuple[int, str]]) -> Iterator[tuple[int, Any]]:
    for number, line in lines:
        if not (line := line.strip(" \t\n\x1e")) or line.startswith(("//", "```", "# ")):
            continue
        stamped = None if line[-1] != "}" or line[0] == "{" else STAMPED.fullmatch(line)
        try:
            item = _DECODER.decode(stamped[2] if stamped else line.removesuffix(","))
        except (ValueError, RecursionError) as error:
            raise Invalid(f"line {number}: expected JSON, but {error}") from None
        if not isinstance(item, dict | list):
            raise Invalid(f"line {number}: expected a JSON object")
        yield number, stamp_of(stamped[1]) | item if stamped and isinstance(item, dict) else item


def _fixes(report: Any) -> Iterator[Record]:
    if isinstance(report, dict) and report.get("class") == "TPV":
        record = dict.fromkeys(GPSD_FIELDS, "") | flatten(report)
        del record["class"]
        yield record | ({"lat": "", "lon": ""} if record["mode"] in ("0", "1") else {})
