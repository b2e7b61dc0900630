"""A whole session in this process, with its log in a list, on the service's own path."""

import math
from collections.abc import Sequence
from typing import Any

import orjson
from msgspec.structs import replace

from prokf.errors import Invalid, Refusal
from prokf.kernels.loop import Builder, compile_step
from prokf.kernels.model import build_model
from prokf.limits import Limits
from prokf.record import Kind
from prokf.tracks.estimates.fields import ALL, Wanted
from prokf.tracks.estimates.rendering import describe
from prokf.tracks.offline.recording import local_kernels
from prokf.tracks.queries import history_formats
from prokf.tracks.queries.description import description
from prokf.tracks.queries.export import export_session
from prokf.tracks.queries.forecast import Outlook, forecast
from prokf.tracks.queries.history import history
from prokf.tracks.queries.importing import import_session
from prokf.tracks.replay import transaction
from prokf.tracks.requests import jobs
from prokf.tracks.requests.jobs import Job
from prokf.tracks.state.config import Config
from prokf.tracks.state.deduplication import HASH_BYTES, recent
from prokf.tracks.state.log_tail import DEPTHS, EVERYTHING, LogTail, to_load
from prokf.tracks.state.track import NONCES, Track
from prokf.tracks.stepping.lockstep import alone


def _as_json(value: Any) -> Any:
    return orjson.loads(orjson.dumps(value))


class LocalSession:
    """It takes and gives what the API does, as Python's own types."""

    def __init__(self, spec: Any, session: str = "", builder: Builder = compile_step) -> None:
        self.session, self._kernels = session, local_kernels(builder)
        track = Track.new(Config(build_model(spec), Limits()))
        self._track, self.log = replace(track, stored=track.head), [track.head]
        self._ids = b""

    @classmethod
    def restored(cls, export: Any, session: str | None = None) -> "LocalSession":
        """Carries on from an export, by default under the id that it had."""
        tail = import_session(export, Limits())
        session = export["session"] if session is None else session
        restored = cls(tail.track.config.model.spec, session)
        restored._track, restored.log = tail.track, list(tail.raws)
        restored._ids = tail.ids or b""
        return restored

    def change(self, action: str, body: Any, wanted: Wanted = ALL) -> Any:
        """`action` is the last word of a route: observations, predict, update or reset."""
        job = jobs.job_of(self.session, action, body, self._track.config.limits)
        estimates = self._described(self._apply(job) if job.sessions else [], wanted)
        return estimates if job.is_list else estimates[0]

    def retune(self, patch: Any) -> dict[str, Any]:
        self._apply(Job.of_one(self.session, Kind.RETUNE, {"patch": patch}))
        return self.describe()

    def _tail(self, depth: int = EVERYTHING) -> LogTail:
        return LogTail(self._track, self.log[-depth:], depth, self._ids)

    def _apply(self, job: Job) -> Sequence[Any]:
        for depth in DEPTHS:
            tail = self._tail(to_load(depth, self._track.config.checkpoint_steps))
            if applied := alone(self._kernels, transaction.apply(tail, [job], next(NONCES))):
                break
        assert applied is not None
        if isinstance(first := applied.answers[0], Refusal):
            raise jobs.refusal_of(first, job.is_list)
        if applied.entries:
            self._track = applied.track
            self.log += applied.entries
            del self.log[: -self._track.log_length()]
        if applied.ids:
            self._ids = recent(self._ids, applied.ids, HASH_BYTES * self._track.config.remembered)
        return applied.answers

    def forecast(
        self, horizons: Sequence[float], u: list[float] | None = None, **outlook: Any
    ) -> Any:
        """`outlook` has the other fields of an `Outlook`."""
        asked = Outlook(horizons, u, **outlook)
        return _as_json(forecast(self._kernels, self.session, self._tail(), asked, ALL))

    def history(
        self,
        smooth: bool = False,
        after: int = 0,
        since: float = -math.inf,
        until: float = math.inf,
        wanted: Wanted = ALL,
    ) -> Any:
        return self._described(self._steps(smooth, after, since, until), wanted)

    def history_as(self, format: str, smooth: bool, after: int, since: float, until: float) -> str:
        if format not in history_formats.FORMATS:
            raise Invalid(
                f"format: got {format!r}, expected one of {', '.join(history_formats.FORMATS)}"
            )
        steps, (_, render) = (
            self._steps(smooth, after, since, until),
            history_formats.FORMATS[format],
        )
        estimates = describe([self.session] * len(steps), steps, ALL)
        return render(self._track.config.model, estimates, None).decode()

    def _steps(self, smooth: bool, after: int, since: float, until: float) -> list[Any]:
        kept = history(self._kernels, self._tail(), smooth)
        return [kept.entries[k] for k in kept.select(after, since, until)]

    def describe(self) -> dict[str, Any]:
        return _as_json(description(self.session, self._tail()))

    def export(self) -> dict[str, Any]:
        return _as_json(export_session(self.session, self._tail()))

    def _described(self, results: Sequence[Any], wanted: Wanted) -> Any:
        return _as_json(describe([self.session] * len(results), results, wanted))
