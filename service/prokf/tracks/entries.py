"""Entries one by one, as objects, for work on a session's past."""

from collections.abc import Sequence
from itertools import groupby

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from prokf import record
from prokf.record import PADDING, Backlog, Calibration, Form, Notes, Point, Rewind
from prokf.tracks.operations import Operation, padded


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


def own_point(entry: Entry) -> Point:
    """The state at the entry's own time, as it was when the entry was made."""
    if entry.rewind is None:
        return entry.point
    return with_scores(entry.rewind.point, entry.point)


def with_scores(point: Point, scored: Point) -> Point:
    innovation = [*scored.innovation, *[np.nan] * point.form.components][: point.form.components]
    return replace(
        point, nis=scored.nis, log_likelihood=scored.log_likelihood, innovation=innovation
    )


def decode(raws: Sequence[bytes]) -> list[Entry]:
    """Entries of the present format that have been checked."""
    return [e for form, alike in groupby(raws, record.form_of) for e in _decode(form, list(alike))]


def _decode(form: Form, raws: list[bytes]) -> list[Entry]:
    entries = record.fixed_parts(form, raws)
    names = "seq", "token", "received", "revision", "kind", "flags", "y"
    field = {name: entries[name].tolist() for name in names}
    names = "t", "nis", "log_likelihood", "innovation"  # type: ignore[assignment]
    field |= {name: entries["point"][name].tolist() for name in names}
    decoded, states = [], entries["point"]["state"]
    for k, notes in enumerate(record.notes_of(form, raws)):
        point = Point(
            form=form,
            revision=field["revision"][k],
            t=field["t"][k],
            state=states[k],
            flags=field["flags"][k],
            memory=notes.memory,
            nis=field["nis"][k],
            log_likelihood=field["log_likelihood"][k],
            innovation=field["innovation"][k],
        )
        operation = Operation(
            kind=field["kind"][k],
            t=point.t if notes.reading_t is None else notes.reading_t,
            id=notes.id,
            sensor=notes.sensor,
            y=unpadded(field["y"][k]),
            noise=notes.noise,
            u=notes.u,
            at=notes.at,
            notice=notes.notice,
            revision=(notes.rewind.point if notes.rewind else point).revision,
        )
        decoded.append(
            Entry(
                seq=field["seq"][k],
                token=field["token"][k],
                received=field["received"][k],
                operation=operation,
                point=point,
                calibration=notes.calibration,
                backlog=notes.backlog,
                rewind=notes.rewind,
                is_late=notes.reading_t is not None,
            )
        )
    return decoded


def unpadded(y: list[float]) -> list[float]:
    return y[: y.index(PADDING)] if y and y[-1] == PADDING else y


def encode(entries: Sequence[Entry], nonce: int = 0) -> list[bytes]:
    alike = groupby(entries, lambda entry: entry.point.form)
    return [raw for form, group in alike for raw in _encode(form, list(group), nonce)]


def _encode(form: Form, entries: list[Entry], nonce: int) -> list[bytes]:
    array, points = record.blank(form).repeat(len(entries)), [entry.point for entry in entries]
    for name in ("seq", "token", "received"):
        array[name] = [getattr(entry, name) for entry in entries]
    for name in ("revision", "flags"):
        array[name] = [getattr(point, name) for point in points]
    for name in ("state", "t", "nis", "log_likelihood"):
        array["point"][name] = [getattr(point, name) for point in points]
    array["point"]["innovation"] = padded([p.innovation for p in points], form.components, np.nan)
    array["y"] = padded([entry.operation.y for entry in entries], form.components, PADDING)
    array["kind"], array["nonce"] = [entry.operation.kind for entry in entries], nonce

    notes = [
        Notes(
            sensor=entry.operation.sensor,
            id=entry.operation.id,
            noise=entry.operation.noise,
            u=entry.operation.u,
            at=entry.operation.at,
            calibration=entry.calibration or None,
            notice=entry.operation.notice,
            memory=entry.point.memory,
            backlog=entry.backlog,
            rewind=entry.rewind,
            reading_t=entry.operation.t if entry.is_late else None,
        )
        for entry in entries
    ]
    return record.encode(array, notes)
