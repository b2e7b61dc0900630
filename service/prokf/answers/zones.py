"""The watcher for zones: the chance of being in each, and an event for a sure, lasting crossing."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from msgspec import msgpack

from prokf.answers import regions
from prokf.answers.base import Answer, Seen
from prokf.filters.linalg import total
from prokf.kernels.model import Model
from prokf.models.geodesy import ECCENTRICITY2, RADIUS, Chart
from prokf.record import CHANCE_STEPS, EVENTS, FALSE_START, UNSTARTED, Parts, packed_zones
from prokf.spec.answers import MOST_VERTICES, MOST_ZONES, outline

DEFAULT_SURE = 0.99
ZONE_ROOM = (4, 16, MOST_ZONES)
VERTEX_ROOM = (32, 128, MOST_VERTICES + MOST_ZONES)
"""The counts of zones and vertices are padded to these sizes, so that changing zones seldom causes
a compile."""

RANGE, CIRCLE, POLYGON = 1, 2, 3
GEOMETRY_SIZE = 6
"""A zone's numbers are its kind, dwell and sure chance, then this many that give its geometry:

- a range: the state's index, min and max;
- a circle: its radius and centre, which under wgs84 are a chord and a point in space;
- a polygon: its box's centre and half sides, and the indices of its first and last vertices.
"""
FOUND, CROSSED = 1, 2
"""The magnitudes of a zone's side, which is positive for inside. They say how the side became
known: found at first, or by a crossing. A smaller magnitude is only a leaning."""
LEANING_TO_FIND = 30.0
"""Near an edge no reading is sure. The side is then found once the chances of being on it, less
those of being on the other, add up to this."""


class View(NamedTuple):
    """An estimate's position on the plane in which circles and polygons are drawn."""

    position: Array  # x and y, or longitude and latitude
    scale: Array  # the lengths of a unit of each
    cov: Array
    chart: Chart | None


def _view(seen: Seen) -> View:
    mean, cov = seen.estimate.mean[:2], seen.estimate.cov[:2, :2]
    if not len(seen.place):
        return View(mean, jnp.ones(2), cov, None)
    chart = Chart(seen.place)
    meridian = (1 - ECCENTRICITY2) * chart.radius**3 / RADIUS**2
    scale = jnp.radians(jnp.stack([chart.radius * chart.north[2], meridian]))
    return View(seen.place[::-1], scale, cov, chart)


def _in_range(seen: Seen, geometry: Array) -> Array:
    index = geometry[0].astype(jnp.int32)
    mean, cov = seen.estimate
    return regions.in_range(geometry[1] - mean[index], geometry[2] - mean[index], cov[index, index])


def _in_circle(view: View, geometry: Array) -> Array:
    radius = geometry[0]
    if view.chart is None:
        offset = direction = geometry[1:3] - view.position
    else:
        offset = geometry[1:4] - view.chart.centre
        direction = jnp.stack([total(offset * view.chart.east), total(offset * view.chart.north)])
    distance = jnp.sqrt(total(offset**2))
    return lax.cond(
        (distance - radius) ** 2 > regions.REACH**2 * (view.cov[0, 0] + view.cov[1, 1]),
        lambda: jnp.where(distance < radius, 1.0, 0.0),
        lambda: regions.in_disc(direction, distance, radius, view.cov),
    )


def _in_polygon(view: View, geometry: Array, vertices: Array) -> Array:
    centre = geometry[:2]
    half = geometry[2:4]
    first, last = geometry[4:].astype(jnp.int32)
    position = view.position
    if view.chart is not None:
        position += np.array([360.0, 0]) * jnp.round((centre[0] - position[0]) / 360)
    outside = (jnp.abs(position - centre) - half) * view.scale
    is_far = (outside > regions.REACH * jnp.sqrt(view.cov[0, 0] + view.cov[1, 1])).any()

    def add_edge(index: Array, share: Array) -> Array:
        start, end = (lax.dynamic_slice_in_dim(vertices, index, 2) - position) * view.scale
        return share + regions.in_triangle(regions.whitening(view.cov), start, end)

    return jnp.abs(lax.fori_loop(first, jnp.where(is_far, first, last), add_edge, 0.0))


