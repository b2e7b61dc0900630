"""One subscriber's view of the feed: each change once, in `seq` order, or word of a gap.

The feed is only a shortcut. When it skips, breaks or outruns the subscriber, the history is read.
"""

import asyncio
from collections import deque
from collections.abc import Iterable
from itertools import islice

import orjson

from prokf import record
from prokf.errors import NotFound, Refusal, Unavailable, Unreadable
from prokf.record import Entry
from prokf.store.sessions import EVERYTHING, Store, Stored
from prokf.tracks.estimates import describe

RETRY_SECONDS = 0.25
CHANGE_OVERHEAD = 200
SESSIONS_PER_READ = 100


class Change:
    """One commit, shared by the subscribers of a worker."""

    __slots__ = ("_brief", "_full", "entries", "session")

    def __init__(self, session: str, entries: bytes) -> None:
        self.session, self.entries = session, entries
        self._full: list[str] | None = None
        self._brief: list[str] | None = None

    def messages(self, with_cov: bool) -> list[str]:
        """One for each entry."""
        texts = self._full if with_cov else self._brief
        if texts is None:
            texts = _render(self.session, record.split(self.entries), with_cov)
            if with_cov:
                self._full = texts
            else:
                self._brief = texts
        return texts


def _text(message: object) -> str:
    return orjson.dumps(message).decode()


def _render(session: str, entries: Iterable[bytes | Entry], with_cov: bool) -> list[str]:
    texts = []
    for entry in entries:
        texts.append(orjson.dumps(describe(session, entry, with_cov)).decode())
    return texts


class Subscription:
    def __init__(
        self, store: Store, session: str | None, prefix: str, with_cov: bool, max_bytes: int
    ) -> None:
        """Follows `session`, or if that is None every session whose id starts with `prefix`."""
        self.session, self.prefix, self.with_cov = session, prefix, with_cov
        self._store, self._room = store, max_bytes
        self._seen: dict[str, tuple[bytes | None, int]] = {}
        """Each session's token, where known, and the last seq passed on."""
        self._changes: deque[Change] = deque()
        self._behind: dict[str, None] = {}
        self._first_dropped: dict[str, tuple[bytes, int]] = {}
        """Where a session began for this subscriber, if it was too far behind to be told."""
        self._notices: list[str] = []
        self._has_news = asyncio.Event()
        self.is_over = False

    def resume(self, session: str, seq: int, head: Entry | None = None) -> None:
        """Continue behind `seq`. `head` is the session's last entry, if that has just been read."""
        self._seen[session] = head.token if head else None, seq
        if head is None or head.seq != seq:
            self._behind[session] = None
            self._has_news.set()

    @property
    def position(self) -> int | None:
        """The last seq passed on, when following one session."""
        return None if self.session is None else self._seen[self.session][1]

    def say(self, message: object) -> None:
        """Add a message that is for this subscriber alone."""
        self._notices.append(_text(message))
        self._has_news.set()

    @property
    def unsaid(self) -> int:
        return len(self._notices)

    def receive(self, changes: list[Change]) -> None:
        if self.prefix:
            changes = [change for change in changes if change.session.startswith(self.prefix)]
        for change in changes:
            if self._room > 0:
                self._room -= len(change.entries) + CHANGE_OVERHEAD
                self._changes.append(change)
                continue
            session = change.session
            self._behind[session] = None
            if session not in self._seen and change.entries:
                self._first_dropped.setdefault(session, record.version_of(change.entries))
        if changes:
            self._has_news.set()

    def interrupted(self) -> None:
        self._behind.update(dict.fromkeys(self._seen))
        if self.session is None:
            self.say({"gap": {"session": None, "after": None, "resumes_at": None}})
        self._has_news.set()

    async def next_messages(self) -> list[str]:
        """Waits until there is something to send."""
        while True:
            messages, self._notices = self._notices, []
            while self._changes and len(messages) < 256 and not self.is_over:
                change = self._changes.popleft()
                self._room += len(change.entries) + CHANGE_OVERHEAD
                messages += self._pass_on(change)
            if not messages and not self._changes and self._behind:
                messages = await self._catch_up()
            if messages:
                return messages
            if not (self._changes or self._behind or self._notices):
                self._has_news.clear()
                await self._has_news.wait()

    def _pass_on(self, change: Change) -> list[str]:
        session = change.session
        if not change.entries:
            return self._gone(session)
        try:
            texts = change.messages(self.with_cov)
        except Unreadable:
            self._behind[session] = None
            return []
        own_token, first = record.version_of(change.entries)
        token, seq = self._seen.get(session) or self._meet(session, own_token, first)
        if token != own_token or first > seq + 1:
            self._behind[session] = None
            return []
        if first <= seq:
            texts = texts[seq + 1 - first :]
        self._seen[session] = token, seq + len(texts)
        return texts

    def _meet(self, session: str, token: bytes, first: int) -> tuple[bytes, int]:
        """Start following a session, from its first change that was heard or dropped."""
        _, dropped = self._first_dropped.pop(session, (b"", first))
        self._seen[session] = position = token, max(min(first, dropped) - 1, 0)
        return position

    def _gone(self, session: str) -> list[str]:
        self._seen.pop(session, None)
        self.is_over = self.session is not None
        return [_text({"deleted": session})]

    async def _catch_up(self) -> list[str]:
        sessions = list(islice(self._behind, SESSIONS_PER_READ))
        for session in sessions:
            del self._behind[session]
            if dropped := self._first_dropped.pop(session, None):
                self._seen.setdefault(session, (dropped[0], max(dropped[1] - 1, 0)))
        messages: list[str] = []
        try:
            heads = await self._store.load(sessions)
            while sessions and not messages[1000:]:
                messages += await self._catch_up_with(sessions[-1], heads.pop())
                sessions.pop()
        except Unavailable:
            await asyncio.sleep(RETRY_SECONDS)
        self._behind.update(dict.fromkeys(sessions))
        return messages

    async def _catch_up_with(self, session: str, stored: Stored | Refusal) -> list[str]:
        try:
            if isinstance(stored, Refusal):
                raise stored
            log = record.decode_log(stored.entries)
            token, seq = self._seen.get(session) or (None, 0)
            is_reborn = token not in (None, log[-1].token)
            if is_reborn and self.session is not None:
                return self._gone(session)
            seq = 0 if is_reborn else seq
            if log[-1].seq > seq + 1:
                depth = min(log[-1].seq - seq + 64, EVERYTHING)
                log = record.decode_log((await self._store.load_one(session, depth)).entries)
        except NotFound:
            return self._gone(session) if session in self._seen else []
        except Unreadable as refusal:
            return [_text({"session": session, "error": refusal.problem()})]

        messages, head = self._gone(session) if is_reborn else [], log[-1]
        self._seen[session] = head.token, head.seq
        if log[0].seq <= seq + 1 and seq <= head.seq:
            return messages + _render(session, log[seq + 1 - log[0].seq :], self.with_cov)
        gap = {"session": session, "after": seq, "resumes_at": head.seq}
        return [*messages, _text({"gap": gap}), *_render(session, [head], self.with_cov)]
