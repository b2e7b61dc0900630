"""The requests that change sessions, from a body's bytes to a reply's."""

import orjson

from prokf.api import bodies, replies
from prokf.engine.service import Engine
from prokf.errors import Refusal, Unavailable
from prokf.ids import check_id
from prokf.tracks.jobs import estimates_of, refusal_of


async def change(engine: Engine, session: str, action: str, body: bytes, with_cov: bool) -> bytes:
    check_id(session)
    may_be_empty = action in ("predict", "reset")
    parsed = bodies.parse_json(body, engine.limits) if body or not may_be_empty else {}
    job, is_list = (
        await bodies.session_job(session, action, parsed, engine.limits),
        isinstance(parsed, list),
    )
    await engine.apply([job], with_cov=with_cov)
    if isinstance(job.result, Refusal):
        raise refusal_of(job.result, is_list)
    if is_list:
        return await replies.as_list(session, job.result, with_cov)
    return orjson.dumps(estimates_of([session], job.result, with_cov)[0])


async def change_fleet(engine: Engine, body: bytes, with_cov: bool) -> bytes:
    fleet = await bodies.fleet_of(engine, bodies.parse_json(body, engine.limits))
    await engine.apply(fleet.accepted, fleet.template, with_cov)
    first = fleet.accepted[0].result if fleet.accepted else None
    if isinstance(first, Unavailable) and all(
        isinstance(job.result, Unavailable) for job in fleet.accepted
    ):
        raise first
    reply = replies.as_columns if fleet.is_columns else replies.as_results
    return await reply(fleet.jobs, with_cov)
