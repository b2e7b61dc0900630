"""A request checked against a session's model, and operations as a kernel's rows."""

import math
import time
from collections.abc import Mapping, Sequence
from itertools import chain
from math import hypot
from typing import Any, NamedTuple

import numpy as np
from msgspec import Struct

from prokf.errors import Invalid, Refusal
from prokf.kernels.model import Model
from prokf.record import NO_TIME, PADDING, Given, Kind
from prokf.spec.base import check_magnitude, check_place
from prokf.tracks.requests import inputs

FIRST_REVISION = 1
CLOCK_SKEW = 5.0
"""Seconds by which this server's clock may trail a session's without a reading being late."""
UNUSED_CONTROL = (
    "u was not used, since no time passed before this step: send it with the first reading of its t"
)

Body = Mapping[str, Any]

_UPDATE = int(Kind.UPDATE)


class Operation(Struct, gc=False):
    """What a user asked for."""

    kind: int
    t: float
    id: str = ""
    sensor: str = ""
    y: Sequence[float] = ()
    given: Given | None = None
    notice: str | None = None
    revision: int = 0
    """Of the spec that held at its time. Only a replay needs it."""


class Prepared(NamedTuple):
    operations: list[Operation]
    refusals: dict[int, Refusal]
    """By row. Such a row's operation means nothing."""
    are_in_order: bool


def prepare_all(
    models: Sequence[Model],
    presents: Sequence[float | None],
    kinds: Sequence[int],
    fields: Mapping[str, Sequence[Any]],
    largest: float,
) -> Prepared:
    """Checks each request against its model, and fixes its time. `largest` limits magnitudes.

    `presents` has the session's time, or None where a request follows the one before it.
    """
    now, nothing = time.time(), [None] * len(kinds)
    times, readings, names = (fields.get(name, nothing) for name in ("t", "y", "sensor"))
    operations: list[Operation] = []
    refusals, are_in_order, present = {}, True, NO_TIME
    # This loop is a tenth of a step in bulk, so it calls nothing for a request that is right.
    for model, since, kind, t, y, name in zip(
        models, presents, kinds, times, readings, names, strict=True
    ):
        if since is not None:
            present = since
        try:
            if t is not None:
                t = t / model.ticks_per_second if type(t) is float else model.seconds(t)
                if not -largest <= t <= largest:
                    check_magnitude(t, largest, "t")
            if y is None:
                dt = fields.get("dt", nothing)[len(operations)]
                operation = _without_reading(model, kind, dt, t, present, largest)
            else:
                if t is None:
                    t = present if kind == _UPDATE or now < present < now + CLOCK_SKEW else now
                slot = model.slots.get(
                    name := model.sensor_names[0]
                    if name is None and len(model.slots) == 1
                    else name
                )
                if type(y) is not list:
                    y = [y]
                if (
                    slot is None
                    or len(y) != slot.size
                    or None in y
                    or hypot(*y) > largest
                    or (slot.reads_place and not (-90 <= y[0] <= 90 and -180 <= y[1] <= 360))
                ):
                    y = _checked_reading(model, name, y, largest)
                if slot and slot.needs_site and fields.get("at", nothing)[len(operations)] is None:
                    raise Invalid(f"at: this key is required, as sensor {name!r} has no site")
                operation = Operation(kind, t, "", name, y)
        except Refusal as refusal:
            refusals[len(operations)], operation = refusal, Operation(kind, present)
        if operation.t >= present:
            present = operation.t
        else:
            are_in_order = False
        operations.append(operation)

    for operation, label in zip(operations, fields.get("id", ()), strict=False):
        operation.id = "" if label is None else str(label)
    if not inputs.KEYS.isdisjoint(fields):
        _add_inputs(models, operations, refusals, fields, largest)
    return Prepared(operations, refusals, are_in_order)


