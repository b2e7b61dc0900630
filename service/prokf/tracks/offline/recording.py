"""Filters a whole recording in this process, with the steps that the service runs."""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from prokf import record
from prokf.answers.kernel import compile_watchers
from prokf.answers.watchers import parts_of, watch, watchers_of
from prokf.errors import Refusal, TooLate
from prokf.kernels.loop import Builder, Kernel, compile_step
from prokf.kernels.model import Model
from prokf.kernels.shape import Shape
from prokf.limits import Limits
from prokf.record import Kind, Parts, Tentative
from prokf.tracks.queries import smoothing
from prokf.tracks.requests.inputs import read
from prokf.tracks.requests.operations import prepare
from prokf.tracks.state.config import Config
from prokf.tracks.state.track import starting_point
from prokf.tracks.stepping.filtering import Kernels, advance_from, points_of

CHUNK = 4096


class TrackEstimates(NamedTuple):
    mean: np.ndarray  # (n, d)
    std: np.ndarray  # (n, d)
    geo: np.ndarray | None  # (n, 4): lat, lon, speed, course
    surprising: np.ndarray  # (n,)
    started: np.ndarray  # (n,) False before the first reading that can start a track
    converged: np.ndarray  # (n,)
    restarted: np.ndarray  # (n,)
    innovation: np.ndarray  # (n, p)
    answers: list[Parts] | None
    """Each row's totals, zones, events and alarm, if the spec asks for any. Never smoothed."""
    last: record.Point
    """The filter's, to forecast from."""


@lru_cache(32)
def kernel_for(builder: Builder, shape: Shape) -> Kernel:
    return builder(shape)


def local_kernels(builder: Builder = compile_step) -> Kernels:
    return Kernels(kernel_for, builder)


class _Readings(NamedTuple):
    """Of the spec's first sensor."""

    model: Model
    sensor: str
    times: np.ndarray
    values: np.ndarray
    std: np.ndarray | None
    inputs: np.ndarray | None

    def rows(self, part: slice) -> np.ndarray:
        slot, rows = self.model.slots[self.sensor], self.model.blank_rows(len(self.times[part]))
        rows["kind"], rows["t"], rows["sensor"] = Kind.OBSERVE, self.times[part], slot.number
        rows["y"][:, : slot.size] = self.values[part]
        if self.std is not None:
            noise, std = self.model.sensors[slot.number - 1].noise, self.std[part]
            variances = np.where(np.isnan(std), noise.diagonal(), std**2)
            is_given = ~np.isnan(std).all(1, keepdims=True)
            rows["noise"][:, : noise.size : len(noise) + 1] = variances * is_given
        for row, own in enumerate(() if self.inputs is None else self.inputs[part]):
            for key, value in own.items():
                try:
                    numbers = read(key, self.model, self.sensor, [value], Limits.magnitude)
                except Refusal as refusal:
                    refusal.extensions["item"] = part.start + row
                    raise
                rows[key][row, : len(numbers)] = numbers
        return rows

    def check(self) -> None:
        """Masks find the rows that may be wrong; the service's own check then says why."""
        model, times, values, largest = self.model, self.times, self.values, Limits.magnitude
        is_odd = ~(np.abs(times) <= largest) | (np.abs(values) > largest).any(1)
        is_odd |= times < np.append(model.origin_t, times[:-1])
        is_odd[:1] |= values.shape[1] != model.slots[self.sensor].size
        if model.slots[self.sensor].reads_place and values.shape[1] > 1:
            is_odd |= (np.abs(values[:, 0]) > 90) | (values[:, 1] < -180) | (values[:, 1] > 360)
        if self.std is not None:
            is_odd |= ((self.std < 1e-50) | (self.std > largest)).any(1)
        for item in np.flatnonzero(is_odd).tolist():
            y = [None if value != value else value for value in values[item].tolist()]
            body = {"y": y, "sensor": self.sensor, "t": float(times[item]) * model.ticks_per_second}
            if self.std is not None:
                body["std"] = float(np.nan_to_num(self.std[item], nan=1).min())
            try:
                prepare(model, Kind.OBSERVE, body, model.origin_t, largest)
                if times[item] < (since := times[item - 1] if item else model.origin_t):
                    raise TooLate(f"t: got {times[item]}, which is before the track's {since}")
            except Refusal as refusal:
                refusal.extensions["item"] = item
                raise


