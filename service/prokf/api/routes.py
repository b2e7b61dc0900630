"""The HTTP routes under /v1."""

import math
from typing import Annotated
from uuid import uuid4

from fastapi import APIRouter, Query, Response

from prokf.api import steps
from prokf.api.openapi import documented
from prokf.api.parameters import (
    LARGEST_SEQ,
    Body,
    Json,
    Prefix,
    Session,
    TheEngine,
    WithCov,
    reply,
)
from prokf.errors import Invalid
from prokf.spec.base import show
from prokf.store.keys import check_id

MAX_HORIZONS = 1000

router = APIRouter(prefix="/v1")


@router.put("/sessions/{id}", **documented("Spec", "SessionDescription", (200, 201)))
async def create_session(engine: TheEngine, session: Session, spec: Json) -> Response:
    """201 if new, 200 if it exists with this spec, 409 if with another."""
    is_new, description = await engine.create(session, spec)
    return reply(description, 201 if is_new else 200)


@router.post("/sessions", **documented("Spec", "SessionDescription", (201,)))
async def create_session_with_generated_id(engine: TheEngine, spec: Json) -> Response:
    session = uuid4().hex
    _, description = await engine.create(session, spec)
    return reply(description, 201, {"Location": f"/v1/sessions/{session}"})


@router.post("/sessions/{id}/observations", **documented("Observations", "Estimates"))
async def observe(engine: TheEngine, session: Session, body: Body, cov: WithCov = True) -> Response:
    """Predict to `t`, then correct. A list gives a list, and is applied whole or not at all."""
    return reply(await steps.change(engine, session, "observations", body, cov))


@router.post("/sessions/{id}/predict", **documented("Prediction", "Estimate"))
async def predict(engine: TheEngine, session: Session, body: Body, cov: WithCov = True) -> Response:
    """Advance by `dt` or to `t`."""
    return reply(await steps.change(engine, session, "predict", body, cov))


@router.post("/sessions/{id}/update", **documented("Update", "Estimate"))
async def update(engine: TheEngine, session: Session, body: Body, cov: WithCov = True) -> Response:
    """Correct at the session's present time, with no prediction."""
    return reply(await steps.change(engine, session, "update", body, cov))


@router.post("/observations", **documented("Fleet", "FleetResults"))
async def observe_fleet(engine: TheEngine, body: Body, cov: WithCov = True) -> Response:
    """Each observation is applied or refused alone. `spec` creates missing sessions."""
    return reply(await steps.change_fleet(engine, body, cov))


@router.get("/sessions", **documented(None, "SessionPage"))
async def list_sessions(
    engine: TheEngine,
    prefix: Prefix,
    after: Annotated[str, Query(description="`next` of the page before.")] = "",
    limit: Annotated[int, Query(ge=1, le=1000)] = 100,
    cov: WithCov = True,
) -> Response:
    """Sessions in order of id."""
    return reply(await engine.list_page(prefix, after and check_id(after, "after"), limit, cov))


@router.get("/sessions/{id}", **documented(None, "SessionDescription"))
async def read_session(engine: TheEngine, session: Session) -> Response:
    return reply(await engine.read(session))


@router.get("/sessions/{id}/forecast", **documented(None, "Estimates"))
async def forecast(
    engine: TheEngine,
    session: Session,
    dt: Annotated[list[str], Query(description="Seconds or steps ahead.", examples=[["5"]])],
    u: Annotated[list[str] | None, Query(description="The control, held throughout.")] = None,
    cov: WithCov = True,
) -> Response:
    """Look ahead and change nothing. Several horizons, repeated or with commas, give a list."""
    horizons = _numbers(dt, "dt")
    if min(horizons) < 0:
        raise Invalid(f"dt: got {min(horizons)}, expected 0 or more")
    estimates = await engine.forecast(session, horizons, _numbers(u, "u") if u else None, cov)
    return reply(estimates if len(horizons) > 1 else estimates[0])


def _numbers(texts: list[str], name: str) -> list[float]:
    try:
        numbers = [float(part) for text in texts for part in text.split(",")]
    except ValueError:
        numbers = [math.nan]
    if not all(map(math.isfinite, numbers)) or len(numbers) > MAX_HORIZONS:
        raise Invalid(f"{name}: got {show(texts)}, expected 1 to {MAX_HORIZONS} finite numbers")
    return numbers


@router.get("/sessions/{id}/history", **documented(None, "History"))
async def history(
    engine: TheEngine,
    session: Session,
    after: Annotated[
        int, Query(ge=-1, le=LARGEST_SEQ, description="A seq; -1 includes the starting state.")
    ] = 0,
    limit: Annotated[int, Query(ge=1, le=10_000)] = 1000,
    smooth: bool = False,
    cov: WithCov = True,
) -> Response:
    """The kept estimates in time order, late readings in their place."""
    return reply(await engine.history(session, after, limit, smooth, cov))


@router.get("/sessions/{id}/export", **documented(None, "Export"))
async def export_session(engine: TheEngine, session: Session) -> Response:
    """The spec and the whole history, exact to the bit."""
    return reply(await engine.export(session))


@router.post("/sessions/{id}/import", **documented("Export", "SessionDescription", (201,)))
async def import_session(engine: TheEngine, session: Session, export: Json) -> Response:
    """Create a session from an export."""
    return reply(await engine.restore(session, export), 201)


@router.post("/sessions/{id}/reset", **documented("Reset", "Estimate"))
async def reset(engine: TheEngine, session: Session, body: Body, cov: WithCov = True) -> Response:
    """Start the track again, from `initial` or as the spec says. `seq` keeps rising."""
    return reply(await steps.change(engine, session, "reset", body, cov))


@router.delete("/sessions/{id}", **documented(None, None, (204,)))
async def delete_session(engine: TheEngine, session: Session) -> Response:
    await engine.delete(session)
    return Response(status_code=204)


@router.post("/fit", **documented("FitRequest", "Fit"))
async def fit_noise(engine: TheEngine, request: Json) -> Response:
    """The spec with its process and sensor noise fitted to a recording."""
    return reply(await engine.fit(request))
