"""Renders a page of a session's history as JSON, CSV, GeoJSON or GPX."""

import csv
import io
import math
from collections.abc import Callable
from datetime import UTC, datetime
from typing import Any

import orjson

from prokf.answers import columns
from prokf.errors import Invalid
from prokf.kernels.model import Model
from prokf.tracks.estimates.columns import EstimateDict

PLACE_COLUMNS = ("lat", "lon", "speed", "course", "east_std", "north_std")


def _json(model: Model, estimates: list[EstimateDict], next_after: int | None) -> bytes:
    return orjson.dumps({"estimates": estimates, "next": next_after})


def _column_names(model: Model) -> list[str]:
    names = [name + ending for name in model.state_names for ending in ("", "_std")]
    # Under wgs84 the place columns replace the position and velocity, except for a height.
    shown = [*PLACE_COLUMNS, *names[4 : 2 * model.layout.axes]] if model.shape.geodetic else names
    return [
        "seq",
        "t",
        *shown,
        "status",
        "surprising",
        "restarted",
        *columns.column_types(model.spec),
    ]


def _cells(model: Model, estimate: EstimateDict) -> dict[str, Any]:
    """Flatten an estimate into its values by column name."""
    row = {
        "restarted": False,
        **estimate,
        **columns.cells(estimate),
        "t": estimate["t"] if estimate["t"] > -math.inf else None,
    }
    if estimate.get("started", True):
        std = [math.sqrt(max(line[k], 0)) for k, line in enumerate(estimate["cov"])]
        for name, mean, deviation in zip(model.state_names, estimate["mean"], std, strict=True):
            # A formula's state may have the name of a fixed column, which then wins.
            row = {name: mean, f"{name}_std": deviation} | row
        if geo := estimate.get("geo"):
            row |= geo | {"east_std": std[0], "north_std": std[1]}
    return row


def _csv(model: Model, estimates: list[EstimateDict], _: int | None) -> bytes:
    text = io.StringIO()
    names = _column_names(model)
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(names)
    for estimate in estimates:
        cells = map(_cells(model, estimate).get, names)
        writer.writerow(str(cell).lower() if isinstance(cell, bool) else cell for cell in cells)
    return text.getvalue().encode()


def _located_cells(model: Model, estimates: list[EstimateDict]) -> list[dict[str, Any]]:
    """Flatten the estimates that have a latitude and longitude."""
    if not model.shape.geodetic:
        raise Invalid("format: this session has no latitude and longitude; expected json or csv")
    return [_cells(model, estimate) for estimate in estimates if "geo" in estimate]


def _geojson(model: Model, estimates: list[EstimateDict], _: int | None) -> bytes:
    position = ("lon", "lat", "z")[: model.layout.axes]
    names = ["session", *_column_names(model)]
    features = [
        {
            "type": "Feature",
            "geometry": {"type": "Point", "coordinates": [row[name] for name in position]},
            "properties": {name: row.get(name) for name in names if name not in position},
        }
        for row in _located_cells(model, estimates)
    ]
    return orjson.dumps({"type": "FeatureCollection", "features": features})


def _datetime(t: float | None) -> datetime | None:
    try:
        return None if t is None else datetime.fromtimestamp(t, UTC)
    except (ValueError, OverflowError, OSError):
        return None  # no calendar reaches it


def _gpx(model: Model, estimates: list[EstimateDict], _: int | None) -> bytes:
    import gpxpy.gpx

    track = gpxpy.gpx.GPXTrack()
    document = gpxpy.gpx.GPX()
    document.creator = "prokf"
    document.tracks = [track]
    for row in _located_cells(model, estimates):
        if row["restarted"] or not track.segments:
            track.name = row["session"]
            track.segments.append(gpxpy.gpx.GPXTrackSegment())
        lat, lon = round(row["lat"], 9), round(row["lon"], 9)
        # The schema's longitudes stop short of 180.
        point = gpxpy.gpx.GPXTrackPoint(lat, -180.0 if lon >= 180 else lon, row.get("z"))
        point.time = _datetime(row["t"])
        track.segments[-1].points.append(point)
    return document.to_xml("1.1").encode()


FORMATS: dict[str, tuple[str, Callable[[Model, list[EstimateDict], int | None], bytes]]] = {
    "json": ("application/json", _json),
    "csv": ("text/csv", _csv),
    "geojson": ("application/geo+json", _geojson),
    "gpx": ("application/gpx+xml", _gpx),
}
"""Each format's media type and renderer. A renderer takes the model, the page's estimates, and the
`after` of the next page or None."""
