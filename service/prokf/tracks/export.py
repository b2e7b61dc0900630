"""A whole session as JSON, exact to the bit, for moving it between stores."""

import math
import secrets
from collections.abc import Sequence
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from msgspec.structs import asdict
from pydantic import Field, TypeAdapter

from prokf import record
from prokf.errors import Invalid, Refusal, Unreadable
from prokf.kernels.model import Model, build_model
from prokf.kernels.rows import LARGEST_STORED, square
from prokf.limits import Limits
from prokf.record import NO_TIME, Kind, Memory, Point, Reading, Rewind, Rival, Waiting
from prokf.spec.base import Strict, covariance, validate
from prokf.tracks import entries, formats
from prokf.tracks.entries import Entry
from prokf.tracks.formats import RELEASED_REVISION
from prokf.tracks.operations import Operation
from prokf.tracks.starting import MOST_WAITING
from prokf.tracks.track import NONCES
from prokf.tracks.tuning import FIRST_REVISION, LAST_REVISION, Tuning

Numbers = Annotated[list[float | None], Field(fail_fast=True)]
Seq = Annotated[int, Field(ge=0, lt=2**52)]
Count = Annotated[int, Field(ge=0, lt=2**31)]
Revision = Annotated[int, Field(ge=0, le=LAST_REVISION)]


class ExportedRival(Strict):
    t: float | None
    state: Numbers
    sensor: Count
    needs: Count
    life: Count
    is_displaced: bool
    agreed: Count
    age: Count


class ExportedReading(Strict):
    sensor: Count
    t: float | None
    y: Numbers
    noise: Numbers
    at: Numbers


class ExportedPoint(Strict):
    """The fields with a default are new in format 2, as are those of an entry."""

    started: bool
    state: Numbers
    revision: Revision = RELEASED_REVISION
    flags: Annotated[int, Field(ge=0, le=255)] | None = None
    rival: ExportedRival | None = None
    waiting: Annotated[list[ExportedReading], Field(max_length=MOST_WAITING)] = Field([])


class ExportedRewind(ExportedPoint):
    to: float
    toggled: Annotated[list[Annotated[int, Field(gt=-(2**52), lt=2**52)]], Field(fail_fast=True)]


class ExportedEntry(ExportedPoint):
    seq: Seq
    kind: Literal["start", "observe", "update", "predict_to", "predict_by", "retune"]
    status: Literal["applied", "late", "missing"]
    at: float | None
    sensor: str
    y: Numbers
    noise: Numbers
    u: Numbers
    id: Annotated[str, Field(min_length=1, max_length=128)] | None
    t: float | None
    converged: bool
    scores: Numbers
    held: float | None
    rewind: ExportedRewind | None
    spare: Count
    spare_until: Seq
    site: Numbers = Field([])
    notice: Annotated[str, Field(max_length=1000)] | None = None
    received: Annotated[int, Field(ge=0, lt=2**32)] = 0


class Export(Strict):
    format: Literal[1, 2]
    session: str
    spec: dict[str, Any]
    revision: Annotated[Revision, Field(ge=FIRST_REVISION)] = FIRST_REVISION
    earlier: dict[Annotated[str, Field(pattern="^[1-9][0-9]{0,4}$")], dict[str, Any]] = Field({})
    entries: Annotated[list[ExportedEntry], Field(min_length=1, fail_fast=True)]
    recent_ids: Annotated[str, Field(pattern="^([0-9a-f]{16})*$")]


_EXPORT = TypeAdapter(Export)


def export_session(
    session: str, tuning: Tuning, raws: Sequence[bytes], ids: bytes
) -> dict[str, Any]:
    """The JSON encoder writes NaN and infinity, which mean "none" here, as null.

    A session that has not changed since format 1 is still exported in it.
    """
    exported = list(map(_exported, formats.read_log(raws)))
    is_unchanged = not any("received" in entry for entry in exported)
    header = {"format": 1 if is_unchanged else record.FORMAT, "session": session}
    return header | tuning.fields() | {"entries": exported, "recent_ids": ids.hex()}


