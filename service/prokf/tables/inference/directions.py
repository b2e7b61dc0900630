"""Directions, where 358° and 3° are 5° apart. They are filtered unwound, and then wrapped again."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from prokf.tables.inference.recording import Recording
from prokf.tables.input.names import vocabulary, words_of
from prokf.tables.notes import Note

WORDS = vocabulary(
    "direction dir wdir winddir winddirection wd mwd drct heading hdg course cog bearing azimuth "
    "compass yaw roll angle phase track deg degt degrees rad radians richtung windrichtung kurs "
    "rumbo dirección direccion richting направление 风向 風向"
)
NEIGHBOURS = 5
"""A reading is placed by the mean of so many, so that one wild reading adds no whole turn."""


class Circle(NamedTuple):
    low: float
    period: float

    def wrap(self, angles: np.ndarray) -> np.ndarray:
        return (angles - self.low) % self.period + self.low


def unwound(recording: Recording, note: Note) -> tuple[Recording, dict[int, Circle]]:
    """A copy whose directions run on past north; and their circles, by the value's position."""
    circles, values = {}, recording.values
    for axis, column in enumerate(recording.roles.values if recording.kind == "values" else ()):
        if not (circle := _circle(column.name, values[:, axis])):
            continue
        angles, crosses = values[:, axis].copy(), False
        for rows in recording.tracks.values():
            rows = rows[np.isfinite(angles[rows])]
            if (np.abs(np.diff(angles[rows])) > 0.75 * circle.period).any():
                angles[rows], crosses = _unwind(angles[rows], circle.period), True
        if crosses:
            values = values.copy() if values is recording.values else values
            values[:, axis], circles[axis] = angles, circle
            ends = f"{circle.low + circle.period:.4g} to {circle.low:.4g}"
            note(f"{column.name!r} is a direction, which wraps from {ends}")
    return replace(recording, values=values), circles


def _circle(name: str, angles: np.ndarray) -> Circle | None:
    words, known = set(words_of(name)), angles[np.isfinite(angles)]
    if not len(known) or not (words & WORDS or re.search(r"°\s*[T)\]]|°$", name)):
        return None
    if words & {"s", "sec", "c", "f", "k", "rate", "temp", "temperature", "std", "power"}:
        return None  # deg/s, deg C, a phase's power
    # Beyond 2π, "rad" is radiation.
    for period in (2 * np.pi, 360.0)[: 1 if words & WORDS == {"rad"} else 2]:
        for low in (0, -period / 2):
            if low - 0.01 <= known.min() and known.max() <= low + period + 0.01:
                # Small whole numbers are codes, such as a bus's direction, and not radians.
                return Circle(low, period) if period == 360 or (known % 1).any() else None
    return None


def _unwind(angles: np.ndarray, period: float) -> np.ndarray:
    plain = np.unwrap(angles, period=period)
    steps, turns = np.diff(plain), np.exp(2j * np.pi * angles / period)
    if abs(np.median(steps)) > period / (2 * NEIGHBOURS):
        return plain  # it spins too fast for a mean
    means = np.convolve(turns, np.ones(NEIGHBOURS))[NEIGHBOURS // 2 :][: len(angles)]
    guide = np.unwrap(np.angle(means)) * period / (2 * np.pi)
    laps = np.rint((guide - angles) / period)
    return angles + period * (laps - laps[0])
