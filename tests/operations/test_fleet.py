"""Questions about many sessions."""

import time

import numpy as np
import pytest

from tests.api.test_refusals import assert_refused
from tests.specs import ship, walk


@pytest.fixture
def ask(http, name):
    def ids(**query):
        found, after = [], ""
        while after is not None:
            page = http.get("/v1/sessions", params={"prefix": name, "after": after} | query).json()
            found += [item["session"].removeprefix(name) for item in page["sessions"]]
            after = page["next"]
        return found

    return ids


def test_boxes_against_a_plain_comparison(http, client, name, ask):
    places = np.random.default_rng(1).uniform([-90, -180], [90, 180], (1500, 2))
    fixes = [{"session": f"{name}{k:04}", "y": y, "t": 0} for k, y in enumerate(places.tolist())]
    client.observe_fleet(fixes, spec=ship(), cov=False)
    client.session(f"{name}-unstarted", ship())
    client.session(f"{name}-local", walk()).observe(1, t=1)
    lat, lon = places.T
    for bbox, inside in {
        "-20,10,30,60": (lon > -20) & (lon < 30) & (lat > 10) & (lat < 60),
        "170,-90,-160,0": ((lon > 170) | (lon < -160)) & (lat < 0),
        "170,-90,200,0": ((lon > 170) | (lon < -160)) & (lat < 0),
        "-180,-90,180,90": lat < 90,
        "5,5,5,5": lat > 90,
    }.items():
        expected = [f"{k:04}" for k in np.flatnonzero(inside)]
        assert ask(bbox=bbox, limit=1000) == ask(bbox=bbox, limit=37, cov=False) == expected
    assert len(ask(limit=751)) == 1502
    assert http.delete("/v1/sessions", params={"prefix": f"{name}0"}).json() == {"deleted": 1000}
    assert http.delete("/v1/sessions", params={"prefix": name}).json() == {"deleted": 502}
    assert ask() == []


def test_silence_and_surprise(client, name, ask):
    sessions = {kind: client.session(name + kind, walk()) for kind in "abcd"}
    for kind, y in zip("abcd", (0, 99, 99, 99), strict=True):
        sessions[kind].observe(y, t=1)
    time.sleep(3 - time.time() % 1)
    sessions["c"].predict(dt=1)
    sessions["d"].observe(66, t=2)
    assert (ask(silent_for=2), ask(silent_for=60), len(ask(silent_for=0))) == (["a", "b"], [], 4)
    assert (ask(surprising=True), ask(surprising=False)) == (["b", "c"], ["a", "d"])
    assert ask(surprising=True, silent_for=2) == ["b"]


def test_geojson_and_a_damaged_session(server, http, client, name, ask):
    client.session(f"{name}a", ship()).observe([50, -1], t=1)
    client.session(f"{name}b", walk())
    client.session(f"{name}c", ship())
    server.redis.set(f"prokf:{{{name}c}}:log", "a string")
    reply = http.get("/v1/sessions", params={"prefix": name, "format": "geojson"})
    assert reply.headers["content-type"] == "application/geo+json"
    placed, local, damaged = reply.json()["features"]
    assert placed["geometry"]["coordinates"] == pytest.approx([-1, 50])
    assert placed["properties"]["received"] == pytest.approx(time.time(), abs=60)
    assert (placed["id"], placed["properties"]["seq"], local["geometry"]) == (f"{name}a", 1, None)
    assert damaged["properties"]["error"]["status"] == 409
    assert ask(silent_for=0) == ["a", "b"]


@pytest.mark.parametrize(
    ("method", "query", "named"),
    [
        *[("GET", f"bbox={b}", "bbox") for b in ("", "1,2,3", "0,5,1,4", "0,0,1,91", "nan,0,1,1")],
        *[("GET", f"silent_for={s}", "silent_for") for s in ("-1", "nan", "soon")],
        ("GET", "format=csv", "format"),
        ("DELETE", "", "prefix"),
        ("DELETE", "prefix=", "prefix"),
        ("DELETE", "prefix=absent&silent_for=60", "one prefix alone"),
    ],
)
def test_refusals(http, method, query, named):
    assert_refused(http.request(method, f"/v1/sessions?{query}"), 422, named)
