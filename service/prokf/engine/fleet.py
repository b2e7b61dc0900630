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
from prokf.store.search import Box, Question, last_entries, matching
from prokf.store.sessions import Store
from prokf.tracks.estimates.fields import wanted
from prokf.tracks.estimates.rendering import describe
from prokf.tracks.state import migration
from prokf.tracks.state.config import estimate_bytes

# Each is one script, during which Redis serves nobody else.
SEARCHED_AT_ONCE = 1000
LOADED_AT_ONCE = 100
DELETED_AT_ONCE = 500
SEARCH_SECONDS = 5
"""Then a page is cut short, so that no request outlasts its client's patience."""

Listed = dict[str, Any]


class Filters(NamedTuple):
    box: Box | None = None
    silent_for: float | None = None
    surprising: bool | None = None
    alarm: str | None = None


class Listing(NamedTuple):
    sessions: list[Listed]
    next: str | None


class Fleet:
    def __init__(self, store: Store, tracks: TrackCache, limits: Limits) -> None:
        self._store, self._tracks, self._limits = store, tracks, limits

    async def page(
        self, prefix: str, after: str, limit: int, filters: Filters, with_cov: bool
    ) -> Listing:
        question, deadline = await self._question(filters), time.monotonic() + SEARCH_SECONDS
        is_search = filters != Filters()
        found: dict[str, bytes | Refusal] = {}
        room = self._limits.reply_bytes
        count = SEARCHED_AT_ONCE if is_search else limit + 1
        async with aclosing(self._names(prefix, after, count)) as batches:
            async for batch in batches:
                names = await matching(self._store.backend, batch, question) if is_search else batch
                for first in range(0, len(names), LOADED_AT_ONCE):
                    # Asked again, so that what is listed is what matched.
                    some = names[first : first + LOADED_AT_ONCE]
                    loaded = await last_entries(self._store.backend, some, question)
                    for session, stored in loaded.items():
                        entry = _readable(stored)
                        if isinstance(entry, bytes):
                            room -= estimate_bytes(record.form_of(entry), with_cov) + len(entry)
                        if len(found) == limit or (found and room < 0):
                            return Listing(_described(found, with_cov), next(reversed(found)))
                        found[session] = entry
                if time.monotonic() > deadline:
                    return Listing(_described(found, with_cov), batch[-1])
        return Listing(_described(found, with_cov), None)

    async def delete(self, prefix: str) -> int:
        deleted = 0
        async for sessions in self._names(prefix, "", DELETED_AT_ONCE):
            for session in sessions:
                self._tracks.drop(session)
            deleted += await self._store.delete_many(sessions)
        return deleted

    async def _names(self, prefix: str, after: str, count: int) -> AsyncGenerator[list[str], None]:
        while names := await self._store.page(prefix, after, count):
            yield names
            if len(names) < count:
                return
            after = names[-1]

    async def _question(self, filters: Filters) -> Question:
        question = Question(box=filters.box, surprising=filters.surprising, alarm=filters.alarm)
        if filters.silent_for is not None:
            question.undated = await self._store.index.dated_since()
            question.silent_since = time.time() - filters.silent_for
        if filters.surprising is not None:
            question.thresholds = _thresholds()
        return question


@cache
def _thresholds() -> list[float]:
    return [float(surprise_threshold(count)) for count in range(1, LARGEST_STATE + 1)]


def _readable(stored: bytes | Refusal) -> bytes | Refusal:
    try:
        return stored if isinstance(stored, Refusal) else migration.current([stored])[0]
    except Unreadable as refusal:
        return refusal


def _described(found: dict[str, bytes | Refusal], with_cov: bool) -> list[Listed]:
    sound = {session: entry for session, entry in found.items() if isinstance(entry, bytes)}
    estimates = iter(describe(list(sound), list(sound.values()), wanted(with_cov)))
    return [
        {"session": session, "error": entry.problem()}
        if isinstance(entry, Refusal)
        else {"session": session, "estimate": next(estimates), "received": _received(entry)}
        for session, entry in found.items()
    ]


def _received(entry: bytes) -> int | None:
    return record.received_of(entry) or None
