"""A whole session in this process, with its log in a list, on the service's own path."""

from collections.abc import Sequence
from typing import Any

import orjson

from prokf import record
from prokf.errors import Refusal
from prokf.ids import hash_id
from prokf.kernels.loop import Builder, compile_step
from prokf.kernels.model import build_model
from prokf.limits import Limits
from prokf.record import NO_TIME, Kind
from prokf.tracks import entries, jobs
from prokf.tracks.description import description
from prokf.tracks.entries import Entry
from prokf.tracks.estimates import describe
from prokf.tracks.export import export_session
from prokf.tracks.forecast import forecast
from prokf.tracks.history import history
from prokf.tracks.jobs import Job
from prokf.tracks.log import Log, Past
from prokf.tracks.offline import local_kernels
from prokf.tracks.track import Track
from prokf.tracks.tuning import Tuning

FEWEST_IDS = 64


def _as_json(value: Any) -> Any:
    return orjson.loads(orjson.dumps(value))


class MemoryTrack:
    """It takes and gives what the API does, as Python's own types."""

    def __init__(self, spec: Any, session: str = "", builder: Builder = compile_step) -> None:
        self.session, self._kernels = session, local_kernels(builder)
        self._track = Track.new(Tuning(build_model(spec), Limits()))
        self._track.stored = self._track.head
        self.log = [self._track.head]
        self._past = _Kept(self.log)

    def change(self, action: str, body: Any) -> Any:
        """`action` is the last word of a route: observations, predict, update or reset."""
        job = jobs.job_of(self.session, action, body, self._track.tuning.limits)
        answers = self._apply(job) if job.sessions else []
        estimates = _as_json(describe(job.sessions, answers, with_cov=True))
        return estimates if job.is_list else estimates[0]

    def retune(self, patch: Any) -> dict[str, Any]:
        self._apply(Job.of_one(self.session, Kind.RETUNE, {"patch": patch}))
        return self.describe()

    def _apply(self, job: Job) -> Sequence[Any]:
        additions = Log(self._kernels, self._track, self._past).apply([job])
        if isinstance(first := additions.answers[0], Refusal):
            raise jobs.refusal_of(first, job.is_list)
        (self._track,) = additions.after
        self._past.add(record.split(additions.entries[0]), additions.ids[0], self._track.kept())
        return additions.answers

    def forecast(self, horizons: Sequence[float], u: list[float] | None = None) -> Any:
        return self._described(forecast(self._kernels, self._track, horizons, u))

    def history(self, smooth: bool = False, after: int = 0) -> Any:
        kept = history(self._kernels, self._track.tuning, self.log, smooth)
        return self._described([kept.entries[k] for k in kept.select(after, NO_TIME, -NO_TIME)])

    def describe(self) -> dict[str, Any]:
        return _as_json(description(self.session, self._track.tuning.model, self.log))

    def export(self) -> dict[str, Any]:
        ids = b"".join(self._past.recent_ids)
        return _as_json(export_session(self.session, self._track.tuning, self.log, ids))

    def _described(self, raws: Sequence[bytes]) -> Any:
        return _as_json(describe([self.session] * len(raws), raws, with_cov=True))


class _Kept(Past):
    """A past that grows and is trimmed as Redis's is, and decodes each entry at most once."""

    def __init__(self, raws: list[bytes]) -> None:
        self._raws: list[bytes] = raws
        self._decoded = []
        self.recent_ids: dict[bytes, None] = {}
        self.ids, self.is_whole = self.recent_ids.keys(), True

    def add(self, raws: list[bytes], ids: Sequence[str], kept: int) -> None:
        self._raws += raws
        del self._raws[:-kept]
        self.recent_ids.update(dict.fromkeys(map(hash_id, ids)))
        remembered = max(2 * kept, FEWEST_IDS) + len(ids)
        for _ in range(len(self.recent_ids) - remembered if ids else 0):
            del self.recent_ids[next(iter(self.recent_ids))]

    @property
    def entries(self) -> list[Entry]:
        first = record.version_of(self._raws[0])[0]
        known = self._decoded[max(first - self._decoded[0].seq, 0) :] if self._decoded else []
        self._decoded = known + entries.decode(self._raws[len(known) :])
        return self._decoded
