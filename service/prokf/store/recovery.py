"""Mends the end of an append-only file after a power cut, and explains any other damage."""

import mmap
import os
import re
import shlex
import time
from pathlib import Path
from typing import NamedTuple

import structlog

from prokf.errors import Unavailable

_COUNT = re.compile(rb"\*(\d{1,9})\r\n")
_LENGTH = re.compile(rb"\$(\d{1,10})\r\n")
_CUT_HEADER = re.compile(rb"(?:[*$]\d{0,10}\r?)?")
_COMMAND = re.compile(rb"\r\n\*\d+\r\n\$\d+\r\n[A-Za-z]+\r\n")
_CHUNK = 2**20

log = structlog.get_logger()


class Scan(NamedTuple):
    sound: int
    """How many bytes are whole commands and whole transactions."""
    is_cut_short: bool
    """What follows is only the start of one write, and perhaps zeros. Otherwise it is damage."""


def ends_in_zero(folder: Path) -> bool:
    """Valkey would take zeros inside a last command for data, so this is asked before it starts."""
    for path in _logs(folder)[-1:]:
        with path.open("rb") as file:
            file.seek(-1, os.SEEK_END)
            return file.read() == b"\0"
    return False


def recover(folder: Path) -> bool:
    """Whether there was an unfinished end to move aside. Raises, changing nothing, on damage."""
    logs = _logs(folder)
    for path in logs:
        with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
            size, (sound, is_cut_short) = len(data), _scan(data)
        if sound == size:
            continue
        if not is_cut_short or path != logs[-1]:
            raise Unavailable(
                f"{path} is damaged after byte {sound:,} of {size:,}, and more changes follow. "
                f"Nothing was altered. Restore {folder} from a backup; or copy it somewhere safe "
                "and give up all changes after the damage with: "
                + "; ".join(
                    f"truncate -s {sound if later == path else 0} {shlex.quote(str(later))}"
                    for later in logs[logs.index(path) :]
                )
            )
        aside = folder / f"{path.name}.cut-{time.time_ns()}"
        _move_end(path, sound, aside)
        log.warning("cut an unfinished end off the data", bytes=size - sound, kept_in=str(aside))
        return True
    return False


def _logs(folder: Path) -> list[Path]:
    """Those that are in use and not empty, oldest first."""
    manifest = folder / "appendonlydir" / "appendonly.aof.manifest"
    text = manifest.read_text(errors="replace") if manifest.exists() else ""
    paths = map(manifest.with_name, re.findall(r"^file ([\w.]+) seq \d+ type i", text, re.M))
    return [path for path in paths if path.exists() and path.stat().st_size]


def _scan(data: mmap.mmap) -> Scan:
    end = len(data)
    while end and not data[end - 1]:
        start = max(end - _CHUNK, 0)
        end = start + len(data[start:end].rstrip(b"\0"))
    at = sound = 0
    in_transaction = False
    while at < end:
        if not (count := _COUNT.match(data, at, end)):
            return Scan(sound, bool(_CUT_HEADER.fullmatch(data, at, end)))
        at, name = count.end(), b""
        for _ in range(int(count[1])):
            if not (length := _LENGTH.match(data, at, end)):
                return Scan(sound, bool(_CUT_HEADER.fullmatch(data, at, end)))
            at = length.end() + int(length[1]) + 2
            if at > end:
                # A damaged length also runs past the end, but over other commands.
                return Scan(sound, not _COMMAND.search(data, length.end(), end))
            if data[at - 2 : at] != b"\r\n":
                return Scan(sound, False)
            name = name or data[length.end() : at - 2].upper()
        in_transaction = name == b"MULTI" or (in_transaction and name != b"EXEC")
        sound = sound if in_transaction else at
    return Scan(sound, True)


def _move_end(path: Path, start: int, aside: Path) -> None:
    with path.open("r+b") as file, aside.open("xb") as copy:
        file.seek(start)
        while chunk := file.read(_CHUNK):
            copy.write(chunk)
        copy.flush()
        os.fsync(copy)
        file.truncate(start)
        os.fsync(file)
