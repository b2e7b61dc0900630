"""What a spec may ask of its estimates: `alarm`, `totals`, `zones` and `motion.jumps`."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Literal

import numpy as np
from pydantic import Discriminator, Field, Tag

from prokf.errors import Invalid
from prokf.models.layout import Layout
from prokf.spec.base import Name, Strict, check_place

MOST_ZONES = 64
MOST_VERTICES = 1024
"""Over all of a session's polygons."""

Point = Annotated[list[float], Field(min_length=2, max_length=2)]
Positive = Annotated[float, Field(gt=0)]


class Alarm(Strict):
    """A key that is left out is as the motion has it by default, or else off."""

    rate: Annotated[float, Field(ge=1e-9, le=0.2)] = Field(
        default=0.001, description="The share of ordinary readings that may be called unlikely."
    )
    stuck: bool = Field(default=False, description="Report a reading that repeats for too long.")
    record: bool = Field(default=False, description="Report a reading beyond all recent ones.")


AlarmSpec = Annotated[
    Annotated[bool, Tag("<flag>")] | Annotated[Alarm, Tag("<object>")],
    Discriminator(lambda value: "<object>" if isinstance(value, dict | Alarm) else "<flag>"),
]
WHOLE_ALARM = Alarm(stuck=True, record=True)


def completed_alarm(given: bool | Alarm | None, usual: Alarm | None) -> bool | Alarm | None:
    """A spec's `alarm` with all of its keys, where `usual` is its motion's."""
    if isinstance(given, Alarm):
        return (usual or Alarm()).model_copy(update=given.model_dump(exclude_unset=True))
    return usual if given is None else given and WHOLE_ALARM


class Jumps(Strict):
    least: Positive = Field(description="The smallest change of level to report.")
    within: Positive | None = Field(
        None,
        description="A change slower than `least` in so many seconds is drift. "
        "By default, and at the least, the time of about 25 readings.",
    )


class Zone(Strict):
    """A circle, a polygon, or a range of a value."""

    at: Point | None = Field(None, description="A circle's centre.")
    radius: Positive | None = None
    polygon: Annotated[list[Point], Field(min_length=3, max_length=MOST_VERTICES)] | None = None
    min: float | None = None
    max: float | None = None
    state: Name | None = Field(None, description="The state that a range is of. The first, unset.")
    dwell: Annotated[float, Field(ge=0)] | None = Field(
        None, description="Seconds for which a crossing must be sure before it is an event."
    )
    sure: Annotated[float, Field(gt=0.5, le=0.999)] | None = Field(
        None, description="The chance that counts as sure. By default 0.99."
    )


Totals = Annotated[list[Literal["distance", "rise", "fall", "moving_time"]], Field(max_length=4)]
Zones = Annotated[
    dict[Annotated[str, Field(pattern=r"^[^\x00-\x1f\x7f]{1,48}$")], Zone],
    Field(max_length=MOST_ZONES),
]


def check_totals(totals: Sequence[str], layout: Layout) -> None:
    """Refuses those that the motion cannot give."""
    for name in totals:
        if layout.periodic:
            why = "an angle has none"
        elif name in ("rise", "fall") and layout.axes not in (1, 3):
            why = f"that needs motion.axes to be 1, or 3 with a height, not {layout.axes}"
        elif name == "moving_time" and not (layout.blocks > 1 and layout.timed):
            why = "that needs a timed motion with a velocity"
        else:
            continue
        raise Invalid(f"totals: got {name!r}, but {why}")


def check_jumps(jumps: Jumps | None, layout: Layout) -> None:
    """Refuses a motion that has no level."""
    if jumps and layout.periodic:
        raise Invalid("motion.jumps: an angle has no level to jump from")
    if jumps and layout.axes > 3:
        raise Invalid(f"motion.jumps: expected motion.axes to be at most 3, not {layout.axes}")


def check_zones(
    zones: Mapping[str, Zone], layout: Layout, states: Sequence[str], geodetic: bool
) -> None:
    """Refuses a zone that is malformed, or that the motion cannot be inside."""
    for name, zone in zones.items():
        place, keys = f"zones.{name}", zone.model_dump(exclude_none=True).keys() - {"dwell", "sure"}
        if keys in ({"at", "radius"}, {"polygon"}):
            _check_area(zone, place, layout, geodetic)
        elif keys - {"state"} and keys <= {"min", "max", "state"}:
            _check_range(zone, place, layout, states, geodetic)
        else:
            raise Invalid(
                f"{place}: got {', '.join(sorted(keys)) or 'no shape'}, expected at and radius, "
                "or polygon, or min and max"
            )
    if (vertices := sum(len(zone.polygon or ()) for zone in zones.values())) > MOST_VERTICES:
        raise Invalid(f"zones: got {vertices} vertices in all, the limit is {MOST_VERTICES}")


def outline(polygon: Sequence[Sequence[float]], geodetic: bool) -> np.ndarray:
    """A polygon's x and y, or longitudes and latitudes, with its first vertex again at the end.

    Each edge takes the shorter way round, so longitudes may run on past the date line.
    """
    vertices = np.array([*polygon, polygon[0]], float)
    if not geodetic:
        return vertices
    return np.column_stack([np.unwrap(vertices[:, 1], period=360), vertices[:, 0]])


def _check_area(zone: Zone, place: str, layout: Layout, geodetic: bool) -> None:
    if layout.axes < 2 or layout.periodic:
        raise Invalid(f"{place}: an area needs a motion with 2 axes; a value takes min and max")
    if geodetic and zone.at:
        check_place(zone.at, f"{place}.at")
    if not zone.polygon:
        return
    for index, vertex in enumerate(zone.polygon if geodetic else ()):
        check_place(vertex, f"{place}.polygon[{index}]")
    vertices = outline(zone.polygon, geodetic)
    if geodetic and (abs(vertices[-1, 0] - vertices[0, 0]) > 180 or np.ptp(vertices[:, 0]) > 360):
        raise Invalid(f"{place}.polygon: it goes round a pole, which only a circle can")
    if np.linalg.matrix_rank(vertices - vertices[0]) < 2:
        raise Invalid(f"{place}.polygon: its vertices are on one line, so it has no inside")


def _check_range(
    zone: Zone, place: str, layout: Layout, states: Sequence[str], geodetic: bool
) -> None:
    if zone.min is not None and zone.max is not None and zone.min >= zone.max:
        raise Invalid(f"{place}.min: got {zone.min:g}, expected less than max, {zone.max:g}")
    state = zone.state or states[0]
    if state not in states:
        raise Invalid(f"{place}.state: got {state!r}, expected one of {list(states)}")
    if geodetic and state in states[:2]:
        raise Invalid(
            f"{place}: under wgs84 a place takes a circle or a polygon, and min and max need "
            f"a state, one of {list(states[2:])}"
        )
    if layout.periodic or states.index(state) in layout.angles:
        raise Invalid(f"{place}: an angle wraps, so it has no min and max")
