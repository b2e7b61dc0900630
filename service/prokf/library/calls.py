"""The library's functions. JAX is imported only by those that filter or fit."""

import weakref
from dataclasses import fields, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from prokf.errors import Invalid
from prokf.library import frames, future_frames
from prokf.library.reporting import Choices, reporting
from prokf.tables.inference.recording import Recording, load
from prokf.tables.input.names import is_unnamed
from prokf.tables.input.table import Column
from prokf.tables.notes import Note, silent
from prokf.tables.options import Named, Options
from prokf.tables.output.columns import as_arrow, estimate_columns, output_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from prokf.tables.pipeline import Outcome

_behind: dict[int, tuple["Outcome", list[str]]] = {}
"""By the id of each result that is still alive, since most frames cannot carry anything."""


def filter(
    data: Any,
    spec: Any = None,
    *,
    method: Any = None,
    smooth: bool = False,
    forecast: Any = None,
    time: Any = None,
    id: Any = None,
    lat: Named = None,
    lon: Named = None,
    values: Named = None,
    noise: Any = None,
    std: Any = None,
    **options: Any,
) -> Any:
    """The data with its estimates, row for row, as the same kind of frame or array.

    Whatever is not given is chosen as `prokf filter` chooses it; `choices(result)` tells how. A
    column is a name, or a position from 0. Several are a list, and "none" is none. A pandas index
    counts as a column if it is named or holds times, and the keys of `pd.concat` are tracks. Of
    columns with no names, a first one that rises is the time, unless the spec's sensor needs all.

    Args:
        data: A pandas, polars or Arrow frame or series, a GeoDataFrame, an array or a list. A path
            or an open file gives an Arrow table.
        spec: A whole spec, as a dict or a path.
        method: A method's name, or a dict with its parameters.
        smooth: Whether to use later readings too.
        forecast: Seconds or a timedelta. Rows follow for each track's future, which hold only
            their id and time besides the estimates. Times that cannot be written as the frame's
            go in a column of their own.
        time, id, lat, lon: The column of each, or an array.
        values: The columns to filter.
        noise: The density of the process noise.
        std: Of a reading: a number, a column or an array.
        options: The command's other flags, such as `motion` or `date_order`.

    Raises:
        Refusal: For bad input. A result that may be wrong gives a `Doubt` warning.

    >>> import pandas as pd
    >>> depths = [5.1, 4.9, 5.0, 5.2, 4.8, 5.1, 47.0, 5.0, 5.2, 4.9, 5.1, 5.0]
    >>> result = filter(pd.DataFrame({"time": range(12), "depth": depths}))
    >>> result.loc[6, ["depth_input", "depth"]].astype(float).round().tolist()
    [47.0, 5.0]
    """
    from prokf.tables.pipeline import filter_recording

    named = {"time": time, "id": id, "lat": lat, "lon": lon, "values": values}
    model = {"spec": spec, "method": method, "noise": noise, "std": std}
    with reporting(frames.is_file(data)) as notes:
        source = frames.collected(data)
        recording, settings = _load(source, options | named | model, notes.append)
        outcome = filter_recording(recording, settings, smooth, notes.append, forecast)
        if forecast is not None and not frames.is_file(data):
            source = future_frames.extended(source, recording, outcome.recording)
        recording = outcome.recording
        columns = estimate_columns(outcome.results)
        if frames.is_file(data):
            result = as_arrow(recording, output_of(recording, columns))
        else:
            result = frames.with_columns(source, data, columns, recording)
    _remember(result, outcome, notes)
    return result


def fit(data: Any, spec: Any = None, *, robust: bool = True, **options: Any) -> dict[str, Any]:
    """A spec with its noise fitted, or with `motion="series"` its periods.

    `data`, `spec` and `options` are as for `filter`, and `robust` allows for outliers. The result
    serves `filter`, `Session` and the service.

    >>> rng = np.random.default_rng(0)
    >>> spec = fit(rng.normal(0, 0.1, 500).cumsum() + rng.normal(0, 2, 500))
    >>> [np.round(sensor["std"]).item() for sensor in spec["sensors"].values()]
    [2.0]
    """
    from prokf.tables.inference.modelling import fit_recording

    with reporting(frames.is_file(data)) as notes:
        recording, settings = _load(frames.collected(data), options | {"spec": spec}, notes.append)
        return fit_recording(recording, settings, robust, notes.append).spec


