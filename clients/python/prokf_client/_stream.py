"""A websocket that reconnects, resumes, and resends what was not acknowledged."""

import asyncio
import json
import os
from collections import Counter, deque
from collections.abc import Callable
from contextlib import suppress
from itertools import count
from typing import Any, Literal, Self, Unpack
from urllib.parse import urlencode

from websockets.asyncio.client import ClientConnection, connect
from websockets.exceptions import InvalidStatus, WebSocketException

from prokf_client._calls import Backoff, Server, path_of
from prokf_client._encoding import (
    Numbers,
    ObserveOptions,
    Spec,
    Time,
    as_text,
    encode,
    new_id,
    request_body,
)
from prokf_client._errors import (
    TRANSIENT,
    ConnectionFailed,
    ProkfError,
    StreamEnded,
    from_problem,
    from_response,
    invalid,
)
from prokf_client._results import Deleted, Event, Gap, known, to_estimate

UNACKNOWLEDGED_PER_SESSION = 32
"""Fewer than the ids that any session remembers, so that a resent observation is recognised."""
UNREAD_EVENTS = 10_000
FORKED = "this stream was opened before a fork: open another in this process"

Only = Literal["surprising", "events"] | None


class AsyncStream:
    """A `Stream` for `async with` and `async for`, whose methods are awaited.

    >>> from prokf_client import AsyncClient
    >>> async def main():
    ...     async with AsyncClient() as client:
    ...         tank = await client.session("tank-1", motion="series")
    ...         async with tank.stream() as stream:
    ...             await stream.send(4, t=0)
    ...             return (await stream.receive()).y
    >>> asyncio.run(main())
    [4.0]
    """

    def __init__(
        self,
        server: Server,
        *,
        session: str | None = None,
        after: int | None = None,
        prefix: str = "",
        spec: Spec | None = None,
        cov: bool = True,
        only: Only = None,
    ) -> None:
        self._server, self._session, self._prefix = server, session, prefix
        self._spec, self._cov, self._only = spec, cov, only
        self._process: int | None = None
        self._seen: dict[str, int] = {} if after is None or session is None else {session: after}
        self._pending: dict[tuple[str, str], str] = {}
        self._pending_count = Counter[str]()
        self._id_prefix, self._numbers = new_id(), count()
        self._events: deque[Event | ProkfError] = deque()
        self._socket: ClientConnection | None = None
        self._reader: asyncio.Task[None] | None = None
        self._has_connected = False
        self._ended: ProkfError | None = StreamEnded("the stream is not open: use it in `with`")
        self._changed = asyncio.Event()

    async def __aenter__(self) -> Self:
        self._process = os.getpid()
        self._ended, self._reader = None, asyncio.create_task(self._keep_connected())
        try:
            await self._until(lambda: self._has_connected)
        except BaseException:
            await self.close()
            raise
        return self

    async def __aexit__(self, failure: object, *_: object) -> None:
        try:
            if failure is None and not self.is_inherited:
                await self.flush()
        finally:
            await self.close()

    @property
    def is_inherited(self) -> bool:
        """Whether its socket is that of the process from which this one was forked."""
        return self._process not in (None, os.getpid())

    async def send(
        self,
        y: Numbers,
        t: Time = None,
        *,
        session: str | None = None,
        **options: Unpack[ObserveOptions],
    ) -> str:
        """As `Stream.send`."""
        if self._only:
            raise invalid(
                f"a stream of only={self._only!r} acknowledges nothing, so it cannot send"
            )
        fields = {"y": y, "t": t, "session": session, **options}
        body = request_body(fields, f"{self._id_prefix}{next(self._numbers):x}")
        target, label = self._session or as_text(session), body["id"]
        if not (isinstance(target, str) and isinstance(label, str)):
            raise invalid("session and id: expected text or a whole number")
        text = encode({"spec": self._spec, "observations": [body]} if self._spec else body)
        await self._until(lambda: self._pending_count[target] < UNACKNOWLEDGED_PER_SESSION)
        if self._ended:
            raise self._ended
        self._pending_count[target] += (target, label) not in self._pending
        self._pending[target, label] = text
        self._changed.set()
        if self._socket is not None:
            with suppress(WebSocketException):  # the reader reconnects and resends
                await self._socket.send(text)
        return label

    async def receive(self, timeout: float | None = None) -> Event:
        """The next event. Raises TimeoutError after `timeout` seconds."""
        async with asyncio.timeout(timeout):
            await self._until(lambda: bool(self._events))
        event = self._events.popleft()
        self._changed.set()
        if isinstance(event, ProkfError):
            raise event
        return event

    async def flush(self) -> None:
        """Wait until everything sent is stored, and raise the first refusal not yet received."""
        await self._until(lambda: not self._pending)
        for event in self._events:
            if isinstance(event, ProkfError):
                self._events.remove(event)
                raise event

    async def close(self) -> None:
        """As `Stream.close`."""
        self._end(StreamEnded("the stream is closed"))
        if self._reader is not None and not self.is_inherited:
            self._reader.cancel()
            await asyncio.gather(self._reader, return_exceptions=True)

    def __aiter__(self) -> Self:
        if self._reader is None and self._ended:
            raise self._ended
        return self

    async def __anext__(self) -> Event:
        try:
            return await self.receive()
        except StreamEnded:
            raise StopAsyncIteration from None

    async def _until(self, condition: Callable[[], bool]) -> None:
        if self.is_inherited:
            raise ProkfError(FORKED)
        while not condition():
            if self._ended:
                raise self._ended
            self._changed.clear()
            await self._changed.wait()

    def _end(self, why: ProkfError) -> None:
        self._ended = self._ended or why
        self._changed.set()

    async def _keep_connected(self) -> None:
        self._backoff = Backoff(self._server.retry_for)
        try:
            while not self._ended:
                try:
                    await self._converse()
                except InvalidStatus as denial:
                    response = denial.response
                    wait = next(iter(response.headers.get_all("Retry-After")), None)
                    status, body = response.status_code, bytes(response.body)
                    error: ProkfError = from_response(status, body, wait)
                except (OSError, WebSocketException) as broken:
                    error = ConnectionFailed(f"no stream from {self._server.url}: {broken!r}")
                except TRANSIENT as refusal:
                    error = refusal
                else:
                    continue
                self._socket = None
                await asyncio.sleep(self._backoff.after(error))
        except Exception as fatal:
            self._end(fatal if isinstance(fatal, ProkfError) else ConnectionFailed(repr(fatal)))

    async def _converse(self) -> None:
        if self._session is None:
            path, query = "/stream", {"prefix": self._prefix, "resume": self._has_connected}
        else:
            after = self._seen.get(self._session)
            path = path_of(self._session, "stream")
            query = {} if after is None else {"after": after}
        if self._only:
            query["only"] = self._only
        url = f"ws{self._server.url[4:]}/v1{path}?{urlencode({**query, 'cov': self._cov})}"
        async with connect(
            url,
            additional_headers=self._server.headers,
            user_agent_header=None,
            proxy=self._server.proxy,
            ssl=(self._server.tls or True) if url.startswith("wss:") else None,
            max_size=None,
            close_timeout=1,
        ) as socket:
            assert socket.response is not None
            if self._session is not None:
                self._seen.setdefault(self._session, int(socket.response.headers["Prokf-After"]))
            elif self._has_connected:
                await socket.send(encode({"resume": self._seen}))
                self._events.append(Gap(None, None, None))
            if not self._pending:
                self._backoff.failures = 0
            # What `send` adds meanwhile goes out here too, so that the order holds.
            sent: set[tuple[str, str]] = set()
            while unsent := [key for key in self._pending if key not in sent]:
                for key in unsent:
                    await socket.send(self._pending[key])
                sent.update(unsent)
            self._socket, self._has_connected = socket, True
            self._changed.set()
            while not self._ended:
                await self._until(lambda: len(self._events) < UNREAD_EVENTS or bool(self._pending))
                await self._take(json.loads(await socket.recv()), socket)
                self._changed.set()

    async def _take(self, message: dict[str, Any], socket: ClientConnection) -> None:
        if "error" in message:
            error = from_problem(message["error"], message.get("session"))
            if isinstance(error, TRANSIENT):
                raise error
            for label in message.get("ids") or [message.get("id")]:
                keys = [key for key in self._pending if key[1] == label]
                self._acknowledge((message["session"], label) if len(keys) != 1 else keys[0])
            if "id" not in message and "ids" not in message and error.status == 413:
                raise error  # too large to be parsed, so the server cannot say which it was
            self._events.append(error)
        elif "gap" in message:
            self._events.append(known(Gap, message["gap"]))
            # Their acknowledgements may lie in the gap.
            for key, text in list(self._pending.items()):
                if message["gap"]["session"] in (None, key[0]):
                    await socket.send(text)
        elif "deleted" in message:
            self._seen.pop(message["deleted"], None)
            self._events.append(Deleted(message["deleted"]))
            if self._session is not None:
                self._end(StreamEnded(f"session {self._session!r} was deleted or has expired"))
        elif "seq" in message:
            estimate = to_estimate(message)
            label = estimate.id or ""
            if self._acknowledge((estimate.session, label)) or not self._pending:
                self._backoff.failures = 0
            if estimate.status != "duplicate":
                self._seen[estimate.session] = estimate.seq
            elif label.startswith(self._id_prefix):
                return  # this stream's own resending
            self._events.append(estimate)

    def _acknowledge(self, key: tuple[str, str]) -> bool:
        if self._pending.pop(key, None) is None:
            return False
        self._pending_count[key[0]] -= 1
        if not self._pending_count[key[0]]:
            del self._pending_count[key[0]]
        return True
