"""The HTTP routes under /v1, apart from those that list, retune or delete by prefix (`fleet`)."""

import asyncio
from dataclasses import replace
from typing import Annotated, Literal
from uuid import uuid4

import orjson
from fastapi import APIRouter, Query, Request, Response

from prokf.api import steps
from prokf.api.bodies import parse_json
from prokf.api.openapi import documented
from prokf.api.parameters import (
    LARGEST_SEQ,
    Body,
    Json,
    SessionId,
    TheEngine,
    WantedFields,
    WithCov,
    cancel_on_disconnect,
    json_response,
)
from prokf.api.step_router import read_body
from prokf.engine.queries import HistoryPage
from prokf.errors import Invalid
from prokf.kernels.model import Model
from prokf.keys.accounts import current_account
from prokf.tracks.estimates.columns import EstimateDict
from prokf.tracks.queries import history_formats, parameters
from prokf.tracks.queries.forecast import ForecastQuery

MAX_HORIZONS = 1000

router = APIRouter(prefix="/v1")


@router.put("/sessions/{id}", **documented("Spec", "SessionDescription", (200, 201)))
async def create_session(engine: TheEngine, session: SessionId, spec: Json) -> Response:
    """Create a session with this id.

    The status is 201 if it is new, 200 if it exists with this spec, and 409 if with another.
    """
    is_new, description = await engine.create(session, spec)
    return json_response(description, 201 if is_new else 200)


@router.post("/sessions", **documented("Spec", "SessionDescription", (201,)))
async def create_session_with_generated_id(
    request: Request, engine: TheEngine, spec: Json
) -> Response:
    session = current_account.get().prefix + uuid4().hex
    _, description = await engine.create(session, spec)
    location = f"{request.scope.get('root_path', '')}/v1/sessions/{session}"
    return json_response(description, 201, {"Location": location})


@router.patch("/sessions/{id}", **documented("SpecPatch", "SessionDescription"))
async def retune_session(engine: TheEngine, session: SessionId, patch: Json) -> Response:
    """Apply a JSON merge patch to the spec. The track carries on, or a 409 says why it cannot."""
    return json_response(await engine.retune(session, patch))


@router.post("/sessions/{id}/observations", **documented("Observations", "SteppedAll"))
async def observe(
    engine: TheEngine, session: SessionId, body: Body, wanted: WantedFields
) -> Response:
    """Predict to the observation's time `t`, then correct the state with its reading.

    A list of observations gives a list of estimates, and is applied whole or not at all.
    """
    return json_response(await steps.change(engine, session, "observations", body, wanted))


@router.post("/sessions/{id}/predict", **documented("Prediction", "Stepped"))
async def predict(
    engine: TheEngine, session: SessionId, body: Body, wanted: WantedFields
) -> Response:
    """Advance the session by `dt`, or to the time `t`, without a reading."""
    return json_response(await steps.change(engine, session, "predict", body, wanted))


@router.post("/sessions/{id}/update", **documented("Update", "Stepped"))
async def update(
    engine: TheEngine, session: SessionId, body: Body, wanted: WantedFields
) -> Response:
    """Correct the state with a reading at the session's present time, with no prediction."""
    return json_response(await steps.change(engine, session, "update", body, wanted))


@router.post("/observations", **documented("Fleet", "FleetResults"))
async def observe_fleet(engine: TheEngine, body: Body, wanted: WantedFields) -> Response:
    """Apply observations to many sessions. Each is applied or refused on its own.

    If `spec` is given, sessions that do not exist are created with it.
    """
    return json_response(await steps.change_fleet(engine, body, wanted))


@router.get("/sessions/{id}", **documented(None, "SessionDescription"))
async def read_session(engine: TheEngine, session: SessionId) -> Response:
    return json_response(await engine.read(session))


