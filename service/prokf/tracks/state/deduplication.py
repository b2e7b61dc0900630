"""How a session remembers the ids of its recent steps, so that a retry changes nothing.

Redis keeps an 8-byte hash of each id. A cached track keeps only a mark, one character made of 20
bits of the hash, since a string is the quickest thing to search and to extend. An id whose mark is
not there is certainly new. If the mark is there, `replay/transaction.py` checks the stored hashes.
"""

import struct
from hashlib import blake2b
from typing import AnyStr

import numpy as np

HASH_BYTES = 8
FEWEST_IDS = 64
"""A session remembers at least this many ids, however short its history."""
_MARK_BITS = 2**20 - 1
_EMPTY_HASHER = blake2b(digest_size=HASH_BYTES)
_as_number = struct.Struct("<Q").unpack


def hash_id(step_id: str) -> bytes:
    hasher = _EMPTY_HASHER.copy()  # which is quicker than making one
    hasher.update(step_id.encode())
    return hasher.digest()


def mark_of(hashed: bytes) -> str:
    return chr(_as_number(hashed)[0] & _MARK_BITS)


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
