"""Listing, searching and deleting many sessions."""

import time
from collections.abc import AsyncGenerator
from contextlib import aclosing
from functools import cache
from typing import Any, NamedTuple

from prokf import record
from prokf.engine.cache import TrackCache
from prokf.errors import Refusal, Unreadable
from prokf.kernels.step import surprise_threshold
from prokf.limits import LARGEST_STATE, Limits
from prokf.store.search import Box, Criteria, last_entries, matching
from prokf.store.sessions import Store
from prokf.tracks.estimates.fields import wanted
from prokf.tracks.estimates.rendering import describe
from prokf.tracks.state import migration
from prokf.tracks.state.config import estimate_bytes

# These bound the sessions in one script call, during which Redis serves nobody else.
SEARCH_CHUNK = 1000
LOAD_CHUNK = 100
DELETE_CHUNK = 500
SEARCH_SECONDS = 5
"""A page is cut short after this long, so that a search ends before its client gives up."""

ListedSession = dict[str, Any]
"""A session's id with its latest estimate, or with the error that says why it is unreadable."""


class SearchFilters(NamedTuple):
    """The conditions that a listed session must meet. Those that are None are not applied."""

    box: Box | None = None
    silent_for: float | None = None
    """The least number of seconds since the session last changed."""
    surprising: bool | None = None
    alarm: str | None = None


class Listing(NamedTuple):
    """One page of sessions."""

    sessions: list[ListedSession]
    next: str | None
    """The `after` of the next page, or None if this is the last."""


class Fleet:
    """Lists, searches and deletes the sessions whose ids start with a prefix."""

    def __init__(self, store: Store, tracks: TrackCache, limits: Limits) -> None:
        self._store = store
        self._tracks = tracks
        self._limits = limits

    async def page(
        self, prefix: str, after: str, limit: int, filters: SearchFilters, with_cov: bool
    ) -> Listing:
        """Return up to `limit` matching sessions whose ids come after `after`, in order of id.

        The page ends early if the reply would be too large or the search has taken too long.
        """
        criteria = await self._criteria_for(filters)
        deadline = time.monotonic() + SEARCH_SECONDS
        backend = self._store.backend
        is_search = filters != SearchFilters()
        found: dict[str, bytes | Refusal] = {}
        bytes_left = self._limits.reply_bytes
        count = SEARCH_CHUNK if is_search else limit + 1
        async with aclosing(self._id_pages(prefix, after, count)) as id_pages:
            async for ids in id_pages:
                matches = await matching(backend, ids, criteria) if is_search else ids
                for first in range(0, len(matches), LOAD_CHUNK):
                    chunk = matches[first : first + LOAD_CHUNK]
                    # Loading tests the criteria again, since a session may have changed meanwhile.
                    loaded = await last_entries(backend, chunk, criteria)
                    for session, stored in loaded.items():
                        entry = _migrated(stored)
                        if isinstance(entry, bytes):
                            form = record.form_of(entry)
                            bytes_left -= estimate_bytes(form, with_cov) + len(entry)
                        if len(found) == limit or (found and bytes_left < 0):
                            return Listing(_render(found, with_cov), next(reversed(found)))
                        found[session] = entry
                if time.monotonic() > deadline:
                    return Listing(_render(found, with_cov), ids[-1])
        return Listing(_render(found, with_cov), None)

    async def delete(self, prefix: str) -> int:
        """Delete every session whose id starts with `prefix`, and return how many there were."""
        deleted = 0
        async for sessions in self._id_pages(prefix, "", DELETE_CHUNK):
            for session in sessions:
                self._tracks.drop(session)
            deleted += await self._store.delete_many(sessions)
        return deleted

    async def _id_pages(
        self, prefix: str, after: str, count: int
    ) -> AsyncGenerator[list[str], None]:
        """Yield the ids under `prefix` that come after `after`, in order, `count` at a time."""
        while ids := await self._store.page(prefix, after, count):
            yield ids
            if len(ids) < count:
                return
            after = ids[-1]

    async def _criteria_for(self, filters: SearchFilters) -> Criteria:
        """Translate a request's filters into the form that the search script takes."""
        criteria = Criteria(box=filters.box, surprising=filters.surprising, alarm=filters.alarm)
        if filters.silent_for is not None:
            criteria.undated = await self._store.index.dated_since()
            criteria.silent_since = time.time() - filters.silent_for
        if filters.surprising is not None:
            criteria.thresholds = _surprise_thresholds()
        return criteria


@cache
def _surprise_thresholds() -> list[float]:
    """Return the NIS above which a reading of 1, 2, … components is surprising."""
    return [float(surprise_threshold(count)) for count in range(1, LARGEST_STATE + 1)]


def _migrated(stored: bytes | Refusal) -> bytes | Refusal:
    """Return a stored entry in the current format, or the refusal if it cannot be read."""
    try:
        return stored if isinstance(stored, Refusal) else migration.all_as_current([stored])[0]
    except Unreadable as refusal:
        return refusal


def _render(found: dict[str, bytes | Refusal], with_cov: bool) -> list[ListedSession]:
    """Turn each session's last entry, or its refusal, into an item of the listing."""
    readable = {session: entry for session, entry in found.items() if isinstance(entry, bytes)}
    estimates = iter(describe(list(readable), list(readable.values()), wanted(with_cov)))
    return [
        {"session": session, "error": entry.problem()}
        if isinstance(entry, Refusal)
        else {"session": session, "estimate": next(estimates), "received": _received_at(entry)}
        for session, entry in found.items()
    ]


def _received_at(entry: bytes) -> int | None:
    """Return when an entry was received, or None if it does not record that."""
    return record.received_of(entry) or None
