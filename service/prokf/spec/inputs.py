"""Keys that say more of a sensor or a motion than its model and its noise."""

from typing import Annotated, Any

import numpy as np
from pydantic import Discriminator, Field, Tag

from prokf.errors import Invalid
from prokf.limits import LARGEST_STATE
from prokf.models import frames
from prokf.models.base import Numbers, Sensor
from prokf.models.layout import Layout
from prokf.spec.base import Name, Strict

MOST_TABLES, MOST_POINTS = 8, 256

Seconds = Annotated[float, Field(gt=0)]
Pair = Annotated[list[float], Field(min_length=2, max_length=2)]
Tables = Annotated[
    dict[Name, Annotated[list[Pair], Field(min_length=2, max_length=MOST_POINTS)]],
    Field(max_length=MOST_TABLES, description="Functions for formulas, as [x, y] points."),
]
Bound = Annotated[
    Annotated[float, Tag("<number>")]
    | Annotated[list[float | None], Field(min_length=1, max_length=LARGEST_STATE), Tag("<list>")],
    Discriminator(lambda value: "<list>" if isinstance(value, list) else "<number>"),
    Field(description="For every axis, or a list by axis or by state with null for none."),
]


class Wraps(Strict):
    wraps: Annotated[float, Field(gt=0, description="It counts modulo this.")]


Counter = Annotated[
    Annotated[bool, Tag("<flag>")] | Annotated[Wraps, Tag("<object>")],
    Discriminator(lambda value: "<object>" if isinstance(value, dict | Wraps) else "<flag>"),
]


class Behaviours(Strict):
    """What `kernels/behaviours.py` carries out."""

    counter: Counter | None = Field(None, description="true: it may start again from 0.")
    on_change: bool | None = Field(None, description="In a silence its last reading still holds.")
    time_std: Seconds | None = Field(None, description="Seconds by which its times may be off.")
    longest_fault: Seconds | None = Field(
        None, description="Seconds for which it may be wrong before it is believed."
    )

    def behaviours(self, sensor: Sensor, layout: Layout, geodetic: bool) -> Numbers:
        """The numbers of those that it has."""
        numbers: dict[str, Any] = {}
        if self.counter:
            if sensor.angles or (geodetic and frames.reads_place(sensor)):
                raise Invalid("counter: an angle or a place is not counted")
            numbers["counter"] = self.counter.wraps if isinstance(self.counter, Wraps) else 0.0
        if self.on_change:
            if not frames.reads_place(sensor):
                raise Invalid("on_change: expected a sensor of type position, whose value can hold")
            if self.counter or self.longest_fault:
                raise Invalid(
                    "on_change: each reading is believed at once, so it cannot wait for the next "
                    f"as {'counter' if self.counter else 'longest_fault'} does"
                )
            numbers["on_change"] = 1.0
        if self.time_std:
            if layout.blocks < 2 or not layout.timed:
                raise Invalid("time_std: expected a timed motion with a velocity (see motion.axes)")
            numbers["time_std"] = self.time_std
        if self.longest_fault:
            numbers["longest_fault"] = self.longest_fault
        return numbers


def bounds(low: Any, high: Any, layout: Layout, geodetic: bool) -> Numbers:
    """A motion's `min` and `max` by state, as `models.bounds` takes them."""
    if low is None and high is None:
        return {}
    numbers = {"min": np.full(layout.size, -np.inf), "max": np.full(layout.size, np.inf)}
    for (key, limits), given in zip(numbers.items(), (low, high), strict=True):
        values = given if isinstance(given, list) else [given] * layout.axes
        if len(values) not in (layout.axes, layout.size):
            raise Invalid(
                f"{key}: got {len(values)} components, expected one for each of the "
                f"{layout.axes} axes or {layout.size} states"
            )
        for index, value in enumerate(values):
            if value is None:
                continue
            if geodetic and index < 2:
                raise Invalid(f"{key}: under wgs84 expected a list that starts with null, null")
            if layout.periodic or index in layout.angles:
                raise Invalid(f"{key}: an angle wraps, so it has none")
            limits[index] = value
    if (numbers["min"] > numbers["max"]).any():
        raise Invalid(f"min: got {low}, expected no more than max, {high}")
    return numbers
