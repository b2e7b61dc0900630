"""However requests are grouped, and whichever worker gets them, sessions come out the same."""

import json

import httpx
import numpy as np
import pandas as pd
import pytest
from websockets.sync.client import connect

from prokf.errors import Refusal
from prokf.tracks.offline.session import LocalSession
from tests.servers import Service
from tests.specs import ship

SPECS = [ship("pro", history=24), ship("auto", history=24, totals=["distance"])]
NUMBERS = ("t", "mean", "cov", "totals")


@pytest.fixture(scope="module")
def workers(server, tmp_path_factory):
    flags = "--redis-url", f"unix://{server.valkey_socket}"
    with Service(tmp_path_factory.mktemp("other"), *flags) as other:
        clients = [httpx.Client(base_url=f"{s.url}/v1", timeout=120) for s in (server, other)]
        yield clients
    assert "Traceback" not in other.log(), other.log()


class Sender:
    """A session's requests, with the answers that one at a time in this process gives."""

    def __init__(self, session, spec, rng):
        self.session, self.rng, self.now, self.sent = session, rng, 1.7e9, []
        self.expected, self.counting = LocalSession(spec, session), []

    def observation(self, may_fail=True):
        rng = self.rng
        kinds = ["plain", "late", "again", "doubted", "blank", "wild", "old", "wrong"]
        odds = np.array([60, 14, 10, 4, 3, 1, 2 * may_fail, 2 * may_fail])
        kind = rng.choice(kinds, p=odds / odds.sum()) if len(self.sent) > 4 else "plain"
        if kind == "again":
            return self.sent[-rng.integers(1, min(len(self.sent), 30) + 1)]
        self.now += 10 * (kind != "late")
        lag = {"late": rng.uniform(1, 90), "wild": -1e8 * may_fail, "old": 1e6}.get(kind, 0)
        t = self.now - lag
        y = [50 + rng.normal() * 4e-5 + 0.3 * (kind == "doubted"), (self.now - 1.7e9) * 1e-4]
        y = {"blank": [None, None], "wrong": [99, 0]}.get(kind, y)
        self.sent.append({"t": t, "y": y, "id": str(len(self.sent)), "std": rng.uniform(4, 6)})
        return self.sent[-1]

    def check(self, action, body, reply):
        try:
            expected = self.expected.change(action, body)
        except Refusal as refusal:
            assert reply.get("error", reply)["status"] == refusal.status
        else:
            assert reply == expected


@pytest.mark.parametrize("seed", range(2))
def test_single_list_and_fleet_steps_give_the_same_bits(workers, name, seed):
    rng = np.random.default_rng(seed)
    senders = [Sender(f"{name}-{k}", SPECS[k % 2], rng) for k in range(8)]
    for k, sender in enumerate(senders):
        workers[0].put(f"/sessions/{sender.session}", json=SPECS[k % 2]).raise_for_status()

    for _ in range(260):
        http, sender = workers[rng.integers(2)], senders[rng.integers(len(senders))]
        path, way = f"/sessions/{sender.session}", rng.uniform()
        if way < 0.5:
            picked = [senders[k] for k in rng.integers(len(senders), size=rng.integers(1, 16))]
            items = [(each, each.observation()) for each in picked]
            body = {"observations": [item | {"session": each.session} for each, item in items]}
            results = http.post("/observations", json=body).json()["results"]
            for (each, item), result in zip(items, results, strict=True):
                each.check("observations", item, result)
        elif way < 0.97:
            action, body = "observations", sender.observation()
            if way < 0.65:
                body = [body, *(sender.observation(False) for _ in range(rng.integers(20)))]
            elif way < 0.7:
                action, body = ("predict", {"dt": 1.0}) if way < 0.69 else ("reset", {})
            sender.check(action, body, http.post(f"{path}/{action}", json=body).json())
        else:
            patch = {"motion": {"noise": rng.uniform(0.01, 0.1)}}
            assert (
                http.patch(path, json=patch).json()["estimate"]
                == sender.expected.retune(patch)["estimate"]
            )

    for sender in senders:
        for smooth in (False, True):
            page = workers[1].get(f"/sessions/{sender.session}/history", params={"smooth": smooth})
            assert page.json()["estimates"] == sender.expected.history(smooth)


