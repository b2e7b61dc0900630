"""A recording's estimates, a row per input row."""

import os
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from tqdm import tqdm

from prokf.answers.columns import cells, column_types
from prokf.errors import Invalid, Refusal
from prokf.kernels.model import Model
from prokf.models.sensors import Direct
from prokf.record import Point
from prokf.tables.inference.columns.plausibility import check_surprises
from prokf.tables.inference.recording import Recording
from prokf.tables.input.names import distinct
from prokf.tables.notes import Note, listed
from prokf.tables.options import CHOICES
from prokf.tracks.offline.forecast import forecast_from
from prokf.tracks.offline.recording import TrackEstimates, filter_track

PLACE_COLUMNS = ["lat", "lon", "speed", "course", "east_std", "north_std"]
AHEAD = "forecast"
MOST_THREADS = 4
LONG_TRACK = 500


@dataclass
class Results:
    names: list[str]
    """`PLACE_COLUMNS`, or each estimate followed by its standard deviation."""
    numbers: np.ndarray
    """NaN where there is no estimate."""
    surprising: np.ndarray
    restarted: np.ndarray
    answers: dict[str, tuple[type, np.ndarray]] = field(default_factory=dict)
    """The columns of totals, zones, events and alarms: each one's type, and its cells or None."""
    future: dict[str, np.ndarray] = field(default_factory=dict)
    """With a forecast: the seconds ahead, and the intervals. NaN in the input's rows."""
    station: dict[str, np.ndarray] = field(default_factory=dict)
    """At a place that never changes: the estimates of what was measured there."""

    def answer(self, row: int, estimate: Mapping[str, Any]) -> None:
        """Fills in those columns."""
        for name, cell in cells(estimate).items():
            self.answers[name][1][row] = cell

    @property
    def is_ahead(self) -> np.ndarray:
        """Which rows are a forecast."""
        return np.isfinite(self.future.get(AHEAD, np.full(len(self.numbers), np.nan)))

    @property
    def is_place(self) -> bool:
        return self.names == PLACE_COLUMNS


def reads_directly(model: Model) -> bool:
    sensor = model.sensors[model.sensor_names.index(next(iter(model.spec["sensors"])))].model
    return isinstance(sensor, Direct) and sensor.block == 0


def blank_results(recording: Recording, model: Model) -> Results:
    shown = recording.value_names if reads_directly(model) else model.state_names
    names = [name + suffix for name in shown for suffix in ("", "_std")]
    names = PLACE_COLUMNS if model.shape.geodetic else distinct(names, ["surprising"])
    count = len(recording.lines)
    answers = {
        name: (kind, np.full(count, None)) for name, kind in column_types(model.spec).items()
    }
    surprising, restarted = np.zeros((2, count), bool)
    return Results(names, np.full((count, len(names)), np.nan), surprising, restarted, answers)


def figures(
    results: Results, mean: np.ndarray, std: np.ndarray, geo: np.ndarray | None
) -> np.ndarray:
    """Rows under `results.names`."""
    if geo is not None:
        return np.hstack([geo, std[:, :2]])
    shown = len(results.names) // 2
    return np.stack([mean[:, :shown], std[:, :shown]], 2).reshape(len(mean), -1)


def has_own_starts(model: Model) -> bool:
    """Whether each value is unknown until its own first reading."""
    return reads_directly(model) and not model.shape.geodetic and not model.has_initial


def late_offsets(model: Model, values: np.ndarray) -> np.ndarray:
    """A value that a track's first reading lacks starts at 0, so it is filtered from its own first.

    Zero unless the model is one that a shift leaves as it is.
    """
    motion, sensor = model.spec["motion"], next(iter(model.spec["sensors"].values()))
    can_shift = motion["type"] in CHOICES["motion"] and not motion.get("period")
    can_shift &= not model.shape.motion.learns_sensors  # which starts each value by itself
    can_shift &= not any(key in part for part in (sensor, motion) for key in ("min", "max"))
    can_shift &= not any(sensor.get(key) for key in ("ignore", "calibrate", "counter"))
    can_shift &= not model.spec.get("zones")
    if not (can_shift and has_own_starts(model) and np.isnan(values[0]).any()):
        return np.zeros(values.shape[1])
    firsts = np.isfinite(values).argmax(0)
    return np.nan_to_num(values[firsts, np.arange(values.shape[1])])


def interval_names(recording: Recording, is_place: bool) -> list[str]:
    """The columns of a forecast's 95% intervals."""
    bounds = [name + end for name in recording.value_names for end in ("_low", "_high")]
    return ["radius"] if is_place else bounds