def read(path: Any, **options: Any) -> pa.Table:
    """A file as `filter` understands it: id, time, the readings as numbers, and then the rest.

    `path` may be an open file, and `options` are those of `filter`.

    >>> from io import BytesIO
    >>> read(BytesIO(b"time;depth\\n0;5,1\\n1;5,3"))["depth"].to_pylist()
    [5.1, 5.3]
    """
    with reporting(frames.is_file(path)) as notes:
        recording = _load(frames.collected(path), options, notes.append)[0]
        readings = [
            Column(name, pa.array(numbers, from_pandas=True), True)
            for name, numbers in zip(recording.value_names, recording.values.T, strict=True)
        ]
        return as_arrow(recording, output_of(recording, readings))


def choices(data: Any, spec: Any = None, **options: Any) -> Choices:
    """What `filter` chose for a result of its own, or would choose for any other `data`.

    A result is known by its identity, so ask before slicing or copying it. `spec` and `options` are
    as for `filter`.

    >>> chosen = choices(pa.table({"time": [0, 1, 2], "depth": [5.1, 5.3, 5.2]}))
    >>> chosen.time, chosen.values
    (['time'], ['depth'])
    """
    from prokf.tables.inference.modelling import choose_model

    if id(data) in _behind and spec is None and not options:
        (recording, model, _), notes = _behind[id(data)]
    else:
        with reporting(frames.is_file(data)) as notes:
            recording, settings = _load(
                frames.collected(data), options | {"spec": spec}, notes.append
            )
            model = choose_model(recording, settings, notes.append)
    time, track, values, accuracy = ([c.name for c in role] for role in recording.roles)
    lat, lon = (values[0], values[-1]) if recording.kind == "place" else (None, None)
    count = len(recording.tracks)
    return Choices(time, track, lat, lon, values, accuracy, count, model.spec, list(notes))


def plot(result: Any, track: Any = None, **options: Any) -> "Figure":
    """One track's readings, estimate, band, alarms and forecast; for places, a map too.

    Times are in their own zone, and a reading off the scale is marked at the edge.

    Args:
        result: From `filter`; or a slice, a copy or a saved file of one.
        track: Its id. By default the longest.
        options: `time` and `id`, if they are not found again in a slice or a copy.

    >>> result = filter(pa.table({"time": [0, 1, 2], "depth": [5.1, 5.3, 5.2]}))
    >>> plot(result).savefig("depth.png")
    """
    from matplotlib import pyplot

    from prokf.library.redrawing import recovered
    from prokf.tables.output.plot import draw

    with reporting(frames.is_file(result)):
        known = _behind.get(id(result))
        if (
            known
            and not options
            and len(known[0].recording.lines) == getattr(result, "shape", [0])[0]
        ):
            recording, _, results = known[0]
            readings: np.ndarray | None = recording.values
        else:
            table, settings = frames.table_of(frames.collected(result), _options(options), silent)
            recording, results, readings = recovered(table, settings)
        # pyplot's figure is one that a notebook or pyplot.show() can display.
        figure = pyplot.figure()
        try:
            return draw(recording, results, readings, None if track is None else str(track), figure)
        except Invalid:
            pyplot.close(figure)
            raise


def _options(given: dict[str, Any]) -> Options:
    known = [field.name for field in fields(Options)]
    if unknown := given.keys() - known:
        raise TypeError(f"got the keyword {min(unknown)!r}, expected one of {', '.join(known)}")
    return Options(**given)


def _load(source: Any, given: dict[str, Any], note: Note) -> tuple[Recording, Options]:
    table, options = frames.table_of(source, _options(given), note)
    if options.spec is not None and options.values is None and all(map(is_unnamed, table.names)):
        from prokf.tables.inference.modelling import reading_size

        # Columns that are just enough for the sensor leave none to be the time.
        if reading_size(options) == len(table.columns):
            options = replace(options, values=table.names)
    return load(table, options, note), options


def _remember(result: Any, outcome: "Outcome", notes: list[str]) -> None:
    _behind[id(result)] = outcome, notes
    weakref.finalize(result, _behind.pop, id(result), None)
