"""Outputs lose nothing, and say nothing that is not known."""

import json
from xml.etree import ElementTree

import gpxpy
import numpy as np
import pyarrow.parquet as pq
import pytest

from tests.cli.test_commands import GIVEN, rows_of
from tests.tables.support import SAMPLES, read, sizes

ESTIMATES = ["lat", "lon", "speed", "course", "east_std", "north_std", "surprising"]


def test_csv_appends_the_other_columns_as_written(prokf):
    rows = rows_of(prokf("filter", SAMPLES / "other-columns.csv"))
    assert list(rows[0]) == ["time", *ESTIMATES, "altitude", "battery", "note", "alarm"]
    assert [list(rows[k].values())[-4:-1] for k in (0, 7)] == [
        ["410.0", "98", ""],
        ["413.5", "96", "gate"],
    ]
    assert "std 10 m is assumed" in prokf.err


def test_a_column_whose_name_is_taken_is_kept(prokf):
    rows = rows_of(prokf("filter", SAMPLES / "row-id.csv", *GIVEN))
    assert (rows[1]["id"], rows[1]["id_input"]) == ("52", "90008")


def test_gpx_keeps_segments_elevation_and_extensions(prokf, tmp_path):
    extra = '<metadata><name>Day</name></metadata><wpt lat="1" lon="2"><name>A&amp;B</name></wpt>'
    source = (SAMPLES / "ride.gpx").read_text().replace("<trk>", extra + "<trk>")
    (tmp_path / "in.gpx").write_text(
        source.replace("</name><trkseg>", "</name><type>9</type><trkseg>")
    )
    prokf("filter", "in.gpx", *GIVEN, "-o", "once.gpx")
    prokf("filter", "once.gpx", *GIVEN, "-o", "twice.gpx")
    document = gpxpy.parse((tmp_path / "twice.gpx").read_text())
    (track,) = document.tracks
    assert (document.name, document.waypoints[0].name, track.type) == ("Day", "A&B", "9")
    assert [len(segment.points) for segment in track.segments] == [12, 8]
    point = track.segments[0].points[0]
    assert (point.elevation, point.extensions[0][0].text, len(point.extensions)) == (410, "120", 6)
    assert point.extensions[0][0].tag.endswith("TrackPointExtension/v1}hr")


def test_gpx_keeps_routes_and_the_extensions_of_segments(prokf, tmp_path):
    colour = '<extensions><c xmlns="urn:x">red</c></extensions></trkseg>'
    route = '<rte><name>Plan</name><rtept lat="1" lon="2"/><rtept lat="1.0001" lon="2"/></rte>'
    source = (SAMPLES / "ride.gpx").read_text().replace("</trkseg>", colour, 1)
    (tmp_path / "in.gpx").write_text(source.replace("<trk>", route + "<trk>"))
    prokf("filter", "in.gpx", *GIVEN, "-o", "out.gpx")
    document = gpxpy.parse((tmp_path / "out.gpx").read_text())
    assert [(route.name, len(route.points)) for route in document.routes] == [("Plan", 2)]
    (track,) = document.tracks
    assert [[e.text for e in part.extensions] for part in track.segments] == [["red"], []]


@pytest.mark.parametrize("ending", ["csv", "tsv", "parquet", "geojson", "gpx"])
@pytest.mark.parametrize("name", ["ride.gpx", "row-id.csv"])
def test_every_output_reads_back(prokf, tmp_path, name, ending):
    rows = rows_of(prokf("filter", SAMPLES / name, *GIVEN))
    prokf("filter", SAMPLES / name, *GIVEN, "-o", f"out.{ending}")
    source, back = read(SAMPLES / name), read(tmp_path / f"out.{ending}")
    assert sizes(back) == sizes(source)
    for key, own in source.tracks.items():
        assert back.times[back.tracks[key]].tolist() == source.times[own].tolist()
        places = [[float(rows[k]["lat"]), float(rows[k]["lon"])] for k in own]
        assert back.values[back.tracks[key]] == pytest.approx(np.array(places), abs=1e-8)


def test_gpx_from_a_table_keeps_its_columns(prokf, tmp_path):
    prokf("filter", SAMPLES / "other-columns.csv", *GIVEN, "-o", "out.gpx")
    row = rows_of(prokf("filter", "out.gpx", *GIVEN))[7]
    assert (row["ele"], row["battery"], row["note"]) == ("413.5", "96", "gate")


