"""Answers history and forecast requests, on threads that steps do not wait for."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

from prokf.engine.commits import Committer
from prokf.engine.threads import Threads
from prokf.errors import TooLarge
from prokf.kernels.model import Model
from prokf.limits import Limits
from prokf.record import Kind
from prokf.tracks.estimates.columns import EstimateDict
from prokf.tracks.estimates.fields import wanted
from prokf.tracks.estimates.rendering import describe
from prokf.tracks.queries.forecast import ForecastQuery, forecast, needs_log
from prokf.tracks.queries.history import History, history
from prokf.tracks.state.config import Config
from prokf.tracks.state.log_tail import EVERYTHING
from prokf.tracks.state.track import Track
from prokf.tracks.stepping.kernels import Kernels

T = TypeVar("T")

MAX_SNAPSHOTS = 8
SNAPSHOT_SECONDS = 60.0
"""A smoothed snapshot may be paged through for this long, even if its session has changed."""
MAX_NEW_STEPS = 1000
"""With more steps than this since a snapshot, it is rebuilt without checking if it still holds."""
RACE_MARGIN = 64
"""This many extra entries are loaded, in case more steps arrive between two reads of a session."""


class HistoryPage(NamedTuple):
    """A request for one page of a session's history."""

    after: int
    """The seq of the step after which the page starts; -1 includes the starting state."""
    limit: int
    since: float
    until: float
    smooth: bool
    with_cov: bool


@dataclass
class _Snapshot:
    """A history that is kept while a client pages through it, so that it is computed only once."""

    history: History
    seq: int
    """The session's latest seq at which this history is known to be still correct."""
    created: float = field(default_factory=time.monotonic)
    is_complete: bool = True
    """False once `seq` has moved on to steps that the history does not include."""
    cursors: set[int] = field(default_factory=set)
    """The values of `next` that its pages have returned."""


class Queries:
    """Computes forecasts and pages of history, neither of which changes a session."""

    def __init__(self, committer: Committer, threads: Threads, limits: Limits) -> None:
        self._committer = committer
        self._threads = threads
        self._limits = limits
        self._snapshots: dict[tuple[int, bool], _Snapshot] = {}
        """Snapshots by session token and whether they are smoothed, least recently used first."""

    async def forecast(
        self, session: str, query: ForecastQuery, with_cov: bool
    ) -> list[EstimateDict]:
        """Return an estimate for each horizon, or refuse if they would not fit in one reply."""
        tail = await self._committer.load_tail(session)
        if needs_log(tail.track, query):
            tail = await self._committer.load_tail(session, EVERYTHING)
        count = len(query.horizons)
        most = _max_horizons(tail.track.config, len(query.levels), with_cov)
        if count > most:
            raise TooLarge(
                f"dt: got {count} horizons, but only {most} fit the limit of "
                f"{self._limits.reply_bytes} bytes on a reply; ask for fewer, or with cov=false"
            )
        return await self._threads.run(forecast, session, tail, query, wanted(with_cov))

    async def history(
        self,
        session: str,
        page: HistoryPage,
        render: Callable[[Model, list[EstimateDict], int | None], T],
    ) -> T:
        """Return one page of a session's history, as `render` formats it on a thread.

        `render` is given the model, the page's estimates, and the `after` of the next page or None.
        """
        track, snapshot = await self._snapshot_for(session, page)
        kept = snapshot.history
        selected = kept.select(page.after, page.since, page.until)
        places = selected[: min(page.limit, track.config.most_estimates(page.with_cov))]
        next_after = kept.seqs[places[-1]] if len(selected) > len(places) else None
        key = (track.token, page.smooth)
        self._snapshots.pop(key, None)
        if next_after is not None:
            snapshot.cursors.add(next_after)
            self._snapshots[key] = snapshot
            while len(self._snapshots) > MAX_SNAPSHOTS:
                del self._snapshots[next(iter(self._snapshots))]

        def render_page(_: Kernels) -> T:
            entries = [kept.entries[place] for place in places]
            estimates = describe([session] * len(entries), entries, wanted(page.with_cov))
            return render(track.config.model, estimates, next_after)

        return await self._threads.run(render_page)

    async def _snapshot_for(self, session: str, page: HistoryPage) -> tuple[Track, _Snapshot]:
        """Return the session's track, and a kept snapshot that can serve `page` or a new one."""
        if page.after > 0 and self._snapshots:
            track = (await self._committer.load_tail(session)).track
            snapshot = self._snapshots.get((track.token, page.smooth))
            if snapshot and await self._can_serve(snapshot, session, track, page):
                return track, snapshot
        tail = await self._committer.load_tail(session, EVERYTHING)
        kept = await self._threads.run(history, tail, page.smooth)
        return tail.track, _Snapshot(kept, tail.track.seq)

    async def _can_serve(
        self, snapshot: _Snapshot, session: str, track: Track, page: HistoryPage
    ) -> bool:
        """Return whether the snapshot can serve this page, though the session may have changed.

        If the steps since then left its history as it was, move its `seq` on past them.
        """
        new_steps = track.seq - snapshot.seq
        if new_steps == 0 and snapshot.is_complete:
            return True
        if page.smooth:
            # Any new reading alters a smoothed history, so only paging that is under way goes on.
            is_recent = time.monotonic() < snapshot.created + SNAPSHOT_SECONDS
            return is_recent and page.after in snapshot.cursors
        # The last page has to include the new steps, which the snapshot lacks.
        remaining = snapshot.history.select(page.after, page.since, page.until)
        is_last_page = len(remaining) <= page.limit
        if is_last_page or not 0 <= new_steps <= MAX_NEW_STEPS:
            return False
        tail = await self._committer.load_tail(session, new_steps + RACE_MARGIN)
        added = [entry for entry in tail.decoded if entry.seq > snapshot.seq]
        if len(added) < tail.track.seq - snapshot.seq or tail.track.token != track.token:
            return False
        if any(entry.rewind or entry.operation.kind == Kind.START for entry in added):
            return False
        snapshot.seq = tail.track.seq
        snapshot.is_complete = False
        return True


def _max_horizons(config: Config, levels: int, with_cov: bool) -> int:
    """Return how many horizons fit in one reply, if each has `levels` intervals."""
    # An interval takes no more bytes than an estimate without its covariance.
    share_of_reply = 1 / config.most_estimates(with_cov) + levels / config.most_estimates(False)
    return max(round(1 / share_of_reply), 1)
