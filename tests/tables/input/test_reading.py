"""Files as people save them give the same recording as clean ones."""

import numpy as np
import pytest

from prokf.errors import Invalid
from tests.tables.support import CLEAN, read

START = 1710410400


def with_times(spelling, header="time"):
    text = CLEAN.replace("time", header)
    for second in range(4):
        text = text.replace(f"2024-03-14T10:00:0{second}Z", spelling(second))
    return text


def as_json_lines():
    rows = (line.split(",") for line in CLEAN.splitlines()[1:])
    return "".join(
        f'{{"deviceId": "{i}", "ts": "{t}", "pos": {{"lat": {a}, "lng": {b}}}}}\n'
        for t, i, a, b in rows
    )


VARIANTS = {
    "clean": CLEAN,
    "a byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-be"),
    "a Western code page": CLEAN.replace("lat,lon", "Breite [°],Länge [°]").encode("cp1252"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "a title": "Harbour survey, March\nExported,2024-04-01\n\n" + CLEAN,
    "blank rows": CLEAN.replace("\n", "\n\n,,,\n"),
    "units and capitals": CLEAN.replace(
        "time,id,lat,lon", "TIME (UTC), ID ,LATITUDE (deg),Longitude_deg"
    ),
    "a row of units": CLEAN.replace("lon\n", "lon\nUTC,-,deg,deg\n"),
    "a total": CLEAN + "Total,,204.5,-7.5\n",
    "two files joined": CLEAN.replace("-2.25\n", "-2.25\ntime,id,lat,lon\n"),
    "hemispheres": CLEAN.replace("-1.25", "1.25° W").replace("-2.5", "−2.5"),
    "epoch s": with_times(lambda s: str(START + s)),
    "epoch ms": with_times(lambda s: str((START + s) * 1000)),
    "epoch µs": with_times(lambda s: str((START + s) * 10**6)),
    "an offset": with_times(lambda s: f"2024-03-14 12:00:0{s}+02:00"),
    "UTC+2": with_times(lambda s: f"14 Mar 2024 12:00:0{s} UTC+2"),
    "day first": with_times(lambda s: f"14/03/2024 10:00:0{s}"),
    "month first": with_times(lambda s: f"3/14/24 10:00:0{s} AM"),
    "compact": with_times(lambda s: f"2024031410000{s}"),
    "date and time apart": with_times(lambda s: f"14.03.2024,10:00:0{s}", "Date,Time"),
    "JSON Lines": as_json_lines(),
    "JSON in an envelope": '{"ok": true, "rows": [' + ",".join(as_json_lines().splitlines()) + "]}",
    "a zone in the header": with_times(lambda s: f"14.03.2024 11:00:0{s}", "Zeit (MEZ)"),
    "ctime": with_times(lambda s: f"Thu Mar 14 10:00:0{s} UTC 2024"),
    "JavaScript": with_times(lambda s: f"Thu Mar 14 2024 11:00:0{s} GMT+0100 (Central Europe)"),
    "a web server's": with_times(lambda s: f"14/Mar/2024:05:00:0{s} -0500"),
    "the clock first": with_times(lambda s: f"10:00:0{s} 14-Mar-2024"),
    "EXIF": with_times(lambda s: f"2024:03:14 10:00:0{s}"),
    "basic ISO": with_times(lambda s: f"20240314T10000{s}Z"),
    "a file name's": with_times(lambda s: f"2024-03-14_10-00-0{s}"),
    "milliseconds after a colon": with_times(lambda s: f"2024/03/14 10:00:0{s}:000"),
    "Chinese": with_times(lambda s: f"2024年3月14日 10:00:0{s}", "时间"),
    "unpadded": with_times(lambda s: f"2024-3-14 10:0:{s}"),
    "six columns": with_times(lambda s: f"2024,3,14,10,0,{s}", "YYYY,MM,DD,hh,mm,ss"),
    "day of the year": with_times(lambda s: f"2024,74,10,0,{s}", "year,doy,hour,minute,second"),
    "numbers apart": with_times(lambda s: f"20240314,10000{s}", "date,time"),
    "seconds and nanoseconds": with_times(lambda s: f"{START + s},0", "stamp.sec,stamp.nanosec"),
    "a day beside the time": with_times(lambda s: f"2024-03-14,{START + s}", "date,ts"),
    "the server's time first": with_times(
        lambda s: f"2024-03-15 08:00:0{s},2024-03-14 10:00:0{s}", "server_time,device_time"
    ),
    "an epoch with an odd name": with_times(lambda s: str(START + s), "when"),
    "a column of zones": with_times(lambda s: f"2024-03-14,05:00:0{s},-05:00", "Date,Time,UTCOfst"),
    "a dotted clock": with_times(lambda s: f"14/03/2024 10.00.0{s}"),
    "a remark": CLEAN + "End of log\n",
    "one name for date and clock": CLEAN.replace(",", " ").replace("T", " "),
    "a commented header": "# Logger 3.1\n# rate: 1\n# " + CLEAN,
    "spaces": CLEAN.replace(",", "   "),
    "NULs within": CLEAN.replace("-2.25\n", "-2.25\n" + "\0" * 512),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_variants(name):
    recording = read(VARIANTS[name])
    assert recording.kind == "place"
    assert recording.times.tolist() == [START + second for second in range(4)]
    assert recording.values.tolist() == [[50.5, -1.25], [51.5, -2.25], [50.75, -1.5], [51.75, -2.5]]
    assert {key: rows.tolist() for key, rows in recording.tracks.items()} == {
        "007": [0, 2],
        "3e3078": [1, 3],
    }


@pytest.mark.parametrize(
    ("content", "times", "values"),
    [
        ("1.5\n2.5\n", [0, 1], [1.5, 2.5]),
        ("level\n1,5\n2\n", [0, 1], [1.5, 2]),
        ("level\nNA\n1\nNA\n2\n", [0, 1, 2, 3], [np.nan, 1, np.nan, 2]),
        ("0 1.5\n10 2.5\n", [0, 10], [1.5, 2.5]),
        ("year,flow\n1871,1120\n1872,963\n", [1871, 1872], [1120, 963]),
        ("t [ms];v\n500;1 234,5\n1500;1.234,5\n", [0.5, 1.5], [1234.5, 1234.5]),
        (
            "id,time,v\n1,23:59:59,4\n2,00:00:01,NA\n3,00:00:02,5\n",
            [86399, 86401, 86402],
            [4, np.nan, 5],
        ),
        ("1970 1 4.5\n1970 2 5.5\n1970 3 6.5\n", [0, 2678400, 5097600], [4.5, 5.5, 6.5]),
        ("Datum,v\n1970010101,1\n1970010102,2\n", [3600, 7200], [1, 2]),
        ("t;v\n13/01/1970 00h30;1\n14/01/1970 00h00;2\n", [1038600, 1123200], [1, 2]),
        (
            "time (ms),utc,v\n"
            + "".join(f"{k}00,1970-01-01 00:01:0{k // 10},1\n" for k in range(8, 14)),
            [60.8, 60.9, 61, 61.1, 61.2, 61.3],
            [1] * 6,
        ),
        ("time,v\n5,1\n,2\n3,3\n", [5, np.nan, 3], [1, 2, 3]),
    ],
)
def test_single_series(content, times, values):
    recording = read(content)
    np.testing.assert_allclose(recording.times, times, rtol=1e-12)
    np.testing.assert_array_equal(recording.values[:, 0], values)
    assert recording.values.shape[1] == len(recording.tracks) == 1


@pytest.mark.parametrize(
    ("content", "message", "flags"),
    [
        (
            "date,v\n01/02/2024,1\n02/02/2024,2\n",
            "day or the month.*--date-order",
            {"date_order": "mdy"},
        ),
        ('t,v\n1,"1,120"\n2,963\n', "thousands.*--decimal", {"decimal": "."}),
        ("time,v\n45424.39583333,1\n45425.39583333,2\n", "--time-unit d", {"time_unit": "d"}),
        ("t,lat,v\n1,2,3\n", "no longitude.*--values", {"values": "v"}),
        ("t,v\n1,2\n2,about 3\n3,4\n", "line 3, column 'v': got 'about 3'", None),
        ("t,v\n1,2\n2,inf\n3,4\n", "line 3", None),
        ("t,v\n1,2\n2,3,5\n3,4\n", "line 3: got 3 cells", None),
        ('t,v,note\n1,2,"open\n2,3,x\n3,4,y\n', "line 2: a quote", None),
        ("time,v\n2024-01-01,1\nsoon,2\n2024-01-03,1\n", "line 3.*'soon'", None),
        ("time,v\n1 Jan 2024 10:00 IST,1\n", "zone IST", None),
        ("lat,lon\n116.4,40\n", "expected latitude", None),
        ('{"t": 1, "v": 2}\n{"t": 2,\n', "line 2: expected JSON", None),
        ("<gpx><trk>", "expected GPX", None),
        ("t,v\n", "no rows", None),
        ("", "empty", None),
        (b"PK\x03\x04", "spreadsheet", None),
    ],
)
def test_what_is_wrong_or_ambiguous_is_named(content, message, flags):
    with pytest.raises(Invalid, match=message):
        read(content)
    if flags:
        assert np.isfinite(read(content, **flags).values).all()


def test_a_row_with_no_fix_may_have_no_real_time():
    recording = read(CLEAN.replace("lon\n", "lon\n2000-00-00T00:00:00Z,007,0,0\n"))
    np.testing.assert_array_equal(recording.times[:2], [np.nan, START])


def test_a_track_with_no_times_takes_the_pace_of_the_others():
    assert read("id,t,v\na,0,1\na,30,2\nb,,1\nb,,2\n").times.tolist() == [0, 30, 0, 30]


def test_nothing_is_dropped_silently():
    notes = read("A title\n" + CLEAN.replace("50.75", "91") + "Total,,1,2\n,007,50,0\n").notes
    for said in (
        "skipped line 1,",
        "skipped line 7:",
        "read as missing: line 5",
        "no time on line 8",
    ):
        assert said in notes
