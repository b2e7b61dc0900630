"""The parameters that routes share, as FastAPI dependencies, and two helpers for responding."""

import asyncio
from collections.abc import Coroutine
from typing import Annotated, Any, TypeVar

import orjson
from fastapi import Depends, Path, Query, Request, Response
from starlette.requests import HTTPConnection

from prokf.api.bodies import parse_json
from prokf.api.step_router import read_body
from prokf.engine.service import Engine
from prokf.errors import Refusal
from prokf.ids import ID_PATTERN, check_id
from prokf.tracks.estimates.fields import Wanted, wanted

T = TypeVar("T")

LARGEST_SEQ = 2**53
"""The largest seq that a request may name. A double holds every integer up to it exactly."""


async def _engine(connection: HTTPConnection) -> Engine:
    return connection.app.state.engine


TheEngine = Annotated[Engine, Depends(_engine)]


async def _session_id(
    id: Annotated[str, Path(examples=["ship-1"], json_schema_extra={"pattern": ID_PATTERN})],
) -> str:
    return check_id(id)


async def _prefix(prefix: Annotated[str, Query(description="Only ids that start so.")] = "") -> str:
    return prefix and check_id(prefix, "prefix")


async def _body(request: Request, engine: TheEngine) -> bytes:
    return await read_body(request.scope, request.receive, engine.limits.body_bytes)


Body = Annotated[bytes, Depends(_body)]


async def _json(body: Body, engine: TheEngine) -> Any:
    return parse_json(body, engine.limits)


SessionId = Annotated[str, Depends(_session_id)]
Prefix = Annotated[str, Depends(_prefix)]
Json = Annotated[Any, Depends(_json)]
WithCov = Annotated[bool, Query(description="false leaves the covariance out of estimates.")]


async def _wanted_fields(
    cov: WithCov = True,
    fields: Annotated[
        list[str] | None,
        Query(description="Only these fields of each estimate.", examples=[["geo,alarm"]]),
    ] = None,
) -> Wanted:
    return wanted(cov, fields)


WantedFields = Annotated[Wanted, Depends(_wanted_fields)]
"""The fields of an estimate that the query's `cov` and `fields` ask for."""


async def cancel_on_disconnect(request: Request, work: Coroutine[Any, Any, T]) -> T:
    """Return the result of `work`, or cancel it and refuse if the client disconnects first."""

    async def wait_for_disconnect() -> None:
        while (await request.receive())["type"] != "http.disconnect":
            pass

    working = asyncio.create_task(work)
    watching = asyncio.create_task(wait_for_disconnect())
    try:
        await asyncio.wait([working, watching], return_when=asyncio.FIRST_COMPLETED)
        if not working.done():
            raise Refusal("the connection closed before the answer was ready")
        return working.result()
    finally:
        working.cancel()
        watching.cancel()


def json_response(
    content: Any, status: int = 200, headers: dict[str, str] | None = None
) -> Response:
    """Build a JSON response. Content that is bytes is taken to be JSON already."""
    body = content if isinstance(content, bytes) else orjson.dumps(content)
    return Response(body, status, headers, "application/json")
