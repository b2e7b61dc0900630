"""Serving behind a proxy that puts the API under a path, and HEAD."""

import re

from starlette.types import ASGIApp, Receive, Scope, Send

_is_plain_path = re.compile(rb"(?:/[\w.~-]+)+/?").fullmatch


class WithoutPrefix:
    """Takes the prefix off a path, for a proxy that leaves it on."""

    def __init__(self, app: ASGIApp, prefix: str) -> None:
        self._app, self._prefix = app, prefix

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope.get("path", "").startswith(self._prefix + "/"):
            scope["path"] = scope["path"].removeprefix(self._prefix)
        await self._app(scope, receive, send)


class ForRoutes:
    """Gives the routes the prefix as `root_path`, for the URLs that they write, and HEAD as GET."""

    def __init__(self, app: ASGIApp, prefix: str) -> None:
        self._app, self._prefix = app, prefix

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "http":
            prefix = self._prefix or _forwarded_prefix(scope)
            method = "GET" if scope["method"] == "HEAD" else scope["method"]
            # A copy: the server leaves the body out by the method in its own.
            scope = {**scope, "root_path": prefix, "path": prefix + scope["path"], "method": method}
        await self._app(scope, receive, send)


def _forwarded_prefix(scope: Scope) -> str:
    """Only a plain path, so that the header cannot point a reply at another host."""
    prefix = dict(scope["headers"]).get(b"x-forwarded-prefix", b"")
    return prefix.decode().rstrip("/") if _is_plain_path(prefix) else ""
