"""Local east-north charts on the WGS84 ellipsoid.

A chart keeps distance and direction from its centre, so every point on Earth has coordinates in
it, and poles and the date line are not special. Places are (latitude, longitude) in degrees.
`xp` is NumPy or jax.numpy.
"""

from types import ModuleType
from typing import Any

import jax.numpy as jnp

from prokf.filters.linalg import total

RADIUS = 6378137.0
FLATTENING = 1 / 298.257223563
ECCENTRICITY2 = FLATTENING * (2 - FLATTENING)

Vector = Any


class Chart:
    def __init__(self, place: Vector, xp: ModuleType = jnp) -> None:
        angles = xp.radians(place)
        (sin_lat, sin_lon), (cos_lat, cos_lon) = xp.sin(angles), xp.cos(angles)
        self.xp = xp
        self.east = xp.stack([-sin_lon, cos_lon, 0 * sin_lon])
        self.north = xp.stack([-sin_lat * cos_lon, -sin_lat * sin_lon, cos_lat])
        self.up = xp.stack([cos_lat * cos_lon, cos_lat * sin_lon, sin_lat])
        self.radius = RADIUS / xp.sqrt(1 - ECCENTRICITY2 * sin_lat**2)
        self.centre = self.radius * self.up * xp.asarray([1, 1, 1 - ECCENTRICITY2])

    def offset_of(self, other: "Chart") -> Vector:
        """Metres east and north to the centre of another chart."""
        xp, chord = self.xp, other.centre - self.centre
        level = xp.stack([total(chord * self.east), total(chord * self.north)])
        width, drop = xp.sqrt(total(level**2)), -total(chord * self.up)
        # A chord dips below the horizon by half of its arc's angle.
        dip = xp.arctan2(drop, width)
        arc = xp.sqrt(width**2 + drop**2) / xp.sinc(dip / xp.pi)
        return arc * self._direction(level, width)

    def place_at(self, offset: Vector) -> Vector:
        """The place that lies `offset` metres east and north."""
        xp = self.xp
        arc = xp.sqrt(total(offset**2))
        east, north = self._direction(offset, arc)
        level = east * self.east + north * self.north
        ray = level
        # The ellipsoid's curvature along the chord depends weakly on how far the chord dips.
        for _ in range(3):
            diameter = 2 * self.radius / (1 + ray[2] ** 2 * ECCENTRICITY2 / (1 - ECCENTRICITY2))
            sin, cos = xp.sin(arc / diameter), xp.cos(arc / diameter)
            ray = cos * level - sin * self.up
        x, y, z = self.centre + diameter * sin * ray
        latitude = xp.arctan2(z, (1 - ECCENTRICITY2) * xp.sqrt(x * x + y * y))
        return xp.degrees(xp.stack([latitude, xp.arctan2(y, x)]))

    def rotation_to(self, other: "Chart") -> Vector:
        """Turns a vector's east and north components here into those it has when carried there."""
        xp = self.xp
        slide = total(self.east * other.up) / xp.maximum(1 + total(self.up * other.up), 1e-30)
        carried = self.east - slide * (self.up + other.up)
        level = xp.stack([total(carried * other.east), total(carried * other.north)])
        cos, sin = self._direction(level, xp.sqrt(total(level**2)))
        return xp.asarray([[cos, -sin], [sin, cos]])

    def _direction(self, vector: Vector, length: Vector) -> Vector:
        xp = self.xp
        return xp.where(length > 0, vector / xp.where(length > 0, length, 1), xp.asarray([1, 0]))


def speed_and_course(velocity: Vector, xp: ModuleType = jnp) -> Vector:
    """m/s over the ground, and degrees clockwise from true north in [0, 360)."""
    course = xp.degrees(xp.arctan2(velocity[0], velocity[1])) % 360
    return xp.stack([xp.sqrt(total(velocity[:2] ** 2)), xp.where(course < 360, course, 0)])
