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
from prokf.tracks import documents, jobs, log
from prokf.tracks.config import Config
from prokf.tracks.description import description
from prokf.tracks.estimates import describe
from prokf.tracks.export import export_session, import_session
from prokf.tracks.fields import ALL, Wanted
from prokf.tracks.forecast import Outlook, forecast
from prokf.tracks.history import history
from prokf.tracks.jobs import Job
from prokf.tracks.lockstep import alone
from prokf.tracks.offline import local_kernels
from prokf.tracks.past import DEPTHS, EVERYTHING, Past, to_load
from prokf.tracks.repeats import HASH_BYTES, recent
from prokf.tracks.track import NONCES, Track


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
        past = import_session(export, Limits())
        session = export["session"] if session is None else session
        restored = cls(past.track.config.model.spec, session)
        restored._track, restored.log = past.track, list(past.raws)
        restored._ids = past.ids or b""
        return restored

    def change(self, action: str, body: Any, wanted: Wanted = ALL) -> Any:
        """`action` is the last word of a route: observations, predict, update or reset."""
        job = jobs.job_of(self.session, action, body, self._track.config.limits)
        estimates = self._described(self._apply(job) if job.sessions else [], wanted)
        return estimates if job.is_list else estimates[0]

    def retune(self, patch: Any) -> dict[str, Any]:
        self._apply(Job.of_one(self.session, Kind.RETUNE, {"patch": patch}))
        return self.describe()

    def _past(self, depth: int = EVERYTHING) -> Past:
        return Past(self._track, self.log[-depth:], depth, self._ids)

    def _apply(self, job: Job) -> Sequence[Any]:
        for depth in DEPTHS:
            past = self._past(to_load(depth, self._track.config.checkpoint_steps))
            if applied := alone(self._kernels, log.apply(past, [job], next(NONCES))):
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
        return _as_json(forecast(self._kernels, self.session, self._past(), asked, ALL))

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
        if format not in documents.FORMATS:
            raise Invalid(f"format: got {format!r}, expected one of {', '.join(documents.FORMATS)}")
        steps, (_, render) = self._steps(smooth, after, since, until), documents.FORMATS[format]
        estimates = describe([self.session] * len(steps), steps, ALL)
        return render(self._track.config.model, estimates, None).decode()

    def _steps(self, smooth: bool, after: int, since: float, until: float) -> list[Any]:
        kept = history(self._kernels, self._past(), smooth)
        return [kept.entries[k] for k in kept.select(after, since, until)]

    def describe(self) -> dict[str, Any]:
        return _as_json(description(self.session, self._past()))

    def export(self) -> dict[str, Any]:
        return _as_json(export_session(self.session, self._past()))

    def _described(self, results: Sequence[Any], wanted: Wanted) -> Any:
        return _as_json(describe([self.session] * len(results), results, wanted))
