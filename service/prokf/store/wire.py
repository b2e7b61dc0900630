"""A bare connection to Redis, without the stream layers that cost as much as a round trip.

redis-py still opens it, with its TLS, credentials and Sentinels. Taking over the socket afterwards
needs two of its private names, so `pyproject.toml` bounds its version.
"""

import asyncio
import math
from collections.abc import Callable
from typing import Any, cast

import hiredis
from redis import exceptions
from redis._parsers.base import BaseParser
from redis.asyncio.connection import AbstractConnection

Command = tuple[bytes | str | int, ...]


class Wire(asyncio.Protocol):
    """Writes commands to an open connection, and parses what comes back."""

    def __init__(
        self, connection: AbstractConnection, on_message: Callable[[Any], None] | None = None
    ) -> None:
        """`on_message` gets whatever arrives that is not the reply to an `ask`."""
        self._connection = connection
        self._on_message = on_message
        self._loop = asyncio.get_running_loop()
        self._reader = hiredis.Reader(exceptions.InvalidResponse, BaseParser.parse_error)
        self._reply: asyncio.Future[Any] | None = None
        self._deadline = math.inf
        self._timer: asyncio.TimerHandle | None = None
        self._timer_due = math.inf
        self.lost: asyncio.Future[Exception] = self._loop.create_future()
        """Its result is why the connection ended."""
        assert connection._writer is not None
        self._transport = cast(asyncio.Transport, connection._writer.transport)
        self._transport.set_protocol(self)
        self.is_closing = self._transport.is_closing

    def send(self, command: Command) -> None:
        if self._transport.is_closing():
            raise exceptions.ConnectionError("Connection closed by server.")
        self._transport.write(hiredis.pack_command(command))  # type: ignore[arg-type]

    def ask(self, command: Command, deadline: float) -> "asyncio.Future[Any]":
        """Send a command, and return its future reply. Only one may be awaited at a time.

        At `deadline`, on the event loop's clock, the reply fails with `TimeoutError`.
        """
        self.send(command)
        self._reply = self._loop.create_future()
        self._deadline = deadline
        if deadline < self._timer_due:
            self._set_timer()
        return self._reply

    async def close(self) -> None:
        self._transport.abort()
        await self._connection.disconnect(nowait=True)

    def _set_timer(self) -> None:
        """A timer costs as much as sending a command, so one is left running for many of them."""
        if self._timer:
            self._timer.cancel()
        self._timer_due = self._deadline
        self._timer = self._loop.call_at(self._deadline, self._check_deadline)

    def _check_deadline(self) -> None:
        is_overdue = self._deadline <= self._timer_due
        self._timer = None
        self._timer_due = math.inf
        if self._reply and is_overdue:
            self._end(TimeoutError())
        elif self._reply and self._deadline < math.inf:
            self._set_timer()

    def data_received(self, data: bytes) -> None:
        self._reader.feed(data)
        try:
            while (value := self._reader.gets()) is not False:
                self._deliver(value)
        except exceptions.RedisError as error:
            self._end(error)

    def _deliver(self, value: Any) -> None:
        reply = self._reply
        self._reply = None
        if reply is None and self._on_message:
            self._on_message(value)
        elif reply is None or reply.cancelled():
            raise exceptions.ConnectionError("got a reply that nobody was waiting for")
        elif isinstance(value, Exception):
            reply.set_exception(value)
        else:
            reply.set_result(value)

    def connection_lost(self, error: Exception | None) -> None:
        self._end(exceptions.ConnectionError("Connection closed by server."))

    def _end(self, error: Exception) -> None:
        """Give the connection up, since later replies could no longer be matched to commands."""
        self._transport.abort()
        if self._timer:
            self._timer.cancel()
        if self._reply and not self._reply.done():
            self._reply.set_exception(error)
        self._reply = None
        if not self.lost.done():
            self.lost.set_result(error)


async def open_wire(
    connection: AbstractConnection, on_message: Callable[[Any], None] | None = None
) -> Wire:
    """Connect a new connection of redis-py's, and take it over."""
    try:
        await connection.connect()
        if not connection.is_connected:  # a Sentinel has just replaced its master
            raise exceptions.ConnectionError("Connection closed while it was being opened.")
        return Wire(connection, on_message)
    except BaseException:
        await connection.disconnect(nowait=True)
        raise
