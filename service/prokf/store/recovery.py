"""Repairs the end of an append-only file after a power cut, and explains any other damage."""

import mmap
import os
import re
import shlex
import time
from pathlib import Path
from typing import NamedTuple

import structlog

from prokf.errors import Unavailable

# The file is a series of RESP commands: "*" and a count of arguments, then for each argument "$",
# its length and its bytes.
_ARGUMENT_COUNT = re.compile(rb"\*(\d{1,9})\r\n")
_ARGUMENT_LENGTH = re.compile(rb"\$(\d{1,10})\r\n")
_PARTIAL_HEADER = re.compile(rb"(?:[*$]\d{0,10}\r?)?")
_COMMAND_START = re.compile(rb"\r\n\*\d+\r\n\$\d+\r\n[A-Za-z]+\r\n")
_CHUNK_BYTES = 2**20

log = structlog.get_logger()


class Scan(NamedTuple):
    """The result of checking an append-only file."""

    valid_bytes: int
    """How many bytes at its start are whole commands and whole transactions."""
    is_cut_short: bool
    """Whether the rest is only the start of one write, and perhaps zeros. If not, it is damage."""


def ends_in_zero(folder: Path) -> bool:
    """Return whether the newest append-only file ends in a zero byte, as after a power cut.

    Ask before Valkey starts, because it would take zeros inside the last command for data.
    """
    paths = _append_only_files(folder)
    if not paths:
        return False
    with paths[-1].open("rb") as file:
        file.seek(-1, os.SEEK_END)
        return file.read() == b"\0"


def recover(folder: Path) -> bool:
    """Move an unfinished write off the end of the newest file, and return whether there was one.

    On any other damage, raise `Unavailable` and change nothing.
    """
    paths = _append_only_files(folder)
    for path in paths:
        with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
            size = len(data)
            valid_bytes, is_cut_short = _scan(data)
        if valid_bytes == size:
            continue
        if not is_cut_short or path != paths[-1]:
            commands = "; ".join(
                f"truncate -s {valid_bytes if later == path else 0} {shlex.quote(str(later))}"
                for later in paths[paths.index(path) :]
            )
            raise Unavailable(
                f"{path} is damaged after byte {valid_bytes:,} of {size:,}, and more changes "
                f"follow. Nothing was altered. Restore {folder} from a backup; or copy it "
                f"somewhere safe and give up all changes after the damage with: {commands}"
            )
        aside = folder / f"{path.name}.cut-{time.time_ns()}"
        _move_end(path, valid_bytes, aside)
        log.warning(
            "cut an unfinished end off the data", bytes=size - valid_bytes, kept_in=str(aside)
        )
        return True
    return False


def _append_only_files(folder: Path) -> list[Path]:
    """Return the manifest's incremental append-only files that are not empty, oldest first."""
    manifest = folder / "appendonlydir" / "appendonly.aof.manifest"
    text = manifest.read_text(errors="replace") if manifest.exists() else ""
    paths = map(manifest.with_name, re.findall(r"^file ([\w.]+) seq \d+ type i", text, re.M))
    return [path for path in paths if path.exists() and path.stat().st_size]


def _length_without_trailing_zeros(data: mmap.mmap) -> int:
    end = len(data)
    while end and not data[end - 1]:
        start = max(end - _CHUNK_BYTES, 0)
        end = start + len(data[start:end].rstrip(b"\0"))
    return end


def _scan(data: mmap.mmap) -> Scan:
    """Parse a file's commands, up to its end or to the first that is incomplete or malformed."""
    end = _length_without_trailing_zeros(data)
    at = valid_bytes = 0
    in_transaction = False
    while at < end:
        if not (count := _ARGUMENT_COUNT.match(data, at, end)):
            return Scan(valid_bytes, bool(_PARTIAL_HEADER.fullmatch(data, at, end)))
        at = count.end()
        name = b""
        for _ in range(int(count[1])):
            if not (length := _ARGUMENT_LENGTH.match(data, at, end)):
                return Scan(valid_bytes, bool(_PARTIAL_HEADER.fullmatch(data, at, end)))
            at = length.end() + int(length[1]) + 2
            if at > end:
                # A damaged length also runs past the end, but over other commands.
                return Scan(valid_bytes, not _COMMAND_START.search(data, length.end(), end))
            if data[at - 2 : at] != b"\r\n":
                return Scan(valid_bytes, False)
            name = name or data[length.end() : at - 2].upper()
        in_transaction = name == b"MULTI" or (in_transaction and name != b"EXEC")
        if not in_transaction:
            valid_bytes = at
    return Scan(valid_bytes, True)


def _move_end(path: Path, start: int, aside: Path) -> None:
    """Copy a file's bytes from `start` on to the new file `aside`, and only then cut them off."""
    with path.open("r+b") as file, aside.open("xb") as copy:
        file.seek(start)
        while chunk := file.read(_CHUNK_BYTES):
            copy.write(chunk)
        copy.flush()
        os.fsync(copy)
        file.truncate(start)
        os.fsync(file)
