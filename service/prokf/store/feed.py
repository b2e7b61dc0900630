"""One Redis subscription per worker, shared by all of its listeners."""

import asyncio
import struct
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from itertools import count, starmap
from typing import Any, Protocol

import hiredis
from redis.asyncio.connection import AbstractConnection

from prokf.errors import Unavailable
from prokf.store.backend import FAILURES, TIMEOUT, Backend
from prokf.store.keys import read_frames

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
        self._listeners: dict[bytes, set[Listener]] = {}
        self._connection: AbstractConnection | None = None
        self._connected = asyncio.Event()
        self._pongs: dict[bytes, asyncio.Future[None]] = {}
        self._tokens = count()
        self._reader: asyncio.Task[None] | None = None

    @asynccontextmanager
    async def listening(self, session: str | None, listener: Listener) -> AsyncIterator[None]:
        """Inside this block `listener` hears every commit to `session`, or to all sessions."""
        channel = self._channel + (b":" + session.encode() if session else b"")
        self._reader = self._reader or asyncio.create_task(self._keep_reading())
        try:
            try:
                async with asyncio.timeout(TIMEOUT):
                    await self._connected.wait()
                    self._listeners.setdefault(channel, set()).add(listener)
                    await self._confirmed((b"SUBSCRIBE", channel))
            except FAILURES:
                raise Unavailable("Redis did not answer, so the stream cannot start") from None
            yield
        finally:
            self._listeners.get(channel, set()).discard(listener)
            if not self._listeners.get(channel, True):
                del self._listeners[channel]
                with suppress(*FAILURES):
                    await self._send((b"UNSUBSCRIBE", channel))

    async def close(self) -> None:
        if self._reader is not None:
            self._reader.cancel()
            await asyncio.gather(self._reader, return_exceptions=True)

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
            connection = self._backend.new_connection()
            try:
                async with asyncio.timeout(TIMEOUT):
                    await connection.connect()
                self._connection = connection
                # A channel of its own keeps the connection in subscriber mode with no listeners.
                channels = self._channel + b"-idle", *self._listeners
                await self._send((b"SUBSCRIBE", *channels), (b"PING", b"back"))
                await self._read(connection)
            except FAILURES:
                pass
            finally:
                self._connected.clear()
                self._connection = None
                await connection.disconnect(nowait=True)
            await asyncio.sleep(RECONNECT_SECONDS)

    async def _read(self, connection: AbstractConnection) -> None:
        """Returns when the server has ignored a ping."""
        silences = 0
        while silences < 3:
            reply: Any = await connection.read_response(timeout=TIMEOUT)
            silences = 0 if reply else silences + 1
            if not reply:
                await self._send((b"PING", b"alive"))
            elif reply[0] == b"message":
                self._deliver(reply[1], reply[2])
            elif reply == [b"pong", b"back"]:
                self._connected.set()
                for listener in set().union(*self._listeners.values()):
                    listener.interrupted()
            elif reply[0] == b"pong" and (pong := self._pongs.get(reply[1])) and not pong.done():
                pong.set_result(None)

    def _deliver(self, channel: bytes, message: bytes) -> None:
        if listeners := self._listeners.get(channel):
            # Anyone with access to Redis can publish; nonsense must not end the feed.
            with suppress(struct.error, UnicodeDecodeError):
                changes = list(starmap(self._wrap, read_frames(message)))
                for listener in listeners:
                    listener.receive(changes)
