"""Converts stored entries of any released format to the present format.

An older entry keeps its private state, under the edition that wrote it, so that an export has it.
"""

import math
import struct
from collections import namedtuple
from collections.abc import Sequence
from io import BytesIO

import numpy as np
from msgspec import Struct, msgpack

from prokf import record
from prokf.kernels.step import surprise_threshold
from prokf.record import Backlog, Calibration, Form, Given, Point, Rewind, Tentative, Waiting
from prokf.tracks.requests.operations import Operation
from prokf.tracks.state import entries
from prokf.tracks.state.entries import Entry

BEFORE_REVISIONS = 0
"""The revision given to format 1's entries, which record none and ran under the first spec."""


def as_current(raw: bytes) -> bytes:
    """Check a stored entry, and return it in the present format."""
    record.check(raw)
    return raw if raw[0] == record.FORMAT else entries.encode(_DECODERS[raw[0]](raw))


def all_as_current(raws: Sequence[bytes]) -> list[bytes]:
    """Check stored entries, and return them in the present format."""
    return list(map(as_current, raws))


def split_as_current(joined: bytes) -> list[bytes]:
    """Split the joined entries of one commit, and return them checked, in the present format."""
    return [joined] if record.is_one_intact_entry(joined) else all_as_current(record.split(joined))


def check_sequence(raws: Sequence[bytes]) -> None:
    """Check that the entries have consecutive seqs and one session's token."""
    first, token = record.version_of(raws[0])
    if any(record.version_of(raw) != (seq, token) for seq, raw in enumerate(raws, first)):
        raise record.unreadable()


def read_log(raws: Sequence[bytes]) -> list[Entry]:
    """Check and decode consecutive stored entries of any format."""
    checked = all_as_current(raws)
    check_sequence(checked)
    return list(map(entries.decode, checked))


def flags_of(
    *, started: bool, converged: bool = True, missing: bool = False, scores: Sequence[float] = ()
) -> int:
    """Work out a point's flags from the separate facts that format 1 records.

    `scores` holds the NIS, the log-likelihood and the innovation, or is empty.
    """
    flags = 0
    if not started:
        flags |= record.UNSTARTED
    if not converged:
        flags |= record.UNCONVERGED
    if missing:
        flags |= record.MISSING
    if len(scores) and scores[0] > surprise_threshold(np.isfinite(scores[2:]).sum()):
        flags |= record.SURPRISING
    return flags


def backlog_of(held: float, spare: int, spare_until: int) -> Backlog | None:
    """Return a `Backlog` with these fields, or None if they hold nothing to remember."""
    return Backlog(held, spare, spare_until) if held < math.inf or spare or spare_until else None


def _given_inputs(**arrays: np.ndarray | None) -> Given | None:
    """Return the arrays that are not empty as an operation's `given`, or None if all are."""
    return {name: a.tolist() for name, a in arrays.items() if a is not None and len(a)} or None


_HEADER_1 = struct.Struct("<xQQ12xBBBHdddIQIHIHBHI")
_Header1 = namedtuple(
    "_Header1",
    "seq token kind status flags states t at held spare spare_until "
    "state y noise u sensor id rewind",  # the lengths of the parts that follow
)
_REWIND_1 = struct.Struct("<d?I")
_STARTED_1, _CONVERGED_1 = 1, 2  # bits of the header's flags
_LATE_1, _MISSING_1 = 1, 2  # values of its status


