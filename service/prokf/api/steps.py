"""The requests that change sessions, from a body's bytes to a reply's."""

from typing import Any

import orjson

from prokf.api import messages
from prokf.engine.service import Engine
from prokf.errors import Unavailable
from prokf.record import Kind
from prokf.spec import requests
from prokf.spec.base import validate
from prokf.store.keys import check_id
from prokf.tracks.estimates import describe

ACTIONS: dict[str, tuple[int, Any]] = {
    "observations": (messages.OBSERVE, requests.OBSERVATION),
    "update": (int(Kind.UPDATE), requests.UPDATE),
    "predict": (int(Kind.PREDICT_TO), requests.PREDICTION),
    "reset": (int(Kind.START), requests.RESET),
}


async def change(engine: Engine, session: str, action: str, body: bytes, with_cov: bool) -> bytes:
    check_id(session)
    may_be_empty = action in ("predict", "reset")
    parsed = messages.parse_json(body, engine.limits) if body or not may_be_empty else {}
    if action == "observations":
        job = messages.observation_job(session, parsed, engine.limits)
    else:
        job = messages.single_job(session, *ACTIONS[action], parsed)
    await engine.apply([job])
    is_list = isinstance(parsed, list)
    if refusal := messages.refusal_of(job, is_list):
        raise refusal
    assert isinstance(job.result, list)
    estimates = [describe(session, result, with_cov) for result in job.result]
    return orjson.dumps(estimates if is_list else estimates[0])


async def change_fleet(engine: Engine, body: bytes, with_cov: bool) -> bytes:
    parsed = validate(requests.FLEET, messages.parse_json(body, engine.limits))
    fleet = messages.FleetRequest(engine, parsed["observations"], parsed.get("spec"))
    await engine.apply(fleet.jobs, fleet.template)
    outcomes = [job.result for job in fleet.jobs]
    if outcomes and all(isinstance(outcome, Unavailable) for outcome in outcomes):
        assert isinstance(outcomes[0], Unavailable)
        raise outcomes[0]
    return orjson.dumps({"results": fleet.results(with_cov)})
