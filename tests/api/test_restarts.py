"""Rivals and retunes through a real server: stored, exported, fed and seen by other workers."""

import json

import pytest
from websockets.sync.client import connect

from prokf_client import Client
from tests.accuracy.field_cases import room
from tests.api.test_refusals import assert_refused
from tests.api.test_sessions import metric
from tests.servers import Service
from tests.specs import readings
from tests.tracks.support import Track

JUMP = readings(*enumerate([21, 21.1, 20.9, 21, 180, 180.1, 179.9, 180, 21, 21]))


@pytest.fixture(scope="module")
def other(server, tmp_path_factory):
    """A second worker on the same store, which knows only what is stored."""
    folder = tmp_path_factory.mktemp("other")
    (folder / "room.json").write_text(json.dumps(room("pro")))
    flags = "--redis-url", f"unix://{server.valkey_socket}", "--warm", "room.json"
    with Service(folder, *flags) as service, Client(service.url) as client:
        yield client


def test_a_rival_survives_a_change_of_worker_and_an_export(server, http, client, other, name):
    before, expected = metric(http, "prokf_restarts_total"), Track(room("pro")).observe_many(JUMP)
    client.session(name, room("pro"))
    with connect(f"{server.ws_url}/v1/stream?prefix={name}&only=surprising") as socket:
        for index, (body, wanted) in enumerate(zip(JUMP, expected, strict=True)):
            copy = client.import_session(client.session(name).export(), f"copy-{name}-{index}")
            for session in (copy, (client, other)[index % 2].session(name)):
                estimate = session.observe(**body)
                assert (estimate.mean, estimate.cov) == (wanted.mean, wanted.cov)
        heard = [json.loads(socket.recv(timeout=30)) for _ in range(4)]
    assert [(m["t"], "restarted" in m) for m in heard] == [
        (4, False),
        (5, False),
        (6, True),
        (8, True),
    ]
    assert metric(http, "prokf_restarts_total") == before + 4


def test_another_worker_follows_a_retune(server, http, client, other, name):
    stale, twin = other.session(name, room("pro") | {"ttl": 500}), Track(room("pro"))
    stale.observe_many(JUMP[:3])
    twin.observe_many(JUMP[:3])
    patch = {"sensors": {"probe": {"std": 2}}, "ttl": None, "history": 5}
    for _ in range(2):  # the second changes nothing
        reply = http.patch(f"/v1/sessions/{name}", json=patch).json()
        assert (reply["estimate"]["seq"], reply["spec"]["history"]) == (4, 5)
    twin.retune(patch)
    for body in (JUMP[3], {"t": 1.5, "y": [21.3]}):
        assert stale.observe(**body).cov == twin.observe_many([body])[0].cov
    assert {server.redis.ttl(key) for key in server.redis.keys(f"*{{{name}}}*")} == {-1}
    copy = client.import_session(stale.export(), f"{name}-copy")
    assert [e.cov for e in copy.history(smooth=True)] == [e.cov for e in twin.history(smooth=True)]

    refused = http.patch(f"/v1/sessions/{name}", json={"motion": {"axes": 3}})
    assert_refused(refused, 409, "motion", "cannot carry on")
    assert_refused(http.patch(f"/v1/sessions/{name}", content="null"), 422, "object")
    assert_refused(http.patch(f"/v1/sessions/{name}-none", json={}), 404, name)
