"""GeoDataFrames and GeoParquet come back as what they were; and other shapes of frame."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

import prokf
from prokf.cli.main import main
from tests.library.test_frames import FILE, GIVEN


@pytest.fixture(scope="module")
def frame():
    return pd.read_csv(FILE).set_axis(np.arange(20) // 2)


@pytest.fixture(scope="module")
def expected(frame):
    return prokf.filter(frame, **GIVEN)[["lon", "lat"]].to_numpy()


def as_points(frame, crs):
    points = gpd.points_from_xy(frame["longitude"], frame["latitude"], 410)
    plain = frame.drop(columns=["latitude", "longitude"]).assign(alt=410.0)
    return gpd.GeoDataFrame(plain, geometry=points, crs=4326).rename_geometry("at").to_crs(crs)


def degrees(points):
    return points.to_crs(4326).get_coordinates().to_numpy()


@pytest.mark.parametrize("crs", [4326, 32632, 2056, 31467, 3857])
def test_a_geodataframe_in_any_crs(frame, expected, crs):
    source = as_points(frame, crs)
    before, result = source.copy(), prokf.filter(source, **GIVEN)
    assert (type(result), result.crs, result.geometry.name) == (gpd.GeoDataFrame, crs, "at")
    assert degrees(result.geometry) == pytest.approx(expected, abs=1e-7)
    assert result.geometry.z.tolist() == source.geometry.z.tolist()
    assert result["at_input"].equals(source.geometry)
    assert source.equals(before)


@pytest.mark.parametrize("encoding", ["WKB", "geoarrow"])
def test_geoparquet(frame, expected, encoding, tmp_path):
    source, output = tmp_path / "in.parquet", tmp_path / "out.parquet"
    as_points(frame, 32632).to_parquet(source, geometry_encoding=encoding, index=False)
    main(["filter", str(source), "--noise", "0.01", "--std", "5", "-o", str(output)])
    results = [gpd.read_parquet(output)]
    for data in (source, pq.read_table(source))[: 2 if encoding == "WKB" else 1]:
        pq.write_table(prokf.filter(data, **GIVEN), output)
        results.append(gpd.read_parquet(output))
    for result in results:
        assert result.crs == result["at_input"].crs == 32632
        assert degrees(result.geometry) == pytest.approx(expected, abs=1e-7)


def test_points_that_are_missing_or_on_no_map(frame):
    source = as_points(frame, 32632).reset_index(drop=True)
    source.loc[[0, 9], "at"] = None
    assert np.flatnonzero(prokf.filter(source, **GIVEN).geometry.isna()).tolist() == [0]
    read = prokf.read(source.set_crs(None, allow_override=True))
    assert read["x"].to_pylist()[1] == source.geometry.x[1]


def test_values_leave_the_geometry_alone(frame):
    source = as_points(frame, 32632)
    result = prokf.filter(source, values="alt", method="kf", **GIVEN)
    assert result.geometry.equals(source.geometry)
    assert {"lat", "at_input"}.isdisjoint(result.columns)


def test_a_geoseries_and_shapes_that_are_not_points(frame):
    source = as_points(frame[frame["vehicle_id"] == 31], 32632)
    assert prokf.filter(source.geometry, **GIVEN).crs == 32632
    areas = source.set_geometry(source.buffer(5).array)
    with pytest.warns(prokf.Doubt, match="not points"):
        result = prokf.filter(areas, method="kf", **GIVEN)
    assert result.geometry.equals(areas.geometry)


def test_halves_of_fixes_make_a_track():
    rows = np.arange(40)
    halves = {"lat": np.where(rows % 2, np.nan, 47.1), "lon": np.where(rows % 2, 8.2, np.nan)}
    result = prokf.filter(pd.DataFrame({"t": rows // 2 + rows % 2 / 50, **halves}), **GIVEN)
    assert np.abs(result[["lat", "lon"]].to_numpy()[1:] - (47.1, 8.2)).max() < 4e-5


def test_a_place_given_as_arrays(frame, expected):
    place = {"lat": frame["latitude"].to_numpy(), "lon": frame["longitude"]}
    result = prokf.filter(frame[["timestamp", "vehicle_id"]], **place, **GIVEN)
    assert result[["lon", "lat"]].to_numpy().tolist() == expected.tolist()


@pytest.mark.parametrize("keys", [("a", "b"), (0, 1)])
def test_the_keys_of_concat_are_tracks(keys):
    part = pd.DataFrame({"time": range(5), "level": 1.5})
    read = prokf.read(pd.concat(dict(zip(keys, (part, part + 10), strict=True))))
    assert read["id"].to_pylist() == [str(key) for key in keys for _ in range(5)]


def test_what_holds_a_frame_is_told_how_to_give_it():
    holder = type("Trajectory", (), {"__module__": "movingpandas.trajectory"})
    with pytest.raises(prokf.Refusal, match=r"pass data.to_point_gdf\(\)"):
        prokf.filter(holder())
