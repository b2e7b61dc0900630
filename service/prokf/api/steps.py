"""The HTTP requests that change sessions, from the bytes of a body to those of its reply."""

from typing import Any

from prokf.api import bodies, replies
from prokf.engine.jobs import Caller, Job
from prokf.engine.service import Engine
from prokf.errors import Refusal, Unavailable
from prokf.ids import check_id
from prokf.tracks.estimates.fields import Wanted
from prokf.tracks.estimates.rendering import encodable, encode
from prokf.tracks.requests.steps import is_list, read_steps, refusal_for_sender

_MAY_HAVE_NO_BODY = ("predict", "reset")


async def change(engine: Engine, session: str, action: str, body: bytes, wanted: Wanted) -> bytes:
    """Do a request to one session. `action` is the last word of its route."""
    check_id(session)
    parsed: Any = {}
    if body or action not in _MAY_HAVE_NO_BODY:
        parsed = bodies.parse_json(body, engine.limits)
    caller = Caller(with_cov="cov" in wanted)
    if is_list(action, parsed):
        return await _observe_list(engine, session, parsed, caller, wanted)
    (step,) = steps = read_steps(session, action, parsed, engine.limits)
    await engine.apply([Job(caller, steps)])
    if isinstance(step.result, Refusal):
        raise refusal_for_sender(step.result, is_list=False)
    return encode(encodable([session], [step.result], wanted)[0])


async def _observe_list(
    engine: Engine, session: str, observations: list[Any], caller: Caller, wanted: Wanted
) -> bytes:
    steps = await bodies.read_list(session, observations, engine.limits)
    if not steps:
        await engine.store.load_one(session)  # even an empty list needs its session
        return b"[]"
    await engine.apply([Job(caller, steps, is_list=True)])
    if isinstance(steps[0].result, Refusal):
        raise refusal_for_sender(steps[0].result, is_list=True)
    return await replies.list_reply(steps, wanted)


async def change_fleet(engine: Engine, body: bytes, wanted: Wanted) -> bytes:
    """Do a request with observations for many sessions. It fails whole only if Redis is down."""
    fleet = await bodies.read_fleet(engine, bodies.parse_json(body, engine.limits))
    await engine.apply(fleet.jobs(Caller(fleet.template, "cov" in wanted)))
    results = (step.result for steps in fleet.slices for step in steps)
    first = next(results, None)
    if isinstance(first, Unavailable) and all(isinstance(rest, Unavailable) for rest in results):
        raise first
    if fleet.columns:
        return await replies.columns_reply(fleet, wanted)
    return await replies.results_reply(fleet, wanted)
