"""Reading a session's past and future, on threads that steps do not wait for."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

from prokf.engine.commits import Committer
from prokf.engine.threads import Threads
from prokf.errors import TooLarge
from prokf.kernels.model import Model
from prokf.limits import Limits
from prokf.record import Kind
from prokf.tracks.estimates.fields import wanted
from prokf.tracks.estimates.rendering import Estimate, describe
from prokf.tracks.queries.forecast import Outlook, forecast, needs_log
from prokf.tracks.queries.history import History, history
from prokf.tracks.state.log_tail import EVERYTHING
from prokf.tracks.state.track import Track
from prokf.tracks.stepping.filtering import Kernels

T = TypeVar("T")

SNAPSHOTS = 8
SNAPSHOT_SECONDS = 60.0
MOST_NEWS = 1000
"""Steps since a snapshot, up to which they are looked through to see whether it still holds."""
MOST_RACING = 64
"""Steps that may come between two reads."""


class Page(NamedTuple):
    """Which of a history's steps are wanted."""

    after: int
    limit: int
    since: float
    until: float
    smooth: bool
    with_cov: bool


@dataclass
class _Snapshot:
    """A history that is being paged through, so that it is not worked out for each page."""

    kept: History
    seq: int
    """The last that it is known to hold for."""
    made: float = field(default_factory=time.monotonic)
    has_all: bool = True
    nexts: set[int] = field(default_factory=set)
    """Those that its pages have given."""


class Queries:
    def __init__(self, committer: Committer, threads: Threads, limits: Limits) -> None:
        self._committer, self._threads, self._limits = committer, threads, limits
        self._snapshots: dict[tuple[int, bool], _Snapshot] = {}
        """By their session's token, and whether they are smoothed."""

    async def forecast(self, session: str, outlook: Outlook, with_cov: bool) -> list[Estimate]:
        tail = await self._committer.load_tail(session)
        if needs_log(tail.track, outlook):
            tail = await self._committer.load_tail(session, EVERYTHING)
        # An interval is no longer than an estimate without its covariance.
        config, count = tail.track.config, len(outlook.horizons)
        share = 1 / config.most_estimates(with_cov) + len(outlook.levels) / config.most_estimates(
            False
        )
        if count > (most := max(round(1 / share), 1)):
            raise TooLarge(
                f"dt: got {count} horizons, but only {most} fit the limit of "
                f"{self._limits.reply_bytes} bytes on a reply; ask for fewer, or with cov=false"
            )
        return await self._threads.run(forecast, session, tail, outlook, wanted(with_cov))

    async def history(
        self, session: str, page: Page, render: Callable[[Model, list[Estimate], Any], T]
    ) -> T:
        """`render` is given the page's estimates, and the `after` of the next page or None."""
        track, snapshot = await self._snapshot(session, page)
        kept, key = snapshot.kept, (track.token, page.smooth)
        selected = kept.select(page.after, page.since, page.until)
        places = selected[: min(page.limit, track.config.most_estimates(page.with_cov))]
        following = kept.seqs[places[-1]] if len(selected) > len(places) else None
        self._snapshots.pop(key, None)
        if following is not None:
            snapshot.nexts.add(following)
            self._snapshots[key] = snapshot
            while len(self._snapshots) > SNAPSHOTS:
                del self._snapshots[next(iter(self._snapshots))]

        def work(_: Kernels) -> T:
            raws = [kept.entries[place] for place in places]
            estimates = describe([session] * len(raws), raws, wanted(page.with_cov))
            return render(track.config.model, estimates, following)

        return await self._threads.run(work)

    async def _snapshot(self, session: str, page: Page) -> tuple[Track, _Snapshot]:
        if page.after > 0 and self._snapshots:
            track = (await self._committer.load_tail(session)).track
            snapshot = self._snapshots.get((track.token, page.smooth))
            if snapshot and await self._holds(snapshot, session, track, page):
                return track, snapshot
        tail = await self._committer.load_tail(session, EVERYTHING)
        kept = await self._threads.run(history, tail, page.smooth)
        return tail.track, _Snapshot(kept, tail.track.seq)

    async def _holds(self, snapshot: _Snapshot, session: str, track: Track, page: Page) -> bool:
        """Whether it can give this page, though the session may have gone on."""
        if (news := track.seq - snapshot.seq) == 0 and snapshot.has_all:
            return True
        if page.smooth:
            is_recent = time.monotonic() < snapshot.made + SNAPSHOT_SECONDS
            return is_recent and page.after in snapshot.nexts
        is_last = len(snapshot.kept.select(page.after, page.since, page.until)) <= page.limit
        if is_last or not 0 <= news <= MOST_NEWS:
            return False
        tail = await self._committer.load_tail(session, news + MOST_RACING)
        added = [entry for entry in tail.decoded if entry.seq > snapshot.seq]
        if len(added) < tail.track.seq - snapshot.seq or tail.track.token != track.token:
            return False
        if any(entry.rewind or entry.operation.kind == Kind.START for entry in added):
            return False
        snapshot.seq, snapshot.has_all = tail.track.seq, False
        return True