class _Watching:
    """Takes a model's watchers, if it has any, through a recording."""

    def __init__(self, model: Model) -> None:
        self.watchers = watchers_of(model)
        self.answers: list[Parts] = []
        self._state = self.watchers.fresh if self.watchers else np.zeros(0)

    def see(self, rows: np.ndarray, outputs: np.ndarray) -> None:
        if self.watchers is None:
            return
        kernel, each = (
            kernel_for(compile_watchers, self.watchers.shape),
            [self.watchers] * len(rows),
        )
        watched = watch(kernel, each, rows, outputs, [self._state])
        self._state = watched["state"][-1]
        parts, flags = parts_of(each, watched["report"]), watched["flags"].astype(int)
        for row in np.flatnonzero(flags & record.ANY_ALARM):
            parts[row]["alarm"] = record.ALARMS[flags[row] & record.ANY_ALARM]
        self.answers += parts


def filter_track(
    model: Model,
    times: np.ndarray,
    values: np.ndarray,
    *,
    std: np.ndarray | None = None,
    inputs: np.ndarray | None = None,
    smooth: bool = False,
    progress: Callable[[int], None] | None = None,
) -> TrackEstimates:
    """Filter readings of the spec's first sensor. `times` is sorted, in seconds.

    NaN in `values` is missing, and in `std`, which is (n,) or (n, p), the spec's own. `inputs` has
    a dict for each row, with its `params` or `H`. `progress` is called with each number of rows
    done. A refusal's `item` is the row at fault.
    """
    shape, kernels, name = model.shape, local_kernels(), next(iter(model.spec["sensors"]))
    if std is not None and std.ndim == 1:
        std = std[:, None]
    readings = _Readings(model, name, times, values, std, inputs)
    readings.check()
    states = np.empty((len(times), shape.smoothed_size if smooth else shape.reported_size))
    innovation, flags = np.empty(values.shape), np.empty(len(times), np.uint8)
    tentatives: dict[int, Tentative] = {}
    point, chunk = starting_point(Config(model, Limits()), None), min(CHUNK, model.rows_per_call)
    watching = _Watching(model)
    for first in range(0, len(times), chunk):
        part = slice(first, first + chunk)
        rows = readings.rows(part)
        try:
            steps = advance_from(model, kernels.step(shape), point, rows)
        except Refusal as refusal:
            refusal.extensions["item"] += first
            raise
        watching.see(rows, steps.outputs)
        points = steps.outputs["point"]
        states[part], flags[part] = points["state"][:, : states.shape[1]], steps.outputs["flags"]
        innovation[part] = points["innovation"][:, : values.shape[1]]
        if smooth:
            tentatives |= {first + row: tentative for row, tentative in steps.tentatives.items()}
        (point,) = points_of(steps, point, slice(-1, None))
        if progress:
            progress(len(points))
    if smooth:
        _smooth_in_place(readings, kernels.smoother(shape), states, flags.copy(), tentatives, chunk)

    size, own = model.layout.size, len(model.state_names)
    variance = states[:, size + record.triangle_index(size).diagonal()[:own]]
    return TrackEstimates(
        mean=states[:, :own].copy(),
        std=np.sqrt(np.maximum(variance, 0)),
        geo=states[:, shape.geo][:, :4].copy() if shape.geodetic else None,
        surprising=flags & record.SURPRISING > 0,
        started=flags & record.UNSTARTED == 0,
        converged=flags & record.UNCONVERGED == 0,
        restarted=flags & record.RESTARTED > 0,
        innovation=innovation,
        answers=watching.answers if watching.watchers else None,
        last=point,
    )


def _smooth_in_place(
    readings: _Readings,
    kernel: Kernel,
    states: np.ndarray,
    flags: np.ndarray,
    tentatives: dict[int, Tentative],
    chunk: int,
) -> None:
    model = readings.model
    is_blank = smoothing.is_blank(model, False, flags)
    for stretch in smoothing.stretches(states, flags, tentatives, lambda _: model):
        # Chunks share a row, whose filtered state is needed once more after it is smoothed.
        shared, done = states[stretch[-1]].copy(), None
        for piece in smoothing.pieces(stretch[1:], is_blank, chunk):
            first, last = piece.start - 1, piece[-1]
            filtered = np.vstack([states[first:last], shared])
            shared, steps = filtered[0], slice(first + 1, last + 1)
            times, rows = readings.times[first : last + 1], readings.rows(steps)
            done = smoothing.smooth(
                model, kernel, filtered, times, rows, flags[steps], states[last], done
            )
            smoothing.revise(model, states[first:last], done)
