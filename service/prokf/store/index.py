"""The sorted index of all session ids, and the sweep that drops those that have expired.

The index is in a hash slot of its own, so it cannot change atomically with a session. It may for a
while hold the id of a session that does not exist, but never lacks the id of one that does.
"""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import orjson

from prokf.errors import Conflict, Refusal, Unavailable
from prokf.store import scripts
from prokf.store.backend import Backend
from prokf.store.keys import INDEX_TAG
from prokf.store.scripts import Calls

RECHECK_SECONDS = 60
"""The wait before a session is checked for expiry, if it has no ttl or a sweep has claimed it."""
NO_LIMIT = 2**53
ABSENT, DELETED = -2, -3
"""Special values of a session's remaining life, which is otherwise in ms, or -1 for ever."""


class Quota(NamedTuple):
    """A limit on how many sessions may have ids that start with `prefix`."""

    prefix: str
    sessions: int


class Index:
    """Keeps the ids in Redis, each with the time at which it is next checked for expiry."""

    def __init__(self, backend: Backend, channel: bytes) -> None:
        self._backend = backend
        self._channel = channel

    async def enrol(
        self,
        ttls: Mapping[str, float | None],
        limit: int = NO_LIMIT,
        quotas: Mapping[str, Quota] = {},
    ) -> dict[str, Refusal]:
        """Add the sessions in `ttls`. Return a refusal for each that `limit` or its quota bars."""
        reasons = await self._enrol(
            {session: math.ceil(ttl or RECHECK_SECONDS) + 1 for session, ttl in ttls.items()},
            limit,
            {session: tuple(quotas[session]) for session in ttls if session in quotas},
        )
        return {
            session: _refusal(reason, limit, quotas.get(session))
            for session, reason in zip(ttls, reasons, strict=True)
            if reason
        }

    async def _enrol(
        self,
        delays: Mapping[str, int],
        limit: int = NO_LIMIT,
        quotas: Mapping[str, tuple[str | int, ...]] = {},
    ) -> list[bytes]:
        """Add sessions, each to be checked for expiry within its delay in seconds.

        Return for each the reason why it was not added, or b"" if it was.
        """
        arguments = {"sessions": list(delays), "delays": list(delays.values())}
        return await self._run_index("enrol", {**arguments, "limit": limit, "quotas": quotas})

    async def count(self) -> int:
        return int((await self._run_index("count", {}))[0])

    async def page(self, prefix: str, after: str, count: int) -> list[str]:
        """Return, in order, up to `count` ids that start with `prefix` and come after `after`."""
        start = f"({after}" if after and after >= prefix else f"[{prefix}"
        (names,) = await self._run_index(
            "page", {"from": start, "to": f"({prefix}\x7f", "count": count}
        )
        return names.decode().split()

    async def dated_since(self) -> int:
        """Return the Unix time since which entries have recorded when they were received.

        An entry that does not record it is older than this.
        """
        return int((await self._run_index("since", {}))[0])

    async def delete(self, sessions: Sequence[str]) -> int:
        """Delete the sessions and their ids, and return how many of them existed."""
        lives = await self._run_expire(sessions, b"delete")
        with suppress(Unavailable):
            await self._settle(sessions, lives)
        return lives.count(DELETED)

    async def sweep(self, count: int) -> tuple[int, list[str]]:
        """Check up to `count` sessions that are due, and drop the ids of those that have expired.

        Return how many were checked, and the ids that were dropped.
        """
        claimed = await self._run_index("claim", {"count": count, "delay": RECHECK_SECONDS})
        sessions = [name.decode() for name in claimed]
        if not sessions:
            return 0, []
        lives = await self._run_expire(sessions, b"announce")
        await self._settle(sessions, lives)
        gone = [session for session, life in zip(sessions, lives, strict=True) if life == ABSENT]
        return len(sessions), gone

    async def _settle(self, sessions: Sequence[str], lives: list[int]) -> None:
        """Drop the ids of the sessions that are gone, and schedule the others' next checks."""
        await self._run_index("settle", {"sessions": sessions, "lives": lives})
        # Any of them may meanwhile have been created again, or been given a shorter life.
        lives_now = await self._run_expire(sessions, b"ask")
        compared = zip(sessions, lives, lives_now, strict=True)
        changed = [session for session, was, now in compared if _needs_recheck(was, now)]
        if changed:
            await self._enrol(dict.fromkeys(changed, 0))

    async def _run_expire(self, sessions: Sequence[str], action: bytes) -> list[int]:
        """Run an action of lua/expire.lua, and return each session's remaining life."""
        calls = Calls(scripts.EXPIRE, sessions, (self._channel, action))
        return await self._backend.run_all(calls)

    async def _run_index(self, action: str, arguments: dict[str, Any]) -> list[Any]:
        """Run an action of lua/index.lua, and return its reply."""
        call = Calls(scripts.INDEX, [INDEX_TAG], (action.encode(), orjson.dumps(arguments)))
        return (await self._backend.run_all(call))[0]


def _refusal(reason: bytes, limit: int, quota: Quota | None) -> Refusal:
    if reason == b"store" or quota is None:
        return Conflict(f"session: the store holds its limit of {limit} sessions")
    if reason == b"uncounted":
        return Unavailable("a key's --max-sessions needs zlexcount, which the Redis user lacks")
    return Conflict(f"session: this key has reached its limit of {quota.sessions} sessions")


def _needs_recheck(was: int, now: int) -> bool:
    """Return whether a session has come back, gained a ttl, or lost over a second of its life."""
    if was < 0:
        return now > max(was, ABSENT)
    return 0 <= now < was - 1000
