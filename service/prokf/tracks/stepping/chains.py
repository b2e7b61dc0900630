"""Runs of operations, each on one track, through the filter and then through its watchers."""

from collections.abc import Sequence
from itertools import groupby
from typing import Any, NamedTuple, Protocol

import numpy as np
from msgspec.structs import replace

from prokf.answers.kernel import compile_watchers
from prokf.answers.watchers import watch
from prokf.errors import Invalid
from prokf.record import Kind, Parts, Point, Tentative
from prokf.tracks.requests.operations import Operation, rows_of
from prokf.tracks.state.config import Config
from prokf.tracks.state.entries import unscored
from prokf.tracks.stepping.filtering import Kernels, Steps, advance, points_of
from prokf.tracks.stepping.lockstep import Ask, Work, alone


class Start(Protocol):
    """A `Track` or a whole `Point`."""

    @property
    def state(self) -> Any: ...
    @property
    def t(self) -> float: ...
    @property
    def tentative(self) -> Tentative: ...
    @property
    def watched(self) -> bytes: ...


class Stepped(NamedTuple):
    rows: np.ndarray
    steps: Steps
    """The flags of its outputs include the watchers'."""
    watched: list[bytes]
    """By row, the watchers' state."""
    reports: list[list[float]]
    """By row, what they say; or nothing, if there are none."""


def step(
    kernels: Kernels,
    configs: Sequence[Config],
    starts: Sequence[Start],
    ranks: Sequence[int],
    operations: Sequence[Operation],
) -> Stepped:
    """All are by row: its spec, its track before its run, and its place in that run.

    The specs are of one `Config.group`.
    """
    rows = rows_of([config.model for config in configs], operations)
    rows["state"] = np.frombuffer(b"".join([s.state for s in starts])).reshape(len(rows), -1)
    rows["since"], rows["chained"] = [start.t for start in starts], ranks
    firsts = [row for row, rank in enumerate(ranks) if not rank]
    models, tentatives = [configs[k].model for k in firsts], [starts[k].tentative for k in firsts]
    steps = advance(kernels.step(models[0].shape), rows, models, tentatives)
    if (watchers := configs[0].watchers) is None:
        return Stepped(rows, steps, [b""] * len(rows), [])

    before = np.frombuffer(b"".join([starts[k].watched for k in firsts])).reshape(len(firsts), -1)
    each: Any = [config.watchers for config in configs]
    seen = watch(kernels.of(compile_watchers, watchers.shape), each, rows, steps.outputs, before)
    steps.outputs["flags"] += seen["flags"]
    states, size = seen["state"].tobytes(), before[0].nbytes
    watched = [states[first : first + size] for first in range(0, len(states), size)]
    return Stepped(rows, steps, watched, seen["report"].tolist())


class Run(NamedTuple):
    config: Config
    start: Point
    operations: Sequence[Operation]
    is_replay: bool = True
    """Its points then get only those parts that a late reading may correct."""


def run_all(kernels: Kernels, runs: list[Run]) -> list[list[Point] | Invalid]:
    """The points of each run, with one kernel call for each group."""
    found: list[Any] = [None] * len(runs)
    order = sorted(range(len(runs)), key=lambda place: runs[place].config.group)
    for _, alike in groupby(order, lambda place: runs[place].config.group):
        places = list(alike)
        by_row = [
            (runs[place].config, runs[place].start, rank, operation)
            for place in places
            for rank, operation in enumerate(runs[place].operations)
        ]
        stepped, end = step(kernels, *zip(*by_row, strict=True)), 0
        for number, place in enumerate(places):
            own = slice(end, end := end + len(runs[place].operations))
            found[place] = stepped.steps.failures.get(number) or _points(runs[place], stepped, own)
    return found


def _points(run: Run, stepped: Stepped, rows: slice) -> list[Point]:
    points = points_of(stepped.steps, run.start, rows)
    if watchers := run.config.watchers:
        for row, point in enumerate(points, rows.start):
            parts: Parts = {}
            for each, own in zip(watchers.watches, watchers.shape.report_slices, strict=True):
                if each.rewinds or not run.is_replay:
                    each.describe(stepped.reports[row][own], parts)
            point.watched, point.parts = stepped.watched[row], parts
    return points


def replaying(config: Config, point: Point, operations: Sequence[Operation]) -> Work[list[Point]]:
    """The state after each operation, each under the spec of its own revision."""
    points: list[Point] = []
    for (revision, is_retune), group in groupby(
        operations, lambda operation: (operation.revision, operation.kind == Kind.RETUNE)
    ):
        then, run = config.at(revision), list(group)
        for first in range(0, len(run), then.model.rows_per_call):
            part = run[first : first + then.model.rows_per_call]
            start = config.carried(points[-1] if points else point, revision)
            if is_retune:
                points += [replace(unscored(start), t=operation.t) for operation in part]
            else:
                points += yield Ask(run_all, Run(then, start, part))
    return points


def replay(
    config: Config, kernels: Kernels, point: Point, operations: Sequence[Operation]
) -> list[Point]:
    return alone(kernels, replaying(config, point, operations))
