"""Forecasts a track beyond the end of its recording."""

from typing import NamedTuple

import numpy as np

from prokf.errors import Invalid
from prokf.kernels.model import Model
from prokf.kernels.predictive import compile_predictive
from prokf.kernels.rows import NOT_FINITE
from prokf.record import Kind, Point, triangle_index
from prokf.tracks.offline.recording import local_kernels
from prokf.tracks.queries.intervals import intervals

LEVEL = 0.95
"""The chance that the bounds hold the next reading."""


class TrackForecast(NamedTuple):
    """A track's forecast at n times, for a state of d numbers and a reading of p."""

    mean: np.ndarray  # (n, d)
    std: np.ndarray  # (n, d)
    geo: np.ndarray | None  # (n, 4): lat, lon, speed, course
    bounds: dict[str, np.ndarray]
    """The interval of the first sensor's reading: `radius` (n,), or `low` and `high` (n, p)."""


def forecast_from(model: Model, last: Point, seconds: np.ndarray) -> TrackForecast:
    """Forecast a started track at rising `seconds` after its last point, as a session would."""
    shape = model.shape
    kernels = local_kernels()
    sensor = next(iter(model.spec["sensors"]))
    # Integrated and stepped motions go on from the time before; others start at `last` each time.
    is_chained = shape.integrates or not model.layout.timed
    reported = []
    bounds = []
    state, since = last.state, last.t
    for first in range(0, len(seconds), model.rows_per_call):
        times = last.t + seconds[first : first + model.rows_per_call]
        rows = model.blank_rows(len(times))
        rows["state"] = state
        rows["since"] = since
        rows["kind"] = Kind.PREDICT_TO
        rows["t"] = times
        rows["chained"] = np.arange(len(times)) if is_chained else 0
        outputs = kernels.step(shape)(rows)
        if (outputs["flags"].astype(int) & NOT_FINITE).any():
            raise Invalid("--forecast: so far ahead, the model gives a number that is not finite")
        states = outputs["point"]["state"]
        predictive = kernels.of(compile_predictive, shape)
        bounds.append(intervals(model, predictive, states, times, [LEVEL], sensor).bounds)
        reported.append(states[:, : shape.reported_size].copy())
        if is_chained:
            state, since = states[-1], times[-1]

    states = np.vstack(reported)
    size = model.layout.size
    named = len(model.state_names)
    return TrackForecast(
        mean=states[:, :named],
        std=np.sqrt(np.maximum(states[:, size + triangle_index(size).diagonal()[:named]], 0)),
        geo=states[:, shape.geo][:, :4] if shape.geodetic else None,
        bounds={key: np.concatenate([part[key][:, 0] for part in bounds]) for key in bounds[0]},
    )
