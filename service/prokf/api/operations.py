"""The routes for whoever runs the service."""

from fastapi import APIRouter, Response
from prometheus_client import CONTENT_TYPE_LATEST

from prokf.api.openapi import documented
from prokf.api.parameters import TheEngine, reply
from prokf.engine.metrics import exposition

router = APIRouter()


@router.get("/healthz")
async def alive() -> Response:
    return reply({"status": "ok"})


@router.get("/readyz", **documented(None, None))
async def ready(engine: TheEngine) -> Response:
    """Redis takes writes and the kernels are warm."""
    await engine.check_ready()
    return reply({"status": "ok"})


@router.get("/metrics", response_class=Response, **documented(None, None))
def prometheus_metrics() -> Response:
    return Response(exposition(), media_type=CONTENT_TYPE_LATEST)
