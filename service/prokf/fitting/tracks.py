"""A recording as kernel rows, to be scored again and again under different noise."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from prokf.errors import Invalid
from prokf.kernels import step
from prokf.kernels.loop import Kernel
from prokf.kernels.model import Model
from prokf.record import Operation, Point
from prokf.tracks.stepping import all_missing, make_row, start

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
        blocks = BLOCKS if length > share >= 100 * BLOCKS and not model.origin.started else 1
        for block in range(blocks):
            first = block * length // blocks
            parts.append((track, slice(first, first + share // blocks)))
    return sorted(parts, key=lambda part: (part[0], part[1].start))


class Scores(NamedTuple):
    nis: np.ndarray
    log_likelihood: np.ndarray
    components: np.ndarray


class Recording:
    def __init__(self, model: Model, tracks: Sequence[Sequence[Operation]]) -> None:
        self._starts: list[tuple[int, Operation | None]] = []
        self.operations: list[Operation] = []
        rows: list[bytes] = []
        counted, gaps = [], []
        # Until the wide part of a start has been observed, scores only measure how wide it was.
        settling = (
            0 if model.origin.started else (model.layout.size - 1) // model.shape.reading_size
        )
        for track in tracks:
            point, first, rest = _begin(model, track)
            if rest:
                self._starts.append((len(rows), first))
            since, readings = point.t, 0
            for index, operation in enumerate(rest):
                rows.append(make_row(model, point.state, operation, since, chained=index > 0))
                is_reading = bool(operation.y) and not all_missing(operation.y)
                readings += is_reading
                counted.append(is_reading and readings > settling)
                gaps.append(operation.t - since)
                since = operation.t
            self.operations += rest
        self._counted = np.array(counted, bool)
        self.readings = int(self._counted.sum())
        if self.readings < FEWEST_READINGS:
            raise Invalid(
                f"observations: got {self.readings} usable readings beyond those that start a "
                f"track, expected at least {FEWEST_READINGS} to fit noise to"
            )
        self._rows = np.frombuffer(bytearray().join(rows)).reshape(len(rows), -1)
        positive = [gap for gap in gaps if 0 < gap < np.inf]
        self.interval = float(np.median(positive)) if positive else 1.0

        self.values: dict[str, np.ndarray] = {}
        """The readings of each sensor that has any without noise of their own."""
        self._with_spec_noise: dict[str, list[int]] = {}
        for index, operation in enumerate(self.operations):
            if operation.y and not operation.noise:
                self._with_spec_noise.setdefault(operation.sensor, []).append(index)
        for name, indices in self._with_spec_noise.items():
            self.values[name] = np.array([np.frombuffer(self.operations[k].y) for k in indices])
        self._components = np.array(
            [np.isfinite(np.frombuffer(o.y)).sum() for o in self.operations]
        )
        if not any(map(_varies, tracks)):
            raise Invalid("observations: the readings never change, so there is no noise to fit")

    def score(self, model: Model, kernel: Kernel) -> Scores | None:
        """`model` differs from the first only in its numbers. None if it cannot be run."""
        shape, rows = model.shape, self._rows
        numbers_end = shape.state_size + shape.number_size
        rows[:, shape.state_size : numbers_end] = np.frombuffer(model.numbers)
        noise_at = numbers_end + step.HEADER_SIZE + shape.reading_size
        for name, indices in self._with_spec_noise.items():
            noise = np.frombuffer(model.row_parts[name].noise)
            rows[indices, noise_at : noise_at + len(noise)] = noise
        for index, first in self._starts:
            point = start(model, model.origin, first, 0) if first else model.origin
            rows[index, : shape.state_size] = np.frombuffer(point.state)
        outputs = kernel(rows)
        if (outputs[:, -1] == step.NOT_FINITE).any():
            return None
        nis, log_likelihood = outputs[self._counted, shape.state_size : shape.state_size + 2].T
        return Scores(nis, log_likelihood, self._components[self._counted])


def _begin(
    model: Model, track: Sequence[Operation]
) -> tuple[Point, Operation | None, Sequence[Operation]]:
    """A track's first state, the reading that gave it, and the operations that follow."""
    if model.origin.started:
        return model.origin, None, track
    for index, operation in enumerate(track):
        try:
            point = start(model, model.origin, operation, index)
        except Invalid:
            continue
        if point.started:
            return point, operation, track[index + 1 :]
    return model.origin, None, ()


def _varies(track: Sequence[Operation]) -> bool:
    first: dict[tuple[str, int], float] = {}
    return any(
        value == value and first.setdefault((operation.sensor, index), value) != value
        for operation in track
        for index, value in enumerate(memoryview(operation.y).cast("d"))
    )
