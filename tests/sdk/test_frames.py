from datetime import UTC, datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from prokf_client import APIError, Client, InvalidError
from tests.servers import Service
from tests.specs import assert_same_state, readings, ship, walk

TIMES = [datetime(2026, 1, 1, 12, minute, tzinfo=UTC) for minute in range(3)]
FIXES = {"time": TIMES, "lat": [50.0, None, 50.002], "lon": [1.0, 1.0, 1.0], "acc": [3, 4, None]}


@pytest.mark.parametrize(
    "frame",
    [
        pd.DataFrame(FIXES),
        pd.DataFrame(FIXES).convert_dtypes().set_index("time"),
        pl.DataFrame(FIXES),
        pa.table(FIXES),
        FIXES | {"time": np.arange("2026-01-01T12:00", "2026-01-01T12:03", dtype="M8[m]")},
    ],
    ids=["pandas", "nullable", "polars", "arrow", "dict"],
)
def test_a_frame_equals_its_rows(client, frame):
    rows = [{"t": t, "y": y, "std": std} for t, *y, std in zip(*FIXES.values(), strict=True)]
    expected = client.session(spec=ship()).observe_many(rows)
    estimates = client.session(spec=ship()).observe_many(frame, std="acc")
    for ours, theirs in zip(estimates, expected, strict=True):
        assert_same_state(ours, theirs)


def test_pandas_missing_values(client):
    session = client.session(spec=ship())
    session.observe([50, 1])
    assert session.observe([50, pd.NA], pd.NaT, std=pd.NA).y == [50, None]
    assert session.observe(pd.array([None, 1], "Int64"), np.datetime64("NaT")).y == [None, 1]
    assert client.session(spec=walk()).observe(pd.NA, 1).status == "missing"


@pytest.mark.parametrize(
    ("frame", "names", "said"),
    [
        ({"x": [1], "y": [2]}, {}, "say which hold the reading"),
        ({"level": [1]}, {"y": "lever"}, "'lever', expected one of"),
        (pd.DataFrame({"id": [7, 7], "y": [1, 2]}), {}, "id: this column repeats"),
        ({"y": [1, 2], "t": [1]}, {}, "expected equal"),
        ({"y": [1], "session": ["other"]}, {}, "observe_fleet"),
        ([{"y": 1}], {"y": "y"}, "expected a data frame"),
    ],
)
def test_an_unclear_frame_is_refused(client, frame, names, said):
    with pytest.raises(InvalidError, match=said):
        client.session("unused").observe_many(frame, **names)


def test_columns_equal_a_fleet(client, name):
    frame = pd.DataFrame({"tank": list("abac"), "t": [1, 1, 2, 2], "y": [1, 2, None, 1e99]})
    frame["id"] = pd.array([7, None, 8, 9], "Int64")
    rows = client.observe_fleet(frame.assign(session=name + frame.tank), spec=walk())
    columns, errors = client.observe_columns(frame.assign(session=frame.tank + name), spec=walk())
    assert columns["mean"] == [row.mean for row in rows[:3]] + [None]
    assert (columns["id"][0], columns["status"][2]) == ("7", "missing")
    assert [(k, e.session, e.detail) for k, e in errors.items()] == [
        (3, f"c{name}", rows[3].detail)
    ]


@pytest.mark.parametrize("library", ["pandas", "polars", "pyarrow"])
def test_history_as_a_frame(client, library):
    session = client.session(spec=ship())
    session.observe_many(FIXES)
    frame, history = session.history_frame(library, smooth=True), session.history(smooth=True)
    assert type(frame).__module__.startswith(library)
    table, speed = pa.table(frame).to_pydict(), session.read().states[2]
    assert table["lat"] == [estimate.geo.lat for estimate in history]
    assert table[f"{speed}_std"] == [estimate.std[2] for estimate in history]


@pytest.fixture(scope="module")
def narrow(tmp_path_factory):
    limits = "--max-list-length", 100, "--max-change-bytes", 8000, "--max-body-bytes", 20_000
    with Service(tmp_path_factory.mktemp("narrow"), *limits) as service, Client(service.url) as sdk:
        yield sdk


def test_a_long_list_goes_in_parts(narrow, client):
    rows = readings(*((t, np.sin(t)) for t in np.random.default_rng(0).permutation(600) + 1))
    session, whole = narrow.session(spec=walk(history=8)), client.session(spec=walk())
    with pytest.raises(InvalidError, match="limit"):
        session.observe_many(rows, split=False)
    assert [estimate.t for estimate in session.observe_many(rows)] == [row["t"] for row in rows]
    expected = whole.observe_many(sorted(rows, key=lambda row: row["t"]))[-1]
    assert_same_state(session.read().estimate, expected)


def test_a_refused_part_says_what_was_stored(narrow):
    session, rows = narrow.session(spec=walk()), readings(*((t, 0) for t in range(1, 301)))
    rows[250]["y"] = [1, 2]
    with pytest.raises(InvalidError, match=r"item 250: .* went in parts") as refusal:
        session.observe_many(rows)
    assert 150 < session.read().estimate.seq == len(refusal.value.stored) <= 250
    with pytest.raises(InvalidError) as refusal:
        session.observe_many(rows[245:255])
    assert not refusal.value.stored


def test_a_large_fleet_goes_in_parts(narrow, name):
    frame = {"session": [f"{name}{t % 3}" for t in range(900)], "t": range(900), "y": [1] * 900}
    results = narrow.observe_fleet(frame, spec=walk())
    assert [estimate.seq for estimate in results] == [t // 3 + 1 for t in range(900)]
    frame |= {"t": range(900, 1800), "sensor": ["x" * 30_000] + [None] * 899}
    columns, errors = narrow.observe_columns(frame)
    assert columns["t"] == [None, *range(901, 1800)]
    assert {index: error.status for index, error in errors.items()} == {0: 413}


def test_the_ais_recording_with_auto(client, data, name):
    frame = pd.read_csv(data / "solent_ais.csv", parse_dates=["Time"])
    frame["MMSI"] = name + frame.MMSI.astype(str)
    names = {"session": "MMSI", "y": ["Latitude_degrees", "Longitude_degrees"]}
    results = client.observe_fleet(frame, spec=ship("auto"), **names)
    assert [result for result in results if isinstance(result, APIError)] == []
    assert sum(estimate.seq for estimate in client.sessions(name).values()) == len(frame)
