"""The requests that change sessions, from a body's bytes to a reply's."""

from typing import Any

from prokf.api import bodies, replies
from prokf.engine.queue import Caller
from prokf.engine.service import Engine
from prokf.errors import Refusal, Unavailable
from prokf.ids import check_id
from prokf.tracks.estimates.fields import Wanted
from prokf.tracks.estimates.rendering import encodable, encode
from prokf.tracks.requests.jobs import refusal_of


async def change(engine: Engine, session: str, action: str, body: bytes, wanted: Wanted) -> bytes:
    check_id(session)
    may_be_empty = action in ("predict", "reset")
    parsed = bodies.parse_json(body, engine.limits) if body or not may_be_empty else {}
    job = await bodies.session_job(session, action, parsed, engine.limits)
    if not job.sessions:
        await engine.store.load_one(session)  # even an empty list needs its session
        return b"[]"
    results: list[Any] = [b""] * len(job.sessions)
    await engine.apply([job], Caller(results, with_cov="cov" in wanted))
    if isinstance(results[0], Refusal):
        raise refusal_of(results[0], job.is_list)
    if job.is_list:
        return await replies.as_list(job.sessions, results, wanted)
    return encode(encodable(job.sessions, results, wanted)[0])


async def change_fleet(engine: Engine, body: bytes, wanted: Wanted) -> bytes:
    fleet = await bodies.fleet_of(engine, bodies.parse_json(body, engine.limits))
    await engine.apply(fleet.jobs, Caller(fleet.results, fleet.template, "cov" in wanted))
    results = (fleet.results[place] for job in fleet.jobs for place in job.places)
    first = next(results, None)
    if isinstance(first, Unavailable) and all(isinstance(rest, Unavailable) for rest in results):
        raise first
    return await (replies.as_columns if fleet.columns else replies.as_results)(fleet, wanted)
