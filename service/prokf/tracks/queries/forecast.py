"""A session's future. Nothing here changes it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from prokf.errors import Invalid
from prokf.kernels.predictive import compile_predictive
from prokf.record import ANY_ALARM, EVENTS, UNSTARTED, Kind, Point, Rival
from prokf.tracks.estimates.fields import Wanted
from prokf.tracks.estimates.rendering import Estimate, describe
from prokf.tracks.queries.intervals import chosen_sensor, intervals
from prokf.tracks.replay.timeline import Timeline
from prokf.tracks.requests.operations import Operation, prepare
from prokf.tracks.state import entries
from prokf.tracks.state.entries import Entry
from prokf.tracks.state.log_tail import LogTail
from prokf.tracks.state.track import Track
from prokf.tracks.stepping.chains import replay
from prokf.tracks.stepping.filtering import Kernels

MAX_STEPS = 10_000


class Outlook(NamedTuple):
    """What a forecast is asked for."""

    horizons: Sequence[float]
    """From the present, in seconds or, if the motion is stepped, in steps."""
    u: list[float] | None = None
    levels: Sequence[float] = ()
    sensor: str | None = None
    """Whose next reading the intervals are about."""


def needs_log(track: Track, outlook: Outlook) -> bool:
    """Whether it reaches a reading that was set aside, which then counts, as in a prediction."""
    held = track.backlog.held if track.backlog and track.config.model.layout.timed else math.inf
    return held <= track.t + max(outlook.horizons)


def forecast(
    kernels: Kernels, session: str, tail: LogTail, outlook: Outlook, wanted: Wanted
) -> list[Estimate]:
    """An estimate for each horizon. Unless it `needs_log`, the head is enough of `tail`."""
    head, model = entries.decode(tail.track.head), tail.track.config.model
    sensor, by_horizon = chosen_sensor(model, outlook.sensor), _points(kernels, tail, outlook)
    points = [by_horizon[dt] for dt in outlook.horizons]

    def entry(point: Point) -> bytes:
        point = replace(entries.as_reported(point), parts=None)
        point.flags &= ~(ANY_ALARM | EVENTS)
        operation = Operation(Kind.PREDICT_TO, point.t)
        return entries.encode(
            Entry(head.seq, head.token, head.received, operation, point, model.calibration)
        )

    estimates = describe([session] * len(points), list(map(entry, points)), wanted)
    if outlook.levels and not points[0].flags & UNSTARTED:
        states, times = np.array([p.state for p in points]), np.array([p.t for p in points])
        kernel = kernels.of(compile_predictive, model.shape)
        found = intervals(model, kernel, states, times, outlook.levels, sensor)
        for index, estimate in enumerate(estimates):
            estimate["intervals"] = found.of(index)
    return estimates


def _points(kernels: Kernels, tail: LogTail, outlook: Outlook) -> dict[float, Point]:
    config, now, horizons = tail.track.config, tail.track.point(), outlook.horizons
    model, limits = config.model, config.limits

    def prediction(kind: Kind, dt: float | None = None) -> Operation:
        body = {"dt": dt, "u": outlook.u}
        operation = prepare(model, Kind.PREDICT_TO, body, now.t, limits.magnitude)
        return replace(operation, kind=kind, revision=config.revision)

    aside = Timeline(config, tail.decoded).aside if needs_log(tail.track, outlook) else []
    waiting = sorted((entry.operation for entry in aside), key=lambda operation: operation.t)
    present = (
        replace(now, tentative=None) if isinstance(now.tentative, Rival) and not aside else now
    )
    if not model.layout.timed:
        most = min(MAX_STEPS, limits.change_bytes // config.entry_bytes)
        if wrong := [dt for dt in horizons if dt != int(dt) or not 0 <= dt <= most]:
            raise Invalid(f"dt: got {wrong[0]}, expected a whole number of steps up to {most}")
        steps = [prediction(Kind.PREDICT_TO)] * int(max(horizons))
        return dict(enumerate([present, *replay(config, kernels, present, steps)]))
    ordered = sorted(set(horizons))
    steps = [prediction(Kind.PREDICT_BY, dt) for dt in ordered]
    if model.shape.integrates and not waiting:
        return dict(zip(ordered, replay(config, kernels, present, steps), strict=True))
    # One step costs the same whatever its length, and a formula in dt need not add up.
    paths = ([*(o for o in waiting if now.t <= o.t <= step.t), step] for step in steps)
    ends = (replay(config, kernels, present, path)[-1] for path in paths)
    return dict(zip(ordered, ends, strict=True))
