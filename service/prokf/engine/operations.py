"""Checks a request against a session's model, and fixes its time."""

import math
import time
from array import array
from collections.abc import Mapping
from typing import Any

from prokf.engine.model import Model
from prokf.engine.spec.base import check_magnitude, check_place, seconds, sensor_noise
from prokf.errors import Invalid
from prokf.store.record import NO_TIME, Kind, Operation

CLOCK_SKEW = 5.0
"""Seconds by which this server's clock may trail a session's without a reading being late."""

Body = Mapping[str, Any]

_OBSERVE, _UPDATE = int(Kind.OBSERVE), int(Kind.UPDATE)


def prepare(model: Model, kind: int, body: Body, present: float, largest: float) -> Operation:
    """`present` is the session's time, and `largest` the limit on magnitudes."""
    if kind == Kind.START:
        return Operation(kind, NO_TIME, id=body.get("id") or "")
    t = body.get("t")
    if t is not None:
        t = seconds(t)
        if not -largest <= t <= largest:
            check_magnitude(t, largest, "t")
    u = _control(model, body["u"], largest) if body.get("u") is not None else b""
    if kind not in (_OBSERVE, _UPDATE):
        kind, t = _prediction_time(model, body.get("dt"), t, present, largest)
        return Operation(kind, t, u=u, id=body.get("id") or "")
    if kind == _UPDATE:
        t = present
    elif t is None:
        t = time.time()
        t = present if t < present < t + CLOCK_SKEW else t

    name = body.get("sensor")
    if name is None and len(model.sensor_names) == 1:
        name = model.sensor_names[0]
    if not name or name not in model.row_parts:
        raise Invalid(f"sensor: got {name and name[:64]!r}, expected one of {model.sensor_names}")
    parts, y = model.row_parts[name], body["y"]
    if len(y) != parts.size:
        raise Invalid(f"y: got {len(y)} components, expected {parts.size} for sensor {name!r}")
    if None in y or max(y) > largest or min(y) < -largest:
        check_magnitude(y, largest, "y")
        y = [math.nan if value is None else value for value in y]
    if parts.reads_place:
        check_place(y, "y")
    noise = b""
    if body.get("std") is not None or body.get("R") is not None:
        given = {"std": body.get("std"), "R": body.get("R")}
        check_magnitude(given, largest, "")
        noise = sensor_noise(given["std"], given["R"], math.isqrt(len(parts.noise) // 8)).tobytes()
    return Operation(kind, t, name, array("d", y).tobytes(), noise, u, body.get("id") or "")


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
