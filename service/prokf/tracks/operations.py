"""Checks a request against a session's model, and fixes its time."""

import math
import time
from array import array
from collections.abc import Mapping
from typing import Any

from prokf.errors import Invalid
from prokf.kernels.model import Model
from prokf.record import NO_TIME, Kind, Operation, OperationFields, make
from prokf.spec.base import check_magnitude, check_place, seconds, sensor_noise

CLOCK_SKEW = 5.0
"""Seconds by which this server's clock may trail a session's without a reading being late."""

Body = Mapping[str, Any]

_OBSERVE, _UPDATE = int(Kind.OBSERVE), int(Kind.UPDATE)


def prepare(model: Model, kind: int, body: Body, present: float, largest: float) -> Operation:
    """`present` is the session's time, and `largest` the limit on magnitudes."""
    return make(Operation, prepare_fields(model, kind, body, present, largest))


def prepare_fields(
    model: Model, kind: int, body: Body, present: float, largest: float
) -> OperationFields:
    t, label = body.get("t"), body.get("id") or ""
    if t is not None:
        t = seconds(t)
        if not -largest <= t <= largest:
            check_magnitude(t, largest, "t")
    u = b"" if body.get("u") is None else _control(model, body["u"], largest)
    if kind == _UPDATE:
        t = present
    elif kind != _OBSERVE:
        if kind == Kind.START:
            return Operation(kind, NO_TIME, id=label)
        return Operation(
            *_prediction_time(model, body.get("dt"), t, present, largest), u=u, id=label
        )
    elif t is None:
        t = time.time()
        t = present if t < present < t + CLOCK_SKEW else t

    name, y = body.get("sensor"), body["y"]
    if name is None and len(model.sensor_names) == 1:
        name = model.sensor_names[0]
    if not name or (parts := model.row_parts.get(name)) is None:
        raise Invalid(f"sensor: got {name and name[:64]!r}, expected one of {model.sensor_names}")
    if len(y) != parts.size:
        raise Invalid(f"y: got {len(y)} components, expected {parts.size} for sensor {name!r}")
    if None in y or math.hypot(*y) > largest:
        check_magnitude(y, largest, "y")
        y = [math.nan if value is None else value for value in y]
    if parts.reads_place:
        check_place(y, "y")
    noise, std, R = b"", body.get("std"), body.get("R")
    if std is not None or R is not None:
        check_magnitude({"std": std, "R": R}, largest, "")
        noise = sensor_noise(std, R, math.isqrt(len(parts.noise) // 8)).tobytes()
    return kind, t, name, parts.pack_y(*y), noise, u, label


def _control(model: Model, u: list[float], largest: float) -> bytes:
    if len(u) != model.layout.controls:
        raise Invalid(f"u: got {len(u)} components, expected {model.layout.controls}")
    check_magnitude(u, largest, "u")
    return array("d", u).tobytes()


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
