"""The names of all sessions, in order, and the sweep that drops those that have expired.

The index is in a hash slot of its own, so it cannot change together with a session. It may hold a
spare name for a while, and never lacks one.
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
NO_LIMIT = 2**53
ABSENT, DELETED = -2, -3
"""What stands in for a session's remaining life, which is otherwise in ms, or -1 for ever."""


class Quota(NamedTuple):
    """The most sessions that there may be under a prefix, for one more to be made."""

    prefix: str
    sessions: int


class Index:
    def __init__(self, backend: Backend, channel: bytes) -> None:
        self._backend, self._channel = backend, channel

    async def enrol(
        self,
        ttls: Mapping[str, float | None],
        limit: int = NO_LIMIT,
        quotas: Mapping[str, Quota] = {},
    ) -> dict[str, Refusal]:
        """Adds these sessions, and refuses those that `limit` or their quota has no room for."""
        obstacles = await self._enrol(
            {session: math.ceil(ttl or RECHECK_SECONDS) + 1 for session, ttl in ttls.items()},
            limit,
            {session: tuple(quotas[session]) for session in ttls if session in quotas},
        )
        return {
            session: _refusal(obstacle, limit, quotas.get(session))
            for session, obstacle in zip(ttls, obstacles, strict=True)
            if obstacle
        }

    async def _enrol(
        self, delays: Mapping[str, int], limit: int = NO_LIMIT, quotas: Mapping[str, Any] = {}
    ) -> list[bytes]:
        arguments = {"sessions": list(delays), "delays": list(delays.values())}
        return await self._ask("enrol", {**arguments, "limit": limit, "quotas": quotas})

    async def count(self) -> int:
        return int((await self._ask("count", {}))[0])

    async def page(self, prefix: str, after: str, count: int) -> list[str]:
        start = f"({after}" if after and after >= prefix else f"[{prefix}"
        (names,) = await self._ask("page", {"from": start, "to": f"({prefix}\x7f", "count": count})
        return names.decode().split()

    async def dated_since(self) -> int:
        """An entry that does not say when it was received is older than this."""
        return int((await self._ask("since", {}))[0])

    async def delete(self, sessions: Sequence[str]) -> int:
        """Deletes the sessions and their names. Gives how many there were."""
        lives = await self._lives(sessions, b"delete")
        with suppress(Unavailable):
            await self._settle(sessions, lives)
        return lives.count(DELETED)

    async def sweep(self, count: int) -> tuple[int, list[str]]:
        claimed = await self._ask("claim", {"count": count, "delay": RECHECK_SECONDS})
        sessions = [name.decode() for name in claimed]
        if not sessions:
            return 0, []
        lives = await self._lives(sessions, b"announce")
        await self._settle(sessions, lives)
        gone = [session for session, life in zip(sessions, lives, strict=True) if life == ABSENT]
        return len(sessions), gone

    async def _settle(self, sessions: Sequence[str], lives: list[int]) -> None:
        await self._ask("settle", {"sessions": sessions, "lives": lives})
        # Any of them may meanwhile have been created again, or been given a shorter life.
        latest = zip(sessions, lives, await self._lives(sessions, b"ask"), strict=True)
        if changed := [session for session, was, now in latest if _needs_a_check(was, now)]:
            await self._enrol(dict.fromkeys(changed, 0))

    async def _lives(self, sessions: Sequence[str], action: bytes) -> list[int]:
        calls = Calls(scripts.EXPIRE, sessions, (self._channel, action))
        return await self._backend.run_all(calls)

    async def _ask(self, action: str, arguments: dict[str, Any]) -> list[Any]:
        call = Calls(scripts.INDEX, [INDEX_TAG], (action.encode(), orjson.dumps(arguments)))
        return (await self._backend.run_all(call))[0]


def _refusal(obstacle: bytes, limit: int, quota: Quota | None) -> Refusal:
    if obstacle == b"store" or quota is None:
        return Conflict(f"session: the store holds its limit of {limit} sessions")
    if obstacle == b"uncounted":
        return Unavailable("a key's --max-sessions needs zlexcount, which the Redis user lacks")
    return Conflict(f"session: this key has reached its limit of {quota.sessions} sessions")


def _needs_a_check(was: int, now: int) -> bool:
    if was < 0:
        return now > max(was, ABSENT)
    return 0 <= now < was - 1000
