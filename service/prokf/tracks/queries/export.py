"""Writes a whole session as the JSON document that `export_schema.py` defines."""

import math
from typing import Any

import numpy as np
from msgspec.structs import asdict

from prokf import record
from prokf.record import Kind, Point, Reading, Rewind, Rival
from prokf.tracks.queries.export_schema import (
    TOP_LEVEL_INPUTS,
)
from prokf.tracks.state.entries import Entry
from prokf.tracks.state.log_tail import LogTail


def export_session(session: str, tail: LogTail) -> dict[str, Any]:
    """Return a session's export, ready for the JSON encoder.

    The encoder writes NaN and infinity, which mean "none" here, as null. A session that has not
    changed since an earlier format is still exported in that format.
    """
    log = tail.entries
    return {
        "format": min(log[-1].point.edition, record.FORMAT),
        "session": session,
        **tail.track.config.fields(),
        "entries": list(map(_export_entry, log)),
        "recent_ids": (tail.ids or b"").hex(),
    }


def _export_entry(entry: Entry) -> dict[str, Any]:
    operation = entry.operation
    point = entry.point
    is_format_1 = point.edition <= 1
    scores = [point.nis, point.log_likelihood, *point.innovation[: len(operation.y)]]
    given = dict(operation.given or {})
    noise, u, site = (given.pop(name, []) for name in TOP_LEVEL_INPUTS)
    backlog = (
        asdict(entry.backlog) if entry.backlog else {"held": None, "spare": 0, "spare_until": 0}
    )
    optional = {
        "site": site,
        "given": given,
        "notice": operation.notice,
        "received": entry.received,
    }
    return {
        "seq": entry.seq,
        "kind": Kind(operation.kind).name.lower(),
        "status": _status(entry),
        "at": operation.t,
        "sensor": operation.sensor,
        "y": list(operation.y),
        "noise": noise,
        "u": u,
        "id": operation.id or None,
        "t": point.t,
        **_export_point(point, is_format_1),
        "converged": not point.flags & record.UNCONVERGED,
        "scores": [] if math.isnan(point.nis) else scores,
        **backlog,
        "rewind": _export_rewind(entry.rewind, is_format_1) if entry.rewind else None,
        **{key: value for key, value in optional.items() if value},
    }


def _status(entry: Entry) -> str:
    if entry.is_late:
        return "late"
    return "missing" if entry.point.flags & record.MISSING else "applied"


def _export_rewind(rewind: Rewind, is_format_1: bool) -> dict[str, Any]:
    return {"to": rewind.to, **_export_point(rewind.point, is_format_1), "toggled": rewind.toggled}


def _export_point(point: Point, is_format_1: bool) -> dict[str, Any]:
    """Return the fields of an `ExportedPoint`, without those that its format did not have."""
    fields = {"started": not point.flags & record.UNSTARTED, "state": point.state.tolist()}
    if not is_format_1:
        fields |= {"revision": point.revision, "flags": point.flags}
    if point.edition > 2:
        fields |= {"edition": point.edition, "is_whole": point.is_whole}
        if point.watched:
            fields["watched"] = point.watched.hex()
        if point.parts:
            fields["parts"] = point.parts
    if isinstance(point.tentative, Rival):
        fields["rival"] = _fields_with_lists(point.tentative)
    elif point.tentative and point.tentative.readings:
        fields["waiting"] = list(map(_export_reading, point.tentative.readings))
    return fields


def _export_reading(reading: Reading) -> dict[str, Any]:
    fields = _fields_with_lists(reading)
    if not reading.own:
        del fields["own"]
    return fields


def _fields_with_lists(struct: Rival | Reading) -> dict[str, Any]:
    """Return a struct's fields by name, with lists in place of arrays."""
    return {
        key: value.tolist() if isinstance(value, np.ndarray) else value
        for key, value in asdict(struct).items()
    }
