"""Reads request bodies under a size limit, and serves plain steps without FastAPI's routing.

Routing and dependency solving cost as much as a whole step. A request that this does not
recognise, such as one with other query parameters, takes the ordinary route to the same handler.
"""

import re
from contextlib import suppress
from functools import lru_cache
from urllib.parse import unquote

from starlette.types import ASGIApp, Receive, Scope, Send

from prokf.api import steps
from prokf.api.problems import problem_response
from prokf.engine.service import Engine
from prokf.errors import NotFound, Refusal, TooLarge
from prokf.ids import check_id
from prokf.tracks.estimates.fields import Wanted, wanted
from prokf.tracks.requests.jobs import ACTIONS

_match_step = re.compile(rf"/v1/(?:observations|sessions/([^/]+)/({'|'.join(ACTIONS)}))").fullmatch
_SESSIONS = "/v1/sessions/"
_ENDINGS = "|".join([*ACTIONS, "forecast", "history", "export", "import", "stream"])
_is_routed = re.compile(rf"[^/]*(/({_ENDINGS}))?").fullmatch
_match_query = re.compile(r"(?:cov=(true|false)&?)?(?:fields=((?:[a-z_,]|%2C)*))?").fullmatch
_JSON = (b"content-type", b"application/json")


async def read_body(scope: Scope, receive: Receive, limit: int) -> bytes:
    chunks, size = [], 0
    for name, value in scope["headers"]:
        if name == b"content-length" and int(value) > limit:
            raise TooLarge(f"body: got {int(value)} bytes, the limit is {limit}")
    while True:
        message = await receive()
        if message["type"] == "http.disconnect":
            raise Refusal("body: the connection closed before its end")
        chunks.append(message.get("body", b""))
        size += len(chunks[-1])
        if size > limit:
            raise TooLarge(f"body: got more than the limit of {limit} bytes")
        if not message.get("more_body"):
            return b"".join(chunks)


@lru_cache(64)
def _wanted_by(query: bytes) -> Wanted | None:
    """None for a query that is for the ordinary route to read, or to refuse."""
    if found := _match_query(query.decode("latin-1")):
        with suppress(Refusal):
            return wanted(found[1] != "false", None if found[2] is None else [unquote(found[2])])
    return None


def _check_for_slash(scope: Scope) -> None:
    """An id with a slash matches no route, or the wrong one, so routing could not say so."""
    sent = scope.get("raw_path", b"").partition(_SESSIONS.encode())[2].partition(b"/")[0]
    if b"%2f" in sent.lower():
        check_id(unquote(sent))
    if not _is_routed(rest := scope.get("path", "").partition(_SESSIONS)[2]):
        raise NotFound(
            f"route: got {_SESSIONS + rest[:200]!r}, expected one listed at /docs. A session's id "
            "cannot hold a slash: it is 1 to 128 letters, digits and _ . : @ -"
        )


class Shortcut:
    def __init__(self, app: ASGIApp, engine: Engine) -> None:
        self._app, self._engine = app, engine

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        step = scope.get("method") == "POST" and _match_step(scope["path"])
        if not step or (shown := _wanted_by(scope["query_string"])) is None:
            try:
                _check_for_slash(scope)
            except Refusal as refusal:
                return await problem_response(refusal)(scope, receive, send)
            return await self._app(scope, receive, send)
        engine = self._engine
        try:
            body = await read_body(scope, receive, engine.limits.body_bytes)
            if step[1]:
                reply = await steps.change(engine, step[1], step[2], body, shown)
            else:
                reply = await steps.change_fleet(engine, body, shown)
        except Refusal as refusal:
            return await problem_response(refusal)(scope, receive, send)
        headers = [_JSON, (b"content-length", b"%d" % len(reply))]
        await send({"type": "http.response.start", "status": 200, "headers": headers})
        return await send({"type": "http.response.body", "body": reply})
