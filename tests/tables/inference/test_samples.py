"""Invented data in real layouts, read with no options; and public files in other formats."""

import re

import numpy as np
import pytest

from prokf.errors import Invalid
from tests.tables.support import SAMPLES, read, sizes

START = 1715679000
RIDE = [47.1, 8.2]


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *((f"track.{end}", {}) for end in ("kml", "tcx", "parquet", "fit", "geojson", "xlsx")),
        *((name, {}) for name in ("track.csv.gz", "ride.gpx", "geolife.plt", "logger-tag.csv")),
        *((f"{name}.csv", {}) for name in ("lateral-acceleration", "app-version", "other-columns")),
        *(
            (name, {})
            for name in ("geiger.log", "flysight2.csv", "gnsslogger.txt", "owntracks.rec")
        ),
        *((name, {}) for name in ("timeline.json", "metric-lists.json", "zone-in-header.csv")),
        ("hhmmsscc.csv", {"date_order": "dmy"}),
        ("xy-degrees.csv", {"lat": "Y", "lon": "X"}),
        ("yymmdd-hhmmss.csv", {"date_order": "ymd"}),
    ],
)
def test_the_ride(name, options):
    recording = read(SAMPLES / name, **options)
    assert list(sizes(recording).values()) == [20]
    assert recording.is_dated.all()
    assert recording.times.tolist() == list(range(START, START + 200, 10))
    assert recording.values[0] == pytest.approx(RIDE, abs=1e-7)
    assert recording.values[-1] == pytest.approx([47.103813, 8.205667], abs=5e-5)
    assert "warning" not in recording.notes


@pytest.mark.parametrize(
    ("name", "options", "names", "firsts"),
    [
        ("row-id.csv", {}, "lat lon", {"31": RIDE, "52": [47.15, 8.26]}),
        ("movebank.csv", {}, "lat lon", {"F1": RIDE, "M2": [47.15, 8.26]}),
        ("influxdb.csv", {}, "value", {"temperature": [21.5], "humidity": [55]}),
        ("hemisphere-columns.csv", {}, "lat lon", {"": [-33.4, -65.2]}),
        ("flightradar.csv", {}, "lat lon", {"TEST01": RIDE}),
        ("thingspeak.csv", {}, "field1 field2", {"": [21.5, 55]}),
        ("campbell-toa5.dat", {}, "battv_min airtc_avg", {"": [12.8, 21.5]}),
        ("units-in-cells.csv", {}, "temperature", {"": [21.5]}),
        ("cp1251.csv", {}, "value", {"Датчик 1": [21.5], "Датчик 2": [27]}),
        ("gbk.csv", {}, "value", {"仓库": [21.5], "车间": [27]}),
        ("accuracy-as-id.csv", {}, "lat lon", {"7": RIDE}),
        ("readsb.json", {}, "lat lon", {"000001": RIDE}),
        ("nested-series.json", {}, "value", {"": [21.5]}),
        ("r-row-names.txt", {}, "temperature occupied", {"": [21.5, 1]}),
        (
            "buoy-wide.txt",
            {},
            "wdir wspd gst wvht dpd apd mwd pres atmp wtmp",
            {"": [209, 6, 8.7, 1.39, 9.22, 6.12, 266, 1013.2, 14.1, 12.1]},
        ),
        (
            "home-assistant.csv",
            {},
            "state",
            {"sensor.cellar_temperature": [21.5], "sensor.attic_temperature": [27]},
        ),
    ],
)
def test_tracks_and_their_first_readings(name, options, names, firsts):
    recording = read(SAMPLES / name, **options)
    assert (recording.value_names, recording.times[0]) == (names.split(), START)
    assert sizes(recording) == dict.fromkeys(firsts, 20 // len(firsts))
    assert {k: recording.values[rows[0]].tolist() for k, rows in recording.tracks.items()} == firsts


@pytest.mark.parametrize(
    ("name", "lines"),
    [("home-assistant.csv", [6, 18]), ("campbell-toa5.dat", [13]), ("no-fix.csv", [2, 3, 12, 13])],
)
def test_missing_readings(name, lines):
    recording = read(SAMPLES / name)
    assert recording.lines[np.isnan(recording.values).any(1)].tolist() == lines


@pytest.mark.parametrize(
    ("name", "options", "first", "step", "count"),
    [
        ("hhmmss.csv", {}, 39510, 10, 20),
        ("receiver.nmea", {}, START, 1, 12),
        ("nul-padding.csv", {}, 0, 10, 12),
        ("nested-series.json", {}, START, 900, 20),
        ("r-row-names.txt", {}, START, 60, 20),
        ("readsb.json", {}, START, 10, 20),
        ("ctd.cnv", {}, 0, 1, 20),
        ("year-first.csv", {"date_order": "ymd"}, START, 3 * 3600, 20),
        ("day-numbers.csv", {"time_unit": "d"}, 1704110400, 6 * 3600, 20),
    ],
)
def test_times(name, options, first, step, count):
    assert read(SAMPLES / name, **options).times.tolist() == [
        first + step * k for k in range(count)
    ]


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("year-first.csv", "--date-order ymd"),
        ("day-numbers.csv", "--time-unit d"),
        ("drone.srt", "SRT.*not read"),
    ],
)
def test_what_is_ambiguous_stops_and_names_its_flag(name, flags):
    with pytest.raises(Invalid, match=flags):
        read(SAMPLES / name)