@dataclass(frozen=True)
class Zones:
    """Follows which side of each zone a track is on.

    The state is each zone's side, then the time since which the other side has been sure (or
    infinity). The report is each zone's code for `record`, then the time of each one's event (or
    infinity).
    """

    room: int
    """The padded count of zones."""
    vertex_room: int
    """The padded count of polygons' vertices; 0 for a motion that has no plane."""

    @property
    def report_size(self) -> int:
        return 2 * self.room

    def step(self, numbers: Array, state: Array, seen: Seen) -> Answer:
        table = numbers[: self.room * (3 + GEOMETRY_SIZE)].reshape(self.room, -1)
        chance = self._chances(table, numbers[table.size :].reshape(-1, 2), seen)
        dwell = table[:, 1]
        sure = table[:, 2]
        side, since = state.reshape(2, -1)
        side = jnp.where(seen.has(FALSE_START) & (jnp.abs(side) <= FOUND), 0, side)
        is_known = jnp.abs(side) >= FOUND
        sure_side = 1.0 * (chance >= sure) - (chance <= 1 - sure)
        is_across = is_known & (sure_side * side < 0)
        # The time may also go back, once a wild timestamp has been set aside.
        began = jnp.where(is_across, jnp.minimum(since, seen.t), jnp.inf)
        # An event is never withdrawn, so a prediction alone does not raise one.
        crosses = is_across & (seen.t - began >= dwell) & seen.is_informed
        leaning = jnp.clip(side + (2 * chance - 1) / LEANING_TO_FIND + 2 * sure_side, -FOUND, FOUND)
        side = jnp.where(~is_known & seen.is_informed, leaning, side)
        side = jnp.where(crosses, CROSSED * sure_side, side)
        since = jnp.where(crosses, jnp.inf, jnp.where(seen.is_informed, began, since))
        steps = jnp.where(seen.has(UNSTARTED), CHANCE_STEPS + 1, jnp.round(chance * CHANCE_STEPS))
        report = [3 * steps + jnp.sign(jnp.trunc(side)) + 1, jnp.where(crosses, began, jnp.inf)]
        flags = jnp.where(crosses.any(), EVENTS, 0)
        return Answer(jnp.concatenate([side, since]), jnp.concatenate(report), flags)

    def _chances(self, table: Array, vertices: Array, seen: Seen) -> Array:
        """Return the chance that the estimate is inside each zone."""
        kinds = [lambda geometry: _in_range(seen, geometry)]
        if self.vertex_room:
            view = _view(seen)
            kinds.append(lambda geometry: _in_circle(view, geometry))
            kinds.append(lambda geometry: _in_polygon(view, geometry, vertices))

        def fill(index: Array, chances: Array) -> Array:
            zone = table[index]
            return chances.at[index].set(lax.switch(zone[0].astype(int) - RANGE, kinds, zone[3:]))

        chances = lax.fori_loop(0, (table[:, 0] > 0).sum(), fill, jnp.zeros(self.room))
        return jnp.clip(jnp.nan_to_num(chances), 0, 1)


@lru_cache(4096)
def _packed_part(names: tuple[str, ...], codes: tuple[float, ...]) -> msgpack.Ext:
    return packed_zones(names, list(map(int, codes)))


def _room_for(count: int, sizes: Sequence[int]) -> int:
    return next(size for size in sizes if size >= count)


def _circle_geometry(at: list[float], radius: float, geodetic: bool) -> list[float]:
    """Return a circle's radius and centre: under wgs84, a chord and a point in space."""
    if not geodetic:
        return [radius, *at]
    chart = Chart(np.array(at), np)
    curve = 2 * math.sqrt(1 - ECCENTRICITY2) * chart.radius**2 / RADIUS
    return [curve * math.sin(min(radius / curve, math.pi / 2)), *chart.centre]


class ZonesWatch:
    """The watch for a spec's `zones`."""

    rewinds = False

    def __init__(self, model: Model, zones: dict[str, dict[str, Any]]) -> None:
        self.names = tuple(zones)
        geodetic = model.shape.geodetic
        table = np.zeros((_room_for(len(zones), ZONE_ROOM), 3 + GEOMETRY_SIZE))
        vertices = np.zeros((0, 2))
        for row, zone in zip(table, zones.values(), strict=False):
            if "polygon" in zone:
                corners = outline(zone["polygon"], geodetic)
                first = len(vertices)
                vertices = np.vstack([vertices, corners])
                centre = (corners.max(0) + corners.min(0)) / 2
                half_sides = np.ptp(corners, axis=0) / 2
                kind = POLYGON
                geometry = [*centre, *half_sides, first, len(vertices) - 1]
            elif "at" in zone:
                kind = CIRCLE
                geometry = _circle_geometry(zone["at"], zone["radius"], geodetic)
            else:
                index = model.state_names.index(zone["state"]) if "state" in zone else 0
                kind = RANGE
                geometry = [index, zone.get("min", -np.inf), zone.get("max", np.inf)]
            numbers = [kind, zone.get("dwell", 0), zone.get("sure", DEFAULT_SURE), *geometry]
            row[: len(numbers)] = numbers
        vertex_room = _room_for(len(vertices), VERTEX_ROOM) if model.layout.axes > 1 else 0
        self.watcher = Zones(len(table), vertex_room)
        self.numbers = np.append(
            table, np.pad(vertices, [(0, vertex_room - len(vertices)), (0, 0)])
        )
        self.fresh = np.repeat([0, np.inf], len(table))

    def carried(self, old: "ZonesWatch", state: np.ndarray) -> np.ndarray:
        """Keep the side of each zone that keeps its name, so moving one away gives an `exit`."""
        carried = self.fresh.reshape(2, -1).copy()
        for index, name in enumerate(self.names):
            if name in old.names:
                carried[:, index] = state.reshape(2, -1)[:, old.names.index(name)]
        return carried.ravel()

    def describe(self, report: Sequence[float], parts: Parts) -> None:
        count = len(self.names)
        room = self.watcher.room
        codes = tuple(report[:count])
        times = report[room : room + count]
        parts["zones"] = _packed_part(self.names, codes)
        if min(times) < math.inf:
            crossings = zip(times, (code % 3 > 0 for code in codes), self.names, strict=True)
            parts.setdefault("events", []).extend(
                {"type": "enter" if is_inside else "exit", "zone": name, "t": t}
                for t, is_inside, name in sorted(crossings)
                if t < math.inf
            )


def watch_of(model: Model) -> ZonesWatch | None:
    """Return the watch for a spec's `zones`, or None if it has none."""
    return ZonesWatch(model, zones) if (zones := model.spec.get("zones")) else None
