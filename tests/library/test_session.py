import copy
import pickle
from datetime import datetime, timedelta

import numpy as np
import pytest

import prokf
from prokf.errors import Invalid, NotFound, TooLarge
from prokf.limits import Limits
from prokf_client import APIError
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


def filled(session):
    session.observe_many(
        [{"t": t, "y": [47.1 + t * 1e-5, 8.2], "id": f"r{t}"} for t in (0, 10, 30, 20, 40)]
    )
    return session


def test_it_has_the_calls_of_the_sdk(client, name):
    local, remote = filled(prokf.Session(SPEC, id=name)), filled(client.session(name, SPEC))
    assert {call for call in {*dir(remote)} - {*dir(local)} if call[0] != "_"} == {"stream"}
    for call in (
        lambda s: s.history(since=10, until=datetime(1970, 1, 1, 0, 0, 30), cov=False),
        lambda s: s.history_frame("pyarrow", since="1970-01-01T00:00:20Z").to_pylist(),
        lambda s: [s.history_as(kind, until=20) for kind in ("csv", "geojson", "gpx")],
        lambda s: s.observe_many([{"t": 50, "y": [47.1, 8.2], "id": "a"}], cov=False),
        lambda s: s.predict(1, fields=["geo"]),
        lambda s: s.forecast_many([]),
    ):
        assert call(local) == call(remote)
    assert [estimate.t for estimate in local.history(since=10, until=30)] == [10, 20, 30]


@pytest.mark.parametrize(
    "call",
    [
        lambda s: s.forecast(np.nan),
        lambda s: s.forecast(1, u=np.inf),
        lambda s: s.history(since="noon"),
        lambda s: s.predict(t=5),
        lambda s: s.observe_many([{"t": 50, "y": [47.1, 8.2]}, {"t": 60, "y": [1]}]),
    ],
)
def test_it_refuses_as_the_service_does(client, call):
    with pytest.raises(APIError) as theirs:
        call(filled(client.session(spec=SPEC)))
    with pytest.raises(prokf.Refusal) as ours:
        call(filled(prokf.Session(SPEC)))
    assert ours.value.problem() == theirs.value.problem


def test_it_takes_what_only_http_would_refuse():
    session = filled(prokf.Session(SPEC, id="fleet/bus 7"))
    assert session.observe([47.1, 8.2], 50).id is None
    assert len(session.forecast_many(range(1001))) == 1001
    assert pickle.loads(pickle.dumps(session)).read().estimate.session == "fleet/bus 7"


def test_a_forecast_of_the_past_is_answered_with_a_warning():
    with pytest.warns(UserWarning, match="dt: got -5"):
        assert filled(prokf.Session(SPEC)).forecast(-5).t == 35
    stepped = prokf.Session(
        motion={"type": "linear", "F": [[1]], "Q": [[1]]},
        sensors={"gauge": {"type": "linear", "H": [[1]], "std": 1}},
        initial={"mean": [0], "cov": [[1]]},
    )
    with pytest.warns(UserWarning), pytest.raises(Invalid, match="whole number of steps"):
        stepped.forecast(-2)


def test_a_list_too_long_for_one_change_goes_in_parts(monkeypatch):
    monkeypatch.setattr("prokf.tracks.offline.session.Limits", lambda: Limits(list_length=2))
    session = filled(prokf.Session(SPEC))
    assert len(session.history()) == 5
    rows = [{"t": t, "y": [47.1, 8.2]} for t in (50, 60, 70)]
    with pytest.raises(TooLarge):
        session.observe_many(rows, split=False)
    with pytest.raises(Invalid, match="item 3") as refusal:
        session.observe_many([*rows, {"t": 80, "y": [1]}])
    assert list(refusal.value.stored) == [0, 1]


def test_a_saved_session_carries_on_to_the_bit(client, name):
    def go_on(session):
        late, repeated = {"t": 25, "y": [47.1003, 8.2]}, {"t": 10, "y": [0, 0], "id": "r10"}
        steps = session.observe_many([late, repeated, {"t": 50, "y": [47.1005, 8.2]}])
        assert [step.status for step in steps] == ["late", "duplicate", "applied"]
        return steps, session.history(smooth=True), session.read().spec

    session, remote = filled(prokf.Session(SPEC, id=name)), filled(client.session(name, SPEC))
    for one in (session, remote):
        one.retune(motion={"noise": 2})
    copies = [pickle.loads(pickle.dumps(session)), copy.deepcopy(session)]
    copies += [prokf.Session.from_export(one.export()) for one in (session, remote)]
    assert list(map(go_on, copies)) == [go_on(session)] * 4
    assert prokf.Session.from_export(session.export(), "other").predict(1).session == "other"
    with pytest.raises(prokf.Refusal, match="entries"):
        prokf.Session.from_export(session.export() | {"entries": []})


def test_a_deleted_session_is_gone():
    (session := prokf.Session(SPEC)).delete()
    with pytest.raises(NotFound):
        pickle.loads(pickle.dumps(session)).read()


def test_an_unknown_field_is_refused_before_the_step():
    session = prokf.Session(SPEC)
    with pytest.raises(prokf.Refusal, match="fields: got 'goe'"):
        session.observe([47.1, 8.2], 0, fields=["goe"])
    assert session.history() == []
