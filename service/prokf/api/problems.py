"""Every error as an RFC 9457 problem document."""

import orjson
import structlog
from fastapi import FastAPI, Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException
from starlette.requests import HTTPConnection
from starlette.routing import Match

from prokf.engine import metrics
from prokf.errors import Failed, Invalid, NotFound, Refusal
from prokf.spec.base import show

log = structlog.get_logger()


def problem_response(refusal: Refusal, headers: dict[str, str] | None = None) -> Response:
    metrics.REFUSALS.labels(refusal.status).inc()
    log.debug("refused", status=refusal.status, title=refusal.title)
    headers = dict(headers or {})
    if refusal.status in (429, 503):
        headers["Retry-After"] = str(refusal.extensions.get("retry_after", 1))
    if refusal.status == 401:
        headers["WWW-Authenticate"] = "Bearer"
    body = orjson.dumps(refusal.problem())
    return Response(body, refusal.status, headers, "application/problem+json")


class WrongMethod(Refusal):
    status, title = 405, "Method not allowed"


def _allowed(connection: HTTPConnection) -> str:
    """Starlette names only the methods of the first route with this path."""
    allowed = []
    for method in ("GET", "POST", "PUT", "PATCH", "DELETE"):
        scope = {**connection.scope, "method": method}
        if any(route.matches(scope)[0] == Match.FULL for route in connection.app.routes):
            allowed += ["GET", "HEAD"] if method == "GET" else [method]
    return ", ".join(allowed)


async def _handle(connection: HTTPConnection, error: Exception) -> Response:
    if isinstance(error, Refusal):
        return problem_response(error)
    if isinstance(error, RequestValidationError):
        first = error.errors()[0]
        why = f"got {show(first.get('input'))}, but {first['msg'].replace('Input', 'it')}"
        why = "this parameter is required" if first["type"] == "missing" else why
        return problem_response(Invalid(f"{first['loc'][1]}: {why}"))
    if isinstance(error, HTTPException):
        kind = WrongMethod if error.status_code == 405 else NotFound
        asked = f"{connection.scope.get('method', 'GET')} {connection.scope['path'][:200]!r}"
        refusal = kind(f"route: got {asked}, expected one listed at /docs")
        is_known = kind is WrongMethod
        return problem_response(refusal, {"Allow": _allowed(connection)} if is_known else None)
    return problem_response(Failed("the server failed on this request; its log has the cause"))


def install(app: FastAPI) -> None:
    for kind in (Refusal, RequestValidationError, HTTPException, Exception):
        app.add_exception_handler(kind, _handle)
