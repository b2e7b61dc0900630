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
from prokf.tracks.requests.operations import check_body
from prokf.tracks.state.config import Config
from prokf.tracks.state.track import starting_point
from prokf.tracks.stepping.filtering import filter_array
from prokf.tracks.stepping.kernels import Kernels

CHUNK = 4096
"""A recording goes to the kernel at most this many rows at a time."""


class TrackEstimates(NamedTuple):
    """A track's estimates at n readings, for a state of d numbers and a reading of p."""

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
    """The last filtered point, to forecast from."""


@lru_cache(32)
def kernel_for(builder: Builder, shape: Shape) -> Kernel:
    """Return the kernel that `builder` makes for a shape, cached for this process."""
    return builder(shape)


def local_kernels(builder: Builder = compile_step) -> Kernels:
    return Kernels(kernel_for, builder)


class _Readings(NamedTuple):
    """A recording of the spec's first sensor. `filter_track` describes the arrays."""

    model: Model
    sensor: str
    times: np.ndarray
    values: np.ndarray
    std: np.ndarray | None
    inputs: np.ndarray | None

    def rows(self, part: slice) -> np.ndarray:
        """Build the kernel's rows for some of the readings."""
        slot = self.model.slots[self.sensor]
        rows = self.model.blank_rows(len(self.times[part]))
        rows["kind"] = Kind.OBSERVE
        rows["t"] = self.times[part]
        rows["sensor"] = slot.number
        rows["y"][:, : slot.size] = self.values[part]
        if self.std is not None:
            noise = self.model.sensors[slot.number - 1].noise
            std = self.std[part]
            variances = np.where(np.isnan(std), noise.diagonal(), std**2)
            # A row whose noise is all zeros takes the spec's.
            is_given = ~np.isnan(std).all(1, keepdims=True)
            diagonal = slice(0, noise.size, len(noise) + 1)
            rows["noise"][:, diagonal] = np.where(is_given, variances, 0.0)
        if self.inputs is not None:
            self._write_inputs(rows, self.inputs[part], part.start)
        return rows

    def _write_inputs(self, rows: np.ndarray, inputs: np.ndarray, first_item: int) -> None:
        """Check each reading's own `params` or `H`, and write them into its row."""
        for row, given in enumerate(inputs):
            for key, value in given.items():
                try:
                    numbers = read(key, self.model, self.sensor, [value], Limits.magnitude)
                except Refusal as refusal:
                    refusal.extensions["item"] = first_item + row
                    raise
                rows[key][row, : len(numbers)] = numbers

    def check(self) -> None:
        """Refuse the first reading that is invalid or out of order, in the service's own words."""
        for item in np.flatnonzero(self._may_be_wrong()).tolist():
            try:
                self._check_one(item)
            except Refusal as refusal:
                refusal.extensions["item"] = item
                raise

    def _may_be_wrong(self) -> np.ndarray:
        """Return a mask of the readings that need the full check, which is too slow for all."""
        times, values = self.times, self.values
        slot = self.model.slots[self.sensor]
        largest = Limits.magnitude
        is_odd = ~(np.abs(times) <= largest) | (np.abs(values) > largest).any(1)
        is_odd |= times < np.append(self.model.origin_t, times[:-1])
        is_odd[:1] |= values.shape[1] != slot.size
        if slot.reads_place and values.shape[1] > 1:
            is_odd |= (np.abs(values[:, 0]) > 90) | (values[:, 1] < -180) | (values[:, 1] > 360)
        if self.std is not None:
            is_odd |= ((self.std < 1e-50) | (self.std > largest)).any(1)
        return is_odd

    def _check_one(self, item: int) -> None:
        model = self.model
        t = self.times[item]
        y = [None if value != value else value for value in self.values[item].tolist()]
        body = {"y": y, "sensor": self.sensor, "t": float(t) * model.ticks_per_second}
        if self.std is not None:
            body["std"] = float(np.nan_to_num(self.std[item], nan=1).min())
        check_body(model, Kind.OBSERVE, body, model.origin_t, Limits.magnitude)
        since = self.times[item - 1] if item else model.origin_t
        if t < since:
            raise TooLate(f"t: got {t}, which is before the track's {since}")


