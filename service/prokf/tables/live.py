"""Estimates for a stream of recordings, with a session for each track as the service keeps it."""

from typing import Any

import numpy as np

from prokf.errors import Refusal
from prokf.kernels.model import Model
from prokf.tables.inference.recording import Recording
from prokf.tables.inference.results import Results, blank_results, figures, has_own_starts
from prokf.tables.notes import WARNING, Note
from prokf.tracks.offline.session import LocalSession


class LiveFilter:
    def __init__(self, model: Model, note: Note) -> None:
        self._model, self._note = model, note
        self._tracks: dict[str, LocalSession] = {}
        self._is_read: dict[str, np.ndarray] = {}

    def estimate(self, recording: Recording) -> Results:
        """A row that is refused has no estimate."""
        results, sensor = (
            blank_results(recording, self._model),
            next(iter(self._model.spec["sensors"])),
        )
        for key, rows in recording.tracks.items():
            if key not in self._tracks:
                self._tracks[key] = LocalSession(self._model.spec)
                self._is_read[key] = np.zeros(recording.values.shape[1], bool)
            for row in rows.tolist():
                try:
                    reply: Any = self._tracks[key].change(
                        "observations", recording.observation(row, sensor)
                    )
                except Refusal as refusal:
                    self._note(f"{WARNING}no estimate on line {recording.lines[row]}: {refusal}")
                    continue
                self._is_read[key] |= np.isfinite(recording.values[row])
                self._fill(results, row, reply, self._is_read[key])
        return results

    def _fill(self, results: Results, row: int, reply: dict[str, Any], is_read: np.ndarray) -> None:
        results.answer(row, reply)
        if not reply.get("started", True):
            return
        place = reply.get("geo")
        geo = np.array([[place[name] for name in results.names[:4]]]) if place else None
        std = np.sqrt(np.maximum(np.diagonal(reply["cov"]), 0))
        results.numbers[row] = figures(results, np.array([reply["mean"]]), std[None], geo)
        if has_own_starts(self._model):
            results.numbers[row, np.repeat(~is_read, 2)] = np.nan
        results.surprising[row] = reply["surprising"]
        results.restarted[row] = reply.get("restarted", False)
