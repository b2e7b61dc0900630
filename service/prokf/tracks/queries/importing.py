"""Rebuilds a session from an export, checking it as it would any other input from a user."""

import math
import secrets
from typing import Any

import numpy as np
from pydantic import TypeAdapter

from prokf import record
from prokf.errors import Invalid, Refusal, Unreadable
from prokf.kernels.model import Model, build_model
from prokf.kernels.rows import LARGEST_STORED
from prokf.limits import Limits
from prokf.record import EDITION, NO_TIME, Kind, Point, Reading, Rewind, Rival, Tentative, Waiting
from prokf.spec.base import covariance, validate
from prokf.tracks.queries.export_schema import (
    TOP_LEVEL_INPUTS,
    Export,
    ExportedEntry,
    ExportedPoint,
    ExportedReading,
)
from prokf.tracks.requests.inputs import INPUTS
from prokf.tracks.requests.operations import Operation
from prokf.tracks.state import entries, migration
from prokf.tracks.state.config import Config
from prokf.tracks.state.deduplication import marks_of
from prokf.tracks.state.entries import Entry
from prokf.tracks.state.log_tail import LogTail
from prokf.tracks.state.track import NONCES, Track

_EXPORT = TypeAdapter(Export)


def import_session(document: Any, limits: Limits) -> LogTail:
    """Check an export, and return the session with all of its entries, yet to be stored."""
    export = validate(_EXPORT, document)
    try:
        model = build_model(export.spec, limits)
        earlier = {key: build_model(spec, limits).spec for key, spec in export.earlier.items()}
    except Refusal as refusal:
        raise refusal.within("spec") from None
    config = Config(model, limits, export.revision, earlier)
    log = _import_log(config, export.entries)
    kept = config.kept(export.entries[-1].spare)
    if len(log) >= kept + record.CHECKPOINT_STEPS:
        raise Invalid(f"entries: got {len(log)}, but this server would keep only {kept}")
    _check_checkpoints(log)

    nonce = next(NONCES)
    raws = [entries.encode(entry, nonce) for entry in log]
    ids = bytes.fromhex(export.recent_ids)
    return LogTail(Track.read(config, raws[-1], b"", marks_of(ids)), raws, ids=ids)


def _import_log(config: Config, exported_log: list[ExportedEntry]) -> list[Entry]:
    """Build the entries, which must have consecutive seqs, under a new token."""
    token = secrets.randbits(64)
    log: list[Entry] = []
    for index, exported in enumerate(exported_log):
        try:
            if log and exported.seq != log[-1].seq + 1:
                raise Invalid(f"seq: got {exported.seq}, expected {log[-1].seq + 1}")
            log.append(_import_entry(config, exported, token))
        except Refusal as refusal:
            raise refusal.within(f"entries[{index}]") from None
    return log


def _check_checkpoints(log: list[Entry]) -> None:
    """Check that every entry at which a replay may start has a whole state."""
    for index, entry in enumerate(log):
        may_start_replay = (
            index in (0, len(log) - 1)
            or entry.operation.kind in (Kind.START, Kind.RETUNE)
            or (entry.rewind and entry.rewind.toggled)
        )
        if may_start_replay and not entry.point.is_whole:
            raise Invalid(f"entries[{index}]: is_whole: got false, but a replay may start here")


def _import_entry(config: Config, exported: ExportedEntry, token: int) -> Entry:
    at = _time(exported.at)
    t = _time(exported.t)
    rewind = exported.rewind
    is_late = exported.status == "late"
    # A late entry must have a rewind, and any rewind must reach back to the entry's own time.
    rewind_fits = rewind.to <= at if rewind else not is_late
    if at > t or (at < t) != is_late or not rewind_fits:
        raise Invalid(f"at: got {at}, which does not fit t = {t}")
    model = _model_at(config, (rewind or exported).revision)
    operation = _import_operation(model, exported, at)

    size = len(operation.y)
    score_sizes = (2 + size, 0) if size else (0,)
    scores = _sized_array("scores", exported.scores, *score_sizes)
    point = _import_point(config, exported, t, exported)
    if size > point.form.components:
        raise Invalid(f"y: got {size} numbers, expected at most {point.form.components}")
    if scores.size:
        if np.isnan(scores[:2]).any() or np.isnan(scores[2:]).all():
            raise Invalid("scores: got null, expected numbers")
        point.nis, point.log_likelihood, *point.innovation = scores.tolist()

    entry = Entry(exported.seq, token, exported.received, operation, point, model.calibration)
    held = math.inf if exported.held is None else exported.held
    entry.backlog = migration.backlog_of(held, exported.spare, exported.spare_until)
    entry.is_late = is_late
    if rewind:
        own = _import_point(config, rewind, at, exported)
        entry.rewind = Rewind(rewind.to, own, tuple(rewind.toggled))
    return entry


def _import_operation(model: Model, exported: ExportedEntry, t: float) -> Operation:
    sensor = exported.sensor
    if sensor and sensor not in model.slots:
        raise Invalid(f"sensor: got {sensor[:64]!r}, expected one of {model.sensor_names}")
    slot = model.slots.get(sensor)
    y = _sized_array("y", exported.y, slot.size if slot else 0).tolist()
    operation = Operation(Kind[exported.kind.upper()], t, exported.id or "", sensor, y)
    operation.given = _import_inputs(model, exported)
    operation.notice = exported.notice
    return operation


