"""The routes about many sessions at once."""

import math
from typing import Annotated, Any, Literal

import orjson
from fastapi import APIRouter, Depends, Query, Request, Response

from prokf.api.openapi import documented
from prokf.api.parameters import Json, Prefix, TheEngine, WithCov, reply, while_wanted
from prokf.engine.fleet import Filters, Listed
from prokf.errors import Invalid
from prokf.ids import ID_PATTERN, check_id
from prokf.spec.base import show
from prokf.store.search import Box

router = APIRouter(prefix="/v1")

_listing = documented(None, "SessionPage")
_listing["responses"][200]["content"]["application/geo+json"] = {"schema": {"type": "object"}}


@router.get("/sessions", **_listing)
async def list_sessions(
    request: Request,
    engine: TheEngine,
    prefix: Prefix,
    after: Annotated[str, Query(description="`next` of the page before.")] = "",
    limit: Annotated[int, Query(ge=1, le=1000)] = 100,
    bbox: Annotated[
        str | None, Query(description="West, south, east, north.", examples=["-2,50,0,51"])
    ] = None,
    silent_for: Annotated[
        float | None, Query(ge=0, le=1e12, description="Seconds without a change, at least.")
    ] = None,
    surprising: Annotated[bool | None, Query(description="Of the last reading.")] = None,
    alarm: Annotated[
        Literal["true", "false", "unlikely", "stuck", "record"] | None,
        Query(description="Of the last reading: whether it has one, or which."),
    ] = None,
    format: Literal["json", "geojson"] = "json",
    cov: WithCov = True,
) -> Response:
    """The sessions that meet every filter, in order of id. Follow `next` until it is null."""
    filters = Filters(None if bbox is None else _box(bbox), silent_for, surprising, alarm)
    page = engine.fleet.page(prefix, after and check_id(after, "after"), limit, filters, cov)
    listing = await while_wanted(request, page)
    if format == "json":
        return reply(listing._asdict())
    features = list(map(_feature, listing.sessions))
    collection = {"type": "FeatureCollection", "features": features, "next": listing.next}
    return Response(orjson.dumps(collection), media_type="application/geo+json")


async def _lone_prefix(
    request: Request,
    prefix: Annotated[str, Query(examples=["trial-"], json_schema_extra={"pattern": ID_PATTERN})],
) -> str:
    # Ignoring a filter would change more than was meant.
    if len(request.query_params.multi_items()) > 1:
        raise Invalid(f"query: got {show(str(request.query_params))}, expected one prefix alone")
    return check_id(prefix, "prefix")


LonePrefix = Annotated[str, Depends(_lone_prefix)]


@router.patch("/sessions", **documented("SpecPatch", "Retuned"))
async def retune_sessions(engine: TheEngine, prefix: LonePrefix, patch: Json) -> Response:
    """Every session whose id starts so, or none if one cannot take the patch.

    If it fails part of the way, send it again.
    """
    return reply(await engine.retune_many(prefix, patch))


@router.delete("/sessions", **documented(None, "Deleted"))
async def delete_sessions(engine: TheEngine, prefix: LonePrefix) -> Response:
    """Every session whose id starts so. If it fails part of the way, send it again."""
    return reply({"deleted": await engine.fleet.delete(prefix)})


def _box(text: str) -> Box:
    """A map that was panned round the world gives longitudes past 180, so those are taken too."""
    try:
        west, south, east, north = map(float, text.split(","))
    except ValueError:
        west = south = east = north = math.nan
    if not (-90 <= south <= north <= 90 and abs(west) <= 720 and abs(east) <= 720):
        raise Invalid(
            f"bbox: got {show(text)}, expected west,south,east,north in degrees, "
            "with -90 ≤ south ≤ north ≤ 90"
        )
    return Box(west, east - west if west <= east else (east - west) % 360, south, north)


def _feature(listed: Listed) -> dict[str, Any]:
    """Flat, since a map's tools show and style only the top level of the properties."""
    properties = listed | listed.get("estimate", {})
    properties.pop("estimate", None)
    geo = properties.pop("geo", None)
    point = geo and {"type": "Point", "coordinates": [geo["lon"], geo["lat"]]}
    properties |= {"speed": geo["speed"], "course": geo["course"]} if geo else {}
    return {"type": "Feature", "id": listed["session"], "geometry": point, "properties": properties}
