import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from prokf_client import APIError, NotFoundError
from tests.servers import wait_until
from tests.specs import assert_same_state, cruise, readings, ship, walk


def metric(http, name):
    lines = http.get("/metrics").text.splitlines()
    return sum(float(line.split()[-1]) for line in lines if line.startswith(name))


def test_create_read_delete(http, name):
    path = f"/v1/sessions/{name}"
    assert http.put(path, json=walk()).status_code == 201
    assert http.put(path, json=walk("ekf", history=256)).status_code == 200
    conflict = http.put(path, json=walk("pro"))
    assert (conflict.status_code, "method" in conflict.json()["detail"]) == (409, True)
    described = http.get(path).json()
    assert described["estimate"]["seq"] == 0
    assert http.put(path, json=described["spec"]).status_code == 200
    assert http.delete(path).status_code == 204
    assert http.get(path).status_code == 404


def test_generated_id(http):
    created = http.post("/v1/sessions", json=walk())
    assert created.status_code == 201
    assert http.get(created.headers["location"]).json()["session"] == created.json()["session"]


def test_listing_is_paged(http, client, name):
    names = [f"{name}-{number}" for number in range(7)]
    for session in [*names, f"{name}x"]:
        client.session(session, walk())
    client.session(names.pop(3)).delete()
    first = http.get("/v1/sessions", params={"prefix": f"{name}-", "limit": 4}).json()
    rest = http.get("/v1/sessions", params={"prefix": f"{name}-", "after": first["next"]}).json()
    assert [item["session"] for item in first["sessions"] + rest["sessions"]] == names
    assert rest["next"] is None


def test_expiry_leaves_nothing(server, client, name):
    session = client.session(name, walk(ttl=2))
    session.observe(1, t=1)
    with session.stream() as stream:
        assert stream.receive(timeout=20).session == name
    with pytest.raises(NotFoundError):
        session.observe(1, t=2)
    assert server.redis.keys(f"*{name}*") == []
    wait_until(lambda: server.redis.zscore("prokf:index:{#}:names", name) is None)


def test_the_first_reading_starts_the_track(client):
    session = client.session(spec=cruise("pro", initial=None))
    assert not session.observe([None], t=1).started
    first = session.observe(5e6, t=2, std=3)
    assert (first.mean, first.std[0], first.nis) == (
        pytest.approx([5e6, 0]),
        pytest.approx(3),
        None,
    )
    assert first.std[1] >= 100


def test_times(client):
    session = client.session(spec=walk(initial=None))
    assert session.observe(1, "2020-01-01T02:00:00+02:00").t == 1577836800
    assert session.observe(1, "2020-01-01T00:00:01.5Z").t == 1577836801.5
    assert session.observe(1, "2020-01-01 00:00:02").t == 1577836802
    assert session.observe(1).t == pytest.approx(time.time(), abs=60)


def test_a_retry_is_no_change(client):
    session = client.session(spec=walk())
    first = session.observe(1, id="a")
    session.observe(2, id="b")
    again = session.observe(1, id="a")
    assert (again.status, again.seq, again.mean) == ("duplicate", 1, first.mean)
    statuses = [e.status for e in session.observe_many({"y": 1, "id": label} for label in "bcc")]
    assert statuses == ["duplicate", "applied", "duplicate"]
    assert session.read().estimate.seq == 3


def test_a_retried_list_longer_than_the_history_is_recognised(client):
    session = client.session(spec=walk(history=4))
    batch = [{"y": [1], "id": f"n{number}"} for number in range(300)]
    session.observe_many(batch)
    assert {estimate.status for estimate in session.observe_many(batch)} == {"duplicate"}
    assert session.read().estimate.seq == 300


def test_reset(client):
    session = client.session(spec=walk(initial=None))
    session.observe_many(readings((100, 1), (101, 2)))
    assert (session.reset().seq, session.history(-1)[0].started) == (3, False)
    assert session.observe(7, t=1).mean == [7]
    assert session.reset({"mean": [3], "cov": 2, "t": 0}).cov == [[2]]


def test_history_is_paged_in_time_order(http, client):
    session = client.session(spec=walk(history=6))
    session.observe_many(readings(*((t, t) for t in (1, 2, 3, 4, 6, 7, 8, 5))))
    seen, after = [], 0
    while after is not None:
        page = http.get(f"/v1/sessions/{session.id}/history?limit=2&after={after}").json()
        seen += [(estimate["t"], estimate["seq"]) for estimate in page["estimates"]]
        after = page["next"]
    assert seen == [(3, 3), (4, 4), (5, 8), (6, 5), (7, 6), (8, 7)]


