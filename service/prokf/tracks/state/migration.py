"""Reads what is stored, in any released format, as the present one.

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
"""The revision of format 1's entries, which ran under the first spec."""


def as_current(raw: bytes) -> bytes:
    """A stored entry, checked, in the present format."""
    record.check(raw)
    return raw if raw[0] == record.FORMAT else entries.encode(_OLDER[raw[0]](raw))


def current(raws: Sequence[bytes]) -> list[bytes]:
    return list(map(as_current, raws))


def current_in(joined: bytes) -> list[bytes]:
    """The same, for the entries of one commit."""
    return [joined] if record.is_one_sound_entry(joined) else current(record.split(joined))


def check_sequence(raws: Sequence[bytes]) -> None:
    first, token = record.version_of(raws[0])
    if any(record.version_of(raw) != (seq, token) for seq, raw in enumerate(raws, first)):
        raise record.unreadable()


def read_log(raws: Sequence[bytes]) -> list[Entry]:
    checked = current(raws)
    check_sequence(checked)
    return list(map(entries.decode, checked))


def flags_of(
    *, started: bool, converged: bool = True, missing: bool = False, scores: Sequence[float] = ()
) -> int:
    """`scores` are NIS, log-likelihood and innovation, or nothing."""
    flags = record.UNSTARTED * (not started) | record.UNCONVERGED * (not converged)
    if len(scores) and scores[0] > surprise_threshold(np.isfinite(scores[2:]).sum()):
        flags |= record.SURPRISING
    return flags | record.MISSING * missing


def backlog_of(held: float, spare: int, spare_until: int) -> Backlog | None:
    return Backlog(held, spare, spare_until) if held < math.inf or spare or spare_until else None


def _given(**arrays: np.ndarray | None) -> Given | None:
    return {name: a.tolist() for name, a in arrays.items() if a is not None and len(a)} or None


_HEADER_1 = struct.Struct("<xQQ12xBBBHdddIQIHIHBHI")
_Header1 = namedtuple(
    "_Header1",
    "seq token kind status flags states t at held spare spare_until "
    "state y noise u sensor id rewind",  # the lengths of the parts that follow
)
_REWIND_1 = struct.Struct("<d?I")
_STARTED_1, _CONVERGED_1 = 1, 2
_LATE_1, _MISSING_1 = 1, 2


def _from_format_1(raw: bytes) -> Entry:
    header, body = _Header1(*_HEADER_1.unpack_from(raw)), BytesIO(raw[_HEADER_1.size : -4])
    state, y, noise, u = (
        np.frombuffer(body.read(size)) for size in (header.state, header.y, header.noise, header.u)
    )
    sensor, label = body.read(header.sensor).decode(), body.read(header.id).decode()
    past, scores = body.read(header.rewind), np.frombuffer(body.read()).tolist()
    form = Form(header.states, max(len(y), 1), header.flags & (record.GEODETIC | record.ADAPTS))

    def point_at(t: float, state: np.ndarray, started: bool) -> Point:
        converged, missing = bool(header.flags & _CONVERGED_1), header.status == _MISSING_1
        flags = flags_of(started=started, converged=converged, missing=missing, scores=scores)
        tentative = None if started else Waiting()
        return Point(form, BEFORE_REVISIONS, t, state, flags, tentative, edition=1)

    point, rewind = point_at(header.t, state, bool(header.flags & _STARTED_1)), None
    if scores:
        point.nis, point.log_likelihood, *point.innovation = scores
    if past:
        to, started, count = _REWIND_1.unpack_from(past)
        toggled = struct.unpack_from(f"<{count}q", past, _REWIND_1.size)
        own = np.frombuffer(past, offset=_REWIND_1.size + 8 * count)
        rewind = Rewind(to, point_at(header.at, own, started), toggled)
    operation = Operation(header.kind, header.at, label, sensor, y.tolist())
    operation.given = _given(noise=noise, u=u)
    entry = Entry(header.seq, header.token, 0, operation, point, is_late=header.status == _LATE_1)
    entry.backlog, entry.rewind = backlog_of(header.held, header.spare, header.spare_until), rewind
    return entry


class _Point2(Struct, array_like=True):
    form: tuple[int, int, int, int]
    """The states, the numbers in a whole state, the components and the traits."""
    revision: int
    t: float
    state: np.ndarray
    flags: int = 0
    tentative: Tentative = None

    def current(self) -> Point:
        (states, _, components, traits), rest = self.form, (self.state, self.flags, self.tentative)
        return Point(Form(states, components, traits), self.revision, self.t, *rest, edition=2)


class _Notes2(Struct, array_like=True):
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
    t, nis, score, *vectors = numbers[size:].tolist()
    point = _Point2(tuple(form), revision, t, numbers[:size], flags, notes.tentative).current()
    point.nis, point.log_likelihood, point.innovation = nis, score, vectors[:components]
    at, y = t if notes.reading_t is None else notes.reading_t, vectors[components:]
    given = _given(noise=notes.noise, u=notes.u, at=notes.at)
    operation = Operation(kind, at, notes.id, notes.sensor, y, given, notes.notice)
    entry = Entry(seq, token, received, operation, point, notes.calibration, notes.backlog)
    if notes.rewind:
        to, own, toggled = notes.rewind
        entry.rewind = Rewind(to, own.current(), toggled)
    entry.is_late = notes.reading_t is not None
    return entry


_OLDER = {1: _from_format_1, 2: _from_format_2}
