"""A session's history as JSON, CSV, GeoJSON or GPX."""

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
from prokf.tracks.estimates.rendering import Estimate

PLACE = ("lat", "lon", "speed", "course", "east_std", "north_std")


def _json(model: Model, estimates: list[Estimate], following: int | None) -> bytes:
    return orjson.dumps({"estimates": estimates, "next": following})


def _names(model: Model) -> list[str]:
    names = [name + ending for name in model.state_names for ending in ("", "_std")]
    # Under wgs84 the place stands for the level position and velocity; a height stays.
    shown = [*PLACE, *names[4 : 2 * model.layout.axes]] if model.shape.geodetic else names
    return [
        "seq",
        "t",
        *shown,
        "status",
        "surprising",
        "restarted",
        *columns.column_types(model.spec),
    ]


def _row(model: Model, estimate: Estimate) -> dict[str, Any]:
    row = {
        "restarted": False,
        **estimate,
        **columns.cells(estimate),
        "t": estimate["t"] if estimate["t"] > -math.inf else None,
    }
    if estimate.get("started", True):
        std = [math.sqrt(max(line[k], 0)) for k, line in enumerate(estimate["cov"])]
        for name, mean, deviation in zip(model.state_names, estimate["mean"], std, strict=True):
            # A formula's state may be called what a fixed column is.
            row = {name: mean, f"{name}_std": deviation} | row
        if geo := estimate.get("geo"):
            row |= geo | {"east_std": std[0], "north_std": std[1]}
    return row


def _csv(model: Model, estimates: list[Estimate], _: int | None) -> bytes:
    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    writer.writerow(names := _names(model))
    for estimate in estimates:
        cells = map(_row(model, estimate).get, names)
        writer.writerow(str(cell).lower() if isinstance(cell, bool) else cell for cell in cells)
    return text.getvalue().encode()


def _places(model: Model, estimates: list[Estimate]) -> list[dict[str, Any]]:
    if not model.shape.geodetic:
        raise Invalid("format: this session has no latitude and longitude; expected json or csv")
    return [_row(model, estimate) for estimate in estimates if "geo" in estimate]


def _geojson(model: Model, estimates: list[Estimate], _: int | None) -> bytes:
    position, names = ("lon", "lat", "z")[: model.layout.axes], ["session", *_names(model)]
    features = [
        {
            "type": "Feature",
            "geometry": {"type": "Point", "coordinates": [row[name] for name in position]},
            "properties": {name: row.get(name) for name in names if name not in position},
        }
        for row in _places(model, estimates)
    ]
    return orjson.dumps({"type": "FeatureCollection", "features": features})


def _moment(t: float | None) -> datetime | None:
    try:
        return None if t is None else datetime.fromtimestamp(t, UTC)
    except (ValueError, OverflowError, OSError):
        return None  # no calendar reaches it


def _gpx(model: Model, estimates: list[Estimate], _: int | None) -> bytes:
    import gpxpy.gpx

    document, track = gpxpy.gpx.GPX(), gpxpy.gpx.GPXTrack()
    document.creator, document.tracks = "prokf", [track]
    for row in _places(model, estimates):
        if row["restarted"] or not track.segments:
            track.name = row["session"]
            track.segments.append(gpxpy.gpx.GPXTrackSegment())
        lat, lon = round(row["lat"], 9), round(row["lon"], 9)
        # The schema's longitudes stop short of 180.
        point = gpxpy.gpx.GPXTrackPoint(lat, -180.0 if lon >= 180 else lon, row.get("z"))
        point.time = _moment(row["t"])
        track.segments[-1].points.append(point)
    return document.to_xml("1.1").encode()


FORMATS: dict[str, tuple[str, Callable[[Model, list[Estimate], int | None], bytes]]] = {
    "json": ("application/json", _json),
    "csv": ("text/csv", _csv),
    "geojson": ("application/geo+json", _geojson),
    "gpx": ("application/gpx+xml", _gpx),
}
