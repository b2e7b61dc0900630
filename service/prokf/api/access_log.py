"""A line for each request. It names the route's pattern and never the path, which holds an id."""

import logging
import secrets
import time
from collections.abc import Sequence

import structlog
from fastapi.routing import iter_route_contexts
from starlette.routing import BaseRoute, compile_path
from starlette.types import ASGIApp, Message, Receive, Scope, Send

REQUEST_ID = "X-Request-Id"

log = structlog.get_logger("prokf.access")


def status_of(message: Message) -> int | None:
    """That of the reply which this message starts, if it starts one."""
    return 101 if message["type"] == "websocket.accept" else message.get("status")


class AccessLog:
    """A websocket's line comes when it closes."""

    def __init__(self, app: ASGIApp, routes: Sequence[BaseRoute]) -> None:
        self._app = app
        patterns = dict.fromkeys(route.path for route in iter_route_contexts(routes))
        self._routes = [(compile_path(text)[0].match, text) for text in patterns if text]
        logging.getLogger("prokf.access").setLevel(logging.INFO)  # whatever --log-level says

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            return await self._app(scope, receive, send)
        request_id, started, status = secrets.token_hex(12), time.perf_counter(), None

        async def send_with_id(message: Message) -> None:
            nonlocal status
            if status is None and (status := status_of(message)):
                header = REQUEST_ID.lower().encode(), request_id.encode()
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
                route=next((text for match, text in self._routes if match(scope["path"])), None),
                status=status,
                seconds=round(time.perf_counter() - started, 6),
            )
