"""Estimates as a file, in the format that its name asks for."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import BinaryIO

from prokf.errors import Invalid
from prokf.tables.inference.recording import Recording
from prokf.tables.inference.results import Results
from prokf.tables.notes import Note
from prokf.tables.output.maps import write_geojson, write_gpx
from prokf.tables.output.sheets import write_csv, write_parquet

Writer = Callable[[BinaryIO, Recording, Results, Note], None]
WRITERS: dict[str, Writer] = {
    ".csv": write_csv,
    ".tsv": partial(write_csv, delimiter="\t"),
    ".txt": write_csv,
    ".parquet": write_parquet,
    ".gpx": write_gpx,
    ".geojson": write_geojson,
    ".json": write_geojson,
}
NOT_WRITTEN = (
    "kml kmz tcx fit nmea igc shp gpkg fgb xlsx xls ods jsonl ndjson xml yaml html feather arrow "
    "avro orc nc h5 hdf5 mat npy npz pkl db sqlite gz bz2 xz zst zip png jpg svg pdf"
)
"""Formats whose programs would fail on CSV."""


def writer_for(path: Path | None, note: Note) -> Writer:
    suffix = path.suffix.lower() if path else ""
    if path and suffix[1:] in NOT_WRITTEN.split():
        raise Invalid(f"-o: got {path.name!r}, expected a name ending in {', '.join(WRITERS)}")
    if suffix and suffix not in WRITERS:
        note(f"{suffix} is no format's ending, so the output is CSV")
    return WRITERS.get(suffix, write_csv)


def check_writable(write: Writer, recording: Recording, is_geodetic: bool) -> None:
    if write in (write_gpx, write_geojson) and not is_geodetic:
        raise Invalid("-o: a map needs latitude and longitude; write CSV or Parquet instead")
    if write is write_gpx:
        recording.need_dates()


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A path to write to, which takes the place of `path` only once it is complete."""
    try:
        if path.exists() and not path.is_file():
            yield path  # a device or a pipe
            return
        path = path.resolve()
        unfinished = path.with_name(f".{os.getpid()}-{path.name}")
        try:
            unfinished.touch()
            yield unfinished
            unfinished.replace(path)
        finally:
            unfinished.unlink(missing_ok=True)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise Invalid(f"cannot write {path}: {error.strerror}") from None
