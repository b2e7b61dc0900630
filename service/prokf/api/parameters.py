"""What routes take from a request."""

from typing import Annotated, Any

import orjson
from fastapi import Depends, Path, Query, Request, Response
from starlette.requests import HTTPConnection

from prokf.api.messages import parse_json
from prokf.api.shortcut import read_body
from prokf.engine.service import Engine
from prokf.store.keys import ID_PATTERN, check_id

LARGEST_SEQ = 2**53


async def _engine(connection: HTTPConnection) -> Engine:
    return connection.app.state.engine


TheEngine = Annotated[Engine, Depends(_engine)]


async def _session(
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


Session = Annotated[str, Depends(_session)]
Prefix = Annotated[str, Depends(_prefix)]
Json = Annotated[Any, Depends(_json)]
WithCov = Annotated[bool, Query(description="false leaves the covariance out of estimates.")]


def reply(content: Any, status: int = 200, headers: dict[str, str] | None = None) -> Response:
    body = content if isinstance(content, bytes) else orjson.dumps(content)
    return Response(body, status, headers, "application/json")
