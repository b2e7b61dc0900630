"""GPX and GeoJSON, written as they go: a tree of a million points would not fit in memory."""

import re
from collections.abc import Iterator, Sequence
from typing import Any, BinaryIO

import numpy as np
import orjson
import pyarrow as pa

from prokf.tables.inference.recording import Recording
from prokf.tables.inference.results import Results
from prokf.tables.input.formats.gpx import FIGURES, OWN, GpxParts
from prokf.tables.input.formats.xmltree import escape, quoteattr
from prokf.tables.input.names import main_words, words_of
from prokf.tables.input.numbers import is_numeric, rough_numbers
from prokf.tables.input.table import Column, iso_times
from prokf.tables.input.times import as_timestamps
from prokf.tables.notes import Note, listed
from prokf.tables.output.columns import estimate_columns, output_of, typed

CHUNK_ROWS = 10_000
HEIGHTS = {"ele", "elevation", "alt", "altitude", "height", "höhe"}
BESIDE_HEIGHTS = {"m", "meters", "metres", "ft", "feet", "msl", "gps", "above"}
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


def _in_chunks(arrays: Sequence[pa.Array], rows: np.ndarray) -> Iterator[tuple[Any, ...]]:
    """Each row's number, and then its cells."""
    for first in range(0, len(rows), CHUNK_ROWS):
        part = rows[first : first + CHUNK_ROWS]
        yield from zip(part.tolist(), *(a.take(part).to_pylist() for a in arrays), strict=True)


def write_geojson(file: BinaryIO, recording: Recording, results: Results, note: Note) -> None:
    output = output_of(recording, estimate_columns(results))
    lat, lon, *figures = output.figures
    properties = {column.name: column.text for column in output.labels}
    for column in (*figures, *output.others):
        cells = typed(column)
        properties[column.name] = column.text if pa.types.is_temporal(cells.type) else cells
    file.write(b'{"type": "FeatureCollection", "features": [')
    arrays = [lon.cells, lat.cells, *properties.values()]
    for row, east, north, *cells in _in_chunks(arrays, np.arange(len(recording.lines))):
        feature = {
            "type": "Feature",
            "geometry": None if north is None else {"type": "Point", "coordinates": [east, north]},
            "properties": dict(zip(properties, cells, strict=True)),
        }
        file.write((b",\n" if row else b"\n") + orjson.dumps(feature, default=str))
    file.write(b"\n]}\n")


def write_gpx(file: BinaryIO, recording: Recording, results: Results, note: Note) -> None:
    def write(text: str) -> None:
        file.write(_NOT_XML.sub("", text).encode())

    parts = recording.table.gpx or GpxParts()
    spaces = (parts.prefixes | {OWN: "prokf"}).items()
    write('<?xml version="1.0" encoding="UTF-8"?>\n<gpx version="1.1" creator="prokf" ')
    write('xmlns="http://www.topografix.com/GPX/1/1"')
    write("".join(f" xmlns:{p}={quoteattr(space)}" for space, p in spaces if p != "xml") + ">\n")
    write("".join(part + "\n" for part in parts.before))

    # A point with no time has no estimate, and stays where it was.
    places = results.numbers[:, :2]
    if recording.table.gpx:
        places = np.where(np.isnan(places), recording.values[:, :2], places)
    if len(lost := recording.lines[np.isnan(places).any(1)]):
        note(f"GPX has no point without a place, so it leaves out {listed(lost)}")
    segment = recording.table.find("segment")
    contents = _Contents(recording, results, segment)
    for name, rows in _whole_tracks(recording).items():
        whole, point = ("rte", "rtept") if name in parts.routes else ("trk", "trkpt")
        write(f"<{whole}><name>{escape(name)}</name>{parts.tracks.get(name, '')}")
        breaks: Any = np.flatnonzero(np.diff(segment.codes[rows])) + 1 if segment else []
        for part in np.split(rows, breaks):
            write("<trkseg>\n" * (whole == "trk"))
            for row, own, extensions in contents.of(part[np.isfinite(places[part]).all(1)]):
                extensions += _figures(results, row)
                extensions = f"<extensions>{extensions}</extensions>" if extensions else ""
                write(f"<{point} {_place(*places[row].tolist())}>{own}{extensions}</{point}>\n")
            if whole == "trk":
                write(parts.segments.get(part.max(initial=-1), "") + "</trkseg>")
        write(f"</{whole}>\n")
    write("".join(part + "\n" for part in parts.after) + "</gpx>\n")


def _whole_tracks(recording: Recording) -> dict[str, np.ndarray]:
    """A GPX source keeps its order, and its points that have no time."""
    if not recording.table.gpx or [column.name for column in recording.roles.id] != ["track"]:
        return recording.tracks
    codes = recording.roles.id[0].codes
    parts = np.split(np.argsort(codes, kind="stable"), np.bincount(codes).cumsum()[:-1])
    return dict(zip(recording.tracks, parts, strict=True))


def _place(lat: float, lon: float) -> str:
    """The schema has longitude below 180, which rounding alone could reach."""
    lon = round(lon, 9)
    return f'lat="{lat:.9f}" lon="{lon - 360 if lon >= 180 else lon:.9f}"'


def _figures(results: Results, row: int) -> str:
    if np.isnan(results.numbers[row, 0]):
        return ""
    numbers = zip(
        FIGURES, [*results.numbers[row, 2:].tolist(), results.surprising[row]], strict=True
    )
    return "".join(f"<prokf:{tag}>{value:.6g}</prokf:{tag}>" for tag, value in numbers)


class _Contents:
    """What goes inside each point: a GPX source's own XML, or else the table's other columns."""

    def __init__(self, recording: Recording, results: Results, segment: Column | None) -> None:
        self._source: GpxParts | None = recording.table.gpx
        if self._source:
            return
        output = output_of(recording, estimate_columns(results))
        others = [column for column in output.others if not segment or column.name != segment.name]
        height = next(filter(_is_height, others), None)
        metres = np.full(len(recording.lines), np.nan)
        if height:
            in_feet = {"ft", "feet"} & set(words_of(height.name))
            metres = np.round(rough_numbers(height) * (0.3048 if in_feet else 1), 6)
            others = [column for column in others if column is not height or in_feet]
        if recording.is_timed and not recording.is_dated.any():
            others.insert(0, output.labels[-1])  # GPX's own time needs a date
        moments = as_timestamps(np.where(recording.is_dated, recording.times, np.nan))
        self._tags = [f"<prokf:column name={quoteattr(column.name)}>" for column in others]
        self._arrays = [
            pa.array(metres, from_pandas=True),
            iso_times(moments.to_numpy(zero_copy_only=False)),
            *(column.text for column in others),
        ]

    def of(self, rows: np.ndarray) -> Iterator[tuple[int, str, str]]:
        if self._source:
            yield from ((row, *self._source.points[row]) for row in rows.tolist())
            return
        for row, height, moment, *cells in _in_chunks(self._arrays, rows):
            own = (
                ""
                if height is None
                else f"<ele>{np.format_float_positional(height, trim='0')}</ele>"
            )
            own += f"<time>{moment}</time>" if moment else ""
            named = zip(self._tags, cells, strict=True)
            yield row, own, "".join(f"{tag}{escape(c)}</prokf:column>" for tag, c in named if c)


def _is_height(column: Column) -> bool:
    words = set(main_words(column.name))
    return bool(words & HEIGHTS) and words <= HEIGHTS | BESIDE_HEIGHTS and is_numeric(column)
