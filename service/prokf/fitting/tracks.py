"""A recording as kernel rows, to be scored again and again under different noise."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from msgspec.structs import replace

from prokf.errors import Invalid
from prokf.fitting.cleaning import cleaned
from prokf.kernels.loop import Kernel
from prokf.kernels.model import Model, Start
from prokf.kernels.rows import NOT_FINITE
from prokf.tracks.requests.operations import Operation
from prokf.tracks.requests.packing import rows_of
from prokf.tracks.stepping.starting import MAX_WAITING_READINGS, reading_of

MAX_READINGS = 8000
MAX_TRACKS = 100
WORK = 4_000_000
"""Readings times the cube of the model's size, beyond which fewer readings are used."""
BLOCKS = 4
FEWEST_READINGS = 10


def excerpts(model: Model, lengths: Sequence[int]) -> list[tuple[int, slice]]:
    """Which rows of which tracks to fit to: all of them, or stretches spread over the recording."""
    size = max(model.layout.size, model.shape.reading_size)
    budget = max(min(MAX_READINGS, WORK // size**3), 50)
    longest = sorted(range(len(lengths)), key=lambda track: -lengths[track])
    chosen = longest[: min(MAX_TRACKS, budget // 25)]
    parts = []
    for done, track in enumerate(reversed(chosen)):
        length = lengths[track]
        share = min(length, budget // (len(chosen) - done))
        budget -= share
        # Only a track's first stretch could start from `initial`.
        blocks = BLOCKS if length > share >= 100 * BLOCKS and not model.has_initial else 1
        for block in range(blocks):
            first = block * length // blocks
            parts.append((track, slice(first, first + share // blocks)))
    return sorted(parts, key=lambda part: (part[0], part[1].start))


class Scores(NamedTuple):
    nis: np.ndarray
    log_likelihood: np.ndarray
    components: np.ndarray


class Recording:
    def __init__(self, model: Model, tracks: Sequence[Sequence[Operation]], robust: bool) -> None:
        self._starts: list[tuple[int, np.ndarray]] = []
        """Each track's first row, and the rows of the readings that start it."""
        self.operations: list[Operation] = []
        parts, counted = [], []
        # Until the wide part of a start has been observed, scores only measure how wide it was.
        settling = 0 if model.has_initial else (model.layout.size - 1) // model.shape.reading_size
        for track in tracks:
            read = [_screened(model, operation) for operation in track]
            read = cleaned(model, read) if robust else read
            rows = rows_of(model, read) if read else model.blank_rows(0)
            heard, first = _begin(model, rows)
            if first >= len(rows):
                continue
            self._starts.append((len(self.operations), heard))
            rows["chained"][first] = 0
            rows["since"] = np.append(model.origin_t, rows["t"][:-1])
            if len(heard) and heard["t"][0] == rows["t"][first]:
                rows["since"][first] = heard["t"][0]
            parts.append(rows[first:])
            self.operations += read[first:]
            is_reading = np.isfinite(rows["y"][first:]).any(1)
            counted += (is_reading & (is_reading.cumsum() > settling)).tolist()
        self._counted = np.array(counted, bool)
        self.readings = int(self._counted.sum())
        if self.readings < FEWEST_READINGS:
            raise Invalid(
                f"observations: got {self.readings} usable readings beyond those that start a "
                f"track, expected at least {FEWEST_READINGS} to fit noise to"
            )
        self._rows = np.concatenate(parts)
        gaps = self._rows["t"] - self._rows["since"]
        positive = gaps[(gaps > 0) & (gaps < np.inf)]
        self.interval = float(np.median(positive)) if len(positive) else 1.0

        self._noise = self._rows["noise"].copy()
        self.values: dict[str, np.ndarray] = {}
        """The readings of each sensor that has any without noise of their own."""
        self.own_values: dict[str, np.ndarray] = {}
        self.own_noises: dict[str, np.ndarray] = {}
        """The same for those with their own noise, and its first variance."""
        for name, slot in model.slots.items():
            is_read, y = self._rows["sensor"] == slot.number, self._rows["y"][:, : slot.size]
            if (own := is_read & (self._noise[:, 0] > 0)).any():
                self.own_values[name], self.own_noises[name] = y[own], self._noise[own, 0]
            if (usual := is_read & ~own).any():
                self.values[name] = y[usual]
        self._components = np.isfinite(self._rows["y"]).sum(1)
        if not any(map(_varies, tracks)):
            raise Invalid("observations: the readings never change, so there is no noise to fit")

    def score(self, model: Model, kernel: Kernel, factors: Mapping[Any, float]) -> Scores | None:
        """`model` differs from the first only in its numbers. None if it cannot be run.

        `factors` multiply the noise that a sensor's readings bring.
        """
        rows = self._rows
        for name, factor in factors.items():
            is_read = rows["sensor"] == model.slots[name].number
            rows["noise"][is_read] = factor * self._noise[is_read]
        rows["numbers"] = model.numbers
        for index, heard in self._starts:
            start = _first_state(model, heard) if len(heard) else None
            if len(heard) and start is None:
                return None
            rows["state"][index] = start.state if start else model.origin
        outputs = kernel(rows)
        if (outputs["flags"] >= NOT_FINITE).any():
            return None
        points = outputs["point"][self._counted]
        return Scores(points["nis"], points["log_likelihood"], self._components[self._counted])


def _screened(model: Model, operation: Operation) -> Operation:
    index = model.slots[operation.sensor].number - 1
    if not model.limits[index]:
        return operation
    return replace(operation, y=model.screened(index, np.array(operation.y)).tolist())


def _first_state(model: Model, heard: np.ndarray) -> Start | None:
    return model.first_state([reading_of(model, heard[k : k + 1]) for k in range(len(heard))])


def _begin(model: Model, rows: np.ndarray) -> tuple[np.ndarray, int]:
    """The rows that give a track its first state, and the first row to run from that state."""
    if model.has_initial:
        return rows[:0], 0
    read = np.flatnonzero(np.isfinite(rows["y"]).any(1))
    for count in range(1, len(read) + 1):
        heard = read[max(count - MAX_WAITING_READINGS, 0) : count]
        if start := _first_state(model, rows[heard]):
            return (rows[heard], heard[0]) if start.replay else (rows[heard[-1:]], heard[-1] + 1)
    return rows[:0], len(rows)


def _varies(track: Sequence[Operation]) -> bool:
    first: dict[tuple[str, int], float] = {}
    return any(
        value == value and first.setdefault((operation.sensor, index), value) != value
        for operation in track
        for index, value in enumerate(operation.y)
    )