def _listed(numbers: Any) -> Any:
    return numbers.tolist() if isinstance(numbers, np.ndarray) else numbers


def _exported_point(point: Point, is_new: bool) -> dict[str, Any]:
    fields = {"started": not point.flags & record.UNSTARTED, "state": point.state.tolist()}
    if is_new:
        fields |= {"revision": point.revision, "flags": point.flags}
    if isinstance(point.memory, Rival):
        fields["rival"] = {key: _listed(value) for key, value in asdict(point.memory).items()}
    elif point.memory and point.memory.readings:
        readings = map(asdict, point.memory.readings)
        fields["waiting"] = [{key: _listed(value) for key, value in r.items()} for r in readings]
    return fields


def _exported(entry: Entry) -> dict[str, Any]:
    operation, point, rewind, backlog = entry.operation, entry.point, entry.rewind, entry.backlog
    scores = [point.nis, point.log_likelihood, *point.innovation[: len(operation.y)]]
    status = "late" if entry.is_late else "missing" if point.flags & record.MISSING else "applied"
    is_new = entry.received > 0
    new = {"site": _listed(operation.at), "notice": operation.notice, "received": entry.received}
    return {
        "seq": entry.seq,
        "kind": Kind(operation.kind).name.lower(),
        "status": status,
        "at": operation.t,
        "sensor": operation.sensor,
        "y": list(operation.y),
        "noise": _listed(operation.noise) or [],
        "u": _listed(operation.u) or [],
        "id": operation.id or None,
        "t": point.t,
        **_exported_point(point, is_new),
        "converged": not point.flags & record.UNCONVERGED,
        "scores": [] if math.isnan(point.nis) else scores,
        **(asdict(backlog) if backlog else {"held": None, "spare": 0, "spare_until": 0}),
        "rewind": rewind
        and {"to": rewind.to, **_exported_point(rewind.point, is_new), "toggled": rewind.toggled},
        **{key: value for key, value in new.items() if value},
    }


class Imported(NamedTuple):
    tuning: Tuning
    entries: list[bytes]
    ids: bytes
    kept: int


def import_session(document: Any, limits: Limits) -> Imported:
    export = validate(_EXPORT, document)
    try:
        model = build_model(export.spec, limits)
        earlier = {key: build_model(spec, limits).spec for key, spec in export.earlier.items()}
    except Refusal as refusal:
        raise refusal.within("spec") from None
    tuning, token = Tuning(model, limits, export.revision, earlier), secrets.randbits(64)
    log: list[Entry] = []
    for index, exported in enumerate(export.entries):
        try:
            if log and exported.seq != log[-1].seq + 1:
                raise Invalid(f"seq: got {exported.seq}, expected {log[-1].seq + 1}")
            log.append(_entry(tuning, exported, token))
        except Refusal as refusal:
            raise refusal.within(f"entries[{index}]") from None
    if len(log) > (kept := tuning.kept(export.entries[-1].spare)):
        raise Invalid(f"entries: got {len(log)}, but this server would keep only {kept}")
    raws = entries.encode(log, next(NONCES))
    return Imported(tuning, raws, bytes.fromhex(export.recent_ids), kept)


def _array(name: str, numbers: list[float | None], *sizes: int) -> np.ndarray:
    if len(numbers) not in sizes:
        raise Invalid(f"{name}: got {len(numbers)} numbers, expected {sizes[0]}")
    return np.array(numbers, float)


def _time(t: float | None) -> float:
    return NO_TIME if t is None else t


def _model(tuning: Tuning, revision: int) -> Model:
    try:
        model = tuning.model_at(revision)
    except Unreadable:
        raise Invalid(f"revision: got {revision}, for which the export has no spec") from None
    if model.shape.reported_size != tuning.model.shape.reported_size:
        raise Invalid(f"revision: got {revision}, whose spec has another state")
    return model


def _noise(numbers: list[float | None], *sizes: int) -> np.ndarray:
    if len(noise := _array("noise", numbers, *sizes)):
        matrix = square(np.nan_to_num(noise, nan=-1))
        covariance(matrix.tolist(), len(matrix), "noise", definite=True)
    return noise


