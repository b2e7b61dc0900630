"""Searches many sessions inside Redis, by testing each one's last entries in lua/latest.lua.

There is no index of places or times, since every step would have to keep it up.
"""

from collections.abc import Sequence

from msgspec import Struct, json

from prokf import record
from prokf.errors import Refusal
from prokf.store import scripts
from prokf.store.backend import Backend


class Box(Struct, frozen=True):
    """A bounding box in degrees. It runs `width` east of `west`, over the date line if need be."""

    west: float
    width: float
    south: float
    north: float


class Criteria(Struct, omit_defaults=True):
    """The conditions of a search, as the script gets them. A session must meet all that are set."""

    box: Box | None = None
    silent_since: float | None = None
    """The Unix time after which the session must have received nothing."""
    surprising: bool | None = None
    """Whether the last reading must be surprising, or must not."""
    alarm: str | None = None
    """The kind of alarm that the last reading must have; or "true" for any, "false" for none."""
    undated: int | None = None
    """The time to assume for an entry that does not record when it was received."""
    thresholds: Sequence[float] | None = None
    """The NIS that is surprising for 1, 2, … components. Format 1 entries have no flag for it."""


async def matching(backend: Backend, sessions: Sequence[str], criteria: Criteria) -> list[str]:
    """Return those of `sessions` that meet the criteria."""
    calls = scripts.Calls(scripts.LATEST, sessions, (json.encode(criteria), b"0"))
    replies = zip(sessions, await backend.run_all(calls), strict=True)
    return [session for session, is_match in replies if is_match]


async def last_entries(
    backend: Backend, sessions: Sequence[str], criteria: Criteria
) -> dict[str, bytes | Refusal]:
    """Return the last entry of each session that exists and matches, or a refusal if damaged."""
    calls = scripts.Calls(scripts.LATEST, sessions, (json.encode(criteria), b"1"))
    replies = zip(sessions, await backend.run_all(calls), strict=True)
    return {
        session: entry or record.unreadable() for session, entry in replies if entry is not None
    }