def _import_inputs(model: Model, exported: ExportedEntry) -> record.Given | None:
    """Gather an operation's inputs from the entry's own keys and from its `given`."""
    if unknown := exported.given.keys() - (INPUTS.keys() - TOP_LEVEL_INPUTS):
        raise Invalid(f"given: got the unknown key {min(unknown)[:64]!r}")
    given: record.Given = {}
    for name, definition in INPUTS.items():
        key = TOP_LEVEL_INPUTS.get(name, name)
        numbers = getattr(exported, key) if name in TOP_LEVEL_INPUTS else exported.given.get(name)
        if numbers:
            size = definition.size(model, exported.sensor)
            given[name] = _checked_input(name, key, numbers, size).tolist()
    return given or None


def _import_point(config: Config, exported: ExportedPoint, t: float, entry: ExportedEntry) -> Point:
    """Build the point at `t` from `exported`, which is `entry` itself or its rewind."""
    model = _model_at(config, exported.revision)
    flags = migration.flags_of(
        started=exported.started,
        converged=entry.converged,
        missing=entry.status == "missing",
        scores=np.array(entry.scores, float).tolist(),
    )
    if exported.flags is not None:
        flags = (exported.flags & ~record.UNSTARTED) | (flags & record.UNSTARTED)
    # Formats 1 and 2 name no edition, and of those only format 2 has `received`.
    edition = exported.edition or (2 if entry.received else 1)
    point = Point(
        form=model.shape.form,
        revision=exported.revision,
        t=t,
        state=_import_state(model, exported.state, edition, exported.is_whole),
        flags=flags,
        tentative=_import_tentative(model, exported, edition),
        watched=bytes.fromhex(exported.watched),
        parts=dict(exported.parts) if exported.parts else None,
        edition=edition,
        is_whole=exported.is_whole,
    )
    fresh_watched = config.at(exported.revision).fresh_watched
    size = len(fresh_watched) if exported.is_whole else 0
    if edition == EDITION and len(point.watched) != size:
        raise Invalid(f"watched: got {len(point.watched)} bytes, expected {size}")
    return point


def _import_state(
    model: Model, numbers: list[float | None], edition: int, is_whole: bool
) -> np.ndarray:
    """Return a state as an array, after checking its size, its magnitudes and its covariance."""
    shape = model.shape
    if edition == EDITION:
        expected = shape.state_size if is_whole else shape.form.reported
    else:
        # An earlier edition's private state may have any size, since no step will read it.
        expected = max(len(numbers), shape.form.reported)
    state = _sized_array("state", numbers, expected)

    has_support = shape.reacquires and is_whole and edition > 1
    known = np.append(state[: shape.reported_size], shape.support_of(state) if has_support else ())
    if not (np.abs(known) < LARGEST_STORED).all():
        raise Invalid("state: got null or a huge number, expected a mean and a covariance")
    size = model.layout.size
    cov = state[size + record.triangle_index(size)]
    # The slack is for a singular covariance that rounding has left just below zero.
    covariance((cov + 1e-9 * np.abs(cov).max() * np.eye(size)).tolist(), size, "state")
    return state


def _import_tentative(model: Model, exported: ExportedPoint, edition: int) -> Tentative:
    if rival := exported.rival:
        if not (model.shape.reacquires and exported.started):
            raise Invalid("rival: expected none, as this track does not reacquire")
        state = _import_state(model, rival.state, edition, is_whole=True)
        return Rival(**dict(rival) | {"t": _time(rival.t), "state": state})
    readings = tuple(_import_reading(model, reading) for reading in exported.waiting)
    return None if exported.started or not exported.is_whole else Waiting(readings)


def _import_reading(model: Model, exported: ExportedReading) -> Reading:
    if exported.sensor >= len(model.sensors):
        raise Invalid(f"waiting: got sensor {exported.sensor}, which the spec does not have")
    sensor = model.sensors[exported.sensor]
    name = model.sensor_names[exported.sensor]
    y = _sized_array("y", exported.y, sensor.model.size)
    noise = _checked_input("noise", "noise", exported.noise, sensor.noise.size)
    site = _sized_array("at", exported.at, 3)
    own: record.Given = {
        key: _checked_input(key, key, numbers, INPUTS[key].size(model, name)).tolist()
        for key, numbers in exported.own.items()
    }
    return Reading(exported.sensor, _time(exported.t), y, noise, site, own)


def _model_at(config: Config, revision: int) -> Model:
    """Return a revision's model, which must report a state of the same size as the present one."""
    try:
        model = config.model_at(revision)
    except Unreadable:
        raise Invalid(f"revision: got {revision}, for which the export has no spec") from None
    if model.shape.reported_size != config.model.shape.reported_size:
        raise Invalid(f"revision: got {revision}, whose spec has another state")
    return model


def _checked_input(name: str, key: str, numbers: list[float | None], size: int) -> np.ndarray:
    """Check the numbers of the input `name`, which the export has under `key`, and return them."""
    array = _sized_array(key, numbers, size)
    INPUTS[name].check(array.tolist())
    return array


def _sized_array(key: str, numbers: list[float | None], *sizes: int) -> np.ndarray:
    """Return the numbers as an array with NaN for null, if their count is one of `sizes`."""
    if len(numbers) not in sizes:
        raise Invalid(f"{key}: got {len(numbers)} numbers, expected {sizes[0]}")
    return np.array(numbers, float)


def _time(t: float | None) -> float:
    return NO_TIME if t is None else t
