"""Checks a step against its session's model, which turns it into an operation."""

import math
import time
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from msgspec import Struct

from prokf.errors import Invalid
from prokf.kernels.model import Model
from prokf.record import NO_TIME, Given, Kind
from prokf.spec.base import check_magnitude, check_place
from prokf.tracks.requests.inputs import read_inputs
from prokf.tracks.requests.steps import Step, step_from_body

FIRST_REVISION = 1
CLOCK_SKEW = 5.0
"""Seconds by which this server's clock may trail a session's without a reading being late."""
UNUSED_CONTROL = (
    "u was not used, since no time passed before this step: send it with the first reading of its t"
)

_UPDATE = int(Kind.UPDATE)


class Operation(Struct, gc=False):
    """A step that fits its session's model. Entries keep it, so that it can be replayed."""

    kind: int
    t: float
    """In seconds."""
    id: str = ""
    sensor: str = ""
    y: Sequence[float] = ()
    """The reading, with NaN for a missing component. It is empty if there is no sensor."""
    given: Given | None = None
    notice: str | None = None
    revision: int = 0
    """The revision of the spec that held at its time. Only a replay needs it."""


def check_step(step: Step, model: Model, present: float, now: float, largest: float) -> Operation:
    """Return the operation that a step asks for, or raise `Invalid`.

    `present` is the session's time before the step, and `now` is the server's clock. No number may
    have a magnitude above `largest`.
    """
    t = step.t
    if t is not None:
        t = model.seconds(t)
        if not -largest <= t <= largest:
            check_magnitude(t, largest, "t")
    if step.y is None:
        operation = _without_reading(step, model, t, present, largest)
    else:
        if t is None:
            stays_at_present = step.kind == _UPDATE or now < present < now + CLOCK_SKEW
            t = present if stays_at_present else now
        sensor, y = _check_reading(step, model, largest)
        operation = Operation(step.kind, t, "", sensor, y)
    if step.id is not None:
        operation.id = str(step.id)
    if step.other_fields:
        operation.given = read_inputs(step.other_fields, model, operation.sensor, largest)
    return operation


def check_body(
    model: Model, kind: int, body: Mapping[str, Any], present: float, largest: float
) -> Operation:
    """Do what `check_step` does, for a body that belongs to no request."""
    return check_step(step_from_body("", kind, body), model, present, time.time(), largest)


def _check_reading(step: Step, model: Model, largest: float) -> tuple[str, list[float]]:
    """Return the name of the step's sensor, and its reading with NaN for null."""
    sensor = step.sensor
    if sensor is None and len(model.slots) == 1:
        sensor = model.sensor_names[0]
    if sensor not in model.slots:
        shown = sensor and sensor[:64]
        raise Invalid(f"sensor: got {shown!r}, expected one of {model.sensor_names}")
    slot = model.slots[sensor]
    y: list[Any] = step.y if type(step.y) is list else [step.y]
    if len(y) != slot.size:
        raise Invalid(f"y: got {len(y)} components, expected {slot.size} for sensor {sensor!r}")
    # The full checks cost more than the filter, so quick tests let an ordinary reading past them.
    if None in y or math.hypot(*y) > largest:
        check_magnitude(y, largest, "y")
        y = [math.nan if value is None else value for value in y]
    if slot.reads_place and not (-90 <= y[0] <= 90 and -180 <= y[1] <= 360):
        check_place(model.screened(slot.number - 1, np.array(y)), "y")
    if slot.needs_site and (step.other_fields or {}).get("at") is None:
        raise Invalid(f"at: this key is required, as sensor {sensor!r} has no site")
    return sensor, y


def _without_reading(
    step: Step, model: Model, t: float | None, present: float, largest: float
) -> Operation:
    """Return the operation of a prediction, a reset or a retune."""
    if step.kind != Kind.PREDICT_TO:
        return Operation(step.kind, present)
    dt = (step.other_fields or {}).get("dt")
    if dt is not None and t is not None:
        raise Invalid("dt: got both of dt and t, expected one")
    if dt is not None:
        check_magnitude(dt, largest, "dt")
        return Operation(Kind.PREDICT_BY, (0.0 if present == NO_TIME else present) + dt)
    if t is None and model.layout.timed:
        raise Invalid("dt: got neither of dt and t, expected one")
    return Operation(Kind.PREDICT_TO, present if t is None else t)


def note_unused_control(model: Model, operation: Operation, since: float) -> None:
    """Give the operation a notice if it has a control but comes no later than `since`."""
    control = operation.given.get("u", ()) if operation.given else ()
    is_unused = operation.t == since and model.layout.timed and any(control)
    operation.notice = UNUSED_CONTROL if is_unused else None