@pytest.mark.parametrize(
    ("std", "verdict"), [(1, "ok"), (0.1, "noise_too_low"), (10, "noise_too_high")]
)
def test_health_tells_wrong_noise(client, std, verdict):
    motion, sensors = (
        {"type": "random_walk", "noise": 1e-4},
        {"gauge": {"type": "position", "std": std}},
    )
    session = client.session(spec=walk("pro", motion=motion, sensors=sensors))
    session.observe_many(readings(*enumerate(np.random.default_rng(0).normal(size=150))))
    health = session.read().health
    assert (health.verdict, health.readings) == (verdict, 100)


def test_a_fleet_fails_item_by_item(client, name):
    results = client.observe_fleet(
        [
            {"session": f"{name}-a", "t": 1, "y": [1]},
            {"session": f"{name}-bad", "t": 1, "y": [1, 2]},
            {"session": "no way", "y": [1]},
            {"session": f"{name}-a", "t": 2, "y": [float("inf")]},
            {"session": f"{name}-a", "t": 2, "y": [1, 2]},
            {"session": f"{name}-a", "t": 2, "y": [5]},
        ],
        spec=walk(),
        cov=False,
    )
    assert [r.status for r in results] == ["applied", 422, 422, 422, 422, "applied"]
    assert (results[-1].seq, results[-1].cov) == (2, None)
    assert list(client.sessions(name)) == [f"{name}-a"]
    (missing,) = client.observe_fleet([{"session": f"{name}-b", "y": [1]}])
    assert isinstance(missing, APIError)
    assert (missing.status, missing.session) == (404, f"{name}-b")


def test_batches_equal_single_steps_and_never_compile(http, client, name):
    rng = np.random.default_rng(0)
    client.session(spec=ship())
    compiles = metric(http, "prokf_compiles_total")
    for size in (5, 6, 7, 8, 700):
        spec = ship(motion={"type": "constant_velocity", "noise": size})
        batch = [
            {"session": f"{name}-{size}-{k}", "t": t * size, "y": 50 + 1e-3 * rng.standard_t(2, 2)}
            for t in range(3)
            for k in range(size)
        ]
        together = client.observe_fleet(batch, spec=spec)[size - 1 :: size]
        alone = client.session(spec=spec)
        for observation, batched in zip(batch[size - 1 :: size], together, strict=True):
            single = alone.observe(observation["y"], observation["t"])
            assert (single.mean, single.cov, single.nis) == (batched.mean, batched.cov, batched.nis)
    assert metric(http, "prokf_compiles_total") == compiles


def test_a_compile_does_not_hold_up_other_sessions(client):
    session = client.session(spec=walk())
    # No cache has seen this formula.
    powers = np.random.default_rng().integers(1, 16, 12)
    output = "+".join(f"sin(x)**{power}" for power in powers)
    novel = walk("pro", sensors={"odd": {"type": "expression", "outputs": [output], "std": 1}})
    with ThreadPoolExecutor() as pool:
        creation, served = pool.submit(client.session, spec=novel), 0
        while not creation.done():
            served = session.update(1).seq
        creation.result()
    assert served > 10


def test_export_and_import(client, name):
    original = client.session(spec=ship())
    for t in (1, 2, 5, 9e9, 6, 3):
        original.observe([50, t % 10 * 1e-4], t, id=f"at-{t}")
    copy = client.import_session(original.export(), name)
    assert copy.export() == original.export() | {"session": name}
    assert copy.observe([50, 0], 2, id="at-2").status == "duplicate"
    assert_same_state(copy.observe([50, 0], 4), original.observe([50, 0], 4), rtol=0)
    with pytest.raises(APIError, match="exists"):
        client.import_session(original.export(), name)


@pytest.mark.parametrize(
    ("field", "value"),
    [("state", [1.0]), ("state", [0.0, -1.0]), ("seq", 9), ("sensor", "x"), ("at", 0.5)],
)
def test_a_broken_export_is_refused(client, name, field, value):
    session = client.session(spec=walk())
    session.observe(1, t=1)
    export = session.export()
    export["entries"][1][field] = value
    with pytest.raises(APIError, match=rf"entries\[1\]: {field}"):
        client.import_session(export, name)
    assert client.sessions(name) == {}


def test_the_openapi_examples_work(http):
    worked = 0
    for path, operations in http.get("/openapi.json").json()["paths"].items():
        for method, operation in operations.items():
            content = (
                operation.get("requestBody", {}).get("content", {}).get("application/json", {})
            )
            if "example" in content:
                query = {
                    each["name"]: each["schema"]["examples"][0]
                    for each in operation.get("parameters", ())
                    if each["in"] == "query" and each["required"]
                }
                url = path.replace("{id}", "ship-1")
                reply = http.request(method, url, params=query, json=content["example"])
                assert reply.is_success, reply.text
                assert '"error"' not in reply.text
                worked += 1
    assert worked == 10
