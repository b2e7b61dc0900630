"""Reading a session's past and future, on threads that steps do not wait for."""

import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

from prokf import record
from prokf.engine.cache import TrackCache
from prokf.engine.threads import Threads
from prokf.errors import TooLarge
from prokf.kernels.model import Model
from prokf.limits import Limits
from prokf.store.sessions import EVERYTHING, Store
from prokf.tracks.advance import Kernels
from prokf.tracks.estimates import Estimate, describe, estimate_bytes
from prokf.tracks.forecast import forecast
from prokf.tracks.history import History, history
from prokf.tracks.track import Track

T = TypeVar("T")

SNAPSHOTS = 4
SNAPSHOT_SECONDS = 60.0


class Page(NamedTuple):
    """Which of a history's steps are wanted."""

    after: int
    limit: int
    since: float
    until: float
    smooth: bool
    with_cov: bool


class _Snapshot(NamedTuple):
    kept: History
    made: float


class Queries:
    def __init__(self, store: Store, cache: TrackCache, threads: Threads, limits: Limits) -> None:
        self._store, self._cache, self._threads, self._limits = store, cache, threads, limits
        self._snapshots: dict[tuple[int, int], _Snapshot] = {}
        """Smoothed histories that are being paged through, by their token and the next `after`."""

    def _most(self, model: Model, with_cov: bool) -> int:
        return max(self._limits.reply_bytes // estimate_bytes(model.shape.form, with_cov), 1)

    async def forecast(
        self, session: str, horizons: Sequence[float], u: list[float] | None, with_cov: bool
    ) -> list[Estimate]:
        stored = await self._store.load_one(session)
        track = Track.read(self._cache.tuning(stored.spec), stored.entries[0])
        if len(horizons) > (most := self._most(track.tuning.model, with_cov)):
            raise TooLarge(
                f"dt: got {len(horizons)} horizons, but only {most} fit the limit of "
                f"{self._limits.reply_bytes} bytes on a reply; ask for fewer, or with cov=false"
            )

        def work(kernels: Kernels) -> list[Estimate]:
            raws = forecast(kernels, track, horizons, u)
            return describe([session] * len(raws), raws, with_cov)

        return await self._threads.run(work)

    async def history(
        self, session: str, page: Page, render: Callable[[Model, list[Estimate], Any], T]
    ) -> T:
        """`render` is given the page's estimates, and the `after` of the next page or None."""
        may_be_paging = page.smooth and page.after > 0 and bool(self._snapshots)
        stored = await self._store.load_one(session, 1 if may_be_paging else EVERYTHING)
        record.check(stored.entries[-1])
        token = record.version_of(stored.entries[-1])[1]
        snapshot = self._snapshots.pop((token, page.after), None) if may_be_paging else None
        if snapshot is None or time.monotonic() > snapshot.made + SNAPSHOT_SECONDS:
            if may_be_paging:
                stored = await self._store.load_one(session, EVERYTHING)
            tuning = self._cache.tuning(stored.spec)
            kept = await self._threads.run(history, tuning, stored.entries, page.smooth)
            snapshot = _Snapshot(kept, time.monotonic())

        kept, model = snapshot.kept, self._cache.tuning(stored.spec).model
        wanted = kept.select(page.after, page.since, page.until)
        places = wanted[: min(page.limit, self._most(model, page.with_cov))]
        following = kept.seqs[places[-1]] if len(wanted) > len(places) else None
        if page.smooth and following is not None:
            self._snapshots[token, following] = snapshot
            while len(self._snapshots) > SNAPSHOTS:
                del self._snapshots[next(iter(self._snapshots))]

        def work(_: Kernels) -> T:
            raws = [kept.entries[place] for place in places]
            return render(model, describe([session] * len(raws), raws, page.with_cov), following)

        return await self._threads.run(work)
