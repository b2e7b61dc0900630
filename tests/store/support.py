"""The store reads only an entry's header, so these tests need no filter."""

import asyncio
import os
import struct
from contextlib import asynccontextmanager

from prokf.store.feed import Feed
from prokf.store.sessions import Commit, Outcome, Store
from prokf.tracks.state.log_tail import EVERYTHING

SPEC = b'{"format":3,"spec":{}}'


class Writer:
    """Builds each commit on the one before."""

    def __init__(self, session, keep=5, ttl=None):
        self.session, self.keep, self.ttl = session, keep, ttl
        self.token, self.entries, self.private = os.urandom(8), [], b""

    def commit(self, count=1, ids=b"", spec=b"", form=3, private=b""):
        expected, nonce = b"".join(self.entries[-1:]), os.urandom(8)
        new = [
            struct.pack("<BQ8s8sI", form, seq, self.token, nonce, 60 + seq % 3)
            + bytes(9)
            + os.urandom(22 + seq % 3)
            for seq in range(len(self.entries), len(self.entries) + count)
        ]
        self.entries += new
        spec = spec or (b"" if expected else SPEC)
        had_private, self.private = self.private, private
        change = expected, b"".join(new), private if private or had_private else None, ids
        return Commit(self.session, *change, self.keep, self.ttl, spec)


@asynccontextmanager
async def store_at(url):
    store = Store(url, 10**6)
    try:
        yield store
    finally:
        await store.backend.close()


async def step(store, writers, count=1):
    outcomes = await store.commit([writer.commit(count) for writer in writers])
    assert outcomes == [Outcome.STORED] * len(writers)


async def assert_kept(store, writers):
    stored = await store.load([writer.session for writer in writers], EVERYTHING)
    assert [one.entries for one in stored] == [w.entries[-w.keep :] for w in writers]


class Ear(asyncio.Queue):
    interruptions = 0

    def receive(self, changes):
        for change in changes:
            self.put_nowait(change)

    def interrupted(self):
        self.interruptions += 1

    async def hear(self, count=1):
        async with asyncio.timeout(20):
            return [await self.get() for _ in range(count)]


@asynccontextmanager
async def feed_of(store):
    feed = Feed(store.backend, store.channel, lambda *change: change)
    try:
        yield feed
    finally:
        await feed.close()