def _add_inputs(
    models: Sequence[Model],
    operations: list[Operation],
    refusals: dict[int, Refusal],
    fields: Mapping[str, Sequence[Any]],
    largest: float,
) -> None:
    nothing = [None] * len(operations)
    for name, (keys, *_) in inputs.INPUTS.items():
        if fields.keys().isdisjoint(keys):
            continue
        for row, values in enumerate(zip(*(fields.get(key, nothing) for key in keys), strict=True)):
            if values.count(None) < len(keys) and row not in refusals:
                operation = operations[row]
                try:
                    numbers = inputs.read(name, models[row], operation.sensor, values, largest)
                    operation.given = {**(operation.given or {}), name: numbers}
                except Refusal as refusal:
                    refusals[row] = refusal


def prepare(model: Model, kind: int, body: Body, present: float, largest: float) -> Operation:
    fields = {name: [value] for name, value in body.items()}
    (operation,), refusals, _ = prepare_all([model], [present], [kind], fields, largest)
    if refusals:
        raise refusals[0]
    return operation


def note_unused_control(model: Model, operation: Operation, since: float) -> None:
    control = operation.given.get("u", ()) if operation.given else ()
    is_unused = operation.t == since and model.layout.timed and any(control)
    operation.notice = UNUSED_CONTROL if is_unused else None


def _checked_reading(model: Model, name: str | None, y: list[Any], largest: float) -> list[float]:
    """With NaN for null."""
    if name is None or (slot := model.slots.get(name)) is None:
        raise Invalid(f"sensor: got {name and name[:64]!r}, expected one of {model.sensor_names}")
    if len(y) != slot.size:
        raise Invalid(f"y: got {len(y)} components, expected {slot.size} for sensor {name!r}")
    check_magnitude(y, largest, "y")
    y = [math.nan if value is None else value for value in y]
    if slot.reads_place:
        check_place(model.screened(slot.number - 1, np.array(y)), "y")
    return y


def _without_reading(
    model: Model, kind: int, dt: float | None, t: float | None, present: float, largest: float
) -> Operation:
    if kind != Kind.PREDICT_TO:
        return Operation(kind, present)
    return Operation(*_prediction_time(model, dt, t, present, largest))


def _prediction_time(
    model: Model, dt: float | None, t: float | None, present: float, largest: float
) -> tuple[Kind, float]:
    if dt is not None and t is not None:
        raise Invalid("dt: got both of dt and t, expected one")
    if dt is not None:
        check_magnitude(dt, largest, "dt")
        return Kind.PREDICT_BY, (0.0 if present == NO_TIME else present) + dt
    if t is None:
        if model.layout.timed:
            raise Invalid("dt: got neither of dt and t, expected one")
        return Kind.PREDICT_TO, present
    return Kind.PREDICT_TO, t


def rows_of(models: Sequence[Model], operations: Sequence[Operation]) -> np.ndarray:
    """A chained row for each operation, under its own model. All models have one shape."""
    shape = models[0].shape
    rows = np.frombuffer(bytearray().join([model.blank_row for model in models]), shape.row)
    rows["kind"] = [operation.kind for operation in operations]
    rows["t"] = [operation.t for operation in operations]
    if len(shape.sensors) == 1:
        rows["sensor"] = [operation.sensor != "" for operation in operations]
    else:
        pairs = zip(models, operations, strict=True)
        rows["sensor"] = [model.slots[op.sensor].number if op.sensor else 0 for model, op in pairs]
    rows["y"] = padded([operation.y for operation in operations], shape.reading_size, PADDING)
    if givens := {row: op.given for row, op in enumerate(operations) if op.given}:
        _fill_in(rows, givens)
    return rows


def _fill_in(rows: np.ndarray, givens: dict[int, Given]) -> None:
    alike: dict[tuple[str, int], dict[int, Sequence[float]]] = {}
    for row, given in givens.items():
        for name, numbers in given.items():
            alike.setdefault((name, len(numbers)), {})[row] = numbers
    for (name, size), by_row in alike.items():
        rows[name][list(by_row), :size] = list(by_row.values())


def padded(vectors: Sequence[Sequence[float]], size: int, filler: float) -> np.ndarray:
    if sum(map(len, vectors)) < size * len(vectors):
        vectors = [[*vector, *[filler] * (size - len(vector))] for vector in vectors]
    return np.fromiter(chain.from_iterable(vectors), float, size * len(vectors)).reshape(-1, size)
