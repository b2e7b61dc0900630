"""Runs operations from a stored state, giving the state after each and storing nothing."""

import struct
from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from prokf.errors import Invalid
from prokf.record import Kind, Parts, Point
from prokf.tracks.replay.lockstep import Ask, Work, alone
from prokf.tracks.requests.operations import Operation
from prokf.tracks.state.config import Config
from prokf.tracks.state.entries import unscored
from prokf.tracks.state.track import State
from prokf.tracks.stepping.chains import Output, run_chains
from prokf.tracks.stepping.kernels import Kernels


def replaying(config: Config, point: Point, operations: Sequence[Operation]) -> Work[list[Point]]:
    """Work out the state after each operation, each under the spec of its own revision."""
    points: list[Point] = []
    stretches = groupby(operations, lambda each: (each.revision, each.kind == Kind.RETUNE))
    for (revision, is_retune), group in stretches:
        config_then = config.at(revision)
        rows_per_call = config_then.model.rows_per_call
        stretch = list(group)
        for first in range(0, len(stretch), rows_per_call):
            part = stretch[first : first + rows_per_call]
            start = config.carried(points[-1] if points else point, revision)
            if is_retune:
                points += [replace(unscored(start), t=operation.t) for operation in part]
            else:
                points += yield Ask(compute_points, PointsWanted(config_then, start, part))
    return points


def replay(
    config: Config, kernels: Kernels, point: Point, operations: Sequence[Operation]
) -> list[Point]:
    """Return the state after each operation: `replaying`, for a caller with one session."""
    return alone(kernels, replaying(config, point, operations))


class PointsWanted(NamedTuple):
    """Operations to run from a point, all under one revision of the spec."""

    config: Config
    start: Point
    operations: Sequence[Operation]
    with_all_watchers: bool = False
    """By default the points get only the answers of watchers that a late reading may correct."""


def compute_points(kernels: Kernels, wanted: list[PointsWanted]) -> list[list[Point] | Invalid]:
    """Return the points that each item asks for, or why they cannot be computed."""
    chains = []
    for config, start, operations, _ in wanted:
        state = State(config, start.t, start.state.tobytes(), start.watched, start.tentative)
        chains.append((state, operations))
    return [
        outputs if isinstance(outputs, Invalid) else _points_of(outputs, item)
        for outputs, item in zip(run_chains(kernels, chains), wanted, strict=True)
    ]


def _points_of(outputs: list[Output], wanted: PointsWanted) -> list[Point]:
    form = wanted.start.form
    revision = wanted.start.revision
    watchers = wanted.config.watchers
    unpack_scores = struct.Struct(f"<{len(outputs[0].scores) // 8}d").unpack
    points = []
    for output in outputs:
        t, nis, log_likelihood, *innovation = unpack_scores(output.scores)
        state = np.frombuffer(output.reported + output.private)
        point = Point(
            form, revision, t, state, int(output.flags), output.tentative,
            nis, log_likelihood, innovation, output.watched,
        )  # fmt: skip
        if watchers:
            parts: Parts = {}
            for watch, own in zip(watchers.watches, watchers.shape.report_slices, strict=True):
                if watch.rewinds or wanted.with_all_watchers:
                    watch.describe(output.report[own], parts)
            point.parts = parts
        points.append(point)
    return points
