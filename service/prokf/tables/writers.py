"""Estimates as CSV, GPX or GeoJSON."""

import csv
import json
import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, TextIO
from xml.sax.saxutils import escape

import numpy as np

from prokf.errors import Invalid
from prokf.tables.recording import Recording
from prokf.tables.results import Results

_NUMBER = re.compile(r"[+-]?\d+([.,]\d+)?([eE][+-]?\d+)?")
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A path to write to, which takes the place of `path` only once it is complete."""
    try:
        if path.exists() and not path.is_file():
            yield path  # a device or a pipe
            return
        path = path.resolve()
        partial = path.with_name(f".{os.getpid()}-{path.name}")
        try:
            partial.touch()
            yield partial
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise Invalid(f"cannot write {path}: {error.strerror}") from None


def as_text(cell: str) -> str:
    """A leading apostrophe keeps a spreadsheet from running a cell as a formula."""
    return "'" + cell if cell[:1] in tuple("=+-@\t\r") and not _NUMBER.fullmatch(cell) else cell


def _rows(
    recording: Recording, results: Results
) -> Iterator[tuple[dict[str, str], list[float], bool]]:
    given = {"id": recording.ids, "time": recording.time_texts}
    labels = {name: column for name, column in given.items() if column is not None}
    for index, surprising in enumerate(results.surprising.tolist()):
        texts = {name: column[index] for name, column in labels.items()}
        yield texts, results.numbers[index].tolist(), surprising


def write_csv(file: TextIO, recording: Recording, results: Results) -> None:
    writer = csv.writer(file, lineterminator="\n")
    for index, (texts, numbers, surprising) in enumerate(_rows(recording, results)):
        if not index:
            writer.writerow(map(as_text, [*texts, *results.names, "surprising"]))
        figures = ["" if number != number else f"{number:.12g}" for number in numbers]
        writer.writerow([*map(as_text, texts.values()), *figures, int(surprising)])


def write_geojson(file: TextIO, recording: Recording, results: Results) -> None:
    file.write('{"type": "FeatureCollection", "features": [')
    for index, (texts, numbers, surprising) in enumerate(_rows(recording, results)):
        feature: dict[str, Any] = {"type": "Feature", "geometry": None, "properties": texts}
        if numbers[0] == numbers[0]:
            feature["geometry"] = {"type": "Point", "coordinates": [numbers[1], numbers[0]]}
            figures = dict(zip(results.names[2:], numbers[2:], strict=True))
            feature["properties"] = {**texts, **figures, "surprising": surprising}
        file.write(("," if index else "") + "\n" + json.dumps(feature))
    file.write("\n]}\n")


def write_gpx(file: TextIO, recording: Recording, results: Results) -> None:
    """Written as it goes: a tree of a million points would not fit in memory."""
    file.write('<?xml version="1.0" encoding="UTF-8"?>\n<gpx version="1.1" creator="prokf" ')
    file.write('xmlns="http://www.topografix.com/GPX/1/1" xmlns:prokf="urn:prokf">\n')
    for name, rows in recording.tracks.items():
        file.write(f"<trk><name>{escape(_NOT_XML.sub('', name))}</name><trkseg>\n")
        for row in rows[np.isfinite(results.numbers[rows, 0])]:
            lat, lon, *figures = results.numbers[row].tolist()
            file.write(f'<trkpt lat="{lat:.9f}" lon="{lon:.9f}">')
            if recording.is_dated[row]:
                moment = datetime.fromtimestamp(recording.times[row], UTC)
                file.write(f"<time>{moment.isoformat().replace('+00:00', 'Z')}</time>")
            extras = zip(
                [*results.names[2:], "surprising"], [*figures, results.surprising[row]], strict=True
            )
            tags = "".join(f"<prokf:{tag}>{value:.6g}</prokf:{tag}>" for tag, value in extras)
            file.write(f"<extensions>{tags}</extensions></trkpt>\n")
        file.write("</trkseg></trk>\n")
    file.write("</gpx>\n")


Writer = Callable[[TextIO, Recording, Results], None]
MAP_WRITERS: dict[str, Writer] = {
    ".gpx": write_gpx,
    ".geojson": write_geojson,
    ".json": write_geojson,
}
