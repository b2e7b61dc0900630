"""The routes for whoever runs the service."""

import asyncio
from contextlib import suppress

from fastapi import APIRouter, Response
from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, Gauge, generate_latest

from prokf.api.openapi import documented
from prokf.api.parameters import TheEngine, reply
from prokf.engine.metrics import exposition, write_tallies
from prokf.errors import Unavailable
from prokf.keys import usage
from prokf.store.disk import space_in
from prokf.store.inspection import memory_of
from prokf.store.sessions import Store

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
async def prometheus_metrics(engine: TheEngine) -> Response:
    write_tallies()
    usage.write()
    text = await asyncio.to_thread(exposition) + await _gauges(engine.store)
    return Response(text, media_type=CONTENT_TYPE_LATEST)


async def _gauges(store: Store) -> bytes:
    """Read when asked, since they are the store's and no worker's. The unknown are left out."""
    registry = CollectorRegistry()

    def gauge(name: str, meaning: str, value: float) -> None:
        Gauge(f"prokf_{name}", meaning, registry=registry).set(value)

    with suppress(Unavailable):
        if store.disk:
            space = space_in(store.disk.folder)
            gauge("disk_free_bytes", "Room on the disk that holds the data.", space.free)
            gauge("disk_size_bytes", "The size of that disk.", space.total)
        gauge("sessions", "Sessions in the store.", await store.index.count())
        masters = await memory_of(store.backend)
        for name, field, meaning in (
            ("store_memory_bytes", "used_memory", "Memory that Redis uses."),
            ("store_memory_limit_bytes", "maxmemory", "The most that it may use; 0 for no limit."),
        ):
            if all(field in master for master in masters):
                gauge(name, meaning, sum(float(master[field]) for master in masters))
    return generate_latest(registry)
