"""uvicorn's HTTP protocol, with a limit on the size of headers, and fewer writes to the socket."""

import asyncio
from typing import Any

import orjson
from uvicorn.protocols.http.httptools_impl import STATUS_LINE, HttpToolsProtocol

from prokf.errors import Refusal

LINGER_SECONDS = 5
"""How long the socket stays open after a refusal, so that a client still sending can read it."""


class HeadersTooLarge(Refusal):
    status, title = 431, "Headers too large"


class _OneWrite:
    """Stands in for a transport, and sends a reply's head together with the start of its body.

    uvicorn writes the two apart, and the second system call is a twentieth of a lone step.
    """

    def __init__(self, transport: asyncio.Transport) -> None:
        self._transport = transport
        self._is_first_write = True
        self._head = b""
        self.close = transport.close
        self.is_closing = transport.is_closing

    def write(self, data: bytes) -> None:
        # A head that gives no length, such as "100 Continue", may have to go out on its own.
        if self._is_first_write and b"\r\ncontent-length: " in data:
            self._head = data
        elif self._head:
            self._transport.writelines((self._head, data))
            self._head = b""
        else:
            self._transport.write(data)
        self._is_first_write = False


class BoundedProtocol(HttpToolsProtocol):
    """Limits each run of bytes that is not body: a request's line and headers, or its trailers."""

    def __init__(self, limit: int, **arguments: Any) -> None:
        super().__init__(**arguments)
        self._limit = self._room = limit

    def data_received(self, data: bytes) -> None:
        while data and self._room:
            part = data[: self._room]
            data = data[self._room :]
            self._room -= len(part)
            super().data_received(part)
            if not self._room:
                self._refuse()
            if data and (self.transport.is_closing() or self not in self.connections):
                return  # it was no HTTP, or has become a websocket

    def on_headers_complete(self) -> None:
        self._room = self._limit
        super().on_headers_complete()
        if self.cycle and self.cycle.scope is self.scope and self.scope["method"] == "POST":
            self.cycle.transport = _OneWrite(self.transport)  # type: ignore[assignment]

    def on_body(self, body: bytes) -> None:
        self._room = self._limit
        super().on_body(body)

    def _refuse(self) -> None:
        if self.transport.is_closing() or (self.cycle and not self.cycle.response_complete):
            self.transport.close()  # a reply now would be taken for that of the request in hand
            return
        refusal = HeadersTooLarge(f"headers: got more than the limit of {self._limit} bytes")
        body = orjson.dumps(refusal.problem())
        self.transport.write(
            b"%bcontent-type: application/problem+json\r\ncontent-length: %d\r\n"
            b"connection: close\r\n\r\n%b" % (STATUS_LINE[refusal.status], len(body), body)
        )
        self.loop.call_later(LINGER_SECONDS, self.transport.close)
