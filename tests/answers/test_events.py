"""Events and zones on a server."""

from itertools import islice

import pytest

from prokf_client import Client, InvalidError
from tests.servers import Service
from tests.specs import ship, walk

PORT = {"port": {"at": [50, 0], "radius": 100}}
SPEC = ship(zones=PORT, totals=["distance"])
# Out of the port and back, twice.
FIXES = [{"t": 10 * k, "id": k, "y": [50 + 2e-4 * (10 - abs(k % 20 - 10)), 0]} for k in range(41)]


def events(estimates):
    return [(event["type"], event["zone"]) for e in estimates for event in e.events or ()]


def test_each_event_is_delivered_once_through_a_retry_a_late_reading_and_a_restart(tmp_path):
    with Service(tmp_path) as service, Client(service.url) as client:
        session = client.session("boat", SPEC)
        said = session.observe_many(FIXES[:3] + FIXES[4:18])
        with session.stream(after=0, only="events") as stream:
            heard = list(islice(stream, 1))
    with Service(tmp_path) as service, Client(service.url) as client:
        session = client.session("boat")
        again = session.observe_many(FIXES[4:18])
        assert {e.status for e in again} == {"duplicate"}
        assert events(again) == events(said)
        late = session.observe(**FIXES[3])
        assert (late.status, late.events, late.zones) == ("late", None, said[-1].zones)
        last = session.observe_many(FIXES[18:])[-1]
        with session.stream(after=heard[-1].seq, only="events") as stream:
            heard += islice(stream, 3)
        assert events(heard) == [("exit", "port"), ("enter", "port")] * 2
        assert events(session.history()) == events(session.history(smooth=True)) == events(heard)
        assert session.history_frame().events.count() == 4
        assert session.history_as("csv").count('""exit""') == 2
        assert last.totals == pytest.approx(
            client.session(spec=SPEC).observe_many(FIXES)[-1].totals
        )


def test_a_patch_by_prefix_changes_a_fleets_zones(client, name):
    boats = [client.session(f"{name}-{k}", ship() if k else SPEC) for k in range(3)]
    other = client.session(f"{name}.other", ship())
    for boat in (*boats, other):
        boat.observe_many(FIXES[:2])
    moved = {"port": {"at": [51, 0], "radius": 100}}
    assert client.retune_sessions(f"{name}-", zones=moved) == 3
    assert client.retune_sessions(f"{name}-", zones=moved) == 3
    estimates = [boat.observe(**FIXES[2]) for boat in boats]
    assert [(e.seq, e.zones["port"]["inside"]) for e in estimates] == [(4, False)] * 3
    assert events(estimates) == [("exit", "port")]
    assert other.observe(**FIXES[2]).zones is None


def test_a_patch_that_one_session_cannot_take_changes_none(client, http, name):
    boat = client.session(f"{name}-a", ship())
    client.session(f"{name}-b", walk())
    with pytest.raises(InvalidError, match=f"session '{name}-b': zones.port: an area needs"):
        client.retune_sessions(name, zones=PORT)
    assert "zones" not in boat.read().spec
    for query in ("", "?prefix=", f"?prefix={name}&bbox=0,0,1,1"):
        assert http.patch(f"/v1/sessions{query}", json={"ttl": 1}).status_code == 422
