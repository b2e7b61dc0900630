"""How a session remembers the ids of its recent steps, so that a retry changes nothing.

Redis keeps an 8-byte hash of each id. A cached track keeps only a mark, one character made of 20
bits of the hash, since a string is the quickest thing to search and to extend. An id whose mark is
not there is certainly new. If the mark is there, `replay/transaction.py` checks the stored hashes.
"""

from hashlib import blake2b
from typing import AnyStr

import numpy as np

HASH_BYTES = 8
FEWEST_IDS = 64
"""A session remembers at least this many ids, however short its history."""
_MARK_BITS = 2**20 - 1


def hash_id(step_id: str) -> bytes:
    return blake2b(step_id.encode(), digest_size=HASH_BYTES).digest()


def mark_of(hashed: bytes) -> str:
    return chr(int.from_bytes(hashed, "little") & _MARK_BITS)


def marks_of(hashes: bytes) -> str:
    """Return the marks of many hashes, which lie end to end."""
    if not hashes:
        return ""
    codes = np.frombuffer(hashes, "<u8", len(hashes) // HASH_BYTES) & _MARK_BITS
    return codes.astype("<u4").tobytes().decode("utf-32-le", "surrogatepass")


def recent(known: AnyStr, added: AnyStr, least: int) -> AnyStr:
    """Append `added` to `known`, first cutting that to its last `least` if it is a quarter longer.

    `store/lua/commit.lua` trims the stored hashes by the same rule.
    """
    return (known[-least:] if 4 * len(known) > 5 * least else known) + added
