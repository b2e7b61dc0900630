"""Turns every error into an RFC 9457 problem document."""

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
    """Build the response for a refusal, and count it in the metrics."""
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
    status = 405
    title = "Method not allowed"


def _allowed_methods(connection: HTTPConnection) -> str:
    """Return the `Allow` header for this request's path.

    Starlette's own names only the methods of the first route that has the path.
    """
    allowed = []
    for method in ("GET", "POST", "PUT", "PATCH", "DELETE"):
        scope = {**connection.scope, "method": method}
        if any(route.matches(scope)[0] == Match.FULL for route in connection.app.routes):
            allowed += ["GET", "HEAD"] if method == "GET" else [method]
    return ", ".join(allowed)


def _invalid_parameter(error: RequestValidationError) -> Invalid:
    """Describe the first parameter that FastAPI rejected."""
    first = error.errors()[0]
    if first["type"] == "missing":
        why = "this parameter is required"
    else:
        why = f"got {show(first.get('input'))}, but {first['msg'].replace('Input', 'it')}"
    return Invalid(f"{first['loc'][1]}: {why}")


def _no_route_response(connection: HTTPConnection, status: int) -> Response:
    """Answer a request that matched no route: 405 if only its method is wrong, or else 404."""
    asked = f"{connection.scope.get('method', 'GET')} {connection.scope['path'][:200]!r}"
    detail = f"route: got {asked}, expected one listed at /docs"
    if status == 405:
        return problem_response(WrongMethod(detail), {"Allow": _allowed_methods(connection)})
    return problem_response(NotFound(detail))


async def _handle_error(connection: HTTPConnection, error: Exception) -> Response:
    if isinstance(error, Refusal):
        return problem_response(error)
    if isinstance(error, RequestValidationError):
        return problem_response(_invalid_parameter(error))
    if isinstance(error, HTTPException):
        return _no_route_response(connection, error.status_code)
    return problem_response(Failed("the server failed on this request; its log has the cause"))


def install(app: FastAPI) -> None:
    """Make `app` answer every exception with a problem document."""
    for kind in (Refusal, RequestValidationError, HTTPException, Exception):
        app.add_exception_handler(kind, _handle_error)
