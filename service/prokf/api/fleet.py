"""The routes that list, retune or delete many sessions at once."""

import math
from typing import Annotated, Any, Literal

import orjson
from fastapi import APIRouter, Depends, Query, Request, Response

from prokf.api.openapi import documented
from prokf.api.parameters import (
    Json,
    Prefix,
    TheEngine,
    WithCov,
    cancel_on_disconnect,
    json_response,
)
from prokf.engine.fleet import ListedSession, SearchFilters
from prokf.errors import Invalid
from prokf.ids import ID_PATTERN, check_id
from prokf.spec.base import show
from prokf.store.search import Box

router = APIRouter(prefix="/v1")

_LIST_DOCS = documented(None, "SessionPage")
_LIST_DOCS["responses"][200]["content"]["application/geo+json"] = {"schema": {"type": "object"}}


@router.get("/sessions", **_LIST_DOCS)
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
    """List the sessions that meet every filter, in order of id. Follow `next` until it is null."""
    box = None if bbox is None else _parse_bbox(bbox)
    filters = SearchFilters(box, silent_for, surprising, alarm)
    page = engine.fleet.page(prefix, after and check_id(after, "after"), limit, filters, cov)
    listing = await cancel_on_disconnect(request, page)
    if format == "json":
        return json_response(listing._asdict())
    features = list(map(_geojson_feature, listing.sessions))
    collection = {"type": "FeatureCollection", "features": features, "next": listing.next}
    return Response(orjson.dumps(collection), media_type="application/geo+json")


async def _prefix_only(
    request: Request,
    prefix: Annotated[str, Query(examples=["trial-"], json_schema_extra={"pattern": ID_PATTERN})],
) -> str:
    """Return the query's `prefix`, and refuse a query that has any other parameter."""
    # Ignoring a search filter would retune or delete more sessions than the caller meant.
    if len(request.query_params.multi_items()) > 1:
        raise Invalid(f"query: got {show(str(request.query_params))}, expected one prefix alone")
    return check_id(prefix, "prefix")


PrefixOnly = Annotated[str, Depends(_prefix_only)]


@router.patch("/sessions", **documented("SpecPatch", "Retuned"))
async def retune_sessions(engine: TheEngine, prefix: PrefixOnly, patch: Json) -> Response:
    """Patch the spec of every session whose id starts with `prefix`, or of none if one refuses.

    If the request fails part of the way, send it again.
    """
    return json_response(await engine.retune_many(prefix, patch))


@router.delete("/sessions", **documented(None, "Deleted"))
async def delete_sessions(engine: TheEngine, prefix: PrefixOnly) -> Response:
    """Delete every session whose id starts with `prefix`.

    If the request fails part of the way, send it again.
    """
    return json_response({"deleted": await engine.fleet.delete(prefix)})


def _parse_bbox(text: str) -> Box:
    """Parse a bounding box that is written as "west,south,east,north" in degrees.

    Longitudes past 180 are accepted, because a map that was panned round the world gives them.
    """
    try:
        west, south, east, north = map(float, text.split(","))
    except ValueError:
        west = south = east = north = math.nan
    if not (-90 <= south <= north <= 90 and abs(west) <= 720 and abs(east) <= 720):
        raise Invalid(
            f"bbox: got {show(text)}, expected west,south,east,north in degrees, "
            "with -90 ≤ south ≤ north ≤ 90"
        )
    width = east - west if west <= east else (east - west) % 360
    return Box(west, width, south, north)


def _geojson_feature(listed: ListedSession) -> dict[str, Any]:
    """Convert a listed session to a GeoJSON feature.

    The properties are flattened, because map tools show and style only their top level.
    """
    properties = listed | listed.get("estimate", {})
    properties.pop("estimate", None)
    geo = properties.pop("geo", None)
    point = geo and {"type": "Point", "coordinates": [geo["lon"], geo["lat"]]}
    if geo:
        properties |= {"speed": geo["speed"], "course": geo["course"]}
    return {"type": "Feature", "id": listed["session"], "geometry": point, "properties": properties}
