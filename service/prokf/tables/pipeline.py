"""From a table to its estimates: what the command and the library both run."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from prokf.errors import Invalid
from prokf.kernels import runtime
from prokf.kernels.model import Model
from prokf.tables.inference.directions import unwound
from prokf.tables.inference.future import extended, future_of
from prokf.tables.inference.modelling import choose_model, one_thread
from prokf.tables.inference.recording import Recording, station_values
from prokf.tables.inference.results import Results, estimate
from prokf.tables.notes import Note, silent
from prokf.tables.options import Options
from prokf.waiting import waiting

FEW_ROWS = 1000
"""Up to so many, optimising a kernel would take seconds, to save hundredths."""


class Outcome(NamedTuple):
    recording: Recording
    model: Model
    results: Results


def filter_recording(
    recording: Recording, options: Options, smooth: bool, note: Note, forecast: float | None = None
) -> Outcome:
    """With a `forecast` of so many seconds, the outcome's recording has rows added for it."""
    outcome = _filter(recording, options, smooth, note, forecast)
    if options.spec is None and options.lat is None:
        try:
            if station := station_values(recording, options, note):
                own = _filter(station, Options(), smooth, silent, forecast).results
                names = [
                    f"{name}_filtered{end}" for name in station.value_names for end in ("", "_std")
                ]
                outcome.results.station.update(zip(names, own.numbers.T, strict=True))
                note(f"the values at that place are filtered too, as {', '.join(names[::2])}")
        except Invalid as why:
            note(f"the values at that place are not filtered: {why}")
    return outcome


def _filter(
    recording: Recording, options: Options, smooth: bool, note: Note, forecast: float | None
) -> Outcome:
    future = None if forecast is None else future_of(recording, forecast)
    # A spec says for itself what wraps.
    straight, circles = unwound(recording, note) if options.spec is None else (recording, {})
    with waiting("choosing the model and its noise"):
        model = choose_model(straight, options, note)
    if future is not None:
        recording = extended(recording, future)
        padding = recording.values[len(straight.values) :]
        straight = replace(recording, values=np.vstack([straight.values, padding]))
    count = len(recording.lines)
    with (
        one_thread(with_scipy=not model.shape.is_small),
        runtime.optimising(count > FEW_ROWS),
        waiting(f"filtering {count:,} rows"),
    ):
        results = estimate(straight, model, smooth, note, None if future is None else future.ahead)
    for axis, circle in circles.items():
        results.numbers[:, 2 * axis] = circle.wrap(results.numbers[:, 2 * axis])
        for bound in list(results.future.values())[1 + 2 * axis : 3 + 2 * axis]:
            bound[:] = circle.wrap(bound)
    return Outcome(recording, model, results)