def estimate(
    recording: Recording, model: Model, smooth: bool, note: Note, ahead: np.ndarray | None = None
) -> Results:
    """If the last rows are to be forecast, `ahead` has their seconds since their track's end."""
    results, count = blank_results(recording, model), len(recording.lines)
    if ahead is not None:
        reads_place = model.slots[next(iter(model.spec["sensors"]))].reads_place
        names = [AHEAD, *interval_names(recording, reads_place)]
        results.future = {name: np.full(count, np.nan) for name in names}
        results.future[AHEAD][count - len(ahead) :] = ahead
    is_ahead = results.is_ahead
    converged = np.ones(count, bool)
    tracks = [rows for rows in recording.tracks.values() if len(rows)]
    # With few rows, a wait is for a compile, which a bar would not show.
    is_long = count >= 10_000
    with tqdm(
        total=count, unit=" rows", delay=3, mininterval=1, leave=False, disable=not is_long
    ) as bar:

        def run(rows: np.ndarray) -> None:
            past, future = rows[~is_ahead[rows]], rows[is_ahead[rows]]
            track, offsets = _fill(results, recording, past, model, smooth, bar.update)
            converged[past] = track.converged
            if len(future) and track.started[-1]:
                _fill_future(results, future, model, track.last, offsets, past[-1])

        # The kernel runs outside Python's lock, so long tracks gain from a thread each.
        is_worth_it = is_long and model.shape.is_small and count > LONG_TRACK * len(tracks)
        threads = min(MOST_THREADS, os.cpu_count() or 1) if is_worth_it else 1
        alone = tracks[:1] if threads > 1 else tracks  # the first one compiles
        for rows in alone:
            run(rows)
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(run, tracks[len(alone) :]))
    if not converged.all():
        note(f"the update did not converge on {listed(recording.lines[~converged])}")
    if results.restarted.any():
        note(f"a track started afresh on {listed(recording.lines[results.restarted])}")
    check_surprises(results.surprising[~is_ahead], note)
    return results


def _fill(
    results: Results,
    recording: Recording,
    rows: np.ndarray,
    model: Model,
    smooth: bool,
    progress: Callable[[int], None],
) -> tuple[TrackEstimates, np.ndarray]:
    """Fills in one track's rows. Also gives the offsets that its values were filtered without."""
    times, values = recording.times[rows], recording.values.take(rows, 0)
    if is_shifted := (offsets := late_offsets(model, values)).any():
        values = values - offsets
    std = None if recording.stds is None else recording.stds.take(rows, 0)
    inputs = None if recording.inputs is None else recording.inputs[rows]
    try:
        track = filter_track(
            model, times, values, std=std, inputs=inputs, smooth=smooth, progress=progress
        )
    except Refusal as refusal:
        line = recording.lines[rows[refusal.extensions.get("item", 0)]]
        raise Invalid(f"line {line}: {refusal}") from None
    numbers = figures(results, track.mean, track.std, track.geo)
    numbers[~track.started] = np.nan
    if is_shifted:
        numbers[:, ::2] += offsets
    if has_own_starts(model) and np.isnan(values[0]).any():
        unread = ~np.logical_or.accumulate(np.isfinite(values))
        numbers[np.repeat(unread, 2, 1)] = np.nan
        if std is None and not smooth:
            _as_first_readings(model, numbers, unread.sum(0))
    results.numbers[rows], results.surprising[rows] = numbers, track.surprising
    results.restarted[rows] = track.restarted
    for row, parts in zip(rows.tolist(), track.answers, strict=True) if track.answers else ():
        results.answer(row, parts)
    return track, offsets


def _fill_future(
    results: Results, rows: np.ndarray, model: Model, last: Point, offsets: np.ndarray, end: int
) -> None:
    """`end` is the track's last row. What had no estimate there has no forecast."""
    ahead = forecast_from(model, last, results.future[AHEAD][rows])
    numbers, bounds = figures(results, ahead.mean, ahead.std, ahead.geo), ahead.bounds
    if offsets.any():
        numbers[:, ::2] += offsets
    results.numbers[rows] = np.where(np.isnan(results.numbers[end]), np.nan, numbers)
    if "radius" in bounds:
        columns = bounds["radius"][:, None]
    else:
        columns = np.stack([bounds["low"] + offsets, bounds["high"] + offsets], 2).reshape(
            len(rows), -1
        )
        if has_own_starts(model):
            columns[:, np.isnan(results.numbers[end])] = np.nan
    for name, column in zip(list(results.future)[1:], columns.T, strict=True):
        results.future[name][rows] = column


def _as_first_readings(model: Model, numbers: np.ndarray, firsts: np.ndarray) -> None:
    """A value's first reading has the sensor's std, as a track's has: it says nothing of noise."""
    name, sensor = next(iter(model.spec["sensors"].items()))
    if sensor.get("drift") or sensor.get("calibrate") or model.shape.motion.learns_sensors:
        return
    stds = np.sqrt(model.sensors[model.sensor_names.index(name)].noise.diagonal())
    for axis, row in enumerate(firsts):
        if 0 < row < len(numbers):
            numbers[row, 2 * axis + 1] = np.minimum(numbers[row, 2 * axis + 1], stds[axis])
