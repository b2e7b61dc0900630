"""One subscriber's view of the feed: each entry once and in `seq` order, or word of a gap.

The feed is only a shortcut. When it skips, breaks or outruns the subscriber, the log is read.
"""

import asyncio
from collections import deque
from collections.abc import Sequence
from itertools import islice
from typing import NamedTuple

from prokf import record
from prokf.engine.commits import Committer
from prokf.errors import NotFound, Refusal, Unavailable, Unreadable
from prokf.tracks.estimates.fields import Wanted
from prokf.tracks.estimates.rendering import encodable, encode, encode_lines
from prokf.tracks.state import migration
from prokf.tracks.state.log_tail import EVERYTHING, LogTail

RETRY_SECONDS = 0.25
CHANGE_OVERHEAD = 200
"""Bytes that a waiting change takes besides its entries."""
SESSIONS_PER_READ = 100
ENTRIES_AT_ONCE = 500
"""How many entries are rendered before other work gets its turn."""
MESSAGES_PER_CATCH_UP = 1000
RACING_STEPS = 64
"""How many entries may be added between learning that a log has moved on and reading it."""
ONLY = {
    "surprising": record.SURPRISING | record.RESTARTED,
    "events": record.ANY_ALARM | record.EVENTS,
}
"""For each value of `only=`, the flags of which an entry must have one."""


class View(NamedTuple):
    """Which entries a subscriber gets, and which of their fields."""

    wanted: Wanted
    only: int = 0
    """The flags of which an entry must have one, or 0 for every entry."""


class Interest(NamedTuple):
    """What a subscriber follows: `session`, or if that is None every session under `prefix`."""

    session: str | None
    prefix: str
    view: View


class Change:
    """One session's part of a commit, as the feed gave it. A worker's subscribers share it."""

    __slots__ = ("entries", "messages", "session", "size")

    def __init__(self, session: str, joined: bytes) -> None:
        self.session = session
        self.size = len(joined) + CHANGE_OVERHEAD
        self.entries: list[bytes] | None
        """Empty if the session is gone, and None if they cannot be read."""
        try:
            self.entries = migration.split_as_current(joined)
        except Unreadable:
            self.entries = None
        self.messages: dict[View, Sequence[bytes]] = {}
        """The entries as JSON, rendered by the first subscriber that needs each view."""


async def _render(sessions: Sequence[str], raws: Sequence[bytes], view: View) -> list[bytes]:
    """Return each entry's estimate as JSON, or empty bytes if the view leaves it out."""
    if view.only:
        rows = [row for row, raw in enumerate(raws) if record.flags_of(raw) & view.only]
        shown = await _render(
            [sessions[k] for k in rows], [raws[k] for k in rows], View(view.wanted)
        )
        by_row = dict(zip(rows, shown, strict=True))
        return [by_row.get(row, b"") for row in range(len(raws))]
    texts: list[bytes] = []
    for first in range(0, len(raws), ENTRIES_AT_ONCE):
        if first:
            await asyncio.sleep(0)
        part = slice(first, first + ENTRIES_AT_ONCE)
        texts += encode_lines(encodable(sessions[part], raws[part], view.wanted)).splitlines()
    return texts


