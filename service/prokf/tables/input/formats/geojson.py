"""GeoJSON, with OGC's moving features. A "line" is a point's number."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from prokf.errors import Invalid
from prokf.tables.input.dates import is_moment
from prokf.tables.input.geometry import projection_of
from prokf.tables.input.numbers import rough_numbers
from prokf.tables.input.table import Column, Record, Table, flatten, from_records
from prokf.tables.notes import Note, counted

LINES = ("LineString", "MultiPoint", "MultiLineString", "MovingPoint")
LINE_TIMES = ("coordTimes", "times", "timestamps", "time", "datetimes")


def is_feature(item: Any) -> bool:
    """Whether it is a feature of one point, or of none."""
    return isinstance(item, dict) and item.get("type") == "Feature" and _kind(item) == "Point"


def features_in(item: Any) -> list[Any]:
    """Of a collection, a feature or a bare geometry. Empty if it is not GeoJSON."""
    kind = item.get("type") if isinstance(item, dict) else None
    if kind == "FeatureCollection":
        features = item.get("features")
        if not isinstance(features, list) or not all(isinstance(each, dict) for each in features):
            raise Invalid("expected GeoJSON, but its features are not a list of objects")
        return features
    if kind == "GeometryCollection" and isinstance(item.get("geometries"), list):
        return [{"geometry": geometry} for geometry in item["geometries"]]
    if kind in LINES and "coordinates" in item:
        return [{"geometry": item}]
    return [item] if kind == "Feature" else []


def read_features(features: list[Any], note: Note) -> Table:
    numbered = list(enumerate(features, 1))
    lines = [list(_line(feature, k)) for k, feature in numbered if _kind(feature) in LINES]
    points = [point_of(feature, k) for k, feature in numbered if _kind(feature) == "Point"]
    rows = [row for line in lines for row in line]
    # A line is the track and the points are markers, unless only the points have times.
    use_lines = any("time" in row for row in rows) or 2 * len(points) < len(rows)
    if left := len(features) - len(lines if use_lines else points):
        note(f"left out {counted(left, 'feature')}, not part of a track")
    if not use_lines:
        return from_records(points, None, lat="lat", lon="lon")
    roles = {"id": "track", "time": "time", "lat": "lat", "lon": "lon"}
    return from_records(rows, None, **roles).without_lone_segment()


def in_degrees(table: Table, document: Any) -> Table:
    """The format's first version let a file name its CRS, and GDAL still does."""
    name = flatten(document.get("crs") if isinstance(document, dict) else {}).get("properties.name")
    lat, lon = table.find("lat"), table.find("lon")
    if name and not re.search("CRS84|4326$", name) and lat and lon and (to := projection_of(name)):
        degrees = to.transform(rough_numbers(lon), rough_numbers(lat))
        for column, numbers in zip((lon, lat), degrees, strict=True):
            cells = pa.array(np.where(np.isfinite(numbers), numbers, np.nan))
            table.columns[table.columns.index(column)] = Column(column.name, cells, True)
    return table


def point_of(feature: dict[str, Any], number: int) -> Record:
    coordinates, given = _parts(feature, number)
    own = {"id": feature["id"]} if "id" in feature else {}
    return flatten(own | given) | _place(coordinates)


def _geometry(feature: dict[str, Any]) -> Any:
    return feature.get("geometry") or feature.get("temporalGeometry") or {}


def _kind(feature: dict[str, Any]) -> Any:
    geometry = _geometry(feature)
    return geometry.get("type", "Point") if isinstance(geometry, dict) else "Point"


def _parts(feature: dict[str, Any], number: int) -> tuple[list[Any], dict[str, Any]]:
    geometry, given = _geometry(feature), feature.get("properties") or {}
    coordinates = geometry.get("coordinates") or [] if isinstance(geometry, dict) else None
    if not isinstance(coordinates, list) or not isinstance(given, dict):
        raise Invalid(f"expected GeoJSON, but feature {number} is not a geometry with properties")
    return coordinates, given


def _line(feature: dict[str, Any], number: int) -> Iterator[Record]:
    (coordinates, given), kind = _parts(feature, number), _kind(feature)
    try:
        lists = _geometry(feature) | given | (given.get("coordinateProperties") or {})
        times: Any = next((lists[k] for k in LINE_TIMES if isinstance(lists.get(k), list)), [])
        if kind != "MultiLineString":
            coordinates, times = [coordinates], [times]
        shared = flatten({k: v for k, v in given.items() if not isinstance(v, list | dict)})
        name = shared.pop("name", "") or shared.get("id") or feature.get("id")
        shared["track"] = str(name or f"track {number}")
        shared.pop("time", None)
        for index, line in enumerate(coordinates):
            for at, position in enumerate(line):
                when = {"time": str(times[index][at] or "")} if any(times) else {}
                yield shared | when | _place(position) | {"segment": str(index + 1)}
    except (TypeError, IndexError, KeyError):
        raise Invalid(
            f"expected GeoJSON, but the places or times of feature {number} do not fit a {kind}"
        ) from None


def _place(position: list[Any]) -> Record:
    named = dict(zip(("lon", "lat", "ele"), position, strict=False))
    if len(position) > 3 and is_moment(str(position[3])):
        named["time"] = position[3]
    return {"lat": "", "lon": ""} | flatten(named)
