"""Questions about many sessions, answered inside Redis from each one's last entries.

There is no index of places or times, since every step would have to keep it up.
"""

from collections.abc import Sequence

from msgspec import Struct, json

from prokf import record
from prokf.errors import Refusal
from prokf.store import scripts
from prokf.store.backend import Backend


class Box(Struct, frozen=True):
    """In degrees. It reaches `width` to the east of `west`, across the date line if need be."""

    west: float
    width: float
    south: float
    north: float


class Question(Struct, omit_defaults=True):
    """A session must meet every part that is given."""

    box: Box | None = None
    silent_since: float | None = None
    surprising: bool | None = None
    alarm: str | None = None
    """A kind of alarm, or true or false as text."""
    undated: int | None = None
    """The time that stands in for that of an entry which has none."""
    thresholds: Sequence[float] | None = None
    """The NIS that is surprising for 1, 2, … components. Format 1 has no flag for it."""


async def matching(backend: Backend, sessions: Sequence[str], question: Question) -> list[str]:
    calls = scripts.Calls(scripts.LATEST, sessions, (json.encode(question), b"0"))
    return [name for name, hit in zip(sessions, await backend.run_all(calls), strict=True) if hit]


async def last_entries(
    backend: Backend, sessions: Sequence[str], question: Question
) -> dict[str, bytes | Refusal]:
    """Of those sessions that exist and answer the question."""
    calls = scripts.Calls(scripts.LATEST, sessions, (json.encode(question), b"1"))
    replies = zip(sessions, await backend.run_all(calls), strict=True)
    return {name: entry or record.unreadable() for name, entry in replies if entry is not None}
