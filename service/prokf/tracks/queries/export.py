"""A whole session as JSON, exact to the bit, for moving it between stores."""

import math
import secrets
from typing import Annotated, Any, Literal

import numpy as np
from msgspec.structs import asdict
from pydantic import Field, TypeAdapter

from prokf import record
from prokf.errors import Invalid, Refusal, Unreadable
from prokf.kernels.model import Model, build_model
from prokf.kernels.rows import LARGEST_STORED
from prokf.limits import Limits
from prokf.record import EDITION, NO_TIME, Kind, Point, Reading, Rewind, Rival, Tentative, Waiting
from prokf.spec.base import Strict, covariance, validate
from prokf.tracks.estimates.fields import Answers
from prokf.tracks.requests.inputs import INPUTS
from prokf.tracks.requests.operations import FIRST_REVISION, Operation
from prokf.tracks.state import entries, migration
from prokf.tracks.state.config import LAST_REVISION, Config
from prokf.tracks.state.deduplication import marks_of
from prokf.tracks.state.entries import Entry
from prokf.tracks.state.log_tail import LogTail
from prokf.tracks.state.migration import BEFORE_REVISIONS
from prokf.tracks.state.track import NONCES, Track
from prokf.tracks.stepping.starting import MOST_WAITING

OWN_KEYS = {"noise": "noise", "u": "u", "at": "site"}
"""The inputs that an exported entry has a key for. Any others are under `given`."""

Words = Annotated[str, Field(pattern="^([0-9a-f]{16})*$")]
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
    own: dict[Literal["params", "H"], Numbers] = Field({})


class ExportedPoint(Strict):
    """Format 1 has none of the fields with a default, here or in an entry."""

    started: bool
    state: Numbers
    revision: Revision = BEFORE_REVISIONS
    flags: Annotated[int, Field(ge=0, lt=2**32)] | None = None
    edition: Annotated[int, Field(ge=3, le=EDITION)] | None = None
    is_whole: bool = Field(True, description="If not, `state` has only what was reported.")
    watched: Words = ""
    parts: Answers | None = None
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
    given: dict[str, Numbers] = Field({})
    notice: Annotated[str, Field(max_length=1000)] | None = None
    received: Annotated[int, Field(ge=0, lt=2**32)] = 0


class Export(Strict):
    format: Literal[1, 2, 3]
    session: str
    spec: dict[str, Any]
    revision: Annotated[Revision, Field(ge=FIRST_REVISION)] = FIRST_REVISION
    earlier: dict[Annotated[str, Field(pattern="^[1-9][0-9]{0,4}$")], dict[str, Any]] = Field({})
    entries: Annotated[list[ExportedEntry], Field(min_length=1, fail_fast=True)]
    recent_ids: Words


_EXPORT = TypeAdapter(Export)


def export_session(session: str, past: LogTail) -> dict[str, Any]:
    """The JSON encoder writes NaN and infinity, which mean "none" here, as null.

    A session that has not changed since an earlier format is still exported in that.
    """
    log, track, ids = past.entries, past.track, past.ids or b""
    header = {"format": min(log[-1].point.edition, record.FORMAT), "session": session}
    exported = list(map(_exported, log))
    return header | track.config.fields() | {"entries": exported, "recent_ids": ids.hex()}


def _listed(numbers: Any) -> Any:
    return numbers.tolist() if isinstance(numbers, np.ndarray) else numbers


def _exported_point(point: Point, is_new: bool) -> dict[str, Any]:
    fields = {"started": not point.flags & record.UNSTARTED, "state": point.state.tolist()}
    if is_new:
        fields |= {"revision": point.revision, "flags": point.flags}
    if point.edition > 2:
        fields |= {"edition": point.edition, "is_whole": point.is_whole}
        fields |= {k: v for k, v in (("watched", point.watched.hex()), ("parts", point.parts)) if v}
    if isinstance(point.tentative, Rival):
        fields["rival"] = {key: _listed(value) for key, value in asdict(point.tentative).items()}
    elif point.tentative and point.tentative.readings:
        readings = map(asdict, point.tentative.readings)
        fields["waiting"] = [
            {k: _listed(v) for k, v in r.items() if k != "own" or v} for r in readings
        ]
    return fields


