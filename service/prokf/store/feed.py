"""One Redis subscription per worker, shared by all of its listeners.

Every commit is on the common channel, and on one server also on its session's own. A cluster would
pass each of those to every node, so there a worker picks its sessions out of the common channel.
"""

import asyncio
import struct
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from itertools import count, starmap
from typing import Any, Protocol

import hiredis
from redis import exceptions
from redis.asyncio.connection import AbstractConnection

from prokf.errors import Unavailable
from prokf.store import scripts
from prokf.store.backend import Backend
from prokf.store.keys import INDEX_TAG, read_frames
from prokf.store.link import FAILURES, TIMEOUT

RECONNECT_SECONDS = 0.2


class Listener(Protocol):
    def receive(self, changes: list[Any]) -> None:
        """Must not wait: a slow listener may not hold up the others."""

    def interrupted(self) -> None:
        """The subscription is back after a break, in which changes may have passed unseen."""


class Feed:
    def __init__(self, backend: Backend, channel: bytes, wrap: Callable[[str, bytes], Any]) -> None:
        """`wrap` turns a session's id and entries into the one object that all listeners get."""
        self._backend, self._channel, self._wrap = backend, channel, wrap
        self._pulse_channel = channel + b"-idle"
        self._listeners: dict[str | None, set[Listener]] = {}
        self._connection: AbstractConnection | None = None
        self._connected = asyncio.Event()
        self._why_not = "Redis did not answer"
        self._has_heard = False
        self._pongs: dict[bytes, asyncio.Future[None]] = {}
        self._tokens = count()
        self._reader: asyncio.Task[None] | None = None

    @asynccontextmanager
    async def listening(self, session: str | None, listener: Listener) -> AsyncIterator[None]:
        """Inside this block `listener` hears every commit to `session`, or to all sessions."""
        self._reader = self._reader or asyncio.create_task(self._keep_reading())
        try:
            try:
                async with asyncio.timeout(TIMEOUT):
                    await self._connected.wait()
                    self._listeners.setdefault(session, set()).add(listener)
                    await self._confirmed((b"SUBSCRIBE", *self._channels_of(session)))
            except FAILURES:
                raise Unavailable(f"{self._why_not}, so the stream cannot start") from None
            yield
        finally:
            self._listeners.get(session, set()).discard(listener)
            if not self._listeners.get(session, True):
                del self._listeners[session]
                with suppress(*FAILURES):
                    await self._leave(session)

    async def close(self) -> None:
        if self._reader is not None:
            self._reader.cancel()
            await asyncio.gather(self._reader, return_exceptions=True)

    def _channels_of(self, session: str | None) -> set[bytes]:
        if session is None or self._backend.cluster:
            return {self._channel}
        # Nothing is published on the second: it tells commits that some session has a listener.
        return {self._channel + b":" + session.encode(), self._channel + b"-each"}

    async def _leave(self, session: str | None) -> None:
        unwanted = self._channels_of(session)
        if None in self._listeners:
            unwanted -= self._channels_of(None)
        if another := next(filter(None, self._listeners), None):
            unwanted -= self._channels_of(another)
        if unwanted:
            await self._send((b"UNSUBSCRIBE", *unwanted))

    async def _send(self, *commands: Any) -> None:
        if self._connection is None or not self._connection.is_connected:
            raise ConnectionError
        await self._connection.send_packed_command(map(hiredis.pack_command, commands), False)

    async def _confirmed(self, command: tuple[bytes, ...]) -> None:
        token = b"%d" % next(self._tokens)
        pong = self._pongs[token] = asyncio.get_running_loop().create_future()
        try:
            await self._send(command, (b"PING", token))
            await pong
        finally:
            del self._pongs[token]

    async def _keep_reading(self) -> None:
        while True:
            try:
                await self._backend.discover()
                await self._follow(self._backend.new_connection())
            except* exceptions.ResponseError as refusals:
                self._why_not = f"Redis refused the subscription ({refusals.exceptions[0]})"
            except* FAILURES:
                self._why_not = "Redis did not answer"
            await asyncio.sleep(RECONNECT_SECONDS)

    async def _follow(self, connection: AbstractConnection) -> None:
        try:
            async with asyncio.timeout(TIMEOUT):
                await connection.connect()
            self._connection = connection
            channels = {self._pulse_channel}.union(*map(self._channels_of, self._listeners))
            await self._send((b"SUBSCRIBE", *channels), (b"PING", b"back"))
            async with asyncio.TaskGroup() as group:
                group.create_task(self._read(connection))
                await self._watch()
        finally:
            self._connected.clear()
            self._connection = None
            await connection.disconnect(nowait=True)

    async def _watch(self) -> None:
        """Raises once the feed is deaf.

        A node that has left its cluster, or a master that was replaced, still answers a ping. So
        the test is whether a message published where commits go comes back.
        """
        silences, pulse = 0, scripts.Calls(scripts.PULSE, [INDEX_TAG], (self._pulse_channel,))
        while silences < 3:
            self._has_heard = False
            if silences:
                try:
                    await self._backend.run_all(pulse)
                except Unavailable:
                    await self._send((b"PING", b"alive"))
            await asyncio.sleep(TIMEOUT / 2)
            silences = 0 if self._has_heard else silences + 1
        if self._backend.cluster:
            await self._backend.cluster.refresh()
        raise TimeoutError

    async def _read(self, connection: AbstractConnection) -> None:
        while True:
            reply: Any = await connection.read_response()
            if reply[0] == b"message":
                self._has_heard = True
                # Anyone with access to Redis can publish; nonsense must not end the feed.
                with suppress(struct.error, UnicodeDecodeError):
                    self._deliver(reply[1], reply[2])
            elif reply == [b"pong", b"alive"]:
                self._has_heard = True
            elif reply == [b"pong", b"back"]:
                self._connected.set()
                for listener in set().union(*self._listeners.values()):
                    listener.interrupted()
            elif reply[0] == b"pong" and (pong := self._pongs.get(reply[1])) and not pong.done():
                pong.set_result(None)

    def _deliver(self, channel: bytes, message: bytes) -> None:
        is_common = channel == self._channel
        if is_common and (listeners := self._listeners.get(None)):
            changes = list(starmap(self._wrap, read_frames(message)))
            for listener in listeners:
                listener.receive(changes)
        if is_common == bool(self._backend.cluster) and any(self._listeners):
            for session, entries in read_frames(message, self._listeners):
                changes = [self._wrap(session, entries)]
                for listener in self._listeners.get(session, ()):
                    listener.receive(changes)
