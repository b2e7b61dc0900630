"""Entries as objects, for replays, history and exports. `record.py` describes their bytes."""

import struct
from collections.abc import Sequence
from functools import lru_cache
from math import nan
from zlib import crc32

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from prokf import record
from prokf.record import (
    CHECKSUM_BYTES,
    HEADER_BYTES,
    PADDING,
    Backlog,
    Calibration,
    Form,
    Header,
    Notes,
    Parts,
    Point,
    Private,
    Rewind,
    Tentative,
)
from prokf.tracks.requests.operations import FIRST_REVISION, Operation

_FLOAT64 = np.dtype("<f8")


class Entry(Struct, gc=False):
    """The record of one step: its operation, and the session's present state after it."""

    seq: int
    token: int
    received: int
    operation: Operation
    point: Point
    """For a late reading, this is the present state with that reading's scores and flags."""
    calibration: Calibration | None = None
    backlog: Backlog | None = None
    rewind: Rewind | None = None
    is_late: bool = False
    private_crc: int = 0
    """If the point is not whole, the CRC-32 of the private state that it lacks."""


def own_point(entry: Entry) -> Point:
    """Return the state at the time of the entry's operation, as it was when the entry was made."""
    if entry.rewind is None:
        return entry.point
    own = with_scores(entry.rewind.point, entry.point)
    own.parts = entry.point.parts and entry.point.parts | (own.parts or {})
    return own


def with_scores(point: Point, scored: Point) -> Point:
    """Return `point` with the NIS, log-likelihood and innovation of `scored`."""
    components = point.form.components
    innovation = _padded(scored.innovation, components, nan)[:components]
    return replace(
        point, nis=scored.nis, log_likelihood=scored.log_likelihood, innovation=innovation
    )


def unscored(point: Point) -> Point:
    """Return the state alone, without the flags, scores and answers of the step that led to it."""
    flags = point.flags & record.UNSTARTED
    return replace(point, flags=flags, nis=nan, log_likelihood=nan, innovation=(), parts=None)


def as_reported(point: Point) -> Point:
    """Return the point without its private state."""
    state = point.state[: point.form.reported]
    return replace(point, state=state, tentative=None, watched=b"", is_whole=False)


def without_events(parts: Parts | None) -> Parts:
    return {name: part for name, part in (parts or {}).items() if name != "events"}


def private_of(point: Point) -> bytes:
    """Return a whole point's private state, packed as it is stored beside the log."""
    return record.packed(Private(*_private_fields(point)))


def whole_head(entry: Entry, private: bytes) -> Entry:
    """Return a log's last entry, completed by the private state that is stored beside the log."""
    if entry.point.is_whole:
        return entry
    point = replace(entry.point)
    _make_whole(point, _read_private(entry.private_crc, private))
    return replace(entry, point=point)


def _private_fields(point: Point) -> tuple[bytes, bytes, Tentative]:
    return point.state[point.form.reported :].tobytes(), point.watched, point.tentative


def _read_private(noted: Private | bytes | int, beside_log: bytes = b"") -> Private:
    """Return an entry's private state: from its notes, or from beside the log if its CRC fits."""
    if isinstance(noted, Private):
        return noted
    if isinstance(noted, bytes):
        return Private(noted)
    if not beside_log or crc32(beside_log) != noted:
        raise record.unreadable()
    return record.decode_private(beside_log)


def _make_whole(point: Point, private: Private) -> None:
    point.state = np.frombuffer(b"".join((point.state.data, private.numbers)))
    point.watched = private.watched
    point.tentative = private.tentative
    point.is_whole = True


@lru_cache(1024)
def _layout(form: Form) -> tuple[int, struct.Struct]:
    """Return how many numbers are reported, and the layout of the time, scores and reading."""
    return form.reported, struct.Struct(f"<{3 + 2 * form.components}d")


def read_state(head: bytes, private: bytes) -> tuple[Header, float, bytes, Private, Notes]:
    """Return the header, time, reported numbers, private state and notes of a log's last entry.

    It is less work than `decode`, which matters to workers that keep catching up with each other.
    """
    header = record.header_of(head)
    reported, rest = _layout(record.unpacked_form(header.form))
    state_end = HEADER_BYTES + 8 * reported
    t = rest.unpack_from(head, state_end)[0]
    notes = record.decode_notes(head[state_end + rest.size : -CHECKSUM_BYTES])
    return header, t, head[HEADER_BYTES:state_end], _read_private(notes.private, private), notes


def decode(raw: bytes) -> Entry:
    """Decode an entry that is in the present format, and whose checksum has been checked."""
    header = record.header_of(raw)
    form = record.unpacked_form(header.form)
    reported, rest = _layout(form)
    state = np.frombuffer(raw, _FLOAT64, reported, HEADER_BYTES)
    state_end = HEADER_BYTES + 8 * reported
    t, nis, log_likelihood, *vectors = rest.unpack_from(raw, state_end)
    innovation = vectors[: form.components]
    y = unpadded(vectors[form.components :])
    notes = record.decode_notes(raw[state_end + rest.size : -CHECKSUM_BYTES])

    point = Point(
        form, header.revision, t, state, header.flags, None, nis, log_likelihood, innovation,
        b"", notes.parts, header.edition, is_whole=False,
    )  # fmt: skip
    own_t = t if notes.reading_t is None else notes.reading_t
    own_revision = notes.rewind.point.revision if notes.rewind else header.revision
    operation = Operation(
        header.kind, own_t, notes.id, notes.sensor, y, notes.given, notes.notice,
        own_revision or FIRST_REVISION,
    )  # fmt: skip
    entry = Entry(
        header.seq, header.token, header.received, operation, point,
        notes.calibration, notes.backlog, notes.rewind, is_late=notes.reading_t is not None,
    )  # fmt: skip
    if isinstance(notes.private, int):
        entry.private_crc = notes.private
    else:
        _make_whole(point, _read_private(notes.private))
    return entry


def unpadded(y: list[float]) -> list[float]:
    """Return a stored reading without what fills it up to the size of the largest sensor."""
    return y[: y.index(PADDING)] if y and y[-1] == PADDING else y


def _padded(vector: Sequence[float], size: int, filler: float) -> list[float]:
    return [*vector, *[filler] * (size - len(vector))]


def encode(entry: Entry, nonce: int = 0) -> bytes:
    """Encode an entry. If its point is whole, it becomes a checkpoint."""
    point = entry.point
    operation = entry.operation
    reported, rest = _layout(point.form)
    innovation = _padded(point.innovation, point.form.components, nan)
    y = _padded(operation.y, point.form.components, PADDING)
    numbers = point.state[:reported].tobytes()
    numbers += rest.pack(point.t, point.nis, point.log_likelihood, *innovation, *y)
    notes = Notes(
        sensor=operation.sensor,
        id=operation.id,
        private=(
            record.private_for_notes(*_private_fields(point))
            if point.is_whole
            else entry.private_crc
        ),
        parts=point.parts or None,
        given=operation.given,
        backlog=entry.backlog,
        calibration=entry.calibration or None,
        notice=operation.notice,
        rewind=entry.rewind,
        reading_t=operation.t if entry.is_late else None,
    )
    return record.encode(
        entry.seq, entry.token, nonce, record.packed_form(point.form), point.revision,
        point.edition, operation.kind, point.flags, entry.received, numbers, notes,
    )  # fmt: skip
