"""Retuning, health, and questions about a fleet."""

import json
import pickle
import time
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from prokf_client import AsyncClient, ConflictError, InvalidError
from tests.specs import readings, ship, walk


def test_retuning(client):
    session = client.session(spec=walk(ttl=600))
    before = session.observe(1, t=1, id=np.int64(7))
    spec, _, estimate, _ = session.retune({"sensors": {"gauge": {"std": 3}}}, ttl=None)
    assert (spec["sensors"]["gauge"]["std"], spec.get("ttl")) == (3, None)
    assert (before.id, estimate.mean) == ("7", before.mean)
    with pytest.raises(ConflictError):
        session.retune(motion={"type": "constant_velocity"}, initial=None)


def test_health_still_unpacks_as_four(client):
    session = client.session(spec=walk())
    session.observe_many(readings((1, 0), (2, 1)))
    info = pickle.loads(pickle.dumps(session.read()))
    count, _, _, verdict = info.health
    assert (count, verdict, info.health.sensors["gauge"].last_t) == (2, "too_few_readings", 2)
    assert info.received == pytest.approx(time.time(), abs=600)


def test_a_stream_of_surprises_and_restarts(client, name):
    session = client.session(name, ship())
    with client.stream(name, only="surprising") as stream:
        sent = session.observe_many({"t": t, "y": [50 + (t >= 20), 1]} for t in range(30))
        odd = [estimate for estimate in sent if estimate.surprising or estimate.restarted]
        assert [stream.receive(timeout=30) for _ in odd] == odd
        assert odd[-1].restarted and odd[-1].notice and odd[0].seq == 21
        with pytest.raises(InvalidError, match="cannot send"):
            stream.send([50, 1], session=name)


def test_history_by_time(client):
    session, noon = client.session(spec=ship()), datetime(2026, 1, 1, 12, tzinfo=UTC)
    session.observe_many({"t": noon + timedelta(minutes=k), "y": [50, 1]} for k in range(5))
    span = {"since": noon + timedelta(minutes=1), "until": np.datetime64("2026-01-01T12:03")}
    assert [estimate.seq for estimate in session.history(**span)] == [2, 3, 4]
    assert len(session.history_as("csv", **span).splitlines()) == 4
    assert session.history_as("gpx", **span).count("<trkpt") == 3
    assert json.loads(session.history_as("geojson"))["type"] == "FeatureCollection"


async def test_questions_about_the_fleet(server, name):
    places = {f"{name}-east": [0, 179.5], f"{name}-far": [50, 1], f"{name}-west": [0, -179.5]}
    east, far, west = places
    async with AsyncClient(server.url) as client:
        fixes = {"session": list(places), "y": list(places.values())}
        for t in range(10):
            await client.observe_columns(fixes | {"t": [t] * 3}, spec=ship())
        await client.observe_fleet([{"session": far, "y": [50.1, 1], "t": 10}])
        box = np.array([179, -1, -179, 1])
        assert list(await client.sessions(name, bbox=box)) == [east, west]
        assert list(await client.sessions(name, surprising=True)) == [far]
        assert await client.sessions(name, silent_for=timedelta(hours=1)) == {}
        assert all(e.received for e in (await client.sessions(name, silent_for=0)).values())
        features = (await client.sessions_geojson(name, bbox=box))["features"]
        assert [round(f["geometry"]["coordinates"][0], 1) for f in features] == [179.5, -179.5]
        assert await client.delete_sessions(name) == 3
        with pytest.raises(InvalidError, match="prefix"):
            await client.delete_sessions("")


def test_sessions_by_alarm(client, name):
    client.session(name, walk()).observe(1, t=1)
    found = [list(client.sessions(name, alarm=alarm)) for alarm in (False, True, "stuck")]
    assert found == [[name], [], []]
    with pytest.raises(InvalidError, match="alarm"):
        client.sessions(name, alarm="loud")
