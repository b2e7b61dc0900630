"""Forecasts a session's state at later times, without changing the session."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from prokf.errors import Invalid
from prokf.kernels.predictive import compile_predictive
from prokf.record import ANY_ALARM, EVENTS, UNSTARTED, Kind, Point, Rival
from prokf.tracks.estimates.columns import EstimateDict
from prokf.tracks.estimates.fields import Wanted
from prokf.tracks.estimates.rendering import describe
from prokf.tracks.queries.intervals import chosen_sensor, intervals
from prokf.tracks.replay.recompute import replay
from prokf.tracks.replay.timeline import Timeline
from prokf.tracks.requests.operations import Operation, check_body
from prokf.tracks.state import entries
from prokf.tracks.state.entries import Entry
from prokf.tracks.state.log_tail import LogTail
from prokf.tracks.state.track import Track
from prokf.tracks.stepping.kernels import Kernels

MAX_STEPS = 10_000
"""A stepped motion is forecast at most this many steps ahead."""


class ForecastQuery(NamedTuple):
    """The parameters of a forecast."""

    horizons: Sequence[float]
    """How far ahead of the present to look: in seconds, or in steps if the motion is stepped."""
    u: list[float] | None = None
    """The control input to predict with."""
    levels: Sequence[float] = ()
    """The chances to give intervals for."""
    sensor: str | None = None
    """The sensor whose next reading the intervals are about."""


def needs_log(track: Track, query: ForecastQuery) -> bool:
    """Return whether the forecast reaches the time of a reading that was set aside.

    That reading then counts, as it would in a prediction, and only the log has it.
    """
    held = track.backlog.held if track.backlog and track.config.model.layout.timed else math.inf
    return held <= track.t + max(query.horizons)


def forecast(
    kernels: Kernels, session: str, tail: LogTail, query: ForecastQuery, wanted: Wanted
) -> list[EstimateDict]:
    """Return an estimate for each horizon. Unless it `needs_log`, only `tail.track` is read."""
    head = entries.decode(tail.track.head)
    model = tail.track.config.model
    sensor = chosen_sensor(model, query.sensor)
    by_horizon = _points_by_horizon(kernels, tail, query)
    points = [by_horizon[dt] for dt in query.horizons]

    def as_entry(point: Point) -> bytes:
        point = replace(entries.as_reported(point), parts=None)
        point.flags &= ~(ANY_ALARM | EVENTS)
        operation = Operation(Kind.PREDICT_TO, point.t)
        return entries.encode(
            Entry(head.seq, head.token, head.received, operation, point, model.calibration)
        )

    estimates = describe([session] * len(points), list(map(as_entry, points)), wanted)
    if query.levels and not points[0].flags & UNSTARTED:
        states = np.array([point.state for point in points])
        times = np.array([point.t for point in points])
        kernel = kernels.of(compile_predictive, model.shape)
        found = intervals(model, kernel, states, times, query.levels, sensor)
        for index, estimate in enumerate(estimates):
            estimate["intervals"] = found.as_reply(index)
    return estimates


def _points_by_horizon(kernels: Kernels, tail: LogTail, query: ForecastQuery) -> dict[float, Point]:
    config = tail.track.config
    model = config.model
    limits = config.limits
    horizons = query.horizons
    present = tail.track.point()

    def prediction(kind: Kind, dt: float | None = None) -> Operation:
        body = {"dt": dt, "u": query.u}
        operation = check_body(model, Kind.PREDICT_TO, body, present.t, limits.magnitude)
        return replace(operation, kind=kind, revision=config.revision)

    aside = Timeline(config, tail.decoded).aside if needs_log(tail.track, query) else []
    held = sorted((entry.operation for entry in aside), key=lambda operation: operation.t)
    if isinstance(present.tentative, Rival) and not aside:
        present = replace(present, tentative=None)  # with no reading to come, it cannot take over

    if not model.layout.timed:
        most = min(MAX_STEPS, limits.change_bytes // config.entry_bytes)
        if wrong := [dt for dt in horizons if dt != int(dt) or not 0 <= dt <= most]:
            raise Invalid(f"dt: got {wrong[0]}, expected a whole number of steps up to {most}")
        steps = [prediction(Kind.PREDICT_TO)] * int(max(horizons))
        return dict(enumerate([present, *replay(config, kernels, present, steps)]))

    ordered = sorted(set(horizons))
    steps = [prediction(Kind.PREDICT_BY, dt) for dt in ordered]
    if model.shape.integrates and not held:
        return dict(zip(ordered, replay(config, kernels, present, steps), strict=True))
    # Each horizon is predicted from the present: one step costs the same whatever its length, and
    # a formula in dt need not give the same over two short steps as over one long one.
    points = {}
    for dt, step in zip(ordered, steps, strict=True):
        reached = [operation for operation in held if present.t <= operation.t <= step.t]
        points[dt] = replay(config, kernels, present, [*reached, step])[-1]
    return points
