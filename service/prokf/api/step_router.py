"""Sends the requests that change sessions straight to `steps.py`, past FastAPI's routing.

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
from prokf.tracks.requests.steps import ACTIONS

_match_step = re.compile(rf"/v1/(?:observations|sessions/([^/]+)/({'|'.join(ACTIONS)}))").fullmatch
_SESSIONS = "/v1/sessions/"
_ENDINGS = "|".join([*ACTIONS, "forecast", "history", "export", "import", "stream"])
_is_routed = re.compile(rf"[^/]*(/({_ENDINGS}))?").fullmatch
_match_query = re.compile(r"(?:cov=(true|false)&?)?(?:fields=((?:[a-z_,]|%2C)*))?").fullmatch
_JSON = (b"content-type", b"application/json")


async def read_body(scope: Scope, receive: Receive, limit: int) -> bytes:
    """Read a request's body, refusing it as soon as it is known to be longer than `limit`."""
    chunks = []
    size = 0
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
    """Return the fields that a plain query asks for, or None to leave it to the ordinary route."""
    if found := _match_query(query.decode("latin-1")):
        with suppress(Refusal):
            return wanted(found[1] != "false", None if found[2] is None else [unquote(found[2])])
    return None


def _check_for_slash(scope: Scope) -> None:
    """Refuse an id that has a slash, which would match no route or the wrong one."""
    sent = scope.get("raw_path", b"").partition(_SESSIONS.encode())[2].partition(b"/")[0]
    if b"%2f" in sent.lower():
        check_id(unquote(sent))
    rest = scope.get("path", "").partition(_SESSIONS)[2]
    if not _is_routed(rest):
        raise NotFound(
            f"route: got {_SESSIONS + rest[:200]!r}, expected one listed at /docs. A session's id "
            "cannot hold a slash: it is 1 to 128 letters, digits and _ . : @ -"
        )


class StepRouter:
    """ASGI middleware that serves steps itself, and passes every other request to `app`."""

    def __init__(self, app: ASGIApp, engine: Engine) -> None:
        self._app = app
        self._engine = engine

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        route = scope.get("method") == "POST" and _match_step(scope["path"])
        if not route or (fields := _wanted_by(scope["query_string"])) is None:
            try:
                _check_for_slash(scope)
            except Refusal as refusal:
                return await problem_response(refusal)(scope, receive, send)
            return await self._app(scope, receive, send)
        engine = self._engine
        try:
            body = await read_body(scope, receive, engine.limits.body_bytes)
            session, action = route.groups()
            if session:
                reply = await steps.change(engine, session, action, body, fields)
            else:
                reply = await steps.change_fleet(engine, body, fields)
        except Refusal as refusal:
            return await problem_response(refusal)(scope, receive, send)
        headers = [_JSON, (b"content-length", b"%d" % len(reply))]
        await send({"type": "http.response.start", "status": 200, "headers": headers})
        return await send({"type": "http.response.body", "body": reply})
