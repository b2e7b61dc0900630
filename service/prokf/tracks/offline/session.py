"""A whole session in this process. Its log is a list, and its steps take the service's own path."""

import math
from collections.abc import Sequence
from typing import Any

import orjson
from msgspec.structs import replace

from prokf.errors import Invalid, Refusal
from prokf.kernels.loop import Builder, compile_step
from prokf.kernels.model import build_model
from prokf.limits import Limits
from prokf.tracks.estimates.fields import ALL, Wanted
from prokf.tracks.estimates.rendering import describe
from prokf.tracks.offline.recording import local_kernels
from prokf.tracks.queries.description import description
from prokf.tracks.queries.export import export_session
from prokf.tracks.queries.forecast import ForecastQuery, forecast
from prokf.tracks.queries.history import history
from prokf.tracks.queries.history_formats import FORMATS
from prokf.tracks.queries.importing import import_session
from prokf.tracks.replay import transaction
from prokf.tracks.replay.lockstep import alone
from prokf.tracks.requests.steps import (
    Duplicate,
    Step,
    is_list,
    read_steps,
    refusal_for_sender,
    retune_step,
)
from prokf.tracks.state.config import Config
from prokf.tracks.state.deduplication import HASH_BYTES, recent
from prokf.tracks.state.log_tail import DEPTHS, EVERYTHING, LogTail, depth_with_checkpoint
from prokf.tracks.state.track import NONCES, Track


def _as_json(value: Any) -> Any:
    """Return a value as a client would get it: with lists for tuples, and None for NaN."""
    return orjson.loads(orjson.dumps(value))


class LocalSession:
    """A session with no server. It takes and gives what the API does, as Python's own types."""

    def __init__(self, spec: Any, session: str = "", builder: Builder = compile_step) -> None:
        self.session = session
        self._kernels = local_kernels(builder)
        track = Track.new(Config(build_model(spec), Limits()))
        self._track = replace(track, stored=track.head)
        self.log = [track.head]
        self._ids = b""

    @classmethod
    def restored(cls, export: Any, session: str | None = None) -> "LocalSession":
        """Carry on from an export, by default under the id that it had."""
        tail = import_session(export, Limits())
        session = export["session"] if session is None else session
        restored = cls(tail.track.config.model.spec, session)
        restored._track = tail.track
        restored.log = list(tail.raws)
        restored._ids = tail.ids or b""
        return restored

    def change(self, action: str, body: Any, wanted: Wanted = ALL) -> Any:
        """Do what a POST does. `action` is observations, predict, update or reset."""
        steps = read_steps(self.session, action, body, self._track.config.limits)
        results = self._apply(steps, is_list(action, body)) if steps else []
        estimates = self._described(results, wanted)
        return estimates if is_list(action, body) else estimates[0]

    def retune(self, patch: Any) -> dict[str, Any]:
        self._apply([retune_step(self.session, patch)], is_list=False)
        return self.describe()

    def _tail(self, depth: int = EVERYTHING) -> LogTail:
        return LogTail(self._track, self.log[-depth:], depth, self._ids)

    def _apply(self, steps: list[Step], is_list: bool) -> list[bytes | Duplicate]:
        """Do all of the steps and return their results, or do none and raise the refusal."""
        for depth in DEPTHS:
            tail = self._tail(depth_with_checkpoint(depth, self._track.config.checkpoint_steps))
            if addition := alone(self._kernels, transaction.apply(tail, [steps], next(NONCES))):
                break
        assert addition is not None
        results = []
        for step in steps:
            if isinstance(step.result, Refusal):
                raise refusal_for_sender(step.result, is_list)
            results.append(step.result)
        if addition.entries:
            self._track = addition.after
            self.log += addition.entries
            del self.log[: -self._track.log_length()]
        if addition.id_hashes:
            least = HASH_BYTES * self._track.config.remembered_ids
            self._ids = recent(self._ids, addition.id_hashes, least)
        return results

    def forecast(
        self, horizons: Sequence[float], u: list[float] | None = None, **options: Any
    ) -> Any:
        """Return an estimate for each horizon. `options` are fields of a `ForecastQuery`."""
        asked = ForecastQuery(horizons, u, **options)
        return _as_json(forecast(self._kernels, self.session, self._tail(), asked, ALL))

    def history(
        self,
        smooth: bool = False,
        after: int = 0,
        since: float = -math.inf,
        until: float = math.inf,
        wanted: Wanted = ALL,
    ) -> Any:
        return self._described(self._history_entries(smooth, after, since, until), wanted)

    def history_as(self, format: str, smooth: bool, after: int, since: float, until: float) -> str:
        if format not in FORMATS:
            raise Invalid(f"format: got {format!r}, expected one of {', '.join(FORMATS)}")
        _, render = FORMATS[format]
        raws = self._history_entries(smooth, after, since, until)
        estimates = describe([self.session] * len(raws), raws, ALL)
        return render(self._track.config.model, estimates, None).decode()

    def _history_entries(self, smooth: bool, after: int, since: float, until: float) -> list[bytes]:
        kept = history(self._kernels, self._tail(), smooth)
        return [kept.entries[index] for index in kept.select(after, since, until)]

    def describe(self) -> dict[str, Any]:
        return _as_json(description(self.session, self._tail()))

    def export(self) -> dict[str, Any]:
        return _as_json(export_session(self.session, self._tail()))

    def _described(self, results: Sequence[bytes | Duplicate], wanted: Wanted) -> Any:
        return _as_json(describe([self.session] * len(results), results, wanted))
