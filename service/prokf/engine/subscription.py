"""One subscriber's view of the feed: each change once, in `seq` order, or word of a gap.

The feed is only a shortcut. When it skips, breaks or outruns the subscriber, the history is read.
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
SESSIONS_PER_READ = 100
ENTRIES_AT_ONCE = 500
ONLY = {
    "surprising": record.SURPRISING | record.RESTARTED,
    "events": record.ANY_ALARM | record.EVENTS,
}


class Interest(NamedTuple):
    """`session`, or if that is None every session whose id starts with `prefix`."""

    session: str | None
    prefix: str
    wanted: Wanted
    only: int = 0
    """The flags of which an estimate must have one, if any."""


class Change:
    """One commit, shared by the subscribers of a worker."""

    __slots__ = ("entries", "messages", "session", "size")

    def __init__(self, session: str, joined: bytes) -> None:
        """No entries means that the session is gone, and None that they cannot be read."""
        self.session, self.size = session, len(joined) + CHANGE_OVERHEAD
        self.entries: list[bytes] | None
        try:
            self.entries = migration.current_in(joined)
        except Unreadable:
            self.entries = None
        self.messages: dict[tuple[Wanted, int], Sequence[bytes]] = {}
        """One for each entry, as `_render` gave them to the first subscriber that needed them."""


async def _render(
    sessions: Sequence[str], raws: Sequence[bytes], wanted: Wanted, only: int
) -> list[bytes]:
    """With nothing for an entry that `only` leaves out."""
    if only:
        places = [place for place, raw in enumerate(raws) if record.flags_of(raw) & only]
        some = await _render([sessions[k] for k in places], [raws[k] for k in places], wanted, 0)
        by_place = dict(zip(places, some, strict=True))
        return [by_place.get(place, b"") for place in range(len(raws))]
    texts: list[bytes] = []
    for first in range(0, len(raws), ENTRIES_AT_ONCE):
        if first:
            await asyncio.sleep(0)
        part = slice(first, first + ENTRIES_AT_ONCE)
        lines = encode_lines(encodable(sessions[part], raws[part], wanted))
        texts += lines.split(b"\n")[:-1]
    return texts


class Subscription:
    def __init__(self, committer: Committer, interest: Interest, max_bytes: int) -> None:
        self.session, self.prefix, self.wanted, only = interest
        self._committer, self._room, self._view = committer, max_bytes, (self.wanted, only)
        self._seen: dict[str, tuple[int | None, int]] = {}
        """Each session's token, where known, and the last seq passed on."""
        self._changes: deque[Change] = deque()
        self._behind: dict[str, None] = {}
        self._first_dropped: dict[str, tuple[int, int]] = {}
        """Where a session began for this subscriber, if it was too far behind to be told."""
        self._notices: list[bytes] = []
        self._has_news = asyncio.Event()
        self.is_over = False

    def resume(self, session: str, after: int | None, head: bytes | None = None) -> None:
        """Continue behind `after`, or behind `head`: the last entry, if that has just been read."""
        latest, token = record.version_of(head) if head else (None, None)
        self._seen[session] = token, (latest or 0) if after is None else after
        if self._seen[session][1] != latest:
            self._behind[session] = None
            self._has_news.set()

    @property
    def position(self) -> int | None:
        """The last seq passed on, when following one session."""
        return None if self.session is None else self._seen[self.session][1]

    def say(self, message: object) -> None:
        """Add a message that is for this subscriber alone."""
        self._notices.append(encode(message))
        self._has_news.set()

    @property
    def unsaid(self) -> int:
        return len(self._notices)

    def receive(self, changes: list[Change]) -> None:
        if self.prefix:
            changes = [change for change in changes if change.session.startswith(self.prefix)]
        for change in changes:
            if self._room > 0:
                self._room -= change.size
                self._changes.append(change)
                continue
            session = change.session
            self._behind[session] = None
            if session not in self._seen and change.entries:
                self._first_dropped.setdefault(session, record.version_of(change.entries[0]))
        if changes:
            self._has_news.set()

    def interrupted(self) -> None:
        self._behind.update(dict.fromkeys(self._seen))
        if self.session is None:
            self.say({"gap": {"session": None, "after": None, "resumes_at": None}})
        self._has_news.set()

    async def next_messages(self) -> list[bytes]:
        """Waits until there is something to send."""
        while True:
            messages, self._notices = self._notices, []
            if self._changes:
                messages += await self._pass_on_some()
            if not messages and not self._changes and self._behind:
                messages = await self._catch_up()
            if messages:
                return messages
            if self._changes or self._behind or self._notices:
                await asyncio.sleep(0)
            else:
                self._has_news.clear()
                await self._has_news.wait()

    async def _pass_on_some(self) -> list[bytes]:
        changes = [self._changes.popleft() for _ in range(min(len(self._changes), ENTRIES_AT_ONCE))]
        view, messages, first = self._view, list[bytes](), 0
        new = [(c, c.entries) for c in changes if c.entries and view not in c.messages]
        sessions = [change.session for change, raws in new for _ in raws]
        texts = await _render(sessions, [raw for _, raws in new for raw in raws], *view)
        for change, raws in new:
            change.messages[view] = texts[first : (first := first + len(raws))]
        for change in changes:
            self._room += change.size
            if not self.is_over:
                messages += self._pass_on(change)
        return list(filter(None, messages))

    def _pass_on(self, change: Change) -> Sequence[bytes]:
        session, raws, texts = change.session, change.entries, change.messages.get(self._view)
        if raws == []:
            return self._gone(session)
        if raws and texts:
            first, own_token = record.version_of(raws[0])
            token, seq = self._seen.get(session) or self._meet(session, own_token, first)
            if token == own_token and first <= seq + 1:
                if first <= seq:
                    raws, texts = raws[seq + 1 - first :], texts[seq + 1 - first :]
                self._seen[session] = token, seq + len(raws)
                return texts
        self._behind[session] = None
        return []

    def _meet(self, session: str, token: int, first: int) -> tuple[int, int]:
        """Start following a session, from its first change that was heard or dropped."""
        dropped, _ = self._first_dropped.pop(session, (first, 0))
        self._seen[session] = position = token, max(min(first, dropped) - 1, 0)
        return position

    def _gone(self, session: str) -> list[bytes]:
        self._seen.pop(session, None)
        self.is_over = self.session is not None
        return [encode({"deleted": session})]

    async def _catch_up(self) -> list[bytes]:
        sessions = list(islice(self._behind, SESSIONS_PER_READ))
        for session in sessions:
            del self._behind[session]
            if dropped := self._first_dropped.pop(session, None):
                self._seen.setdefault(session, (dropped[1], max(dropped[0] - 1, 0)))
        messages: list[bytes] = []
        try:
            heads = await self._committer.load_tails(sessions, 1)
            while sessions and not messages[1000:]:
                messages += await self._catch_up_with(sessions[-1], heads.pop())
                sessions.pop()
        except Unavailable:
            await asyncio.sleep(RETRY_SECONDS)
        self._behind.update(dict.fromkeys(sessions))
        return messages

    async def _catch_up_with(self, session: str, tail: LogTail | Refusal) -> list[bytes]:
        try:
            if isinstance(tail, Refusal):
                raise tail
            raws, latest, own_token = [tail.track.head], tail.track.seq, tail.track.token
            token, seq = self._seen.get(session) or (None, 0)
            is_reborn = token not in (None, own_token)
            if is_reborn and self.session is not None:
                return self._gone(session)
            seq = 0 if is_reborn else seq
            if latest > seq + 1:
                tail = await self._committer.load_tail(session, min(latest - seq + 64, EVERYTHING))
                raws = migration.current(tail.kept)
                migration.check_sequence(raws)
        except NotFound:
            return self._gone(session) if session in self._seen else []
        except Unreadable as refusal:
            return [encode({"session": session, "error": refusal.problem()})]

        messages = self._gone(session) if is_reborn else []
        (oldest, _), (latest, token) = map(record.version_of, (raws[0], raws[-1]))
        self._seen[session] = token, latest
        if oldest <= seq + 1 and seq <= latest:
            raws = raws[seq + 1 - oldest :]
        else:
            raws = raws[-1:]
            messages.append(
                encode({"gap": {"session": session, "after": seq, "resumes_at": latest}})
            )
        texts = await _render([session] * len(raws), raws, *self._view)
        return messages + list(filter(None, texts))
