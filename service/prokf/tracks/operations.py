"""A request checked against a session's model, and operations as a kernel's rows."""

import math
import time
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from msgspec import Struct

from prokf.errors import Invalid
from prokf.kernels.model import Model
from prokf.record import NO_TIME, PADDING, Kind
from prokf.spec.base import check_magnitude, check_place, sensor_noise

CLOCK_SKEW = 5.0
"""Seconds by which this server's clock may trail a session's without a reading being late."""
UNUSED_CONTROL = (
    "u was not used, since no time passed before this step: send it with the first reading of its t"
)

Body = Mapping[str, Any]


class Operation(Struct, gc=False):
    """What a user asked for. None means the spec's own noise and site, and no control."""

    kind: int
    t: float
    id: str = ""
    sensor: str = ""
    y: Sequence[float] = ()
    noise: np.ndarray | None = None
    u: np.ndarray | None = None
    at: np.ndarray | None = None
    notice: str | None = None
    revision: int = 0
    """Of the spec that held at its time. Only a replay needs it."""


def prepare(model: Model, kind: int, body: Body, present: float, largest: float) -> Operation:
    """`present` is the session's time, and `largest` the limit on magnitudes."""
    t, label = body.get("t"), body.get("id")
    if t is not None:
        t = model.seconds(t)
        if not -largest <= t <= largest:
            check_magnitude(t, largest, "t")
    operation = Operation(kind, present, "" if label is None else str(label))
    if "y" in body:
        _read(model, body, operation, largest)
        if t is not None:
            operation.t = t
        elif kind != Kind.UPDATE and not (now := time.time()) < present < now + CLOCK_SKEW:
            operation.t = now
    elif kind == Kind.PREDICT_TO:
        operation.kind, operation.t = _prediction_time(model, body.get("dt"), t, present, largest)
    if (u := body.get("u")) is not None:
        if len(u) != model.layout.controls:
            raise Invalid(f"u: got {len(u)} components, expected {model.layout.controls}")
        check_magnitude(u, largest, "u")
        operation.u = np.array(u, float)
        note_unused_control(model, operation, present)
    return operation


def note_unused_control(model: Model, operation: Operation, since: float) -> None:
    if operation.t == since and model.layout.timed and np.any(operation.u):
        operation.notice = UNUSED_CONTROL


def _read(model: Model, body: Body, operation: Operation, largest: float) -> None:
    name, y = body.get("sensor"), body["y"]
    if name is None and len(model.sensor_names) == 1:
        name = model.sensor_names[0]
    if name is None or (slot := model.slots.get(name)) is None:
        raise Invalid(f"sensor: got {name and name[:64]!r}, expected one of {model.sensor_names}")
    if not isinstance(y, list):
        y = [y]
    if len(y) != slot.size:
        raise Invalid(f"y: got {len(y)} components, expected {slot.size} for sensor {name!r}")
    if None in y or math.hypot(*y) > largest:
        check_magnitude(y, largest, "y")
        y = [math.nan if value is None else value for value in y]
    if slot.reads_place and not (-90 <= y[0] <= 90 and -180 <= y[1] <= 360):
        check_place(model.screened(slot.number - 1, np.array(y)), "y")
    operation.sensor, operation.y = name, y

    std, R, at = body.get("std"), body.get("R"), body.get("at")
    if std is not None or R is not None:
        check_magnitude({"std": std, "R": R}, largest, "")
        operation.noise = sensor_noise(std, R, len(model.sensors[slot.number - 1].noise)).ravel()
    if at is not None:
        check_magnitude(at, largest, "at")
        operation.at = model.site(slot.number - 1, at)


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
    rows["sensor"] = [
        model.slots[operation.sensor].number if operation.sensor else 0
        for model, operation in zip(models, operations, strict=True)
    ]
    rows["y"] = padded([operation.y for operation in operations], shape.reading_size, PADDING)
    for index, operation in enumerate(operations):
        if operation.noise is not None:
            rows["noise"][index, : len(operation.noise)] = operation.noise
        if operation.u is not None:
            rows["u"][index] = operation.u
        if operation.at is not None:
            rows["at"][index] = operation.at
    return rows


def padded(vectors: Sequence[Sequence[float]], size: int, filler: float) -> list[Sequence[float]]:
    return [v if len(v) == size else [*v, *[filler] * (size - len(v))] for v in vectors]
