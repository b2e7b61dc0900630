"""Records are found however JSON nests them, and among other kinds of row."""

import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from prokf.errors import Invalid, Refusal
from tests.tables.support import read, sizes

TIMES = [1715679000 + 10 * k for k in range(6)]
LEVELS = [21.5, 21.6, 21.4, 21.7, 21.8, 21.6]
READINGS = [{"time": t, "level": v} for t, v in zip(TIMES, LEVELS, strict=True)]
PAIRS = [list(reading.values()) for reading in READINGS]
NOTES = [{"title": f"note {k}", "rank": k} for k in range(9)]


def fixes(lat=47.1):
    return [{"time": t, "lat": lat + k / 1e4, "lon": 8.2} for k, t in enumerate(TIMES)]


def lines(items, stamp=""):
    return "".join(f"{stamp}{json.dumps(item)}\n" for item in items)


SERIES = {
    "beside longer notes": {"notes": NOTES, "data": {"series": [{"points": READINGS}]}},
    "under a station": [{"name": "A", "lat": 47.1, "lon": 8.2, "height": 410, "data": READINGS}],
    "in pages": [{"page": 1, "rows": READINGS[:3]}, {"page": 2, "rows": READINGS[3:]}],
    "as columns": {"lat": 47.1, "bbox": [1, 2], "hourly": {"time": TIMES, "level": LEVELS}},
    "as columns in a list": {"result": [{"timestamp": TIMES, "level": LEVELS}]},
    "as labelled lists": [{"type": "time", "data": TIMES}, {"type": "level", "data": LEVELS}],
    "as lists at two depths": {"timestamp": TIMES, "indicators": {"quote": [{"close": LEVELS}]}},
    "in lists of lists": [READINGS[:3], READINGS[3:]],
    "heard by gateways": [
        each | {"rx": [{"time": each["time"], "rssi": "weak", "id": k} for k in "abc"]}
        for each in READINGS
    ],
    "in a feature": {"type": "Feature", "geometry": None, "properties": {"series": READINGS}},
    "as pairs": {"data": {"result": [{"metric": {"job": "a"}, "values": PAIRS}]}},
    "with names apart": {"results": [{"series": [{"columns": ["time", "v"], "values": PAIRS}]}]},
    "by push key": {f"-N{k}x": reading for k, reading in enumerate(READINGS)},
    "by time": {"meta": {"v": 1}, "series": {t: {"level": v} for t, v in PAIRS}},
    "values by time": dict(PAIRS),
    "as pandas writes": {"time": dict(enumerate(TIMES)), "level": dict(enumerate(LEVELS))},
    "with lists of their own": [each | {"tags": [{"k": "a"}, {"k": "b"}]} for each in READINGS],
}
VANS = {"a": fixes(), "b": fixes(47.2)}
SNAPSHOTS = [
    {"time": t, "vehicles": [{"id": k, "lat": v[at]["lat"], "lon": 8.2} for k, v in VANS.items()]}
    for at, t in enumerate(TIMES)
]
ACTIVITY = [{"time": TIMES[0], "activity": [{"type": "STILL", "confidence": 9}] * 3}] * 2
FLEETS = {
    "a list for each": json.dumps([{"vehicle": k, "trail": v} for k, v in VANS.items()]),
    "a line for each": lines({"vehicle": k, "trail": v} for k, v in VANS.items()),
    "a key for each": json.dumps(VANS),
    "snapshots": json.dumps(SNAPSHOTS),
    "a snapshot to a line": lines(SNAPSHOTS),
    "with longer lists of their own": json.dumps(
        {"locations": [f | {"id": k, "activity": ACTIVITY} for k, v in VANS.items() for f in v]}
    ),
    "after a topic": "".join(lines(v, f"{k} ") for k, v in VANS.items()),
    "after a time": "".join(lines(v, f"[2024-05-15 08:00:00] {k} ") for k, v in VANS.items()),
}


@pytest.mark.parametrize("name", SERIES)
def test_a_series_in_json(name):
    recording = read(json.dumps(SERIES[name]))
    assert (recording.times.tolist(), len(recording.tracks)) == (TIMES, 1)
    assert recording.values.tolist() == [[level] for level in LEVELS]


@pytest.mark.parametrize("name", FLEETS)
def test_a_fleet_in_json(name):
    recording = read(FLEETS[name])
    assert sizes(recording) == {"a": 6, "b": 6}
    assert recording.times[recording.tracks["b"]].tolist() == TIMES
    assert recording.values[recording.tracks["b"][0]].tolist() == [47.2, 8.2]


TEXTS = {
    "logfmt": "".join(f'time={t} msg="a b" level={v}\n' for t, v in PAIRS),
    "line protocol": "".join(f"tank,site=a level={v} {t}000000000\n" for t, v in PAIRS),
    "documents appended": "".join(json.dumps(each, indent=2) + "\n" for each in READINGS),
    "a sorted frame": ",time,v\n" + "".join(f"{t % 97},{t},{v}\n" for t, v in PAIRS),
    "cut short": lines(READINGS) + '{"time": 17',
    "under a table of one row": "latitude,longitude,height\n47.1,8.2,410\n\ntime,level (°C)\n"
    + "".join(f"{t},{v}\n" for t, v in PAIRS),
    "under many comments": "# a, b\n" * 450 + "time,v\n" + "".join(f"{t},{v}\n" for t, v in PAIRS),
    "after a word for names": "#Fields: time v\n" + "".join(f"{t} {v}\n" for t, v in PAIRS),
    "kinds saved by a spreadsheet": "$VAR,ID,a,\n$COL,BARO,time,v\n$DATA,,,\n"
    + "".join(f"$BARO,{t},{v},\n" for t, v in PAIRS),
    "from psql": "time | v\n-----+---\n" + "".join(f"{t} | {v}\n" for t, v in PAIRS) + "(6 rows)",
    "with row names": "time v\n" + "".join(f"{t % 97} {t} {v}\n" for t, v in PAIRS),
    "an unnamed calendar": "".join(f"2024 5 14 9 30 {10 * k} {v}\n" for k, v in enumerate(LEVELS)),
    "an epoch twice": "time,dt,v\n" + "".join(f"{t},{t},{v}\n" for t, v in PAIRS),
}


