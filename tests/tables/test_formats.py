"""Other formats, their limits, and what is refused by name."""

import bz2
import gzip
import io
import json
import lzma
import shutil
import subprocess
import zipfile

import numpy as np
import pytest
import xlsxwriter
from hypothesis import given, settings
from hypothesis import strategies as st

from prokf.errors import Invalid, Refusal, TooLarge
from tests.tables.support import CLEAN, SAMPLES, read, sizes

KML = '<kml xmlns="http://www.opengis.net/kml/2.2"><Document>{}</Document></kml>'


def zipped(**members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def workbook(fill):
    with xlsxwriter.Workbook(buffer := io.BytesIO()) as book:
        fill(book)
    return buffer.getvalue()


@pytest.mark.parametrize(
    "pack",
    [
        gzip.compress,
        bz2.compress,
        lzma.compress,
        lambda raw: zipped(**{"a.csv": raw, "README": ""}),
    ],
)
def test_archives(pack):
    packed = pack(CLEAN.encode())
    assert sizes(read(packed)) == {"007": 2, "3e3078": 2}
    with pytest.raises(Invalid, match="damaged or cut short"):
        read(packed[:-20])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lambda: gzip.compress(bytes(40 * 2**20), 9), "unpacks to over 16 MiB"),
        (lambda: zipped(**{"a.csv": bytes(40 * 2**20)}), "unpacks to over 16 MiB"),
        (lambda: gzip.compress(gzip.compress(gzip.compress(b"1"))), "2 deep"),
        (lambda: "<gpx>" + "<a>" * 1000, "nests too deeply"),
        (lambda: workbook(lambda book: book.add_worksheet().write("XFD1000000", 1)), "spans over"),
        (lambda: json.dumps([{str(k): 1} for k in range(3000)]), "2,000 fields"),
    ],
)
def test_limits(content, message):
    with pytest.raises(TooLarge, match=message):
        read(content())


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('<!DOCTYPE gpx [<!ENTITY a "b">]><gpx>&a;</gpx>', "entities"),
        (b"SQLite format 3\0" + bytes(99), "SQLite.*export"),
        (b"\x89HDF\r\n", "HDF5"),
        ("AXCS001\nHFDTE140524\nB0930004706000N00812000EA0041000410\n", "IGC.*gpsbabel"),
        ("!AIVDM,1,1,,A,13u?etPv2;0n:dDPwUM1U1Cb069D,0*24\n", "raw AIS"),
        ("<!DOCTYPE html><html><body>", "HTML"),
        ('<?xml version="1.0"?><osm></osm>', "<osm> XML"),
        (bytes(range(256)) * 4, "binary data"),
        (zipped(**{"a.csv": "1", "b.csv": "2"}), "one data file.*'a.csv', 'b.csv'"),
        (zipped(**{"a.shp": "1", "a.dbf": "2"}), "shapefile"),
    ],
    ids=lambda value: str(value)[:12],
)
def test_what_is_not_read_is_named(content, message):
    with pytest.raises(Invalid, match=message):
        read(content)


def test_a_workbook_with_a_title_and_several_sheets():
    def fill(book):
        book.add_worksheet("About").write("A1", "Notes")
        sheet, dated = (
            book.add_worksheet("Log"),
            book.add_format({"num_format": "yyyy-mm-dd hh:mm"}),
        )
        sheet.write("B2", "Cellar")
        sheet.write_row("B4", ["Sensor", "When", "Level"])
        for k in range(3):
            sheet.write_row(4 + k, 1, ["A7", None, 1.125 + k])
            sheet.write(4 + k, 2, 45292 + k / 4, dated)

    recording = read(workbook(fill))
    assert sizes(recording) == {"A7": 3}
    assert recording.times.tolist() == [1704067200 + 21600 * k for k in range(3)]
    assert recording.values[:, 0].tolist() == [1.125, 2.125, 3.125]
    with pytest.raises(Invalid, match=r"--sheet.*'Log'"):
        read(workbook(fill), sheet="Data")