def test_the_ais_recording_ends_the_same_with_rows_delayed_and_repeated(data, client, name):
    frame = pd.read_csv(data / "solent_ais.csv")
    rows = [
        {"ship": ship_id, "t": t, "y": [lat, lon], "id": str(line)}
        for line, (t, ship_id, lat, lon) in enumerate(frame.iloc[:, :4].values.tolist())
    ]
    rng = np.random.default_rng(0)
    delays = rng.integers(1, 300, len(rows)) * (rng.uniform(size=len(rows)) < 0.05)
    again = np.flatnonzero(rng.uniform(size=len(rows)) < 0.02)
    arrivals = np.r_[np.arange(len(rows)) + delays, again + rng.integers(301, 900, len(again))]
    shuffled = np.r_[np.arange(len(rows)), again][np.argsort(arrivals, kind="stable")]

    ends, statuses = [], []
    for prefix, order in ((f"{name}-a-", range(len(rows))), (f"{name}-b-", shuffled)):
        items = [rows[k] | {"session": f"{prefix}{rows[k]['ship']}"} for k in order]
        items = [{key: value for key, value in item.items() if key != "ship"} for item in items]
        for first in range(0, len(items), 500):
            results = client.observe_fleet(items[first : first + 500], spec=ship("auto"), cov=False)
            statuses += [result.status for result in results]
        listed = client.sessions(prefix).items()
        ends.append({key.removeprefix(prefix): (e.t, e.mean, e.cov) for key, e in listed})
    assert set(statuses) == {"applied", "late", "duplicate"}
    assert statuses.count("duplicate") == len(again) and statuses.count("late") > 300
    assert len(ends[0]) == 91 and ends[0] == ends[1]


def test_only_the_fields_asked_for(http, name):
    path, fix = f"/v1/sessions/{name}", {"y": [50, 1], "id": "a"}
    http.put(path, json=ship())
    assert http.post(f"{path}/observations?fields=geo,alarm", json=fix).json().keys() == {"geo"}
    again = http.post(f"{path}/observations?fields=seq&fields=status", json=[fix]).json()
    assert again == [{"seq": 1, "status": "duplicate"}]
    assert http.post(f"{path}/predict?cov=false&fields=cov,seq", json={"dt": 0}).json() == {
        "seq": 2
    }
    refused = http.post(f"{path}/observations?fields=goe", json={"y": [50, 1]})
    assert (refused.status_code, "'goe'" in refused.text) == (422, True)

    items = [{"session": name, "y": [50, 1]}, {"session": name, "y": [99, 1]}]
    columns = {key: [item[key] for item in items] for key in items[0]}
    for body, rest in (({"observations": items}, {}), ({"columns": columns}, {"columns": {}})):
        reply = http.post("/v1/observations?fields=", json=body).json()
        assert (list(reply.pop("errors")), reply) == (["1"], rest)
    reply = http.post("/v1/observations?fields=seq", json={"columns": columns}).json()
    assert reply["columns"] == {"seq": [5, None]}


@pytest.mark.parametrize("meanwhile", ["nothing", "steps", "a late reading"])
def test_paging_loads_the_history_once_or_twice(server, http, name, meanwhile):
    path = f"/v1/sessions/{name}"
    http.put(path, json=ship(history=5000))
    http.post(f"{path}/observations", json=[{"t": t, "y": [50, 1]} for t in range(1, 2001)])
    sent, after, times = server.redis.info("stats")["total_net_output_bytes"], 0, []
    for t in range(2001, 2100):
        page = http.get(f"{path}/history", params={"after": after, "limit": 100}).json()
        times += [estimate["t"] for estimate in page["estimates"]]
        if (after := page["next"]) is None:
            break
        if meanwhile == "steps" or (meanwhile != "nothing" and t == 2005):
            http.post(
                f"{path}/observations",
                json={"t": t if meanwhile == "steps" else 1900.5, "y": [50, 1]},
            )
    loaded = server.redis.info("stats")["total_net_output_bytes"] - sent
    whole = http.get(f"{path}/history", params={"limit": 5000}).json()["estimates"]
    assert times == [estimate["t"] for estimate in whole]
    assert loaded < 4 * 2000 * 350


def test_a_retry_repeats_an_event_only_to_a_caller_that_may_have_missed_it(server, http, name):
    path, zones = f"/v1/sessions/{name}", {"yard": {"at": [50, 1], "radius": 100}}
    http.put(path, json=ship("auto", history=4, zones=zones))
    for t in range(30, 60):
        fix = {"t": 10 * t, "y": [50, 1 + 2e-4 * max(t - 45, 0)], "id": str(t)}
        if events := http.post(f"{path}/observations", json=fix).json().get("events"):
            break
    assert http.post(f"{path}/observations", json=fix).json()["events"] == events
    forgotten = http.post(f"{path}/observations", json=fix | {"id": "30"}).json()
    assert (forgotten["status"], "events" in forgotten) == ("duplicate", False)
    with connect(f"{server.ws_url}{path}/stream?only=events", proxy=None) as socket:
        socket.send(json.dumps(fix))
        assert "events" not in json.loads(socket.recv(30))
