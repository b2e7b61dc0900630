"""Stored entries read and continued as bytes, for the path of every step.

Building and freeing an `Entry` costs more than filtering it, so these take only the fields needed.
"""

import struct
from collections.abc import Callable
from typing import Any, NamedTuple
from zlib import crc32

from prokf import record
from prokf.record import (
    ADAPTS,
    APPLIED,
    CHECKSUM,
    CONVERGED,
    ENTRY_OVERHEAD,
    FORMAT,
    GEODETIC,
    HEADER,
    STARTED,
    Entry,
    OperationFields,
)

Head = tuple[int, bytes, int, int, float, float, int, int, int]
"""seq, token, flags, size, t, held, spare, spare_until, and the state's length in bytes."""

STATE_AT = HEADER.size

_read_head = struct.Struct("<xQ8s14xBHd8xdIQI").unpack_from

form_of = struct.Struct("<25x9s36x19s").unpack_from
"""What entries have in common if they differ only in their numbers and the letters of names."""


def head_of(raw: bytes) -> Head:
    record.check(raw)
    return _read_head(raw)


def encode_next(
    head: Head,
    nonce: bytes,
    operation: OperationFields,
    state: bytes,
    scores: bytes,
    converged: bool,
) -> tuple[bytes, int]:
    """The entry for a reading applied in order behind `head`, and its `spare`."""
    seq, token, flags, size, _, held, spare, until, _ = head
    kind, t, sensor_name, y, noise, u, observation_id = operation
    sensor, label = sensor_name.encode(), observation_id.encode()
    seq += 1
    if seq >= until:
        spare = 0
    flags = flags & (GEODETIC | ADAPTS) | STARTED | CONVERGED * converged
    body = b"".join((state, y, noise, u, sensor, label, scores))
    packed = HEADER.pack(
        FORMAT, seq, token, nonce, ENTRY_OVERHEAD + len(body), kind, APPLIED, flags, size,
        t, t, held, spare, until,
        len(state), len(y), len(noise), len(u), len(sensor), len(label), 0,
    ) + body  # fmt: skip
    return packed + CHECKSUM.pack(crc32(packed)), spare


class Reader(NamedTuple):
    """`unpack` gives seq, t and the state's first numbers, then the rest."""

    unpack: Callable[[bytes], tuple[Any, ...]]
    y: slice
    sensor: int
    id: int
    scores: int
    """Where those are among the values."""


SEQ, T, STATE = range(3)


def reader_for(example: Entry, state_numbers: int) -> Reader:
    """Reads any entry that has the form of `example`, once it has passed `record.check`."""
    operation, point = example.operation, example.point
    sensor, label = len(operation.sensor.encode()), len(operation.id.encode())
    y, scores = len(operation.y) // 8, len(point.scores) // 8
    past = len(record.encode_rewind(example.rewind)) if example.rewind else 0
    if 8 * state_numbers > len(point.state):
        raise record.unreadable()
    layout = (
        f"<xQ25xd{STATE_AT - 42}x{state_numbers}d{len(point.state) - 8 * state_numbers}x"
        f"{y}d{len(operation.noise) + len(operation.u)}x{sensor}s{label}s{past}x{scores}d"
    )
    y_end = STATE + state_numbers + y
    unpack = struct.Struct(layout).unpack_from
    return Reader(unpack, slice(y_end - y, y_end), y_end, y_end + 1, y_end + 2)
