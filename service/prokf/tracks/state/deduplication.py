"""How a session remembers the ids of its recent observations.

Redis has a hash of each. A track has only a mark, one character made of 20 bits of the hash, since
a string is the quickest thing to search and to extend. An id whose mark is not there is new.
"""

from hashlib import blake2b
from typing import AnyStr

import numpy as np

HASH_BYTES = 8
FEWEST = 64
_MASK = 2**20 - 1


def hash_id(label: str) -> bytes:
    return blake2b(label.encode(), digest_size=HASH_BYTES).digest()


def mark_of(hashed: bytes) -> str:
    return chr(int.from_bytes(hashed, "little") & _MASK)


def marks_of(hashes: bytes) -> str:
    if not hashes:
        return ""
    codes = np.frombuffer(hashes, "<u8", len(hashes) // HASH_BYTES) & _MASK
    return codes.astype("<u4").tobytes().decode("utf-32-le", "surrogatepass")


def recent(known: AnyStr, added: AnyStr, least: int) -> AnyStr:
    """All that is added, after at least so much of what was known. lua/commit.lua does the same."""
    return (known[-least:] if 4 * len(known) > 5 * least else known) + added
