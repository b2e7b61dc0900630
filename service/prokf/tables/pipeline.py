"""From a table to its estimates: what the command and the library both run."""

from typing import NamedTuple

from prokf.kernels import runtime
from prokf.kernels.model import Model
from prokf.tables.modelling import choose_model, one_thread
from prokf.tables.notes import Note
from prokf.tables.options import Options
from prokf.tables.recording import Recording
from prokf.tables.results import Results, estimate

FEW_ROWS = 1000
"""Up to so many, optimising a kernel would take seconds, to save hundredths."""


class Outcome(NamedTuple):
    recording: Recording
    model: Model
    results: Results


def filter_recording(recording: Recording, options: Options, smooth: bool, note: Note) -> Outcome:
    model = choose_model(recording, options, note)
    with one_thread(), runtime.optimising(len(recording.lines) > FEW_ROWS):
        return Outcome(recording, model, estimate(recording, model, smooth, note))
