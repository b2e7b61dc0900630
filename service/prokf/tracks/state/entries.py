"""Entries one by one, as objects, for work on a session's past."""

import struct
from collections.abc import Sequence
from functools import lru_cache
from math import nan
from typing import Any
from zlib import crc32

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from prokf import record
from prokf.record import (
    PADDING,
    Backlog,
    Calibration,
    Form,
    Notes,
    Point,
    Private,
    Rewind,
    Tentative,
)
from prokf.tracks.requests.operations import FIRST_REVISION, Operation

_NUMBER = np.dtype("<f8")


class Entry(Struct, gc=False):
    """One change: its operation and the present state after it."""

    seq: int
    token: int
    received: int
    operation: Operation
    point: Point
    """Its scores and flags are the operation's, even if that was late."""
    calibration: Calibration | None = None
    backlog: Backlog | None = None
    rewind: Rewind | None = None
    is_late: bool = False
    seal: int = 0
    """If the point is not whole, the CRC-32 of what it lacks."""


def own_point(entry: Entry) -> Point:
    """The state at the entry's own time, as it was when the entry was made."""
    if entry.rewind is None:
        return entry.point
    own = with_scores(entry.rewind.point, entry.point)
    own.parts = entry.point.parts and entry.point.parts | (own.parts or {})
    return own


def with_scores(point: Point, scored: Point) -> Point:
    innovation = [*scored.innovation, *[nan] * point.form.components][: point.form.components]
    return replace(
        point, nis=scored.nis, log_likelihood=scored.log_likelihood, innovation=innovation
    )


def unscored(point: Point) -> Point:
    """The state alone, without what the step that led to it did."""
    flags = point.flags & record.UNSTARTED
    return replace(point, flags=flags, nis=nan, log_likelihood=nan, innovation=(), parts=None)


def as_reported(point: Point) -> Point:
    """Without its private state."""
    state = point.state[: point.form.reported]
    return replace(point, state=state, tentative=None, watched=b"", is_whole=False)


def _private_parts(point: Point) -> tuple[bytes, bytes, Tentative]:
    return point.state[point.form.reported :].tobytes(), point.watched, point.tentative


def private_of(point: Point) -> bytes:
    """As it is stored beside the log."""
    return record.packed(Private(*_private_parts(point)))


def _private(noted: Private | bytes | int, beside: bytes = b"") -> Private:
    """From what an entry's notes have of it, and what is stored beside the log."""
    if not isinstance(noted, int):
        return Private(noted) if isinstance(noted, bytes) else noted
    if not beside or crc32(beside) != noted:
        raise record.unreadable()
    return record.decode_private(beside)


def _make_whole(point: Point, private: Private) -> Point:
    point.state = np.frombuffer(b"".join((point.state.data, private.numbers)))
    point.watched, point.tentative, point.is_whole = private.watched, private.tentative, True
    return point


def whole_head(entry: Entry, private: bytes) -> Entry:
    """A log's last entry, with the private state that is stored beside the log."""
    if entry.point.is_whole:
        return entry
    return replace(entry, point=_make_whole(replace(entry.point), _private(entry.seal, private)))


@lru_cache(1024)
def _layout(form: Form) -> tuple[int, struct.Struct]:
    """How many numbers are reported, and the time, scores and reading that follow them."""
    return form.reported, struct.Struct(f"<{3 + 2 * form.components}d")


def state_in(head: bytes, private: bytes) -> tuple[tuple[Any, ...], float, bytes, Private, Notes]:
    """The header, time, reported numbers, private state and notes of a log's last entry.

    It is less work than `decode`, for workers that keep catching up with each other.
    """
    header = record.HEADER.unpack_from(head)
    reported, rest = _layout(record.unpacked_form(header[5]))
    end = record.HEADER.size + 8 * reported
    notes = record.decode_notes(head[end + rest.size : -4])
    t, numbers = rest.unpack_from(head, end)[0], head[record.HEADER.size : end]
    return header, t, numbers, _private(notes.private, private), notes


def decode(raw: bytes) -> Entry:
    """An entry of the present format that has been checked."""
    header = record.HEADER.unpack_from(raw)
    _, seq, token, _, _, form, revision, edition, kind, flags, received = header
    reported, rest = _layout(form := record.unpacked_form(form))
    state = np.frombuffer(raw, _NUMBER, reported, record.HEADER.size)
    t, nis, score, *vectors = rest.unpack_from(raw, end := record.HEADER.size + 8 * reported)
    innovation, y = vectors[: form.components], vectors[form.components :]
    notes = record.decode_notes(raw[end + rest.size : -4])
    point = Point(form, revision, t, state, flags, None, nis, score, innovation)
    point.parts, point.edition, point.is_whole = notes.parts, edition, False
    operation = Operation(
        kind=kind,
        t=point.t if notes.reading_t is None else notes.reading_t,
        id=notes.id,
        sensor=notes.sensor,
        y=unpadded(y),
        given=notes.given,
        notice=notes.notice,
        revision=(notes.rewind.point.revision if notes.rewind else revision) or FIRST_REVISION,
    )
    entry = Entry(seq, token, received, operation, point, notes.calibration, notes.backlog)
    entry.rewind, entry.is_late = notes.rewind, notes.reading_t is not None
    if isinstance(notes.private, int):
        entry.seal = notes.private
    else:
        _make_whole(point, _private(notes.private))
    return entry


def unpadded(y: list[float]) -> list[float]:
    return y[: y.index(PADDING)] if y and y[-1] == PADDING else y


def _filled(vector: Sequence[float], size: int, filler: float) -> list[float]:
    return [*vector, *[filler] * (size - len(vector))]


def encode(entry: Entry, nonce: int = 0) -> bytes:
    """It is a checkpoint if its point is whole."""
    point, operation = entry.point, entry.operation
    (reported, rest), size = _layout(point.form), point.form.components
    vectors = _filled(point.innovation, size, nan) + _filled(operation.y, size, PADDING)
    numbers = rest.pack(point.t, point.nis, point.log_likelihood, *vectors)
    notes = Notes(
        sensor=operation.sensor,
        id=operation.id,
        private=record.kept_inline(*_private_parts(point)) if point.is_whole else entry.seal,
        parts=point.parts or None,
        given=operation.given,
        backlog=entry.backlog,
        calibration=entry.calibration or None,
        notice=operation.notice,
        rewind=entry.rewind,
        reading_t=operation.t if entry.is_late else None,
    )
    return record.encode(
        entry.seq,
        entry.token,
        nonce,
        record.packed_form(point.form),
        point.revision,
        point.edition,
        operation.kind,
        point.flags,
        entry.received,
        point.state[:reported].tobytes() + numbers,
        notes,
    )
