"""Filters a whole recording in this process, with the steps that the service runs."""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from prokf.errors import Refusal, TooLate
from prokf.kernels.loop import Builder, Kernel, compile_step
from prokf.kernels.model import Model
from prokf.kernels.shape import Shape
from prokf.kernels.smoother import compile_smoother
from prokf.kernels.smoother import smooth as smooth_points
from prokf.limits import Limits
from prokf.record import Kind, Operation, Point, triangle_index
from prokf.tracks.estimates import is_surprising
from prokf.tracks.operations import prepare
from prokf.tracks.stepping import advance, run_alone

CHUNK = 4096


class TrackEstimates(NamedTuple):
    mean: np.ndarray  # (n, d)
    std: np.ndarray  # (n, d)
    geo: np.ndarray | None  # (n, 4): lat, lon, speed, course
    surprising: np.ndarray  # (n,)
    started: np.ndarray  # (n,) False before the first reading that can start a track
    converged: np.ndarray  # (n,)


@lru_cache(16)
def kernel_for(builder: Builder, shape: Shape) -> Kernel:
    return builder(shape)


def filter_track(
    model: Model,
    times: np.ndarray,
    values: np.ndarray,
    *,
    smooth: bool = False,
    progress: Callable[[int], None] | None = None,
) -> TrackEstimates:
    """Filter readings of the spec's first sensor. `times` is sorted; NaN in `values` is missing.

    `progress` is called with each number of rows done. A refusal's `item` is the row at fault.
    """
    shape, size = model.shape, model.layout.size
    # Only what is reported is kept, with the noise scale that the smoother needs.
    states = np.empty((len(times), shape.reported_size + shape.adapts))
    surprising, started, converged = np.zeros((3, len(times)), bool)
    point = model.origin
    for first in range(0, len(times), CHUNK):
        rows = slice(first, first + CHUNK)
        try:
            operations = operations_of(model, point, times[rows], values[rows])
            points = run_alone(advance(model, point, operations), kernel_for(compile_step, shape))
        except Refusal as refusal:
            refusal.extensions["item"] += first
            raise
        states[rows] = _table(points)[:, : states.shape[1]]
        surprising[rows] = [is_surprising(point.scores) for point in points]
        started[rows] = [point.started for point in points]
        converged[rows] = [point.converged for point in points]
        point = points[-1]
        if progress:
            progress(len(points))
    if smooth:
        _smooth_in_place(model, times, values, states, started)

    variance = states[:, size + triangle_index(size).diagonal()]
    geo_at = size * (size + 3) // 2
    geo = states[:, geo_at : geo_at + 4].copy() if shape.geodetic else None
    std = np.sqrt(np.maximum(variance, 0))
    return TrackEstimates(states[:, :size].copy(), std, geo, surprising, started, converged)


def _table(points: list[Point]) -> np.ndarray:
    return np.frombuffer(b"".join([point.state for point in points])).reshape(len(points), -1)


def operations_of(
    model: Model, point: Point, times: np.ndarray, values: np.ndarray
) -> list[Operation]:
    """Readings that come before one that can start the track only pass the time."""
    name, operations, started = next(iter(model.spec["sensors"])), [], point.started
    index = model.sensor_names.index(name)
    for item, (t, y) in enumerate(zip(times.tolist(), values.tolist(), strict=True)):
        try:
            body = {"t": t, "y": [None if value != value else value for value in y], "sensor": name}
            operation = prepare(model, Kind.OBSERVE, body, point.t, Limits.magnitude)
            if t < point.t:
                raise TooLate(f"t: got {t}, which is before the track's start at {point.t}")
        except Refusal as refusal:
            refusal.extensions["item"] = item
            raise
        if not started and not np.isnan(y).all():
            started = model.first_state(index, np.array(y), model.sensors[index].noise) is not None
        operations.append(operation if started else Operation(Kind.PREDICT_TO, t))
    return operations


def _smooth_in_place(
    model: Model, times: np.ndarray, values: np.ndarray, states: np.ndarray, started: np.ndarray
) -> None:
    kernel = kernel_for(compile_smoother, model.shape)
    padding = bytes(8 * (model.shape.state_size - states.shape[1]))
    # Chunks overlap by one row, which the chunk after has already smoothed.
    for end in range(len(times), 1, -CHUNK):
        rows = range(max(end - CHUNK - 1, 0), end)
        points = [Point(times[k], started[k], states[k].tobytes() + padding) for k in rows]
        operations = operations_of(model, points[0], times[rows], values[rows])
        smoothed = smooth_points(model, kernel, points, operations)
        states[rows.start : end] = _table(smoothed)[:, : states.shape[1]]
