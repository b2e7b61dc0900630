"""The forecast after the end of a recording."""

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


class Ahead(NamedTuple):
    mean: np.ndarray  # (n, d)
    std: np.ndarray  # (n, d)
    geo: np.ndarray | None  # (n, 4): lat, lon, speed, course
    bounds: dict[str, np.ndarray]
    """Of the first sensor's next reading: `radius` as (n,), or `low` and `high` as (n, p)."""


def forecast_from(model: Model, last: Point, seconds: np.ndarray) -> Ahead:
    """At these rising times after a started track's last point, as a session would forecast."""
    shape, kernels, sensor = model.shape, local_kernels(), next(iter(model.spec["sensors"]))
    is_chained = shape.integrates or not model.layout.timed
    reported, bounds, state, since = [], [], last.state, last.t
    for first in range(0, len(seconds), model.rows_per_call):
        times = last.t + seconds[first : first + model.rows_per_call]
        rows = model.blank_rows(len(times))
        rows["state"], rows["since"], rows["kind"], rows["t"] = state, since, Kind.PREDICT_TO, times
        rows["chained"] = is_chained * np.arange(len(times))
        outputs = kernels.step(shape)(rows)
        if (outputs["flags"].astype(int) & NOT_FINITE).any():
            raise Invalid("--forecast: so far ahead, the model gives a number that is not finite")
        states, predictive = outputs["point"]["state"], kernels.of(compile_predictive, shape)
        bounds.append(intervals(model, predictive, states, times, [LEVEL], sensor).bounds)
        reported.append(states[:, : shape.reported_size].copy())
        if is_chained:
            state, since = states[-1], times[-1]
    states, size, own = np.vstack(reported), model.layout.size, len(model.state_names)
    return Ahead(
        mean=states[:, :own],
        std=np.sqrt(np.maximum(states[:, size + triangle_index(size).diagonal()[:own]], 0)),
        geo=states[:, shape.geo][:, :4] if shape.geodetic else None,
        bounds={key: np.concatenate([part[key][:, 0] for part in bounds]) for key in bounds[0]},
    )
