"""The access log, which has a line for each request.

A line names the route's pattern and never the path, because the path holds a session's id.
"""

import logging
import secrets
import time
from collections.abc import Sequence

import structlog
from fastapi.routing import iter_route_contexts
from starlette.routing import BaseRoute, compile_path
from starlette.types import ASGIApp, Message, Receive, Scope, Send

REQUEST_ID_HEADER = "X-Request-Id"

log = structlog.get_logger("prokf.access")


def response_status(message: Message) -> int | None:
    """Return the HTTP status if this ASGI message starts a response, and otherwise None."""
    return 101 if message["type"] == "websocket.accept" else message.get("status")


class AccessLog:
    """Middleware that gives each request an id, and logs it when it ends or its socket closes."""

    def __init__(self, app: ASGIApp, routes: Sequence[BaseRoute]) -> None:
        self._app = app
        patterns = dict.fromkeys(route.path for route in iter_route_contexts(routes))
        self._matchers = [
            (compile_path(pattern)[0].match, pattern) for pattern in patterns if pattern
        ]
        logging.getLogger("prokf.access").setLevel(logging.INFO)  # whatever --log-level says

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            return await self._app(scope, receive, send)
        request_id = secrets.token_hex(12)
        started = time.perf_counter()
        status: int | None = None

        async def send_with_id(message: Message) -> None:
            nonlocal status
            if status is None and (status := response_status(message)):
                header = REQUEST_ID_HEADER.lower().encode(), request_id.encode()
                message = {**message, "headers": [*message.get("headers", ()), header]}
            await send(message)

        try:
            return await self._app(scope, receive, send_with_id)
        finally:
            log.info(
                "request",
                request_id=request_id,
                key=scope.get("key_name"),
                method=scope.get("method", "GET"),
                route=self._pattern_of(scope["path"]),
                status=status,
                seconds=round(time.perf_counter() - started, 6),
            )

    def _pattern_of(self, path: str) -> str | None:
        return next((pattern for match, pattern in self._matchers if match(path)), None)
