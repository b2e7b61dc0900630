"""The points of a GeoDataFrame or of GeoParquet, in any CRS, as columns and back."""

import json
import struct
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from prokf.errors import Invalid
from prokf.tables.input.names import distinct
from prokf.tables.input.table import Column, Table

WGS84 = "OGC:CRS84"
_HAS_SRID = 0x20000000
_EMPTY_POINT = struct.pack("<BIdd", 1, 1, np.nan, np.nan)


@dataclass
class Geometry:
    column: Column
    """As WKB."""
    derived: list[Column]
    """Latitude and longitude; or x and y, where the CRS is not the Earth's; or none, for lines."""
    about: dict[str, Any]
    """GeoParquet's metadata."""
    projection: Any
    """From the CRS to longitude and latitude. None if they are the same, or for x and y."""
    is_place: bool

    def moved(self, estimates: np.ndarray) -> pa.Array:
        """The points, at estimates of the derived columns. They keep their heights."""
        if not self.derived:
            return self.column.cells
        x, y = estimates.T[::-1] if self.is_place else estimates.T
        if self.projection:
            x, y = self.projection.transform(x, y, direction="INVERSE")
        points = []
        for point, *place in zip(self.column.cells.to_pylist(), x, y, strict=True):
            order, start = _layout(point := point or _EMPTY_POINT)
            packed = point[:start] + struct.pack(f"{order}dd", *place) + point[start + 16 :]
            points.append(packed if np.isfinite(place[0]) else None)
        return pa.array(points, pa.binary())

    def metadata(self, raw_name: str | None) -> dict[str, str]:
        """For a table with the points moved, and the raw ones under `raw_name`."""
        if not self.derived:
            return {"geo": json.dumps(self.about)}
        name, columns = self.about["primary_column"], self.about["columns"]
        own = {k: v for k, v in columns[name].items() if k not in ("bbox", "covering")}
        own["encoding"] = "WKB"
        others = {k: v for k, v in columns.items() if v.get("encoding") == "WKB"}
        columns = others | dict.fromkeys(filter(None, (name, raw_name)), own)
        return {"geo": json.dumps(self.about | {"columns": columns})}


def with_geometry(table: Table, metadata: str | bytes | None) -> Table:
    """Adds the points that GeoParquet's metadata describes as columns, if they are points."""
    if not metadata:
        return table
    try:
        about = json.loads(metadata)
        name = about["primary_column"]
        crs = about["columns"][name].get("crs", WGS84)
        column = table.find(name) or _from_coordinates(table, name)
        points = np.array(list(map(_point, column.cells.to_pylist())))
    except (ValueError, KeyError, TypeError, AttributeError, struct.error) as error:
        raise Invalid(f"the geometry or its description is damaged: {error!r}") from None
    if np.isinf(points).any() or not np.isfinite(points).any():
        table.geometry = Geometry(column, [], about, None, True)
        return table
    projection, is_place = None, True
    if crs is None:
        is_place = bool((np.nanmax(np.abs(points), 0) <= (180, 90)).all())
    elif crs != WGS84:
        is_place = (projection := projection_of(crs)) is not None
        points = np.column_stack(projection.transform(*points.T)) if projection else points
    names = distinct(("lat", "lon") if is_place else ("x", "y"), table.names, "_point")
    axes = np.where(np.isfinite(points), points, np.nan).T[:: -1 if is_place else 1]
    derived = [
        Column(k, pa.array(x, from_pandas=True), True) for k, x in zip(names, axes, strict=True)
    ]
    table.columns += derived
    table.roles = {"lat": names[0], "lon": names[1]} if is_place else {}
    table.geometry = Geometry(column, derived, about, projection, is_place)
    return table


def projection_of(crs: Any) -> Any:
    """From a CRS to longitude and latitude. None if it is not the Earth's."""
    from pyproj import CRS, Transformer
    from pyproj.exceptions import ProjError

    try:
        source = CRS.from_user_input(crs)
        if source.is_engineering:
            return None
        return Transformer.from_crs(source, WGS84, always_xy=True)
    except ProjError as error:
        raise Invalid(f"its CRS has no way to latitude and longitude: {error}"[:300]) from None


def _from_coordinates(table: Table, name: str) -> Column:
    """GeoArrow's points, which have become a column for each axis. Other shapes stay lists."""
    axes = [column for axis in "xyz" if (column := table.find(f"{name}.{axis}"))]
    rows = np.column_stack([axis.cells.to_numpy(zero_copy_only=False) for axis in axes])
    kind = 1 if len(axes) == 2 else 1001
    cells = [struct.pack(f"<BI{len(axes)}d", 1, kind, *row) for row in rows.tolist()]
    column = Column(name, pa.array(cells, pa.binary()), True)
    table.columns = [each for each in table.columns if each not in axes] + [column]
    return column


def _layout(wkb: bytes) -> Any:
    """A point's byte order and where its x starts. None for any other shape."""
    order = "<" if wkb[:1] == b"\x01" else ">"
    (kind,) = struct.unpack_from(order + "I", wkb, 1)
    return (order, 9 if kind & _HAS_SRID else 5) if (kind & 0xFFFF) % 1000 == 1 else None


def _point(wkb: Any) -> tuple[float, float]:
    """Infinite if it is not a point."""
    if wkb is None:
        return np.nan, np.nan
    layout = isinstance(wkb, bytes) and _layout(wkb)
    return struct.unpack_from(layout[0] + "dd", wkb, layout[1]) if layout else (np.inf, np.inf)