def _from_format_1(raw: bytes) -> Entry:
    header = _Header1(*_HEADER_1.unpack_from(raw))
    body = BytesIO(raw[_HEADER_1.size : -4])
    state, y, noise, u = (
        np.frombuffer(body.read(size)) for size in (header.state, header.y, header.noise, header.u)
    )
    sensor = body.read(header.sensor).decode()
    observation_id = body.read(header.id).decode()
    packed_rewind = body.read(header.rewind)
    scores = np.frombuffer(body.read()).tolist()
    form = Form(header.states, max(len(y), 1), header.flags & (record.GEODETIC | record.ADAPTS))

    def point_at(t: float, state: np.ndarray, started: bool) -> Point:
        converged = bool(header.flags & _CONVERGED_1)
        missing = header.status == _MISSING_1
        flags = flags_of(started=started, converged=converged, missing=missing, scores=scores)
        tentative = None if started else Waiting()
        return Point(form, BEFORE_REVISIONS, t, state, flags, tentative, edition=1)

    point = point_at(header.t, state, bool(header.flags & _STARTED_1))
    if scores:
        point.nis, point.log_likelihood, *point.innovation = scores
    operation = Operation(header.kind, header.at, observation_id, sensor, y.tolist())
    operation.given = _given_inputs(noise=noise, u=u)
    entry = Entry(header.seq, header.token, 0, operation, point, is_late=header.status == _LATE_1)
    entry.backlog = backlog_of(header.held, header.spare, header.spare_until)
    if packed_rewind:
        to, started, count = _REWIND_1.unpack_from(packed_rewind)
        toggled = struct.unpack_from(f"<{count}q", packed_rewind, _REWIND_1.size)
        own_state = np.frombuffer(packed_rewind, offset=_REWIND_1.size + 8 * count)
        entry.rewind = Rewind(to, point_at(header.at, own_state, started), toggled)
    return entry


class _Point2(Struct, array_like=True):
    """A `Point` as format 2 stores it."""

    form: tuple[int, int, int, int]
    """The number of states, the size of a whole state, the size of a reading, and the traits."""
    revision: int
    t: float
    state: np.ndarray
    flags: int = 0
    tentative: Tentative = None

    def as_current(self) -> Point:
        states, _, components, traits = self.form
        form = Form(states, components, traits)
        return Point(form, self.revision, self.t, self.state, self.flags, self.tentative, edition=2)


class _Notes2(Struct, array_like=True):
    """An entry's `Notes` as format 2 stores them."""

    sensor: str = ""
    id: str = ""
    noise: np.ndarray | None = None
    u: np.ndarray | None = None
    at: np.ndarray | None = None
    calibration: Calibration | None = None
    notice: str | None = None
    tentative: Tentative = None
    backlog: Backlog | None = None
    rewind: tuple[float, _Point2, tuple[int, ...]] | None = None
    reading_t: float | None = None


_HEADER_2 = struct.Struct("<xQQ12xHIHBHBBI")
_decode_notes_2 = msgpack.Decoder(_Notes2, dec_hook=record.array_from).decode


def _from_format_2(raw: bytes) -> Entry:
    seq, token, *form, revision, kind, flags, received = _HEADER_2.unpack_from(raw)
    _, size, components, _ = form
    numbers = np.frombuffer(raw, "<f8", size + 3 + 2 * components, _HEADER_2.size)
    notes = _decode_notes_2(raw[_HEADER_2.size + numbers.nbytes : -4])
    t, nis, log_likelihood, *vectors = numbers[size:].tolist()
    point = _Point2(tuple(form), revision, t, numbers[:size], flags, notes.tentative).as_current()
    point.nis = nis
    point.log_likelihood = log_likelihood
    point.innovation = vectors[:components]
    y = vectors[components:]
    reading_t = t if notes.reading_t is None else notes.reading_t
    given = _given_inputs(noise=notes.noise, u=notes.u, at=notes.at)
    operation = Operation(kind, reading_t, notes.id, notes.sensor, y, given, notes.notice)
    entry = Entry(seq, token, received, operation, point, notes.calibration, notes.backlog)
    if notes.rewind:
        to, own, toggled = notes.rewind
        entry.rewind = Rewind(to, own.as_current(), toggled)
    entry.is_late = notes.reading_t is not None
    return entry


_DECODERS = {1: _from_format_1, 2: _from_format_2}
"""The decoder of each earlier format, by its number, which is an entry's first byte."""
