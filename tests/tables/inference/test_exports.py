"""Small invented files, each laid out as some program exports its data."""

import io
import json

import numpy as np
import pytest

import prokf
from tests.tables.inference.test_columns import LEVEL, ROWS, TIME, names, sheet
from tests.tables.support import read

DAY = 1704153600
"""2 January 2024."""
STATION = {"time": TIME, "lat": 47.1, "lon": 8.2, "height": 410, "entry_id": ROWS, "level": LEVEL}


@pytest.mark.parametrize(
    ("top", "values"),
    [
        ("Price,Close,High,Low,Open\nTicker,A,A,A,A\nDate,,,,", ["Close", "High", "Low", "Open"]),
        (
            "Price,Close,Close,Low,Low\nTicker,A,B,A,B\nDate,,,,",
            ["Close A", "Close B", "Low A", "Low B"],
        ),
        ("Date,Left,,Right,\n,X,Y,X,Y", ["Left X", "Left Y", "Right X", "Right Y"]),
        ("Date,Air,,Soil,\n,heat,wind,damp,acid", ["heat", "wind", "damp", "acid"]),
        ("Date,a,b,c,d\n,m,m,kg,kg", ["a (m)", "b (m)", "c (kg)", "d (kg)"]),
    ],
)
def test_names_in_several_rows(top, values):
    recording = read(top + "\n2024-01-02,1.5,2.5,3.5,4.5\n2024-01-03,1.6,2.6,3.6,4.6\n")
    assert (names(recording.roles.time), names(recording.roles.values)) == (["Date"], values)
    assert recording.values[:, 0].tolist() == [1.5, 1.6]


@pytest.mark.parametrize("stamp", ["{}", "2024-01-02 10:00:0{}"])
def test_a_logger_stamps_its_header_at_each_restart(stamp):
    rows = ["gas;heat", "90;21", "92;20", "gas;heat", "91;23", "93;22"]
    recording = read("".join(f"{stamp.format(k)};{row}\n" for k, row in enumerate(rows, 1)))
    assert recording.value_names == ["gas", "heat"]
    assert np.diff(recording.times).tolist() == [1, 2, 1]


def test_a_legend_below_the_table():
    rows = "".join(f"20240102:0{k}10,{k}.5,80,3.5\n" for k in range(3))
    legend = "\nWD: where the wind is from (0 = N, 90 = E)\nCopyright by the makers, 2001-2020\n"
    recording = read("time(UTC),T,RH,WD\n" + rows + legend)
    assert recording.times.tolist() == [DAY + 600, DAY + 4200, DAY + 7800]


def test_a_short_row_with_a_reading_is_no_remark():
    recording = read("name,v,a,b\nthe old pump house,1.5,,\nthe old pump house,2.5\n")
    assert recording.values[:, 0].tolist() == [1.5, 2.5]


def test_a_limit_of_detection_is_read_with_a_warning():
    recording = read(sheet({"t": ROWS[:5], "lead": ["1,25", "<0,5", "> 9", "2,5", "3"]}))
    assert recording.values[:, 0].tolist() == [1.25, 0.5, 9, 2.5, 3]
    assert "warning: '<0,5' in 'lead'" in recording.notes


def test_an_eta_is_not_the_time():
    days = [f"2024-01-{2 + k // 20:02} 00:00:00" for k in ROWS]
    etas = np.where(ROWS % 9, "", "2024-02-01 07:30:00")
    assert names(read(sheet({"seen": days, "ETA": etas, "v": LEVEL})).roles.time) == ["seen"]


def test_years_and_quarters():
    table = prokf.read(io.StringIO("year,quarter,gdp\n2023,3,7.5\n2023,4,7.7\n2024,1,7.6\n"))
    assert table.column_names == ["time", "gdp"]
    assert [moment.month for moment in table["time"].to_pylist()] == [7, 10, 1]


@pytest.mark.parametrize(
    "top", ["FEA1,b", "abc,ftype", "a" * 256 + ",ustar", 'raw,lat,lon\n"!AIVDM,1,1",47.1,8.2']
)
def test_a_table_that_starts_like_another_format(top):
    row = "\n,47.2,8.3" if "lat" in top else "\n1.5,2.5"
    assert read(top + 2 * row).values[-1, -1] in (2.5, 8.3)


PATH = {"coordinates": [[8.2, 47.1], [8.3, 47.2]]}
WHEN = {"datetimes": ["2024-01-02T00:00:00Z", "2024-01-02T06:00:00Z"]}


@pytest.mark.parametrize(
    "feature",
    [
        {"temporalGeometry": {"type": "MovingPoint"} | PATH | WHEN},
        {"geometry": {"type": "LineString"} | PATH, "properties": WHEN},
    ],
)
def test_moving_features(feature):
    recording = read(json.dumps({"type": "Feature"} | feature))
    assert recording.times.tolist() == [DAY, DAY + 21600]
    assert recording.values.tolist() == [[47.1, 8.2], [47.2, 8.3]]


def test_a_station_has_its_values_filtered_after_its_place():
    with pytest.warns(prokf.Doubt):
        result = prokf.filter(io.StringIO(sheet(STATION)), forecast=20)
    alone = prokf.filter(io.StringIO(sheet(STATION)), values="level", forecast=20)
    assert result.column_names[:3] == ["time", "lat", "lon"]
    added = [name for name in result.column_names if "filtered" in name]
    assert added == result.column_names[-2:] == ["level_filtered", "level_filtered_std"]
    assert result["level_filtered"].equals(alone["level"])
    assert result["level"].to_pylist()[: len(LEVEL)] == LEVEL.tolist()


def test_a_station_is_not_refused_for_its_values():
    levels = np.where(ROWS == 9, "iced up", LEVEL.astype(str))
    with pytest.warns(prokf.Doubt):
        result = prokf.filter(io.StringIO(sheet(STATION | {"level": levels})))
    assert "not filtered: line 11" in str(prokf.choices(result))


def test_a_share_of_the_processor_is_no_user():
    recording = read(sheet({"time": TIME, "%user": ROWS % 7, "%idle": 100 - ROWS % 7}))
    assert (recording.roles.id, recording.value_names) == ([], ["user", "idle"])
