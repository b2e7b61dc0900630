"""Session ids, and the keys, channels and feed frames made from them."""

import re
import reprlib
import struct
from collections.abc import Container, Iterator
from hashlib import blake2b

from prokf.errors import Invalid

ID_PATTERN = r"^[A-Za-z0-9_.:@-]{1,128}$"
INDEX_TAG = "#"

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


def index_keys(tag: str) -> tuple[bytes, bytes]:
    stem = f"prokf:index:{{{tag}}}:".encode()
    return stem + b"names", stem + b"due"


def feed_channel(database: int) -> bytes:
    """Carries every change; with `:ID` appended, one session's. Databases share channels."""
    return b"prokf:feed:%d" % database


def hash_id(observation_id: str) -> bytes:
    return blake2b(observation_id.encode(), digest_size=8).digest()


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
