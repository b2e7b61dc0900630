"""uvicorn's HTTP protocol with a limit on the size of headers, which it does not have itself."""

from typing import Any

import orjson
from uvicorn.protocols.http.httptools_impl import STATUS_LINE, HttpToolsProtocol

from prokf.errors import Refusal

LINGER_SECONDS = 5
"""How long the socket stays open after a refusal, so that a client still sending can read it."""


class HeadersTooLarge(Refusal):
    status, title = 431, "Headers too large"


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