def _exported(entry: Entry) -> dict[str, Any]:
    operation, point, rewind, backlog = entry.operation, entry.point, entry.rewind, entry.backlog
    scores = [point.nis, point.log_likelihood, *point.innovation[: len(operation.y)]]
    status = "late" if entry.is_late else "missing" if point.flags & record.MISSING else "applied"
    is_new, given = point.edition > 1, dict(operation.given or {})
    noise, u, site = (given.pop(name, []) for name in OWN_KEYS)
    new = {"site": site, "given": given, "notice": operation.notice, "received": entry.received}
    return {
        "seq": entry.seq,
        "kind": Kind(operation.kind).name.lower(),
        "status": status,
        "at": operation.t,
        "sensor": operation.sensor,
        "y": list(operation.y),
        "noise": noise,
        "u": u,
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


def import_session(document: Any, limits: Limits) -> LogTail:
    """A session with all of its entries, yet to be stored."""
    export = validate(_EXPORT, document)
    try:
        model = build_model(export.spec, limits)
        earlier = {key: build_model(spec, limits).spec for key, spec in export.earlier.items()}
    except Refusal as refusal:
        raise refusal.within("spec") from None
    config, token = Config(model, limits, export.revision, earlier), secrets.randbits(64)
    log: list[Entry] = []
    for index, exported in enumerate(export.entries):
        try:
            if log and exported.seq != log[-1].seq + 1:
                raise Invalid(f"seq: got {exported.seq}, expected {log[-1].seq + 1}")
            log.append(_entry(config, exported, token))
        except Refusal as refusal:
            raise refusal.within(f"entries[{index}]") from None
    kept = config.kept(export.entries[-1].spare)
    if len(log) >= kept + record.CHECKPOINT_STEPS:
        raise Invalid(f"entries: got {len(log)}, but this server would keep only {kept}")
    for index, entry in enumerate(log):
        is_break = entry.operation.kind in (Kind.START, Kind.RETUNE)
        is_break |= bool(entry.rewind and entry.rewind.toggled)
        if not entry.point.is_whole and (is_break or index in (0, len(log) - 1)):
            raise Invalid(f"entries[{index}]: is_whole: got false, but a replay may start here")
    nonce = next(NONCES)
    raws = [entries.encode(entry, nonce) for entry in log]
    ids = bytes.fromhex(export.recent_ids)
    return LogTail(Track.read(config, raws[-1], b"", marks_of(ids)), raws, ids=ids)


def _array(name: str, numbers: list[float | None], *sizes: int) -> np.ndarray:
    if len(numbers) not in sizes:
        raise Invalid(f"{name}: got {len(numbers)} numbers, expected {sizes[0]}")
    return np.array(numbers, float)


def _time(t: float | None) -> float:
    return NO_TIME if t is None else t


def _model(config: Config, revision: int) -> Model:
    try:
        model = config.model_at(revision)
    except Unreadable:
        raise Invalid(f"revision: got {revision}, for which the export has no spec") from None
    if model.shape.reported_size != config.model.shape.reported_size:
        raise Invalid(f"revision: got {revision}, whose spec has another state")
    return model


def _input(name: str, key: str, numbers: list[float | None], size: int) -> np.ndarray:
    array = _array(key, numbers, size)
    INPUTS[name].check(array.tolist())
    return array


def _given(model: Model, exported: ExportedEntry) -> record.Given | None:
    if unknown := exported.given.keys() - (INPUTS.keys() - OWN_KEYS):
        raise Invalid(f"given: got the unknown key {min(unknown)[:64]!r}")
    found: record.Given = {}
    for name, each in INPUTS.items():
        key = OWN_KEYS.get(name, name)
        if numbers := getattr(exported, key) if name in OWN_KEYS else exported.given.get(name):
            found[name] = _input(name, key, numbers, each.size(model, exported.sensor)).tolist()
    return found or None


def _state(model: Model, numbers: list[float | None], edition: int, is_whole: bool) -> np.ndarray:
    shape, size, reported = model.shape, model.layout.size, model.shape.form.reported
    wanted = shape.state_size if is_whole else reported
    # An earlier edition's private state may have any size, since no step will read it.
    state = _array("state", numbers, wanted if edition == EDITION else max(len(numbers), reported))
    has_support = shape.reacquires and is_whole and edition > 1
    known = np.append(state[: shape.reported_size], shape.support_of(state) if has_support else ())
    if not (np.abs(known) < LARGEST_STORED).all():
        raise Invalid("state: got null or a huge number, expected a mean and a covariance")
    cov = state[size + record.triangle_index(size)]
    # The slack is for a singular covariance that rounding has left just below zero.
    covariance((cov + 1e-9 * np.abs(cov).max() * np.eye(size)).tolist(), size, "state")
    return state


def _tentative(model: Model, given: ExportedPoint, edition: int) -> Tentative:
    if rival := given.rival:
        if not (model.shape.reacquires and given.started):
            raise Invalid("rival: expected none, as this track does not reacquire")
        state = _state(model, rival.state, edition, is_whole=True)
        return Rival(**dict(rival) | {"t": _time(rival.t), "state": state})
    readings = []
    for heard in given.waiting:
        if heard.sensor >= len(model.sensors):
            raise Invalid(f"waiting: got sensor {heard.sensor}, which the spec does not have")
        sensor = model.sensors[heard.sensor]
        y = _array("y", heard.y, sensor.model.size)
        noise = _input("noise", "noise", heard.noise, sensor.noise.size)
        name, site = model.sensor_names[heard.sensor], _array("at", heard.at, 3)
        own: record.Given = {
            key: _input(key, key, numbers, INPUTS[key].size(model, name)).tolist()
            for key, numbers in heard.own.items()
        }
        readings.append(Reading(heard.sensor, _time(heard.t), y, noise, site, own))
    return None if given.started or not given.is_whole else Waiting(tuple(readings))


def _point(config: Config, given: ExportedPoint, t: float, entry: ExportedEntry) -> Point:
    model = _model(config, given.revision)
    flags = migration.flags_of(
        started=given.started,
        converged=entry.converged,
        missing=entry.status == "missing",
        scores=np.array(entry.scores, float).tolist(),
    )
    if given.flags is not None:
        flags = given.flags & ~record.UNSTARTED | flags & record.UNSTARTED
    edition = given.edition or (2 if entry.received else 1)
    state = _state(model, given.state, edition, given.is_whole)
    point = Point(
        model.shape.form, given.revision, t, state, flags, _tentative(model, given, edition)
    )
    point.watched, point.edition, point.is_whole = (
        bytes.fromhex(given.watched),
        edition,
        given.is_whole,
    )
    point.parts = dict(given.parts) if given.parts else None
    size = len(config.at(given.revision).fresh_watched) * given.is_whole
    if edition == EDITION and len(point.watched) != size:
        raise Invalid(f"watched: got {len(point.watched)} bytes, expected {size}")
    return point


def _entry(config: Config, given: ExportedEntry, token: int) -> Entry:
    at, t, past = _time(given.at), _time(given.t), given.rewind
    is_late = given.status == "late"
    if at > t or (at < t) != is_late or (past.to > at if past else is_late):
        raise Invalid(f"at: got {at}, which does not fit t = {t}")
    revision = (past or given).revision
    model = _model(config, revision)
    if given.sensor and given.sensor not in model.slots:
        raise Invalid(f"sensor: got {given.sensor[:64]!r}, expected one of {model.sensor_names}")
    slot = model.slots.get(given.sensor)
    size = slot.size if slot else 0
    y = _array("y", given.y, size).tolist()
    operation = Operation(Kind[given.kind.upper()], at, given.id or "", given.sensor, y)
    operation.given, operation.notice = _given(model, given), given.notice

    scores = _array("scores", given.scores, *([2 + size, 0] if size else [0]))
    point = _point(config, given, t, given)
    if size > point.form.components:
        raise Invalid(f"y: got {size} numbers, expected at most {point.form.components}")
    if scores.size:
        if np.isnan(scores[:2]).any() or np.isnan(scores[2:]).all():
            raise Invalid("scores: got null, expected numbers")
        point.nis, point.log_likelihood, *point.innovation = scores.tolist()
    entry = Entry(given.seq, token, given.received, operation, point, model.calibration)
    held = math.inf if given.held is None else given.held
    entry.backlog, entry.is_late = (
        migration.backlog_of(held, given.spare, given.spare_until),
        is_late,
    )
    if past:
        entry.rewind = Rewind(past.to, _point(config, past, at, given), tuple(past.toggled))
    return entry
