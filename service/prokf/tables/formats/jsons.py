"""JSON Lines, a JSON list of records, GeoJSON, and what gpsd sends."""

import json
from collections.abc import Iterable, Iterator
from typing import Any

from prokf.errors import Invalid
from prokf.tables.formats.delimited import lines_of
from prokf.tables.notes import Note, counted
from prokf.tables.table import Table, from_records

Record = dict[str, str]
GPSD_CLASSES = {"TPV", "VERSION", "DEVICES", "DEVICE", "WATCH", "SKY", "GST", "PPS", "TOFF", "ATT"}
GPSD_FIELDS = ("time", "lat", "lon", "altMSL", "speed", "track", "eph", "mode", "device")
LINE_TIMES = ("coordTimes", "times", "timestamps", "time")

# Numbers stay as they were written, so that an id or a time is echoed unchanged.
_DECODER = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=str)


def flatten(value: Any, name: str = "", into: Record | None = None) -> Record:
    into = {} if into is None else into
    if isinstance(value, dict | list):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            flatten(item, f"{name}.{key}" if name else str(key), into)
    else:
        into[name] = "" if value is None else str(value).strip()
    return into


def read_json(text: str, preamble: str, note: Note) -> Table:
    """A "line" of a whole document is a record's number."""
    first_line = preamble.count("\n") + 1
    try:
        document, end = _DECODER.raw_decode(text)
        if text[end : end + 1000].strip(" \t\n`"):
            return read_lines(enumerate(lines_of(text), first_line))
        if isinstance(document, dict) and document.get("type") in ("FeatureCollection", "Feature"):
            return _from_features(document.get("features", [document]), note)
        if isinstance(document, dict) and document.get("type") == "LineString":
            return _from_features([{"geometry": document}], note)
        return from_records(map(_record, _records_in(document, note)))
    except (ValueError, RecursionError) as error:
        line = first_line + getattr(error, "lineno", 1) - 1
        raise Invalid(f"line {line}: expected JSON, but {error}") from None


def _record(item: Any) -> Record:
    if isinstance(item, list):
        item = {f"column {k}": cell for k, cell in enumerate(item, 1)}
    return flatten(item if isinstance(item, dict) else {"value": item})


def _records_in(document: Any, note: Note) -> list[Any]:
    """A list itself; or the longest inside an object, be it of records or of columns."""
    if isinstance(document, list):
        is_wrapped = len(document) == 1 and isinstance(document[0], list)
        return document[0] if is_wrapped else document
    found: list[tuple[str, list[Any]]] = []
    waiting = [("", document)]
    while waiting:
        path, node = waiting.pop()
        lists = {k: v for k, v in node.items() if isinstance(v, list) and v}
        found += [(path + k, v) for k, v in lists.items() if isinstance(v[0], dict | list)]
        columns = {k: v for k, v in lists.items() if not isinstance(v[0], dict | list)}
        if len(columns) > 1 and len({len(column) for column in columns.values()}) == 1:
            rows = zip(*columns.values(), strict=True)
            found.append((path[:-1], [dict(zip(columns, row, strict=True)) for row in rows]))
        waiting += [(f"{path}{k}.", v) for k, v in node.items() if isinstance(v, dict)]
    path, records = max(found, key=lambda pair: len(pair[1]), default=("", [document]))
    if path:
        note(f"the records are those under {path!r}")
    return records


def read_lines(lines: Iterable[tuple[int, str]]) -> Table:
    numbers: list[int] = []
    roles: dict[str, str] = {}

    def records() -> Iterator[Record]:
        for number, line in lines:
            if not (line := line.strip(" \t\n\x1e")) or line.startswith(("//", "```", "# ")):
                continue
            try:
                item = _DECODER.decode(line)
                if not isinstance(item, dict | list):
                    raise Invalid(f"line {number}: expected a JSON object")
                kind = item.get("class") if isinstance(item, dict) else None
                if isinstance(kind, str) and kind in GPSD_CLASSES:
                    if kind != "TPV":
                        continue
                    roles.update(time="time", lat="lat", lon="lon", id="device")
                    record = _gpsd_fix(item)
                elif isinstance(item, dict) and item.get("type") == "Feature":
                    record = next(_points(item, 1), {})
                else:
                    record = _record(item)
            except (ValueError, RecursionError) as error:
                raise Invalid(f"line {number}: expected JSON, but {error}") from None
            numbers.append(number)
            yield record

    table = from_records(records(), numbers)
    table.roles = roles
    return table


def _gpsd_fix(report: Any) -> Record:
    record = dict.fromkeys(GPSD_FIELDS, "") | flatten(report)
    del record["class"]
    return record | ({"lat": "", "lon": ""} if record["mode"] in ("0", "1") else {})


def _from_features(features: Any, note: Note) -> Table:
    if not isinstance(features, list) or not all(isinstance(item, dict) for item in features):
        raise Invalid("expected GeoJSON, but its features are not a list of objects")
    groups = [list(_points(feature, number)) for number, feature in enumerate(features, 1)]
    lines = [group for group in groups if group and "segment" in group[0]]
    points = [group for group in groups if group and "segment" not in group[0]]
    # A line is the track and the points are markers, unless only the points have times.
    is_timed = any("time" in line[0] for line in lines)
    use_lines = lines and (is_timed or 2 * len(points) < sum(map(len, lines)))
    kept = lines if use_lines else points
    if len(kept) < len(groups):
        note(f"left out {counted(len(groups) - len(kept), 'feature')}, not part of a track")
    roles = {"lat": "lat", "lon": "lon"} | ({"id": "track", "time": "time"} if use_lines else {})
    return drop_lone_segment(from_records((row for group in kept for row in group), None, **roles))


def _points(feature: dict[str, Any], number: int) -> Iterator[Record]:
    geometry, given = feature.get("geometry") or {}, feature.get("properties") or {}
    if not isinstance(geometry, dict) or not isinstance(given, dict):
        raise Invalid(f"expected GeoJSON, but feature {number} is not a geometry with properties")
    kind, coordinates = geometry.get("type", "Point"), geometry.get("coordinates") or []
    try:
        if kind == "Point":
            own = {"id": feature["id"]} if "id" in feature else {}
            yield flatten(own | given) | _place(coordinates)
        elif kind in ("LineString", "MultiPoint", "MultiLineString"):
            lists = given | (given.get("coordinateProperties") or {})
            times: Any = next((lists[k] for k in LINE_TIMES if isinstance(lists.get(k), list)), [])
            if kind != "MultiLineString":
                coordinates, times = [coordinates], [times]
            shared = flatten({k: v for k, v in given.items() if not isinstance(v, list | dict)})
            shared["track"] = shared.pop("name", "") or f"track {number}"
            shared.pop("time", None)
            for index, line in enumerate(coordinates):
                for at, position in enumerate(line):
                    when = {"time": str(times[index][at] or "")} if any(times) else {}
                    yield shared | when | _place(position) | {"segment": str(index + 1)}
    except (TypeError, IndexError, KeyError):
        raise Invalid(
            f"expected GeoJSON, but the places or times of feature {number} do not fit a {kind}"
        ) from None


def _place(position: list[Any]) -> Record:
    return {"lat": "", "lon": ""} | flatten(
        dict(zip(("lon", "lat", "ele"), position, strict=False))
    )


def drop_lone_segment(table: Table) -> Table:
    if (segment := table.find("segment")) and segment.text.unique().to_pylist() == ["1"]:
        table.columns.remove(segment)
    return table
