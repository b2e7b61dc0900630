"""Compressed files, unpacked within limits."""

import bz2
import copy
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import PurePosixPath
from typing import IO, Any

from prokf.errors import Invalid, TooLarge
from prokf.tables.notes import Note

MOST_BYTES = 512 * 2**20
MOST_RATIO = 200
"""Recordings shrink about tenfold."""
ALWAYS_ALLOWED = 16 * 2**20
MOST_LAYERS = 2
MOST_MEMBERS = 10_000
STREAMS: dict[bytes, Any] = {rb"\x1f\x8b": gzip, rb"BZh\d1AY": bz2, rb"\xfd7zXZ\x00": lzma}
ZIP = b"PK\x03\x04"
DATA_SUFFIXES = "csv tsv json jsonl geojson gpx kml tcx fit igc nmea parquet xlsx plt gz"


def unpacked(raw: bytes, note: Note) -> bytes:
    """A workbook stays as it is, since its reader wants it so."""
    allowed = allowance(raw)
    for layer in range(MOST_LAYERS + 1):
        module = next((module for start, module in STREAMS.items() if re.match(start, raw)), None)
        if not module and not raw.startswith(ZIP):
            break
        with _readable():
            archive = None if module else _open_zip(raw, allowed)
            if archive and is_workbook(archive):
                break
            if layer == MOST_LAYERS:
                raise TooLarge(f"got archives within archives, the limit is {MOST_LAYERS} deep")
            if archive:
                raw = _extract(archive, archive.getinfo(_member(archive, note)))
            elif module:
                raw = _at_most(module.open(io.BytesIO(raw)), allowed)
    return raw


def allowance(raw: bytes) -> int:
    return min(MOST_BYTES, max(ALWAYS_ALLOWED, MOST_RATIO * len(raw)))


def too_large(allowed: int) -> TooLarge:
    return TooLarge(
        f"it unpacks to over {allowed // 2**20} MiB; the limit is {MOST_RATIO} times its size, "
        f"and {MOST_BYTES // 2**20} MiB. If you trust it, unpack it or save it as CSV first"
    )


@contextmanager
def _readable() -> Iterator[None]:
    try:
        yield
    except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise Invalid(f"the archive or spreadsheet is damaged or cut short: {error}") from None
    except (RuntimeError, ValueError) as error:  # a password, or a method that Python lacks
        raise Invalid(f"cannot open the archive: {error}") from None


def _at_most(stream: IO[bytes], allowed: int) -> bytes:
    content = io.BytesIO()
    with stream:
        # Of LZMA in a ZIP, Python unpacks all that it reads, so it is given little at a time.
        while part := stream.read(4096):
            if content.write(part) and content.tell() > allowed:
                raise too_large(allowed)
    return content.getvalue()


def _extract(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> bytes:
    """No more than the size that the archive declares, whatever the member really holds."""
    if member.compress_type != zipfile.ZIP_BZIP2:
        return _at_most(archive.open(member), member.file_size)
    # zipfile would unpack a whole block of bzip2 at once, and a few bytes can hold gigabytes.
    packed = copy.copy(member)
    packed.compress_type, packed.file_size = zipfile.ZIP_STORED, member.compress_size
    del packed.CRC
    return _at_most(bz2.open(archive.open(packed)), member.file_size)


def _open_zip(raw: bytes, allowed: int) -> zipfile.ZipFile:
    archive = zipfile.ZipFile(io.BytesIO(raw))
    if len(archive.filelist) > MOST_MEMBERS:
        raise TooLarge(
            f"got {len(archive.filelist):,} files in one ZIP, the limit is {MOST_MEMBERS:,}"
        )
    if sum(member.file_size for member in archive.filelist) > allowed:
        raise too_large(allowed)
    return archive


def is_workbook(archive: zipfile.ZipFile) -> bool:
    return bool({"xl/workbook.xml", "xl/workbook.bin", "content.xml"} & set(archive.namelist()))


def members(raw: bytes) -> Iterator[tuple[str, bytes]]:
    with _readable():
        archive = _open_zip(raw, allowance(raw))
        for member in archive.filelist:
            yield member.filename, _extract(archive, member)


def _member(archive: zipfile.ZipFile, note: Note) -> str:
    paths = [PurePosixPath(member.filename) for member in archive.filelist if not member.is_dir()]
    paths = [path for path in paths if not any(p.startswith((".", "__MACOSX")) for p in path.parts)]
    if any(path.suffix == ".shp" for path in paths):
        raise Invalid("got a shapefile, which is not read; convert it with ogr2ogr -f GeoJSON")
    likely = [path for path in paths if path.suffix[1:].lower() in DATA_SUFFIXES.split()] or paths
    if len(likely) != 1:
        shown = ", ".join(repr(str(path)) for path in likely[:5])
        raise Invalid(
            f"expected one data file in the ZIP, got {len(likely)}; unpack one of {shown}"
        )
    note(f"reading {str(likely[0])!r} from the ZIP")
    return next(name for name in archive.namelist() if PurePosixPath(name) == likely[0])