class Subscription:
    """Turns what the feed hears into the messages for one websocket."""

    def __init__(self, committer: Committer, interest: Interest, max_bytes: int) -> None:
        self.session, self.prefix, self.view = interest
        self.is_over = False
        """Whether the one session that it follows is gone."""
        self._committer = committer
        self._free_bytes = max_bytes
        self._changes: deque[Change] = deque()
        self._positions: dict[str, tuple[int | None, int]] = {}
        """Each session's token, where that is known, and the last seq that was passed on."""
        self._behind: dict[str, None] = {}
        """The sessions whose logs must be read to catch up, as an ordered set."""
        self._first_dropped: dict[str, tuple[int, int]] = {}
        """The seq and token of a new session's first change, if there was no room for that."""
        self._private_messages: list[bytes] = []
        self._has_news = asyncio.Event()

    def resume(self, session: str, after: int | None, head: bytes | None = None) -> None:
        """Continue after the seq `after`, or else after `head`, the session's latest entry."""
        latest, token = record.version_of(head) if head else (None, None)
        if after is None:
            after = latest or 0
        self._positions[session] = token, after
        if after != latest:
            self._behind[session] = None
            self._has_news.set()

    @property
    def position(self) -> int | None:
        """The last seq that was passed on, when following one session."""
        return None if self.session is None else self._positions[self.session][1]

    def say(self, message: object) -> None:
        """Queue a message that is for this subscriber alone."""
        self._private_messages.append(encode(message))
        self._has_news.set()

    @property
    def unsaid(self) -> int:
        """How many such messages have yet to be sent."""
        return len(self._private_messages)

    def receive(self, changes: list[Change]) -> None:
        """Queue changes from the feed. With no room for one, its log is read later instead."""
        if self.prefix:
            changes = [change for change in changes if change.session.startswith(self.prefix)]
        for change in changes:
            if self._free_bytes > 0:
                self._free_bytes -= change.size
                self._changes.append(change)
                continue
            session = change.session
            self._behind[session] = None
            if session not in self._positions and change.entries:
                self._first_dropped.setdefault(session, record.version_of(change.entries[0]))
        if changes:
            self._has_news.set()

    def interrupted(self) -> None:
        """Catch up with every known session, since the feed has had a break."""
        self._behind.update(dict.fromkeys(self._positions))
        if self.session is None:
            self.say({"gap": {"session": None, "after": None, "resumes_at": None}})
        self._has_news.set()

    async def next_messages(self) -> list[bytes]:
        """Wait until there is something to send, and return it."""
        while True:
            if self._changes or self._behind or self._private_messages:
                await asyncio.sleep(0)  # so that a busy subscriber cannot starve other work
            else:
                self._has_news.clear()
                await self._has_news.wait()
            messages = self._private_messages
            self._private_messages = []
            if self._changes:
                messages += await self._pass_on_changes()
            if not messages and not self._changes and self._behind:
                messages = await self._catch_up()
            if messages:
                return messages

    async def _pass_on_changes(self) -> list[bytes]:
        """Return the messages for the oldest of the queued changes."""
        changes: list[Change] = []
        unrendered = []
        sessions: list[str] = []
        raws: list[bytes] = []
        while self._changes and len(changes) < ENTRIES_AT_ONCE:
            change = self._changes.popleft()
            changes.append(change)
            if change.entries and self.view not in change.messages:
                unrendered.append((change, slice(len(raws), len(raws) + len(change.entries))))
                sessions += [change.session] * len(change.entries)
                raws += change.entries
        texts = await _render(sessions, raws, self.view)
        for change, own in unrendered:
            change.messages[self.view] = texts[own]

        messages: list[bytes] = []
        for change in changes:
            self._free_bytes += change.size
            if not self.is_over:
                messages += filter(None, self._pass_on(change))
        return messages

    def _pass_on(self, change: Change) -> Sequence[bytes]:
        """Return a change's messages if it follows what was passed on, or else fall behind."""
        session = change.session
        if change.entries == []:
            return self._gone(session)
        if change.entries:
            first, own_token = record.version_of(change.entries[0])
            token, seq = self._positions.get(session) or self._meet(session, own_token, first)
            if token == own_token and first <= seq + 1:
                unseen = change.messages[self.view][seq + 1 - first :]
                self._positions[session] = token, seq + len(unseen)
                return unseen
        self._behind[session] = None
        return []

    def _meet(self, session: str, token: int, first: int) -> tuple[int, int]:
        """Start following a session, from its first change that was heard or dropped."""
        dropped, _ = self._first_dropped.pop(session, (first, 0))
        position = token, max(min(first, dropped) - 1, 0)
        self._positions[session] = position
        return position

    def _gone(self, session: str) -> list[bytes]:
        self._positions.pop(session, None)
        self.is_over = self.session is not None
        return [encode({"deleted": session})]

    async def _catch_up(self) -> list[bytes]:
        """Read the logs of some of the sessions that are behind, and return what they add."""
        sessions = list(islice(self._behind, SESSIONS_PER_READ))
        for session in sessions:
            del self._behind[session]
            if dropped := self._first_dropped.pop(session, None):
                seq, token = dropped
                self._positions.setdefault(session, (token, max(seq - 1, 0)))
        messages: list[bytes] = []
        try:
            tails = await self._committer.load_tails(sessions, 1)
            while sessions and len(messages) <= MESSAGES_PER_CATCH_UP:
                messages += await self._catch_up_with(sessions[-1], tails.pop())
                sessions.pop()
        except Unavailable:
            await asyncio.sleep(RETRY_SECONDS)
        self._behind.update(dict.fromkeys(sessions))
        return messages

    async def _catch_up_with(self, session: str, tail: LogTail | Refusal) -> list[bytes]:
        """Return what is new in one session, of which `tail` has the latest entry."""
        try:
            if isinstance(tail, Refusal):
                raise tail
            token, seq = self._positions.get(session) or (None, 0)
            was_recreated = token not in (None, tail.track.token)
            if was_recreated and self.session is not None:
                return self._gone(session)
            if was_recreated:
                seq = 0
            raws = [tail.track.head]
            if tail.track.seq > seq + 1:
                depth = min(tail.track.seq - seq + RACING_STEPS, EVERYTHING)
                raws = migration.all_as_current(
                    (await self._committer.load_tail(session, depth)).kept
                )
                migration.check_sequence(raws)
        except NotFound:
            return self._gone(session) if session in self._positions else []
        except Unreadable as refusal:
            return [encode({"session": session, "error": refusal.problem()})]

        messages = self._gone(session) if was_recreated else []
        oldest, _ = record.version_of(raws[0])
        latest, token = record.version_of(raws[-1])
        self._positions[session] = token, latest
        if oldest <= seq + 1 and seq <= latest:
            raws = raws[seq + 1 - oldest :]
        else:
            raws = raws[-1:]
            gap = {"session": session, "after": seq, "resumes_at": latest}
            messages.append(encode({"gap": gap}))
        messages += filter(None, await _render([session] * len(raws), raws, self.view))
        return messages