def _state(model: Model, numbers: list[float | None]) -> np.ndarray:
    shape, size = model.shape, model.layout.size
    state = _array("state", numbers, shape.state_size)
    known = np.append(
        state[: shape.reported_size], shape.support_of(state) if shape.reacquires else ()
    )
    if not (np.abs(known) < LARGEST_STORED).all():
        raise Invalid("state: got null or a huge number, expected a mean and a covariance")
    cov = state[size + record.triangle_index(size)]
    # The slack is for a singular covariance that rounding has left just below zero.
    covariance((cov + 1e-9 * np.abs(cov).max() * np.eye(size)).tolist(), size, "state")
    return state


def _memory(model: Model, given: ExportedPoint) -> Memory:
    if rival := given.rival:
        if not (model.shape.reacquires and given.started):
            raise Invalid("rival: expected none, as this track does not reacquire")
        return Rival(**dict(rival) | {"t": _time(rival.t), "state": _state(model, rival.state)})
    readings = []
    for heard in given.waiting:
        if heard.sensor >= len(model.sensors):
            raise Invalid(f"waiting: got sensor {heard.sensor}, which the spec does not have")
        sensor = model.sensors[heard.sensor]
        y, noise = _array("y", heard.y, sensor.model.size), _noise(heard.noise, sensor.noise.size)
        readings.append(Reading(heard.sensor, _time(heard.t), y, noise, _array("at", heard.at, 3)))
    return None if given.started else Waiting(tuple(readings))


def _point(tuning: Tuning, given: ExportedPoint, t: float, entry: ExportedEntry) -> Point:
    model = _model(tuning, given.revision)
    flags = formats.flags_of(
        started=given.started,
        converged=entry.converged,
        missing=entry.status == "missing",
        scores=np.array(entry.scores, float).tolist(),
    )
    if given.flags is not None:
        flags = given.flags & ~record.UNSTARTED | flags & record.UNSTARTED
    state, memory = _state(model, given.state), _memory(model, given)
    return Point(model.shape.form, given.revision, t, state, flags, memory)


def _entry(tuning: Tuning, given: ExportedEntry, token: int) -> Entry:
    at, t, past = _time(given.at), _time(given.t), given.rewind
    is_late = given.status == "late"
    if at > t or (at < t) != is_late or (past.to > at if past else is_late):
        raise Invalid(f"at: got {at}, which does not fit t = {t}")
    revision = (past or given).revision
    model = _model(tuning, revision)
    if given.sensor and given.sensor not in model.slots:
        raise Invalid(f"sensor: got {given.sensor[:64]!r}, expected one of {model.sensor_names}")
    slot = model.slots.get(given.sensor)
    size, noise = (slot.size, model.sensors[slot.number - 1].noise.size) if slot else (0, 0)
    y = _array("y", given.y, size).tolist()
    operation = Operation(Kind[given.kind.upper()], at, given.id or "", given.sensor, y)
    operation.noise, operation.u, operation.at = (
        part if len(part) else None
        for part in (
            _noise(given.noise, noise, 0),
            _array("u", given.u, model.layout.controls, 0),
            _array("site", given.site, 3, 0),
        )
    )
    operation.notice, operation.revision = given.notice, revision

    scores = _array("scores", given.scores, *([2 + size, 0] if size else [0]))
    point = _point(tuning, given, t, given)
    if size > point.form.components:
        raise Invalid(f"y: got {size} numbers, expected at most {point.form.components}")
    if scores.size:
        if np.isnan(scores[:2]).any() or np.isnan(scores[2:]).all():
            raise Invalid("scores: got null, expected numbers")
        point.nis, point.log_likelihood, *point.innovation = scores.tolist()
    entry = Entry(given.seq, token, given.received, operation, point, model.calibration)
    held = math.inf if given.held is None else given.held
    entry.backlog, entry.is_late = formats.backlog_of(held, given.spare, given.spare_until), is_late
    if past:
        entry.rewind = Rewind(past.to, _point(tuning, past, at, given), tuple(past.toggled))
    return entry
