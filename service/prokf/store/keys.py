"""The names of Redis keys and channels, and the format of the messages on the feed."""

import struct
from collections.abc import Container, Iterator

INDEX_TAG = "#"
"""The hash tag of the index's keys. No session can have it as its id."""

_ENTRIES_LENGTH = struct.Struct("<I")


def session_keys(session: str) -> tuple[bytes, ...]:
    """Return the keys of a session's log, spec, observation ids and latest private state."""
    stem = f"prokf:{{{session}}}:".encode()
    return stem + b"log", stem + b"spec", stem + b"ids", stem + b"head"


def index_keys(tag: str) -> tuple[bytes, bytes, bytes]:
    """Return the index's three keys, which lua/index.lua describes."""
    stem = f"prokf:index:{{{tag}}}:".encode()
    return stem + b"names", stem + b"due", stem + b"since"


def feed_channel(database: int) -> bytes:
    """Return the channel that carries every change. With `:ID` appended, it carries one session's.

    The name includes the database's number because all databases share one set of channels.
    """
    return b"prokf:feed:%d" % database


def read_frames(
    message: bytes, only: Container[object] | None = None
) -> Iterator[tuple[str, bytes]]:
    """Yield the session and entries of each frame in a feed message, or of the sessions in `only`.

    A frame is one commit: the id's length (1 byte), the id, the entries' length (4 bytes) and the
    entries. One with no entries means that the session is gone.
    """
    start = 0
    while start < len(message):
        id_end = start + 1 + message[start]
        end = id_end + 4 + _ENTRIES_LENGTH.unpack_from(message, id_end)[0]
        session = message[start + 1 : id_end].decode()
        if only is None or session in only:
            yield session, message[id_end + 4 : end]
        start = end
