"""Reads what is stored, in any released format, as the present one."""

import math
import struct
from collections import namedtuple
from collections.abc import Sequence
from io import BytesIO

import numpy as np

from prokf import record
from prokf.kernels.step import surprise_threshold
from prokf.record import Backlog, Form, Point, Rewind, Waiting
from prokf.tracks import entries
from prokf.tracks.entries import Entry
from prokf.tracks.operations import Operation

RELEASED_REVISION = 0
"""Marks the entries of format 1, which are replayed with the behaviour that wrote them."""

_HEADER_1 = struct.Struct("<xQQ12xBBBHdddIQIHIHBHI")
_Header1 = namedtuple(
    "_Header1",
    "seq token kind status flags states t at held spare spare_until "
    "state y noise u sensor id rewind",  # the lengths of the parts that follow
)
_REWIND_1 = struct.Struct("<d?I")
_STARTED_1, _CONVERGED_1 = 1, 2
_LATE_1, _MISSING_1 = 1, 2


def current(raws: Sequence[bytes]) -> list[bytes]:
    """Stored entries, checked, in the present format."""
    for raw in raws:
        record.check(raw)
    if not (older := [_from_format_1(raw) for raw in raws if raw[0] == 1]):
        return list(raws)
    upgraded = iter(entries.encode(older))
    return [next(upgraded) if raw[0] == 1 else raw for raw in raws]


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
    return entries.decode(checked)


def flags_of(
    *, started: bool, converged: bool = True, missing: bool = False, scores: Sequence[float] = ()
) -> int:
    """`scores` are NIS, log-likelihood and innovation, or nothing."""
    flags = record.UNSTARTED * (not started) | record.UNCONVERGED * (not converged)
    if len(scores) and scores[0] > surprise_threshold(np.isfinite(scores[2:]).sum()):
        flags |= record.SURPRISING
    return flags | record.MISSING * missing


def _from_format_1(raw: bytes) -> Entry:
    header, body = _Header1(*_HEADER_1.unpack_from(raw)), BytesIO(raw[_HEADER_1.size : -4])
    state, y, noise, u = (
        np.frombuffer(body.read(size)) for size in (header.state, header.y, header.noise, header.u)
    )
    sensor, label = body.read(header.sensor).decode(), body.read(header.id).decode()
    past, scores = body.read(header.rewind), np.frombuffer(body.read()).tolist()
    traits = header.flags & (record.GEODETIC | record.ADAPTS)
    form = Form(header.states, len(state), max(len(y), 1), traits)

    def point_at(t: float, state: np.ndarray, started: bool) -> Point:
        converged, missing = bool(header.flags & _CONVERGED_1), header.status == _MISSING_1
        flags = flags_of(started=started, converged=converged, missing=missing, scores=scores)
        return Point(form, RELEASED_REVISION, t, state, flags, None if started else Waiting())

    point, rewind = point_at(header.t, state, bool(header.flags & _STARTED_1)), None
    if scores:
        point.nis, point.log_likelihood, *point.innovation = scores
    if past:
        to, started, count = _REWIND_1.unpack_from(past)
        toggled = struct.unpack_from(f"<{count}q", past, _REWIND_1.size)
        own = np.frombuffer(past, offset=_REWIND_1.size + 8 * count)
        rewind = Rewind(to, point_at(header.at, own, started), toggled)
    operation = Operation(header.kind, header.at, label, sensor, y.tolist())
    operation.noise, operation.u = (part if len(part) else None for part in (noise, u))
    entry = Entry(header.seq, header.token, 0, operation, point, is_late=header.status == _LATE_1)
    entry.backlog, entry.rewind = backlog_of(header.held, header.spare, header.spare_until), rewind
    return entry


def backlog_of(held: float, spare: int, spare_until: int) -> Backlog | None:
    return Backlog(held, spare, spare_until) if held < math.inf or spare or spare_until else None
