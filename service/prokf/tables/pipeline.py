"""From a table to its estimates: what the command and the library both run."""

from typing import NamedTuple

from prokf.kernels import runtime
from prokf.kernels.model import Model
from prokf.tables.directions import unwound
from prokf.tables.modelling import choose_model, one_thread
from prokf.tables.notes import Note
from prokf.tables.options import Options
from prokf.tables.recording import Recording
from prokf.tables.results import Results, estimate
from prokf.waiting import waiting

FEW_ROWS = 1000
"""Up to so many, optimising a kernel would take seconds, to save hundredths."""


class Outcome(NamedTuple):
    recording: Recording
    model: Model
    results: Results


def filter_recording(recording: Recording, options: Options, smooth: bool, note: Note) -> Outcome:
    # A spec says for itself what wraps.
    straight, circles = unwound(recording, note) if options.spec is None else (recording, {})
    with waiting("choosing the model and its noise"):
        model = choose_model(straight, options, note)
    count = len(recording.lines)
    with (
        one_thread(with_scipy=not model.shape.is_small),
        runtime.optimising(count > FEW_ROWS),
        waiting(f"filtering {count:,} rows"),
    ):
        results = estimate(straight, model, smooth, note)
    for axis, circle in circles.items():
        results.numbers[:, 2 * axis] = circle.wrap(results.numbers[:, 2 * axis])
    return Outcome(recording, model, results)
