"""A whole session as JSON, exact to the bit, for moving it between stores."""

import math
from array import array
from os import urandom
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field, TypeAdapter

from prokf import record
from prokf.errors import Invalid, Refusal
from prokf.kernels.model import Model, build_model
from prokf.kernels.step import LARGEST_STORED
from prokf.limits import Limits
from prokf.record import NO_TIME, STATUSES, Entry, Kind, Operation, Point, Rewind
from prokf.spec.base import Strict, covariance, validate
from prokf.spec.requests import ObservationId
from prokf.store.sessions import Commit, Stored, wrap_spec
from prokf.tracks.draft import entries_kept

Numbers = Annotated[list[float | None], Field(fail_fast=True)]
Seq = Annotated[int, Field(ge=0, lt=2**52)]


class ExportedRewind(Strict):
    to: float
    started: bool
    state: Numbers
    toggled: Annotated[list[Annotated[int, Field(gt=-(2**52), lt=2**52)]], Field(fail_fast=True)]


class ExportedEntry(Strict):
    seq: Seq
    kind: Literal["start", "observe", "update", "predict_to", "predict_by"]
    status: Literal["applied", "late", "missing"]
    at: float | None
    sensor: str
    y: Numbers
    noise: Numbers
    u: Numbers
    id: ObservationId | None
    t: float | None
    started: bool
    converged: bool
    state: Numbers
    scores: Numbers
    held: float | None
    rewind: ExportedRewind | None
    spare: Annotated[int, Field(ge=0, lt=2**31)]
    spare_until: Seq


class Export(Strict):
    format: Literal[1]
    session: str
    spec: dict[str, Any]
    entries: Annotated[list[ExportedEntry], Field(min_length=1, fail_fast=True)]
    recent_ids: Annotated[str, Field(pattern="^([0-9a-f]{16})*$")]


_EXPORT = TypeAdapter(Export)


def _numbers(raw: bytes) -> list[float]:
    return array("d", raw).tolist()


def _raw(numbers: list[float | None]) -> bytes:
    return array("d", [math.nan if value is None else value for value in numbers]).tobytes()


def export_session(session: str, model: Model, stored: Stored) -> dict[str, Any]:
    """The JSON encoder writes NaN and infinity, which mean "none" here, as null."""
    entries = [
        {
            "seq": entry.seq,
            "kind": Kind(entry.operation.kind).name.lower(),
            "status": STATUSES[entry.status],
            "at": entry.operation.t,
            "sensor": entry.operation.sensor,
            **{name: _numbers(getattr(entry.operation, name)) for name in ("y", "noise", "u")},
            "id": entry.operation.id or None,
            **entry.point._asdict(),
            "state": _numbers(entry.point.state),
            "scores": _numbers(entry.point.scores),
            "held": entry.held,
            "spare": entry.spare,
            "spare_until": entry.spare_until,
            "rewind": entry.rewind
            and entry.rewind._asdict() | {"state": _numbers(entry.rewind.state)},
        }
        for entry in record.decode_log(stored.entries)
    ]
    header = {"format": record.FORMAT, "session": session, "spec": model.spec}
    return header | {"entries": entries, "recent_ids": stored.ids.hex()}


def import_session(session: str, document: Any, limits: Limits) -> Commit:
    export = validate(_EXPORT, document)
    try:
        model = build_model(export.spec, limits)
    except Refusal as refusal:
        raise refusal.within("spec") from None
    token, nonce = urandom(8), urandom(8)
    log: list[Entry] = []
    for index, exported in enumerate(export.entries):
        try:
            log.append(_entry(model, exported, token, nonce))
            _check_entry(model, log[-1], log[-2] if index else None)
        except Refusal as refusal:
            raise refusal.within(f"entries[{index}]") from None
    if len(log) > (keep := entries_kept(model, limits, log[-1].spare)):
        raise Invalid(f"entries: got {len(log)}, but this server would keep only {keep}")
    entries, ids = b"".join(map(record.encode, log)), bytes.fromhex(export.recent_ids)
    spec = wrap_spec(model.spec_json)
    return Commit(session, b"", entries, ids, False, keep, model.ttl, spec)


def _entry(model: Model, given: ExportedEntry, token: bytes, nonce: bytes) -> Entry:
    at, t = (NO_TIME if time is None else time for time in (given.at, given.t))
    inputs = _raw(given.y), _raw(given.noise), _raw(given.u)
    past = given.rewind
    return Entry(
        given.seq,
        token,
        nonce,
        STATUSES.index(given.status),
        model.traits,
        model.layout.size,
        math.inf if given.held is None else given.held,
        Operation(Kind[given.kind.upper()], at, given.sensor, *inputs, given.id or ""),
        Point(t, given.started, _raw(given.state), _raw(given.scores), given.converged),
        Rewind(past.to, past.started, _raw(past.state), tuple(past.toggled)) if past else None,
        given.spare,
        given.spare_until,
    )


def _check_entry(model: Model, entry: Entry, previous: Entry | None) -> None:
    operation, point, rewind = entry.operation, entry.point, entry.rewind
    if previous and entry.seq != previous.seq + 1:
        raise Invalid(f"seq: got {entry.seq}, expected {previous.seq + 1}")
    if operation.t > point.t or (rewind.to > operation.t if rewind else operation.t != point.t):
        raise Invalid(f"at: got {operation.t}, which does not fit t = {point.t}")
    if operation.sensor not in model.row_parts:
        raise Invalid(
            f"sensor: got {operation.sensor[:64]!r}, expected one of {model.sensor_names}"
        )
    parts = model.row_parts[operation.sensor]
    states = [point.state, *([rewind.state] if rewind else [])]
    sizes = [
        ("y", operation.y, [8 * parts.size]),
        ("noise", operation.noise, [len(parts.noise), 0]),
        ("u", operation.u, [len(parts.no_control), 0]),
        ("scores", point.scores, [16 + 8 * parts.size, 0] if parts.size else [0]),
        *(("state", state, [model.state_bytes]) for state in states),
    ]
    for name, raw, allowed in sizes:
        if len(raw) not in allowed:
            raise Invalid(f"{name}: got {len(raw) // 8} numbers, expected {allowed[0] // 8}")
    if operation.noise:
        noise = np.frombuffer(operation.noise).reshape(math.isqrt(len(operation.noise) // 8), -1)
        covariance(np.nan_to_num(noise, nan=-1).tolist(), len(noise), "noise", definite=True)
    scores = np.frombuffer(point.scores)
    if scores.size and (np.isnan(scores[:2]).any() or np.isnan(scores[2:]).all()):
        raise Invalid("scores: got null, expected numbers")
    size = model.layout.size
    for state in map(np.frombuffer, states):
        if not (np.abs(state[: model.shape.reported_size]) < LARGEST_STORED).all():
            raise Invalid("state: got null or a huge number, expected a mean and a covariance")
        cov = state[size + record.triangle_index(size)]
        # The slack is for a singular covariance that rounding has left just below zero.
        covariance((cov + 1e-9 * np.abs(cov).max() * np.eye(size)).tolist(), size, "state")
