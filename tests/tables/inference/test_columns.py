"""Columns are judged by their values as well as their names."""

import re

import numpy as np
import pytest

from prokf.errors import Invalid
from tests.tables.support import read, sizes

COUNT = 60
ROWS = np.arange(COUNT)
RNG = np.random.default_rng(0)
TIME = 1715679000 + 10 * ROWS
LAT, LON = (np.round(x + 2e-4 * ROWS + 2e-5 * RNG.normal(size=COUNT), 6) for x in (47.1, 8.2))
LEVEL = np.round(21.5 + 0.1 * RNG.normal(size=COUNT).cumsum(), 2)
RIDE = {"time": TIME, "lat": LAT, "lon": LON}
PAIR = RIDE | {"lat": LAT + 0.05 * (ROWS % 2)}


def sheet(columns):
    cells = np.broadcast_arrays(*map(np.asarray, columns.values()))
    rows = [columns, *zip(*cells, strict=True)]
    return "".join(";".join(map(str, row)) + "\n" for row in rows)


def names(columns):
    return [column.name for column in columns]


@pytest.mark.parametrize(
    ("columns", "track"),
    [
        (PAIR | {"Kennung": np.where(ROWS % 2, "a", "b")}, ["Kennung"]),
        (PAIR | {"k": ROWS % 2}, ["k"]),
        (PAIR | {"route_id": 7, "bus": ROWS % 2, "stop_id": ROWS // 10}, ["bus"]),
        (PAIR | {"user_id": 1, "trip_id": ROWS % 2}, ["trip_id"]),
        (PAIR | {"name": "fleet", "unit": np.where(ROWS % 2, "a", "b")}, ["unit"]),
        (RIDE | {"name": np.where(ROWS < 30, "out", "back")}, ["name"]),
        (RIDE | {"id": [f"{k:x}-uuid" for k in ROWS]}, []),
        (RIDE | {"sensor": np.where(ROWS % 5, "gps", "network")}, []),
        (RIDE | {"cell_id": ROWS // 7 % 3}, []),
        (RIDE | {"stop_id": ROWS // 10}, []),
        (RIDE | {"name": np.where(ROWS, "", "Ride")}, []),
        (PAIR | {"provider": np.where(ROWS % 2, "gps", "network")}, []),
        (RIDE | {"lat": LAT + 0.01 * (ROWS % 5 == 0), "user": 7, "k": ROWS % 5 == 0}, ["user"]),
        (RIDE | {"time": TIME + 900 * (ROWS // 20), "run_id": ROWS // 20}, ["run_id"]),
        ({"lat": LAT, "lon": LON, "shape_id": ROWS // 20}, ["shape_id"]),
        ({"t": ROWS // 2, "station": 101 + ROWS % 2, "v": LEVEL}, ["station"]),
        ({"t": ROWS // 2, "x": ROWS % 2, "y": LEVEL + ROWS % 2}, []),
        (RIDE | {"vehicle speed": ROWS % 3, "Ship type": "Tug"}, []),
        (RIDE | {"time": TIME[0] + ROWS // 5, "tick": ROWS % 5}, []),
        ({"t": ROWS // 2, "room": np.where(ROWS % 2, "a", "b"), "v": LEVEL + ROWS % 2}, ["room"]),
        ({"t": ROWS, "sky": np.where(LEVEL.mean() < LEVEL, "sun", "rain"), "v": LEVEL}, []),
        ({"t": ROWS, "humidity": 50 + ROWS // 9, "v": LEVEL}, []),
        (
            {"t": ROWS // 4, "sensor_id": ROWS % 2, "kind": np.where(ROWS % 4 < 2, "a", "b")}
            | {"value": LEVEL + 9 * (ROWS % 4)},
            ["sensor_id", "kind"],
        ),
    ],
)
def test_an_id_repeats_and_makes_motion_plausible(columns, track):
    assert names(read(sheet(columns)).roles.id) == track


def test_an_id_is_found_in_a_long_file_sorted_by_it():
    rows = np.arange(30_000)
    columns = {"t": rows % 15_000, "who": rows // 15_000, "lon": 8.2}
    columns["lat"] = 47 + rows // 15_000 + 1e-5 * (rows % 15_000)
    assert sizes(read(sheet(columns))) == {"0": 15_000, "1": 15_000}


@pytest.mark.parametrize("order", ["C", "F"])
def test_a_large_fleet_with_few_rows_each(order):
    step, vehicle = (axis.ravel(order) for axis in np.mgrid[:5, :10_000])
    columns = {"id": vehicle, "time": TIME[step], "lon": 8.2 + 1.3e-3 * (vehicle % 100)}
    columns["lat"] = np.round(47 + 9e-4 * (vehicle // 100) + 1e-4 * step, 6)
    assert list(sizes(read(sheet(columns))).values()) == [5] * 10_000


@pytest.mark.parametrize("times", [TIME, ROWS, TIME.astype("datetime64[s]")])
def test_a_track_may_be_called_total(times):
    text = sheet({"id": np.where(ROWS % 2, "total", "mean"), "time": times, "v": LEVEL})
    assert sizes(read(text + "Total;;9\n")) == {"mean": 30, "total": 30}


def test_half_a_fix_is_kept():
    halves = {"lat": np.where(ROWS % 2, "", LAT.astype(str)), "id": "a"}
    recording = read(sheet(RIDE | halves | {"lon": np.where(ROWS % 2, LON.astype(str), "")}))
    np.testing.assert_array_equal(recording.values[:2], [[LAT[0], np.nan], [np.nan, LON[1]]])


def sexagesimal(angles, letter):
    return [f"{x // 1:.0f}°{x % 1 * 60 // 1:.0f}'{x * 3600 % 60:.4f}\"{letter}" for x in angles]


def joined(pattern):
    return [pattern.format(lat=lat, lon=lon) for lat, lon in zip(LAT, LON, strict=True)]


@pytest.mark.parametrize(
    "columns",
    [
        {"home_lat": 47.0, "home_lon": 8.0, "gps_lat": LAT, "gps_lon": LON},
        {"Lat G": 0.1, "Long G": 0.2, "GPS Latitude": LAT, "GPS Longitude": LON},
        {"long_term": ROWS, "lat_err": 1.5, "LAT": LAT, "LNG": LON},
        {"gpslat": LAT, "gpslon": LON},
        {
            "latitudeE7": np.rint(LAT * 1e7).astype(int),
            "longitudeE7": np.rint(LON * 1e7).astype(int),
        },
        {"position_lat": np.rint(LAT * 2**31 / 180), "position_long": np.rint(LON * 2**31 / 180)},
        {"lat (rad)": np.radians(LAT), "lon (rad)": np.radians(LON)},
        {"lat": LAT // 1 * 100 + LAT % 1 * 60, "lon": LON // 1 * 100 + LON % 1 * 60},
        {"lat": sexagesimal(LAT, "N"), "lon": sexagesimal(LON, "E")},
        {"LATITUDE N/S": joined("{lat}N"), "LONGITUDE E/W": joined("{lon}E")},
        {"a": joined("{lat}N"), "b": joined("{lon}E")},
        {"where": joined("{lat}N, {lon}E")},
        {
            "Position": [
                f"N47 {a % 1 * 60:.5f} E8 {b % 1 * 60:.5f}" for a, b in zip(LAT, LON, strict=True)
            ]
        },
        {"geometry": joined("POINT ({lon} {lat})")},
        {"GPS": joined("{lat} {lon}")},
        {"location": joined("({lat}, {lon})")},
        {"lonlat": joined("{lon},{lat}")},
    ],
    ids=lambda columns: next(iter(columns)),
)
def test_places_however_written(columns):
    recording = read(sheet({"time": TIME} | columns))
    assert recording.values == pytest.approx(np.column_stack([LAT, LON]), abs=2e-7)


@pytest.mark.parametrize(
    ("name", "good", "bad"), [("fix_quality", 1, 0), ("status", "A", "V"), ("valid", True, False)]
)
def test_a_place_that_is_marked_no_fix_is_missing(name, good, bad):
    recording = read(sheet(RIDE | {name: np.where(ROWS == 9, bad, good)}))
    assert np.flatnonzero(np.isnan(recording.values[:, 0])).tolist() == [9]


@pytest.mark.parametrize(
    ("columns", "std"),
    [
        ({"Altitude Accuracy": 9, "speed_accuracy": 1, "AccuracyMeters": 4, "hdop": 2}, 4),
        ({"vdop": 3, "HDOP": 1.2}, 6),
        ({"hdop": 1, "fix_quality": 4}, 0.05),
        ({"hAcc (mm)": 2500}, 2.5),
        ({"eph": 3}, 3),
        ({"PositionAccuracy": ROWS % 2}, None),
        ({"acc": np.sin(ROWS)}, None),
        ({"accuracy": 0}, None),
    ],
)
def test_a_files_own_accuracy(columns, std):
    stds = read(sheet(RIDE | columns)).stds
    assert stds is None if std is None else stds == pytest.approx(std)
    assert read(sheet(RIDE | columns), std=5).stds is None


def test_a_values_own_std_is_not_another_value():
    recording = read(sheet({"t": ROWS, "mass": LEVEL, "mass_err": 0.25}))
    assert (recording.value_names, set(recording.stds.flat)) == (["mass"], {0.25})


@pytest.mark.parametrize(
    ("columns", "values"),
    [
        ({"No.": ROWS + 1, "time": TIME, "uptime": 5 * ROWS, "level": LEVEL}, ["level"]),
        ({"T": LEVEL, "RH": 50 + np.sin(ROWS)}, ["T", "RH"]),
        ({"time": TIME, "response time": LEVEL}, ["response time"]),
        ({"time": TIME, "count": ROWS**2 % 7}, ["count"]),
        ({"time": TIME, "x": 0.01 * LEVEL, "y": LEVEL - 21.4321}, ["x", "y"]),
    ],
)
def test_values_are_what_was_measured(columns, values):
    assert names(read(sheet(columns)).roles.values) == values


def test_a_loggers_code_for_no_reading_is_missing_unless_it_could_be_one():
    odd = read(sheet({"t": ROWS, "v": np.where(ROWS == 3, -9999, LEVEL)}))
    assert np.flatnonzero(np.isnan(odd.values)).tolist() == [3]
    for humidity in (np.where(ROWS % 9, 60, 99), np.where(ROWS == 3, 99, LEVEL)):
        assert 99 in read(sheet({"t": ROWS, "v": humidity})).values
    assert read(sheet({"t": ROWS, "v": LEVEL, "tide": "99.00"})).value_names == ["v"]
    for code in (-200, -999):
        flow = read(sheet({"t": ROWS, "v": np.where(ROWS % 9, 50 * ROWS, code)})).values
        assert np.isnan(flow).sum() == 7
    assert 999 in read(sheet({"t": ROWS, "hPa": 970 + ROWS})).values


def test_a_cell_in_another_unit_is_refused():
    with pytest.raises(Invalid, match=r"line 4.*70 °F"):
        read("t,v\n1,21 °C\n2,22 °C\n3,70 °F\n")


@pytest.mark.parametrize(
    "times",
    [
        100 * ROWS,
        10 * ROWS,
        45292 + ROWS / 10,
        105800 + ROWS,
        9300000 + 1000 * ROWS,
        *(ROWS % 10 + gap * (ROWS // 10) for gap in (100, 1000, 10_000)),
    ],
)
def test_plain_seconds_are_not_taken_for_a_clock(times):
    assert read(sheet({"time": times, "v": LEVEL})).times.tolist() == times.tolist()


@pytest.mark.parametrize("parts", [1, 100, 1000])
def test_a_clock_as_one_number(parts):
    seconds = 34200 + 7 * ROWS
    clock = parts * (seconds // 3600 * 10000 + seconds // 60 % 60 * 100 + seconds % 60)
    assert read(sheet({"time": clock, "v": LEVEL})).times.tolist() == seconds.tolist()


@pytest.mark.parametrize(
    ("columns", "said"),
    [
        (RIDE | {"lat": LAT + 5 * (ROWS % 2)}, "jumps of up to 55. km.*--id"),
        (PAIR, "faster than.*--id"),
        ({"time": ROWS // 3, "v": LEVEL}, "time of the row before.*--id"),
        (RIDE | {"lat": 47.1, "lon": 8.2, "level": LEVEL}, "never changes.*--values"),
        ({"time": TIME, "trip_id": 7 * ROWS}, "only numbers are ids.*--values"),
        (RIDE | {"lat": np.radians(LAT), "lon": np.radians(LON)}, "radians.*--place-unit"),
        ({"Zeit": [f"{1 + k % 28}. Mai 2024" for k in ROWS], "v": LEVEL}, "not read as a time"),
        (RIDE | {"time": 200 * ROWS}, "200 s apart.*--time-unit"),
    ],
)
def test_an_implausible_result_names_the_flag(columns, said):
    assert re.search("warning: .*" + said, read(sheet(columns)).notes)


def test_unnamed_degrees_get_a_warning():
    assert "look like degrees" in read(sheet(RIDE).partition("\n")[2]).notes


def test_a_place_among_many_unnamed_columns_stops():
    rest = {f"v{k}": LEVEL for k in range(8)}
    with pytest.raises(Invalid, match="--lat 'column 2' --lon 'column 3'"):
        read(sheet(RIDE | rest).partition("\n")[2])
    assert read(sheet(rest | {"w": LEVEL[::-1]}).partition("\n")[2]).values.shape[1] == 9
