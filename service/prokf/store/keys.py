"""Session ids, and the keys, channels and feed frames made from them."""

import re
import reprlib
import struct
from collections.abc import Iterator
from hashlib import blake2b

from prokf.errors import Invalid

ID_PATTERN = r"^[A-Za-z0-9_.:@-]{1,128}$"
INDEX_KEYS = (b"prokf:index:{#}:names", b"prokf:index:{#}:due")

_matches = re.compile(ID_PATTERN).fullmatch
_LENGTH = struct.Struct("<I")


def check_id(session: str, name: str = "session") -> str:
    """No id can hold a brace, a pattern or a line break, or be a path such as `..`."""
    if not _matches(session) or (name == "session" and not session.strip(".")):
        raise Invalid(
            f"{name}: got {reprlib.repr(session)}, expected 1 to 128 letters, digits and _ . : @ -"
        )
    return session


def session_keys(session: str) -> tuple[bytes, bytes, bytes]:
    stem = f"prokf:{{{session}}}:".encode()
    return stem + b"log", stem + b"spec", stem + b"ids"


def feed_channel(database: int) -> bytes:
    """Carries every change; with `:ID` appended, one session's. Databases share channels."""
    return b"prokf:feed:%d" % database


def hash_id(observation_id: str) -> bytes:
    return blake2b(observation_id.encode(), digest_size=8).digest()


def frame(session: str, entries: bytes) -> bytes:
    """One commit on the feed. No entries means that the session is gone."""
    name = session.encode()
    return b"".join((len(name).to_bytes(), name, _LENGTH.pack(len(entries)), entries))


def read_frames(message: bytes) -> Iterator[tuple[str, bytes]]:
    start = 0
    while start < len(message):
        name_end = start + 1 + message[start]
        end = name_end + 4 + _LENGTH.unpack_from(message, name_end)[0]
        yield message[start + 1 : name_end].decode(), message[name_end + 4 : end]
        start = end
