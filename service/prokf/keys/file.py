"""The key file. It is one JSON document, so a half-written file never passes for a shorter list."""

import os
import secrets
import tempfile
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from hashlib import sha256
from pathlib import Path
from typing import Annotated, Any

import msgspec
from filelock import FileLock
from msgspec import Meta, Struct

from prokf.errors import Conflict, Invalid, NotFound

LONGEST_PREFIX = 96
"""Leaves room in a session's id for the 32 digits of a generated one."""
NAME_PATTERN = rf"^[A-Za-z0-9_.:@-]{{1,{LONGEST_PREFIX}}}\Z"


class Key(Struct, frozen=True, omit_defaults=True, forbid_unknown_fields=True):
    """Unknown fields are refused, since a misspelt `prefix` would open every session."""

    name: Annotated[str, Meta(pattern=NAME_PATTERN)]
    sha256: Annotated[str, Meta(pattern=r"^[0-9a-f]{64}\Z")]
    prefix: Annotated[str, Meta(pattern=NAME_PATTERN)] = ""
    read_only: bool = False
    expires: Annotated[datetime, Meta(tz=True)] | None = None
    rate: Annotated[float, Meta(gt=0)] | None = None
    max_sessions: Annotated[int, Meta(ge=0, le=2**53)] | None = None


class _Document(Struct, forbid_unknown_fields=True):
    keys: list[Key]


def digest(secret: bytes) -> str:
    """A fast hash is enough: a key is 256 random bits, which no search can find."""
    return sha256(secret).hexdigest()


def read(path: Path) -> bytes:
    """The file's content, or a refusal that says why there is none."""
    try:
        return path.read_bytes()
    except OSError as error:
        raise Invalid(f"--keys: cannot read {path}: {error.strerror}") from None


def parse(content: bytes, path: Path) -> list[Key]:
    """All the keys, or a refusal that says where the file is damaged."""
    try:
        keys = msgspec.json.decode(content, type=_Document).keys
    except (msgspec.DecodeError, UnicodeError) as error:
        raise Invalid(f"--keys: {path} is damaged: {error}") from None
    for field in ("name", "sha256"):
        counts = Counter(getattr(key, field) for key in keys)
        if twins := [key.name for key in keys if counts[getattr(key, field)] > 1]:
            raise Invalid(f"--keys: {path} is damaged: the {field} of {twins[0]!r} is there twice")
    return keys


def render(keys: list[Key]) -> bytes:
    """A line for each key."""
    return b'{"keys": [\n%b\n]}\n' % b",\n".join(map(msgspec.json.encode, keys))


def add(path: Path, name: str, **terms: Any) -> str:
    """Makes a key with these fields of `Key`, and gives the only copy of its secret."""
    secret = "prokf_" + secrets.token_urlsafe(32)
    with _editing(path) as keys:
        if any(key.name == name for key in keys):
            raise Conflict(f"{path} has a key named {name!r}; --revoke it, or choose another name")
        keys.append(Key(name, digest(secret.encode()), **terms))
    return secret


def revoke(path: Path, name: str) -> None:
    """Removes the key of this name."""
    with _editing(path) as keys:
        if all(key.name != name for key in keys):
            raise NotFound(f"{path} has no key named {name!r}")
        keys[:] = [key for key in keys if key.name != name]


@contextmanager
def _editing(path: Path) -> Iterator[list[Key]]:
    """Under a lock, so that two commands at once cannot undo one another."""
    target = path.resolve()
    try:
        with FileLock(f"{target}.lock"):
            # `touch` and `mktemp` leave an empty file, which holds nothing to lose.
            content = read(path) if path.exists() else b""
            keys = parse(content, path) if content else []
            yield keys
            _replace(target, render(keys))
    except OSError as error:
        raise Invalid(f"--keys: cannot write {path}: {error.strerror}") from None


def _replace(path: Path, content: bytes) -> None:
    """At one stroke, and with the old file's owner and mode, so that a server can still read it."""
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        new = Path(folder) / path.name
        new.touch(0o600)
        with new.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            old = path.stat()
            new.chmod(old.st_mode)
            with suppress(PermissionError, AttributeError):  # Windows has no chown
                os.chown(new, old.st_uid, old.st_gid)
        new.replace(path)
