"""Other formats, their limits, and what is refused by name."""

import bz2
import gzip
import io
import json
import lzma
import shutil
import struct
import subprocess
import zipfile

import numpy as np
import pytest
import xlsxwriter
from fitdecode.utils import compute_crc
from hypothesis import given, settings
from hypothesis import strategies as st

from prokf.errors import Invalid, Refusal
from tests.tables.support import CLEAN, SAMPLES, read, sizes

KML = '<kml xmlns="http://www.opengis.net/kml/2.2"><Document>{}</Document></kml>'


def zipped(method=zipfile.ZIP_DEFLATED, /, **members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", method) as archive:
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
        lambda raw: zipped(zipfile.ZIP_BZIP2, **{"a.csv": raw}),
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
        ('<!DOCTYPE gpx [<!ENTITY a "b">]><gpx>&a;</gpx>', "entities"),
        (b"SQLite format 3\0" + bytes(99), "SQLite.*export"),
        (b"\x89HDF\r\n", "HDF5"),
        ("!AIVDM,1,1,,A,13u?etPv2;0n:dDPwUM1U1Cb069D,0*24\n", "raw AIS"),
        ("version https://git-lfs.github.com/spec/v1\n", "Git LFS"),
        (b"ARROW1\0\0", "Feather"),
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


def test_blank_cells_and_hidden_sheets_do_not_count():
    def fill(book):
        sheet, hidden = book.add_worksheet("Log"), book.add_worksheet("Lookup")
        sheet.write_column("A1", ["level", *range(7)])
        sheet.write_blank("XFD1000000", None, book.add_format({"bold": True}))
        hidden.write_column("A1", ["code", *range(50)])
        hidden.hide()

    assert read(workbook(fill)).values[:, 0].tolist() == list(range(7))
    assert len(read(workbook(fill), sheet="Lookup").values) == 50


def test_nmea_with_a_leap_second_and_no_constellation():
    sentence = "$GNGNS,{},4706.0000,N,00812.0000,E,{},08,1.1,410.0,20.0,,\n"
    fixes = [("235958.00", "AAN"), ("235959.00", "NNN"), ("235960.00", "NAN"), ("000000.00", "ANN")]
    recording = read("".join(sentence.format(*fix) for fix in fixes))
    assert recording.times.tolist() == [86398, 86399, 86400, 86400]
    assert np.isnan(recording.values[:, 0]).tolist() == [False, True, False, False]


def test_igc_over_midnight_with_damage_and_no_fix():
    recording = read(
        b"AXCS001\r\nHFDTEDATE:140524,01\r\nHFPLTPILOT:M\xfcller\r\nI013638FXA\r\n"
        b"B2359594706000S00812000WA0041000420007\r\nLXCS a remark\r\n"
        b"B0000004706060S00812000WV0041000420007\r\n"
        b"B00000147060\r\n"
        b"B0000024706120S00812000WA-001000420009\r\n"
    )
    assert (recording.times - 1715731200).tolist() == [-1, 0, 2]
    np.testing.assert_allclose(recording.values, [[-47.1, -8.2], [np.nan] * 2, [-47.102, -8.2]])
    assert recording.table.find("fxa").text.to_pylist() == ["7", "7", "9"]
    assert "line 8: a damaged fix" in recording.notes


@pytest.mark.parametrize("is_described", [False, True])
def test_a_developers_field_in_fit_replaces_nothing(is_described):
    def definition(flags, message, *fields):
        return struct.pack("<BxxHB", flags, message, len(fields)) + bytes(sum(fields, ()))

    body = b""
    if is_described:
        body += definition(0x40, 207, (3, 1, 2)) + bytes(2)
        body += definition(0x40, 206, (0, 1, 2), (1, 1, 2), (2, 1, 2), (3, 4, 7))
        body += b"\0\0\0\x02lat\0"
    body += definition(0x60, 20, (253, 4, 134), (0, 4, 133), (1, 4, 133)) + b"\x01\0\x01\0"
    body += struct.pack("<xIiiB", 10**9, 2**29, 2**28, 7)
    content = struct.pack("<BBHI4s", 12, 32, 2100, len(body), b".FIT") + body
    assert read(content + struct.pack("<H", compute_crc(content))).values.tolist() == [[45, 22.5]]


def test_a_kml_folder_for_each_vehicle_and_a_camera_with_its_own_time():
    def mark(second, lat):
        return (
            "<Placemark><LookAt><TimeStamp><when>2001-01-01</when></TimeStamp></LookAt>"
            f"<TimeStamp><when>2024-05-14T09:30:0{second}Z</when></TimeStamp>"
            f"<Point><coordinates>8.2,{lat + second / 1e4}</coordinates></Point></Placemark>"
        )

    folders = (
        f"<Folder><name>{name}</name>{''.join(mark(k, lat) for k in range(5))}</Folder>"
        for name, lat in (("van", 47.1), ("bus", 47.2))
    )
    recording = read(KML.format("".join(folders)))
    assert (sizes(recording), recording.times[0]) == ({"van": 5, "bus": 5}, 1715679000)


def test_geojson_one_line_to_a_line_and_bare():
    points = [[8.2, 47.1], [8.2001, 47.1], [8.2002, 47.1]]
    line = {"type": "Feature", "geometry": {"type": "LineString", "coordinates": points}}
    for text, counts in [
        (f"{json.dumps(line)}\n{json.dumps(line)}\n", [3, 3]),
        (json.dumps([line, line]), [3, 3]),
        (json.dumps({"type": "MultiLineString", "coordinates": [points, points]}), [6]),
        (json.dumps({"type": "MultiPoint", "coordinates": points}), [3]),
    ]:
        recording = read(text)
        assert (list(sizes(recording).values()), recording.values[2, 1]) == (counts, 8.2002)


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
        "igc",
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
        ("gbk", "北京的车辆 A"),
        ("cp949", "온도 센서 창고"),
        ("cp1252", "Küche"),
        ("cp1252", "µg/m³ °C"),
        ("cp1250", "Teplota čidlo"),
    ],
)
def test_code_pages(encoding, word):
    assert sizes(read(f"id,t,v\n{word},1,2\n{word},2,3\n".encode(encoding))) == {word: 2}


def test_a_stray_byte_or_an_odd_space_changes_no_id():
    text = "id,t,v,note\nKüche 1,1,2,\nKüche\u00a01,2,3,\n\u200bKüche 1,3,3,"
    assert sizes(read(text.encode() + b"\xb0\n")) == {"Küche 1": 3}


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
