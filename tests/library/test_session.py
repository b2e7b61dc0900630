from datetime import datetime, timedelta

import numpy as np
import pytest

import prokf
from tests.cli.test_pipes import SPEC
from tests.tables.support import SAMPLES


def drive(session):
    start = datetime(2024, 5, 14, 9, 30)
    return [
        session.observe(np.array([47.1, 8.2]), start),
        session.observe([47.1002, 8.2003], start + timedelta(seconds=20), std=3),
        session.observe([47.1001, 8.2001], "2024-05-14T09:30:10Z"),
        *session.observe_many([{"t": start + timedelta(seconds=30), "y": [np.nan, np.nan]}]),
        session.predict(timedelta(seconds=5)),
        session.update([47.1003, 8.2005]),
        session.forecast(60),
        *session.history(2),
        *session.history(smooth=True),
        session.read().estimate,
    ]


def test_a_session_gives_what_the_service_gives(client, name):
    local, remote = prokf.Session(SPEC, id=name), client.session(name, SPEC)
    for ours, theirs in zip(drive(local), drive(remote), strict=True):
        fields = ("session", "seq", "t", "status", "mean", "cov", "geo", "nis", "surprising")
        assert [getattr(ours, k) for k in fields] == [getattr(theirs, k) for k in fields]
    moved = client.import_session(local.export(), name + "-moved")
    assert moved.forecast(10).geo == local.forecast(10).geo


def test_a_session_gives_what_filter_gives():
    result, session = prokf.filter(SAMPLES / "track.parquet", SPEC), prokf.Session(**SPEC)
    for row, estimate in zip(
        prokf.read(SAMPLES / "track.parquet").to_pylist(), result.to_pylist(), strict=True
    ):
        live = session.observe([row["lat"], row["lon"]], row["time"])
        expected = [estimate[name] for name in ("lat", "lon", "speed", "east_std")]
        assert [*live.geo[:3], live.std[0]] == pytest.approx(expected, rel=1e-9)


def test_a_refusal_changes_nothing():
    session = prokf.Session(SPEC)
    session.observe([47.1, 8.2], 0)
    with pytest.raises(prokf.Refusal, match="y"):
        session.observe_many([{"t": 1, "y": [47.1, 8.2]}, {"t": 2, "y": [1]}])
    assert [estimate.t for estimate in session.history()] == [0]
    assert session.retune(motion={"noise": 2}).spec["motion"]["noise"] == 2


def test_frames_in_and_out():
    session, table = prokf.Session(SPEC), prokf.read(SAMPLES / "track.parquet")
    session.observe_many(table)
    smoothed = prokf.filter(table, SPEC, smooth=True)["lat"].to_pylist()
    assert session.history_frame(smooth=True)["lat"].tolist() == pytest.approx(smoothed, abs=1e-9)
