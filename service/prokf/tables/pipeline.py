"""From a table to its estimates: what the command and the library both run."""

from typing import NamedTuple

from prokf.kernels.model import Model
from prokf.tables.modelling import choose_model, one_thread
from prokf.tables.notes import Note
from prokf.tables.options import Options
from prokf.tables.recording import Recording
from prokf.tables.results import Results, estimate


class Outcome(NamedTuple):
    recording: Recording
    model: Model
    results: Results


def filter_recording(recording: Recording, options: Options, smooth: bool, note: Note) -> Outcome:
    model = choose_model(recording, options, note)
    with one_thread():
        return Outcome(recording, model, estimate(recording, model, smooth, note))
