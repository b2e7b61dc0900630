"""Checks a step against its session's model, which turns it into an operation."""

import time
from collections.abc import Mapping, Sequence
from math import hypot, nan
from typing import Any, NoReturn

import numpy as np
from msgspec import Struct

from prokf.errors import Invalid
from prokf.kernels.model import Model, SensorSlot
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


class StepChecker:
    """Checks steps against one model. No number may have a magnitude above `largest`."""

    def __init__(self, model: Model, largest: float) -> None:
        self._model = model
        self._largest = largest
        self._ticks_per_second = model.ticks_per_second
        self._sensors: dict[str | None, tuple[str, SensorSlot]] = {
            name: (name, slot) for name, slot in model.slots.items()
        }
        if len(model.slots) == 1:
            self._sensors[None] = self._sensors[model.sensor_names[0]]

    def check(self, step: Step, present: float, now: float) -> Operation:
        """Return the operation that a step asks for, or raise `Invalid`.

        `present` is the session's time before the step, and `now` is the server's clock.
        """
        step_id = "" if step.id is None else str(step.id)
        t = step.t
        if t is not None:
            t = t / self._ticks_per_second if type(t) is float else self._model.seconds(t)
            if not abs(t) <= self._largest:
                check_magnitude(t, self._largest, "t")
        if step.y is None:
            operation = self._without_reading(step, t, present)
            operation.id = step_id
        else:
            if t is None:
                stays_at_present = step.kind == _UPDATE or now < present < now + CLOCK_SKEW
                t = present if stays_at_present else now
            sensor, slot = self._sensors.get(step.sensor) or self._refuse_sensor(step.sensor)
            y: Any = step.y
            # The full check costs more than the filter, so an ordinary reading gets quick tests.
            if (
                type(y) is not list
                or len(y) != slot.size
                or None in y
                or hypot(*y) > self._largest
                or (slot.reads_place and not (abs(y[0]) <= 90 and abs(y[1]) <= 180))
                or slot.needs_site
            ):
                y = self._check_reading(step, sensor, slot)
            operation = Operation(step.kind, t, step_id, sensor, y)
        if step.other_fields:
            fields = step.other_fields
            operation.given = read_inputs(fields, self._model, operation.sensor, self._largest)
        return operation

    def _refuse_sensor(self, name: str | None) -> NoReturn:
        shown = name and name[:64]
        raise Invalid(f"sensor: got {shown!r}, expected one of {self._model.sensor_names}")

    def _check_reading(self, step: Step, sensor: str, slot: SensorSlot) -> list[float]:
        """Return the step's reading as a list, with NaN for null."""
        y: list[Any] = step.y if isinstance(step.y, list) else [step.y]
        if len(y) != slot.size:
            raise Invalid(f"y: got {len(y)} components, expected {slot.size} for sensor {sensor!r}")
        if None in y or hypot(*y) > self._largest:
            check_magnitude(y, self._largest, "y")
            y = [nan if value is None else value for value in y]
        if slot.reads_place and not (-90 <= y[0] <= 90 and -180 <= y[1] <= 360):
            check_place(self._model.screened(slot.number - 1, np.array(y)), "y")
        if slot.needs_site and (step.other_fields or {}).get("at") is None:
            raise Invalid(f"at: this key is required, as sensor {sensor!r} has no site")
        return y

    def _without_reading(self, step: Step, t: float | None, present: float) -> Operation:
        """Return the operation of a prediction, a reset or a retune."""
        if step.kind != Kind.PREDICT_TO:
            return Operation(step.kind, present)
        dt = (step.other_fields or {}).get("dt")
        if dt is not None and t is not None:
            raise Invalid("dt: got both of dt and t, expected one")
        if dt is not None:
            check_magnitude(dt, self._largest, "dt")
            return Operation(Kind.PREDICT_BY, (0.0 if present == NO_TIME else present) + dt)
        if t is None and self._model.layout.timed:
            raise Invalid("dt: got neither of dt and t, expected one")
        return Operation(Kind.PREDICT_TO, present if t is None else t)


def check_body(
    model: Model, kind: int, body: Mapping[str, Any], present: float, largest: float
) -> Operation:
    """Check a step that belongs to no request, such as a row of a file, given as its body."""
    return StepChecker(model, largest).check(step_from_body("", kind, body), present, time.time())


def note_unused_control(model: Model, operation: Operation, since: float) -> None:
    """Give the operation a notice if it has a control but comes no later than `since`."""
    control = operation.given.get("u", ()) if operation.given else ()
    is_unused = operation.t == since and model.layout.timed and any(control)
    operation.notice = UNUSED_CONTROL if is_unused else None
