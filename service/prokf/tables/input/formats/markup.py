"""KML and TCX. A "line" is a point's number."""

from collections.abc import Iterator
from xml.etree.ElementTree import Element

from prokf.errors import Invalid
from prokf.tables.input.formats.xmltree import leaves, tag_of, text_of, walk
from prokf.tables.input.names import distinct
from prokf.tables.input.table import Record, Table, from_records
from prokf.tables.notes import Note, counted

TCX_NAMES = {
    "Time": "time",
    "LatitudeDegrees": "lat",
    "LongitudeDegrees": "lon",
    "AltitudeMeters": "ele",
    "HeartRateBpm": "hr",
}


def read_tcx(text: str) -> Table:
    def records() -> Iterator[Record]:
        track, lap = 1, 1
        for path in walk(text, "TCX"):
            tag = tag_of(path[-1])
            if tag == "Trackpoint":
                fields = {TCX_NAMES.get(k, k): v for k, v in leaves(path[-1], {}).items()}
                yield {"track": f"track {track}", **fields, "lap": str(lap)}
                path[-2].remove(path[-1])
            elif tag == "Lap":
                lap += 1
            elif tag in ("Activity", "Course"):
                track, lap = track + 1, 1

    return from_records(records(), None, id="track", time="time", lat="lat", lon="lon")


def read_kml(text: str, note: Note) -> Table:
    tracks: list[tuple[str, list[Record]]] = []
    lines: list[tuple[str, list[Record]]] = []
    points: list[Record] = []
    titles: dict[Element, str] = {}
    for path in walk(text, "KML"):
        if tag_of(mark := path[-1]) != "Placemark":
            continue
        name = text_of(mark.find("{*}name"))
        for folder in path:
            if tag_of(folder) == "Folder" and folder not in titles:
                titles[folder] = text_of(folder.find("{*}name")) or f"folder {len(titles) + 1}"
        folders = [titles[folder] for folder in path if folder in titles]
        for number, track in enumerate(mark.findall(".//{*}Track"), 1):
            rows = _track(track)
            spans = [row["time"] for row in (*tracks[-1][1][-1:], *rows[:1])] if number > 1 else []
            # The parts of one journey follow each other. Parts that overlap are different things.
            if len(spans) == 2 and spans[0] <= spans[1]:
                tracks[-1][1].extend(row | {"segment": str(number)} for row in rows)
            else:
                tracks.append((name, [row | {"segment": "1"} for row in rows]))
        rows = [
            _place(position.split(",")) | {"segment": str(number)}
            for number, line in enumerate(mark.findall(".//{*}LineString/{*}coordinates"), 1)
            for position in text_of(line).replace(", ", ",").split()
        ]
        lines += [(name, rows)] if rows else []
        if (point := mark.find(".//{*}Point/{*}coordinates")) is not None:
            # Not just any time in it, since its camera may have one too.
            when = mark.findtext("{*}TimeStamp/{*}when") or mark.findtext("{*}TimeSpan/{*}begin")
            labels = {"name": name, "time": (when or "").strip()}
            if folders:
                labels["folder"] = "/".join(folders)
            points.append(_data(mark) | labels | _place(text_of(point).split(",")))
        mark.clear()

    timed = [point for point in points if point["time"]]
    roles = {"time": "time", "lat": "lat", "lon": "lon"}
    # Loggers write a line, and its timed points again; a few points only mark a start and an end.
    if not tracks and (len(timed) > 2 or not lines):
        kept = timed or points
        if left := len(points) - len(kept) + len(lines):
            note(f"left out {counted(left, 'placemark')} with no time")
        table = from_records(kept, None, **roles)
        if (column := table.find("folder")) and not column.codes.any():
            table.columns.remove(column)
        return table
    if left := len(points) + len(lines) * bool(tracks):
        note(f"left out {counted(left, 'placemark')}, not part of a track")
    tracks = tracks or lines
    names = distinct(name or f"track {k}" for k, (name, _) in enumerate(tracks, 1))
    records = (
        {"track": name} | row for name, (_, rows) in zip(names, tracks, strict=True) for row in rows
    )
    return from_records(records, None, id="track", **roles).without_lone_segment()


def _place(parts: list[str]) -> Record:
    place = dict(zip(("lon", "lat", "ele"), map(str.strip, parts), strict=False))
    return {"lat": "", "lon": ""} | place


def _track(track: Element) -> list[Record]:
    times, places = (list(map(text_of, track.findall("{*}" + tag))) for tag in ("when", "coord"))
    if times and len(times) != len(places):
        raise Invalid(f"expected KML, but a track has {len(times)} times and {len(places)} places")
    rows = [
        {"time": when} | _place(place.replace(",", " ").split())
        for when, place in zip(times or [""] * len(places), places, strict=True)
    ]
    for array in track.findall(".//{*}SimpleArrayData"):
        for row, value in zip(rows, array, strict=False):
            row.setdefault(array.get("name", "data"), text_of(value))
    return rows


def _data(mark: Element) -> Record:
    pairs = [(item, item.find("{*}value")) for item in mark.findall(".//{*}Data")]
    pairs += [(item, item) for item in mark.findall(".//{*}SimpleData")]
    return {item.get("name", "data"): text_of(value) for item, value in pairs}
