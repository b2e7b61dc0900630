"""Middleware for a proxy that serves the API under a root path. It also routes HEAD as GET."""

import re

from starlette.types import ASGIApp, Receive, Scope, Send

_is_plain_path = re.compile(rb"(?:/[\w.~-]+)+/?").fullmatch


class StripRootPath:
    """Middleware that strips the root path from a request's path, for a proxy that leaves it on."""

    def __init__(self, app: ASGIApp, root_path: str) -> None:
        self._app = app
        self._root_path = root_path

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope.get("path", "").startswith(self._root_path + "/"):
            scope["path"] = scope["path"].removeprefix(self._root_path)
        await self._app(scope, receive, send)


class SetRootPath:
    """Middleware that sets `root_path`, for the URLs that routes write, and turns HEAD into GET."""

    def __init__(self, app: ASGIApp, root_path: str) -> None:
        self._app = app
        self._root_path = root_path

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "http":
            root_path = self._root_path or _forwarded_root_path(scope)
            method = "GET" if scope["method"] == "HEAD" else scope["method"]
            path = root_path + scope["path"]
            # Copy the scope: the server must still see HEAD in its own, to leave the body out.
            scope = {**scope, "root_path": root_path, "path": path, "method": method}
        await self._app(scope, receive, send)


def _forwarded_root_path(scope: Scope) -> str:
    """Return the root path that `X-Forwarded-Prefix` gives, or "" if it gives none.

    Only a plain path is accepted, so that the header cannot point a reply at another host.
    """
    header = dict(scope["headers"]).get(b"x-forwarded-prefix", b"")
    return header.decode().rstrip("/") if _is_plain_path(header) else ""