def test_x_and_y_that_look_like_degrees_are_a_plane_with_a_warning():
    recording = read(SAMPLES / "xy-degrees.csv")
    assert recording.kind == "plane"
    assert re.search("warning: .*--lat 'Y' --lon 'X'", recording.notes)


def test_any_number_of_columns():
    recording = read(SAMPLES / "imu-nine.csv")
    assert (recording.values.shape, recording.times[:2].tolist()) == ((20, 9), [0, 0.01])
    assert read(SAMPLES / "ctd.cnv").value_names == ["prdm", "t090c"]


def test_a_code_may_outnumber_the_readings():
    heights = read(SAMPLES / "buoy-99.txt").values[:, 0]
    assert np.flatnonzero(np.isfinite(heights)).tolist() == list(range(1, 38, 6))


def test_an_accuracy_is_no_id():
    assert set(read(SAMPLES / "accuracy-as-id.csv").stds.flat) == {25, 40, 900}


def test_an_ambiguous_date_stops_only_what_needs_it():
    recording = read(SAMPLES / "yymmdd-hhmmss.csv")
    assert set(np.diff(recording.times)) == {10}
    with pytest.raises(Invalid, match="--date-order ymd"):
        recording.need_dates()


def test_a_snapshot_is_a_track_per_ship():
    recording = read(SAMPLES / "ais-snapshot.csv")
    assert list(sizes(recording).values()) == [1] * 20
    assert "single row" in recording.notes


@pytest.mark.parametrize(
    ("name", "count", "tracks", "moment", "place"),
    [
        ("ride.fit", 221, 1, "2015-10-13T15:43:15", [45.593, -122.722547]),
        ("paddle.tcx", 111, 1, "2022-07-16T16:08:25", [46.636924, 16.168363]),
        ("run.kml", 26, 2, "2014-04-12T14:26:16.702", [-40.139527, -71.324739]),
        ("receiver.nmea", 154, 1, "2004-08-07T03:29:08.379", [42.530485, -88.121722]),
        ("garden_city.parquet", 3129, 88, "2024-01-15T04:23:17", [36.669319, -38.317527]),
    ],
)
def test_public_files_agree_with_other_readers(data, name, count, tracks, moment, place):
    recording = read(data / "formats" / name)
    assert (np.isfinite(recording.values).all(1).sum(), len(recording.tracks)) == (count, tracks)
    assert recording.times[0] == pytest.approx(
        np.datetime64(moment, "ms").astype(int) / 1e3, abs=1e-4
    )
    assert recording.values[0] == pytest.approx(place, abs=1e-6)