@router.get("/sessions/{id}/forecast", **documented(None, "Estimates"))
async def forecast(
    request: Request,
    engine: TheEngine,
    session: SessionId,
    dt: Annotated[list[str], Query(description="Seconds or steps ahead.", examples=[["5"]])],
    u: Annotated[list[str] | None, Query(description="The control, held throughout.")] = None,
    levels: Annotated[
        list[str] | None, Query(description="Chances, for intervals.", examples=[["0.5,0.95"]])
    ] = None,
    sensor: Annotated[str | None, Query(description="Whose reading the intervals hold.")] = None,
    cov: WithCov = True,
) -> Response:
    """Forecast the state `dt` ahead, without changing the session.

    Several horizons, given by repeating `dt` or with commas, give a list of estimates.
    """
    horizons = parameters.parse_horizons(dt)
    if len(horizons) > MAX_HORIZONS:
        raise Invalid(f"dt: got {len(horizons)}, expected 1 to {MAX_HORIZONS} finite numbers")
    control = parameters.parse_numbers(u, "u") if u else None
    query = ForecastQuery(horizons, control, parameters.parse_levels(levels or ()), sensor)
    estimates = await cancel_on_disconnect(request, engine.queries.forecast(session, query, cov))
    return json_response(estimates if len(horizons) > 1 else estimates[0])


@router.get("/sessions/{id}/history", **documented(None, "History"))
async def history(
    request: Request,
    engine: TheEngine,
    session: SessionId,
    after: Annotated[
        int, Query(ge=-1, le=LARGEST_SEQ, description="A seq; -1 includes the starting state.")
    ] = 0,
    limit: Annotated[
        int | None, Query(ge=1, le=10_000, description="1,000 for json; else all.")
    ] = None,
    since: Annotated[str | None, Query(description="Seconds or ISO 8601, inclusive.")] = None,
    until: Annotated[str | None, Query(description="Seconds or ISO 8601, inclusive.")] = None,
    smooth: bool = False,
    format: Literal["json", "csv", "geojson", "gpx"] = "json",
    cov: WithCov = True,
) -> Response:
    """Return the kept estimates in time order, with late readings in their proper place."""
    first, last = parameters.parse_time_range(since, until)
    page = HistoryPage(
        after=after,
        limit=limit or (1000 if format == "json" else LARGEST_SEQ),
        since=first,
        until=last,
        smooth=smooth,
        with_cov=cov or format != "json",
    )
    media_type, render = history_formats.FORMATS[format]

    def render_page(
        model: Model, estimates: list[EstimateDict], next_after: int | None
    ) -> tuple[bytes, int | None]:
        return render(model, estimates, next_after), next_after

    body, next_after = await cancel_on_disconnect(
        request, engine.queries.history(session, page, render_page)
    )
    headers = {} if next_after is None else {"Prokf-Next": str(next_after)}
    return Response(body, headers=headers, media_type=media_type)


@router.get("/sessions/{id}/export", **documented(None, "Export"))
async def export_session(engine: TheEngine, session: SessionId) -> Response:
    """Export the session's spec and whole history, exact to the bit."""
    return json_response(await asyncio.to_thread(orjson.dumps, await engine.export(session)))


@router.post("/sessions/{id}/import", **documented("Export", "SessionDescription", (201,)))
async def import_session(request: Request, engine: TheEngine, session: SessionId) -> Response:
    """Create a session from an export."""
    max_bytes = max(engine.limits.import_bytes, engine.limits.body_bytes)
    body = await read_body(request.scope, request.receive, max_bytes)
    # Imports run one at a time, since a large one takes several times its size in memory.
    async with engine.importing:
        limits = replace(engine.limits, body_bytes=max_bytes)
        export = await asyncio.to_thread(parse_json, body, limits)
        return json_response(await engine.restore(session, export), 201)


@router.post("/sessions/{id}/reset", **documented("Reset", "Stepped"))
async def reset(
    engine: TheEngine, session: SessionId, body: Body, wanted: WantedFields
) -> Response:
    """Start the track again, from `initial` or as the spec says. `seq` keeps rising."""
    return json_response(await steps.change(engine, session, "reset", body, wanted))


@router.delete("/sessions/{id}", **documented(None, None, (204,)))
async def delete_session(engine: TheEngine, session: SessionId) -> Response:
    await engine.delete(session)
    return Response(status_code=204)


@router.post("/fit", **documented("FitRequest", "Fit"))
async def fit_noise(request: Request, engine: TheEngine, recording: Json) -> Response:
    """Return the spec with its process and sensor noise fitted to a recording."""
    return json_response(await cancel_on_disconnect(request, engine.fit(recording)))