def test_nmea_over_midnight_with_stamps_damage_and_no_fix():
    recording = read(
        "12:00 $GNGGA,235959.00,3324.0000,S,06512.0000,W,1,08,1.1,410.0,M,20.0,M,,\n"
        "12:00 $GNRMC,000000.00,A,3324.0060,S,06512.0000,W,6.9,231.0,150524,,,A\n"
        "12:00 $GNGGA,000001.00,3324.0000,S,06512.0000,W,1,08,1.1,410.0,M,20.0,M,,*00\n"
        "12:00 $GNRMC,000002.00,V,3324.0060,S,06512.0000,W,,,150524,,,N\n"
        "12:00 $GNGGA,000003.00,3324.0000,S,065\n"
    )
    assert (recording.times - 1715731200).tolist() == [-1, 0, 2]
    np.testing.assert_allclose(recording.values[:, 0], [-33.4, -33.4001, np.nan])
    assert "lines 3, 5: a damaged sentence" in recording.notes


def test_gpsd_reports():
    fix = {"class": "TPV", "device": "/dev/gps0", "mode": 3, "time": "2024-05-14T09:30:01.000Z"}
    lines = [
        {"class": "VERSION", "release": "3.25"},
        fix | {"mode": 1, "time": "2024-05-14T09:30:00.000Z"},
        {"class": "SKY", "hdop": 1.0, "satellites": [{"PRN": 5}]},
        fix | {"lat": 47.1, "lon": 8.2, "eph": 4.5, "track": 90},
    ]
    recording = read("\n".join(map(json.dumps, lines)))
    np.testing.assert_array_equal(recording.values, [[np.nan, np.nan], [47.1, 8.2]])
    assert (recording.stds[1], sizes(recording)) == (4.5, {"/dev/gps0": 2})


def test_lines_in_geojson_and_kml():
    times = ["2024-05-14T09:30:00Z", "2024-05-14T09:30:10Z"]
    line = {"type": "LineString", "coordinates": [[8.2, 47.1, 410], [8.3, 47.2, 411]]}
    feature = {
        "type": "Feature",
        "geometry": line,
        "properties": {"name": "a", "coordTimes": times},
    }
    mark = "<Placemark><name>a</name><LineString><coordinates>8.2,47.1 8.3,47.2</coordinates>"
    timed, untimed = read(json.dumps(feature)), read(KML.format(mark + "</LineString></Placemark>"))
    for recording in (timed, untimed):
        assert (recording.values.tolist(), sizes(recording)) == (
            [[47.1, 8.2], [47.2, 8.3]],
            {"a": 2},
        )
    assert timed.times.tolist() == [1715679000, 1715679010]


@pytest.mark.skipif(not shutil.which("gpsbabel"), reason="gpsbabel is not installed")
@pytest.mark.parametrize(
    "kind",
    [
        "nmea",
        "kml",
        "kml,track=1",
        "gtrnctr,course=0",
        "unicsv,utc=0",
        "gpx,gpxver=1.0",
        "garmin_fit",
    ],
)
def test_what_gpsbabel_writes(kind, tmp_path):
    command = ["gpsbabel", "-t", "-i", "gpx", "-f", SAMPLES / "ride.gpx", "-x", "track,fix=3d"]
    subprocess.run([*command, "-o", kind, "-F", tmp_path / "out"], check=True)
    ours, theirs = read(SAMPLES / "ride.gpx"), read(tmp_path / "out")
    assert (theirs.times.tolist(), len(theirs.tracks)) == (ours.times.tolist(), 1)
    assert theirs.values == pytest.approx(ours.values, abs=2e-5)


@pytest.mark.parametrize(
    ("encoding", "word"),
    [
        ("cp1251", "Температура"),
        ("cp932", "倉庫の温度"),
        ("gbk", "温度传感器"),
        ("cp1252", "Küche"),
    ],
)
def test_code_pages(encoding, word):
    assert sizes(read(f"id,t,v\n{word},1,2\n{word},2,3\n".encode(encoding))) == {word: 2}


@settings(max_examples=300)
@given(
    st.sampled_from(sorted(SAMPLES.glob("[a-z]*"))),
    st.floats(0, 1),
    st.integers(0, 40) | st.just(10**6),
    st.binary(max_size=3) | st.sampled_from([b",", b"\n", b'"', b"-", b"1e999", b":", b"99999"]),
)
def test_a_damaged_file_is_read_or_refused(path, where, cut, added):
    raw = path.read_bytes()
    at = int(where * len(raw))
    try:
        recording = read(raw[:at] + added + raw[at + cut :])
    except Refusal as refusal:
        assert refusal.detail
    else:
        assert len(recording.values) == len(recording.times) > 0
