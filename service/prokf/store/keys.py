"""The keys, channels and feed frames made from session ids."""

import struct
from collections.abc import Container, Iterator

INDEX_TAG = "#"

_LENGTH = struct.Struct("<I")


def session_keys(session: str) -> tuple[bytes, ...]:
    stem = f"prokf:{{{session}}}:".encode()
    return stem + b"log", stem + b"spec", stem + b"ids", stem + b"head"


def index_keys(tag: str) -> tuple[bytes, bytes, bytes]:
    stem = f"prokf:index:{{{tag}}}:".encode()
    return stem + b"names", stem + b"due", stem + b"since"


def feed_channel(database: int) -> bytes:
    """Carries every change; with `:ID` appended, one session's. Databases share channels."""
    return b"prokf:feed:%d" % database


def read_frames(
    message: bytes, only: Container[object] | None = None
) -> Iterator[tuple[str, bytes]]:
    """Each commit's session and entries. No entries means that the session is gone."""
    start = 0
    while start < len(message):
        name_end = start + 1 + message[start]
        end = name_end + 4 + _LENGTH.unpack_from(message, name_end)[0]
        session = message[start + 1 : name_end].decode()
        if only is None or session in only:
            yield session, message[name_end + 4 : end]
        start = end