def test_gpx_never_has_longitude_180(prokf, tmp_path):
    (tmp_path / "line.csv").write_text("id,t,lat,lon\na,0,1,180\nb,0,1,179.9999999999\n")
    prokf("filter", "line.csv", *GIVEN, "-o", "out.gpx")
    points = ElementTree.parse(tmp_path / "out.gpx").findall(".//{*}trkpt")
    assert [float(point.get("lon")) for point in points] == [-180, -180]


def test_gpx_stops_at_an_ambiguous_date(prokf, tmp_path):
    prokf("filter", SAMPLES / "yymmdd-hhmmss.csv", *GIVEN, "-o", "out.gpx", status=2)
    assert "--date-order" in prokf.err
    assert not (tmp_path / "out.gpx").exists()


@pytest.mark.parametrize(
    "text", ["=1+1", "007", 'a "b", <c> & d\ne', "1e5", "@x", "12345678901234567"]
)
def test_text_stays_text(prokf, tmp_path, text):
    cell = '"' + text.replace('"', '""') + '"'
    (tmp_path / "in.csv").write_text(f"id,t,lat,lon,remark,n\n{cell},0,1,2,{cell},5\n")
    for name in ("out.csv", "out.parquet", "out.geojson", "out.gpx"):
        prokf("filter", "in.csv", *GIVEN, "-o", name)
    row = rows_of((tmp_path / "out.csv").read_text())[0]
    assert row["id"] == row["remark"] == "'" * (text[0] in "=@") + text
    feature = json.loads((tmp_path / "out.geojson").read_text())["features"][0]
    for row in (feature["properties"], pq.read_table(tmp_path / "out.parquet").to_pylist()[0]):
        assert (row["id"], row["remark"], row["n"]) == (text, text, 5)
    tree = ElementTree.parse(tmp_path / "out.gpx")
    assert tree.find(".//{*}name").text == tree.find(".//{*}column[@name='remark']").text == text


@pytest.mark.parametrize("name", ["out.dat", "out.out", "out.tmp", "out.2024"])
def test_an_ending_that_is_no_formats_gets_csv(prokf, tmp_path, name):
    prokf("filter", "ships.csv", *GIVEN, "-o", name)
    assert "so the output is CSV" in prokf.err
    assert len(rows_of((tmp_path / name).read_text())) == 4


@pytest.mark.parametrize("name", ["out.kml", "out.xlsx", "out.csv.gz"])
def test_a_format_that_is_not_written_is_refused(prokf, tmp_path, name):
    prokf("filter", "ships.csv", "-o", name, status=2)
    assert ".parquet, .gpx" in prokf.err
    assert not (tmp_path / name).exists()


def test_rows_with_no_fix(prokf):
    rows = rows_of(prokf("filter", SAMPLES / "no-fix.csv"))
    ride = rows_of((SAMPLES / "other-columns.csv").read_text())
    assert [row["lat"] for row in rows[:3]] == ["", "", "47.100401"]
    for index in (10, 11):
        for axis in ("lat", "lon"):
            assert float(rows[index][axis]) == pytest.approx(float(ride[index][axis]), abs=3e-4)


@pytest.mark.parametrize("scale", [1, 100])
def test_a_value_has_no_estimate_before_its_first_reading(prokf, tmp_path, scale):
    header, *lines = (SAMPLES / "first-missing.csv").read_text().splitlines()
    lines = [line if line.endswith(",") else f"{line}e{len(str(scale)) - 1}" for line in lines]
    (tmp_path / "in.csv").write_text("\n".join([header, *lines]))
    rows = rows_of(prokf("filter", "in.csv"))
    assert [(row["pressure"], row["pressure_std"]) for row in rows[:2]] == [("", "")] * 2
    assert float(rows[0]["temperature"]) == pytest.approx(21.5, abs=0.01)
    assert float(rows[2]["pressure"]) == pytest.approx(1013.2 * scale, abs=0.1 * scale)
    assert float(rows[2]["pressure_std"]) < 3 * scale


def test_a_guess_is_not_called_fitted(prokf):
    prokf("filter", "ships.csv", "--method", "auto")
    assert "guessed" in prokf.err
    assert "fitted" not in prokf.err


def test_figures_have_twelve_digits(prokf, tmp_path):
    numbers = np.random.default_rng(0).normal(size=30) * 10.0 ** np.arange(-9, 6, 0.5)
    (tmp_path / "in.csv").write_text(
        "id,v\n" + "".join(f"a{k},{x}\n" for k, x in enumerate(numbers))
    )
    rows = rows_of(prokf("filter", "in.csv", "--id", "id", "--noise", 1, "--std", 1e-9))
    assert [float(row["v"]) for row in rows] == [float(f"{x:.12g}") for x in numbers]