@pytest.mark.parametrize("name", TEXTS)
def test_a_series_in_text(name):
    recording = read(TEXTS[name])
    assert (recording.times.tolist(), len(recording.tracks)) == (TIMES, 1)
    assert recording.values.tolist() == [[level] for level in LEVELS]


def test_what_a_serial_monitor_shows():
    recording = read("09:30:00.000 -> 21.5,55\n09:30:01.000 -> ERR,56\n09:30:02.000 -> 21.7,56\n")
    assert (recording.times[0], recording.values[0].tolist()) == (34200, [21.5, 55])


def test_offsets_from_a_segments_start():
    def path(lat):
        key = "durationMinutesOffsetFromStartTime"
        return [{"point": f"geo:{lat + k / 1e4:.4f},8.2", key: str(k)} for k in (3, 9)]

    starts = {"2024-05-14T09:30:00Z": 47.1, "2024-05-14T10:30:00Z": 47.2}
    recording = read(json.dumps([{"startTime": t, "path": path(x)} for t, x in starts.items()]))
    assert (recording.times - TIMES[0]).tolist() == [180, 540, 3780, 4140]
    assert len(recording.tracks) == 1


def test_geojson_in_another_crs_and_with_times_in_its_positions():
    line = {"type": "LineString", "coordinates": [[500_000, 0, 9, t] for t in TIMES]}
    crs = {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::32632"}}
    recording = read(json.dumps({"type": "Feature", "crs": crs, "geometry": line}))
    assert (recording.times.tolist(), recording.values[0].round(9).tolist()) == (TIMES, [0, 9])


def test_a_fast_series_in_batches_and_a_line_with_none():
    def batch(start):
        return {"sent": start, "rows": [{"t": 1000 * start + k, "v": k % 3} for k in range(50)]}

    recording = read(lines([*map(batch, TIMES), {"sent": TIMES[-1], "alive": True}]))
    assert (recording.values.shape, len(recording.tracks)) == ((300, 1), 1)
    assert "left out 1 object" in recording.notes


KEYS = st.sampled_from(["time", "lat", "lon", "type", "trace", "timestamp", "data", "0", "names"])
CELLS = st.sampled_from([None, True, 1.5, 47.1, *TIMES[:2], "a", "Feature", "LineString", "lat"])
NESTED = st.recursive(
    CELLS,
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(KEYS, inner, max_size=4),
    max_leaves=20,
)


@settings(max_examples=100)
@given(NESTED)
def test_any_json_is_read_or_refused(document):
    for text in (json.dumps(document), lines([document] * 3)):
        try:
            assert len(read(text).values)
        except Refusal as refusal:
            assert refusal.detail


def test_lists_that_nothing_ties_together_are_named():
    streams = [{"run": 1, "data": list(range(50))}] * 2
    with pytest.raises(Invalid, match=r"lists with no times, under \['data'\]"):
        read(json.dumps(streams))


@pytest.mark.parametrize(
    "top",
    [
        "# IMU,time,ax,ay,az,gz\n# GPS,time,lat,lon\n",
        "# IMU,time,ax,ay,az,gz\n# GPS,time,lat,lon,seldom\nNMEA,$GPGSV,3\n",
        "IMU,time,ax,ay,az,gz\nGPS,time,lat,lon\n",
        "FMT,1,IMU,Qffff,time,ax,ay,az,gz\nFMT,2,GPS,QLL,time,lat,lon\n",
    ],
)
def test_the_kind_of_row_with_places_is_chosen(top):
    imu = "".join(f"IMU,{k},0.1,0.2,9.8,0\n" for k in range(500))
    text = top + imu + "".join(f"GPS,{f['time']},{f['lat']},8.2\n" for f in fixes())
    assert read(text).times.tolist() == TIMES
    assert read(text, sheet="IMU").value_names == ["ax", "ay", "az", "gz"]


def test_kinds_with_no_names_are_not_mixed():
    text = "".join(f"L {t} 1.5\nR {t} 7 8\nL {t + 5} 1.5\n" for t in TIMES)
    assert read(text).values.tolist() == [[1.5]] * 12


def test_ragged_rows_under_a_header_are_not_kinds():
    text = "id,time,v,note\n" + "".join(f"a,{t},1.5\nb,{t},2.5,x\n" for t in TIMES)
    assert sizes(read(text)) == {"a": 6, "b": 6}


def test_arff():
    top = "% A log\n@relation r\n@attribute time numeric\n@ATTRIBUTE 'air temp' real\n@data\n"
    recording = read(top + "".join(f"{t},{v}\n" for t, v in PAIRS))
    assert (recording.value_names, recording.times.tolist()) == (["air_temp"], TIMES)
