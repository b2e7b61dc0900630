"""The blocking stream: an `AsyncStream` on a thread of its own. Any thread may use it."""

import asyncio
import threading
from collections.abc import Coroutine
from typing import Any, Self, TypeVar, Unpack

from prokf_client._encoding import Numbers, ObserveOptions, Time
from prokf_client._errors import ProkfError, StreamEnded
from prokf_client._results import Event
from prokf_client._stream import FORKED, AsyncStream

T = TypeVar("T")


class Stream:
    """A websocket that reconnects, resumes, and resends what was not acknowledged.

    It comes from `Client.stream` or `Session.stream`. Use it in `with`, which on leaving waits
    until everything sent is stored. Iterating gives an `Estimate`, a `Gap` or a `Deleted`, or
    raises the refusal of something sent; the stream stays usable. Events are kept until read, so a
    program that only writes should use `observe_many` or `observe_fleet`.

    >>> from prokf_client import Client
    >>> tank = Client().session("tank-1", motion="series")
    >>> with tank.stream() as stream:
    ...     sent = stream.send(4, t=0)
    ...     next(stream).id == sent
    True
    """

    def __init__(self, inner: AsyncStream) -> None:
        self._inner = inner
        self._loop: asyncio.AbstractEventLoop | None = None
        self._handover = threading.Lock()

    def __enter__(self) -> Self:
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        try:
            self._wait(self._inner.__aenter__())
        except BaseException:
            self.close()
            raise
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        try:
            if failure is None and self._loop is not None and not self._inner.is_inherited:
                self.flush()
        finally:
            self.close()

    def send(
        self,
        y: Numbers,
        t: Time = None,
        *,
        session: str | None = None,
        **options: Unpack[ObserveOptions],
    ) -> str:
        """Send without waiting for the estimate, which will carry the id returned.

        `y`, `t` and `options` are as for `Session.observe`. A client's stream needs `session`. It
        waits while 32 observations of a session are unacknowledged.
        """
        return self._wait(self._inner.send(y, t, session=session, **options))

    def receive(self, timeout: float | None = None) -> Event:
        """The next event. Raises TimeoutError after `timeout` seconds."""
        return self._wait(self._inner.receive(timeout))

    def flush(self) -> None:
        """Wait until everything sent is stored, and raise the first refusal not yet received."""
        self._wait(self._inner.flush())

    def close(self) -> None:
        """End the stream, without waiting for what was sent."""
        if self._inner.is_inherited:
            return  # the thread and the socket are the parent's
        with self._handover:
            loop, self._loop = self._loop, None
        if loop is not None:
            asyncio.run_coroutine_threadsafe(self._wind_down(), loop).result()
            loop.call_soon_threadsafe(loop.stop)
            self._thread.join()
            loop.close()

    async def _wind_down(self) -> None:
        """Lets the calls of other threads end before the loop does."""
        await self._inner.close()
        await asyncio.gather(
            *asyncio.all_tasks() - {asyncio.current_task()}, return_exceptions=True
        )

    def __iter__(self) -> Self:
        if self._loop is None:
            raise StreamEnded("the stream is not open: use it in `with`")
        return self

    def __next__(self) -> Event:
        try:
            return self.receive()
        except StreamEnded:
            raise StopIteration from None

    def _wait(self, work: Coroutine[Any, Any, T]) -> T:
        if self._inner.is_inherited:
            work.close()
            raise ProkfError(FORKED)
        with self._handover:
            if self._loop is None:
                work.close()
                raise StreamEnded("the stream is not open: use it in `with`")
            future = asyncio.run_coroutine_threadsafe(work, self._loop)
        try:
            return future.result()
        finally:
            future.cancel()
