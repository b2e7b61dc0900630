"""The monitoring routes: liveness, readiness and Prometheus metrics."""

import asyncio
from contextlib import suppress

from fastapi import APIRouter, Response
from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, Gauge, generate_latest

from prokf.api.openapi import documented
from prokf.api.parameters import TheEngine, json_response
from prokf.engine.metrics import exposition, write_tallies
from prokf.errors import Unavailable
from prokf.keys import usage
from prokf.store.disk import disk_space
from prokf.store.inspection import memory_info
from prokf.store.sessions import Store

router = APIRouter()


@router.get("/healthz")
async def alive() -> Response:
    return json_response({"status": "ok"})


@router.get("/readyz", **documented(None, None))
async def ready(engine: TheEngine) -> Response:
    """Check that Redis takes writes and that the kernels are warm."""
    await engine.check_ready()
    return json_response({"status": "ok"})


@router.get("/metrics", response_class=Response, **documented(None, None))
async def prometheus_metrics(engine: TheEngine) -> Response:
    write_tallies()
    usage.write()
    text = await asyncio.to_thread(exposition) + await _store_gauges(engine.store)
    return Response(text, media_type=CONTENT_TYPE_LATEST)


async def _store_gauges(store: Store) -> bytes:
    """Return the store's gauges in Prometheus's text format, without any that cannot be read.

    They are read at each scrape, because they describe the shared store and not one worker.
    """
    registry = CollectorRegistry()

    def gauge(name: str, description: str, value: float) -> None:
        Gauge(f"prokf_{name}", description, registry=registry).set(value)

    with suppress(Unavailable):
        if store.disk:
            space = disk_space(store.disk.folder)
            gauge("disk_free_bytes", "Room on the disk that holds the data.", space.free)
            gauge("disk_size_bytes", "The size of that disk.", space.total)
        gauge("sessions", "Sessions in the store.", await store.index.count())
        masters = await memory_info(store.backend)
        for name, field, description in (
            ("store_memory_bytes", "used_memory", "Memory that Redis uses."),
            ("store_memory_limit_bytes", "maxmemory", "The most that it may use; 0 for no limit."),
        ):
            if all(field in master for master in masters):
                gauge(name, description, sum(float(master[field]) for master in masters))
    return generate_latest(registry)