class _AnswerCollector:
    """Runs a model's watchers, if it has any, over a recording, and keeps each row's answers."""

    def __init__(self, model: Model) -> None:
        self.watchers = watchers_of(model)
        self.answers: list[Parts] = []
        self._state = self.watchers.fresh if self.watchers else np.zeros(0)

    def add(self, rows: np.ndarray, outputs: np.ndarray) -> None:
        """Run the watchers over the next rows and the filter's outputs for them."""
        if self.watchers is None:
            return
        kernel = kernel_for(compile_watchers, self.watchers.shape)
        by_row = [self.watchers] * len(rows)
        watched = watch(kernel, by_row, rows, outputs, [self._state])
        self._state = watched["state"][-1]
        parts = parts_of(by_row, watched["report"])
        flags = watched["flags"].astype(int)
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

    NaN in `values` marks a missing number. `std` is (n,) or (n, p), and NaN there means the spec's
    own. `inputs` has a dict for each row, with its `params` or `H`. After each chunk, `progress` is
    called with the number of rows in it. A refusal's `item` is the row at fault.
    """
    shape = model.shape
    kernels = local_kernels()
    sensor = next(iter(model.spec["sensors"]))
    if std is not None and std.ndim == 1:
        std = std[:, None]
    readings = _Readings(model, sensor, times, values, std, inputs)
    readings.check()

    states = np.empty((len(times), shape.smoothed_size if smooth else shape.reported_size))
    innovation = np.empty(values.shape)
    flags = np.empty(len(times), np.uint8)
    tentatives: dict[int, Tentative] = {}
    point = starting_point(Config(model, Limits()), None)
    chunk = min(CHUNK, model.rows_per_call)
    collector = _AnswerCollector(model)
    for first in range(0, len(times), chunk):
        part = slice(first, first + chunk)
        rows = readings.rows(part)
        try:
            steps = filter_array(model, kernels.step(shape), point, rows)
        except Refusal as refusal:
            refusal.extensions["item"] += first
            raise
        collector.add(rows, steps.outputs)
        points = steps.outputs["point"]
        states[part] = points["state"][:, : states.shape[1]]
        flags[part] = steps.outputs["flags"]
        innovation[part] = points["innovation"][:, : values.shape[1]]
        if smooth:
            tentatives |= {first + row: tentative for row, tentative in steps.tentatives.items()}
        point = steps.last_point(point)
        if progress:
            progress(len(points))
    if smooth:
        _smooth_in_place(readings, kernels.smoother(shape), states, flags.copy(), tentatives, chunk)

    size = model.layout.size
    named = len(model.state_names)
    variance = states[:, size + record.triangle_index(size).diagonal()[:named]]
    return TrackEstimates(
        mean=states[:, :named].copy(),
        std=np.sqrt(np.maximum(variance, 0)),
        geo=states[:, shape.geo][:, :4].copy() if shape.geodetic else None,
        surprising=flags & record.SURPRISING > 0,
        started=flags & record.UNSTARTED == 0,
        converged=flags & record.UNCONVERGED == 0,
        restarted=flags & record.RESTARTED > 0,
        innovation=innovation,
        answers=collector.answers if collector.watchers else None,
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
    """Replace the filtered `states` with smoothed ones. This may change `flags` too."""
    model = readings.model
    is_bridged = smoothing.can_bridge(model, False, flags)
    for stretch in smoothing.stretches(states, flags, tentatives, lambda _: model):
        # A piece ends at the state where the later piece began. That has been overwritten by then,
        # so its filtered value is kept here.
        last_filtered = states[stretch[-1]].copy()
        outputs = None
        for piece in smoothing.pieces(stretch[1:], is_bridged, chunk):
            first, last = piece.start - 1, piece[-1]
            steps = slice(piece.start, piece.stop)
            filtered = np.vstack([states[first:last], last_filtered])
            last_filtered = filtered[0]
            outputs = smoothing.smooth(
                model,
                kernel,
                filtered=filtered,
                times=readings.times[first : last + 1],
                steps=readings.rows(steps),
                flags=flags[steps],
                last=states[last],
                later=outputs,
            )
            smoothing.write_smoothed(model, states[first:last], outputs)
