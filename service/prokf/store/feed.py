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

from redis import exceptions
from redis.asyncio.connection import AbstractConnection

from prokf.errors import Unavailable
from prokf.store import scripts
from prokf.store.backend import Backend
from prokf.store.keys import INDEX_TAG, read_frames
from prokf.store.link import FAILURES, TIMEOUT
from prokf.store.wire import Wire, open_wire

RECONNECT_SECONDS = 0.2
MOST_SILENCES = 3
"""The feed reconnects after this many checks in a row at which it has heard nothing."""


class Listener(Protocol):
    def receive(self, changes: list[Any]) -> None:
        """Take changes without waiting, since a slow listener may not hold up the others."""

    def interrupted(self) -> None:
        """Learn that the feed is back after a break, in which changes may have passed unseen."""


class Feed:
    """Hears every commit that its listeners care about, and reconnects when Redis goes away."""

    def __init__(self, backend: Backend, channel: bytes, wrap: Callable[[str, bytes], Any]) -> None:
        """`wrap` turns a session's id and entries into the one object that all listeners get."""
        self._backend = backend
        self._channel = channel
        self._wrap = wrap
        self._pulse_channel = channel + b"-idle"
        self._listeners: dict[str | None, set[Listener]] = {}
        """By session, and under None those that follow all sessions."""
        self._wire: Wire | None = None
        self._connected = asyncio.Event()
        self._why_unavailable = "Redis did not answer"
        self._has_heard = False
        self._pongs: dict[bytes, asyncio.Future[None]] = {}
        self._tokens = count()
        self._task: asyncio.Task[None] | None = None

    @asynccontextmanager
    async def listening(self, session: str | None, listener: Listener) -> AsyncIterator[None]:
        """Inside this block `listener` hears every commit to `session`, or to all sessions."""
        self._task = self._task or asyncio.create_task(self._stay_connected())
        try:
            try:
                async with asyncio.timeout(TIMEOUT):
                    await self._connected.wait()
                    self._listeners.setdefault(session, set()).add(listener)
                    await self._subscribe(self._channels_of(session))
            except FAILURES:
                raise Unavailable(f"{self._why_unavailable}, so the stream cannot start") from None
            yield
        finally:
            self._listeners.get(session, set()).discard(listener)
            if not self._listeners.get(session, True):
                del self._listeners[session]
                with suppress(*FAILURES):
                    self._unsubscribe(session)

    async def close(self) -> None:
        if self._task is not None:
            self._task.cancel()
            await asyncio.gather(self._task, return_exceptions=True)

    def _channels_of(self, session: str | None) -> set[bytes]:
        if session is None or self._backend.cluster:
            return {self._channel}
        # Nothing is published on the second: it tells commits that some session has a listener.
        return {self._channel + b":" + session.encode(), self._channel + b"-each"}

    async def _subscribe(self, channels: set[bytes]) -> None:
        """Subscribe, and wait for the reply to a ping that follows, which confirms it."""
        token = b"%d" % next(self._tokens)
        pong = self._pongs[token] = asyncio.get_running_loop().create_future()
        try:
            self._send(b"SUBSCRIBE", *channels)
            self._send(b"PING", token)
            await pong
        finally:
            del self._pongs[token]

    def _unsubscribe(self, session: str | None) -> None:
        """Leave the channels of a session that has no listeners, unless others need them too."""
        unwanted = self._channels_of(session)
        if None in self._listeners:
            unwanted -= self._channels_of(None)
        if another := next(filter(None, self._listeners), None):
            unwanted -= self._channels_of(another)
        if unwanted:
            self._send(b"UNSUBSCRIBE", *unwanted)

    def _send(self, *command: bytes) -> None:
        if self._wire is None:
            raise ConnectionError
        self._wire.send(command)

    async def _stay_connected(self) -> None:
        while True:
            try:
                await self._backend.discover()
                await self._follow(self._backend.new_connection())
            except exceptions.ResponseError as refusal:
                self._why_unavailable = f"Redis refused the subscription ({refusal})"
            except FAILURES:
                self._why_unavailable = "Redis did not answer"
            await asyncio.sleep(RECONNECT_SECONDS)

    async def _follow(self, connection: AbstractConnection) -> None:
        """Subscribe on a new connection, and raise once it is lost or has gone deaf."""
        async with asyncio.timeout(TIMEOUT):
            wire = self._wire = await open_wire(connection, self._handle)
        try:
            channels = {self._pulse_channel}.union(*map(self._channels_of, self._listeners))
            self._send(b"SUBSCRIBE", *channels)
            self._send(b"PING", b"back")
            wire.lost.add_done_callback(lambda _: self._connected.clear())
            await self._watch(wire)
        finally:
            self._connected.clear()
            self._wire = None
            await wire.close()

    async def _watch(self, wire: Wire) -> None:
        """Raise once the connection is lost, or no longer hears commits.

        A node that has left its cluster, or a master that was replaced, still answers a ping. So
        the test is whether a message published where commits go comes back.
        """
        pulse = scripts.Calls(scripts.PULSE, [INDEX_TAG], (self._pulse_channel,))
        silences = 0
        while silences < MOST_SILENCES:
            self._has_heard = False
            if silences:
                try:
                    await self._backend.run_all(pulse)
                except Unavailable:
                    self._send(b"PING", b"alive")
            await asyncio.wait([wire.lost], timeout=TIMEOUT / 2)
            if wire.lost.done():
                raise wire.lost.result()
            silences = 0 if self._has_heard else silences + 1
        if self._backend.cluster:
            await self._backend.cluster.refresh()
        raise TimeoutError

    def _handle(self, reply: Any) -> None:
        """Act on one thing that Redis has sent. Raising ends the connection."""
        if isinstance(reply, Exception):
            raise reply
        if reply[0] == b"message":
            self._has_heard = True
            try:
                self._deliver(reply[1], reply[2])
            except (struct.error, UnicodeDecodeError):
                return  # any client of Redis can publish, and nonsense must not end the feed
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
        # Listeners to one session hear it on the common channel in a cluster, and else on its own.
        if is_common == bool(self._backend.cluster) and any(self._listeners):
            for session, entries in read_frames(message, self._listeners):
                changes = [self._wrap(session, entries)]
                for listener in self._listeners.get(session, ()):
                    listener.receive(changes)
