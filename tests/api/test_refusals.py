"""Bad input gets a 4xx that names the cause, and changes nothing."""

import pytest

from tests.specs import ship, static, walk

PLANE = static("kf", [0, 0], 1, [[1, 0], [0, 1]], 1)


def assert_refused(response, status, *words):
    problem = response.json()
    assert (response.status_code, problem["status"]) == (status, status), problem
    assert response.headers["content-type"] == "application/problem+json"
    for word in words:
        assert word in problem["detail"]


@pytest.mark.parametrize(
    ("action", "body", "status", "words"),
    [
        (
            "observations",
            '[{"y":[1,1]},{"y":[1e999,1]},{"y":[2,2]}]',
            422,
            ["item 1", "y[0]", "finite"],
        ),
        ("observations", '[{"y":[1,1]},{"y":[1,1]},{"y":[2]}]', 422, ["item 2", "got 1"]),
        ("observations", '{"y":[NaN,1]}', 422, ["y[0]", "finite"]),
        ("observations", '{"y":[1,1e308]}', 422, ["y[1]", "magnitude"]),
        ("observations", '{"y":[1,1],"t":1e308}', 422, ["t:", "magnitude"]),
        ("observations", '{"y":[1,%s]}' % ("9" * 400), 422, ["y[1]"]),
        ("observations", '{"y":[1]}', 422, ["got 1", "expected 2"]),
        ("observations", '{"y":[1,2,3]}', 422, ["got 3", "expected 2"]),
        ("observations", '{"y":["1",2]}', 422, ["y[0]", "'1'"]),
        ("observations", '{"y":[true,2]}', 422, ["y[0]", "True"]),
        ("observations", '{"why":[1,2]}', 422, ["why", "unknown key"]),
        ("observations", "{}", 422, ["y:", "required"]),
        ("observations", "7", 422, ["got 7", "object"]),
        ("observations", '{"y":[1,2],"sensor":"sonar"}', 422, ["'sonar'", "probe"]),
        ("observations", '{"y":[1,2],"t":"yesterday"}', 422, ["'yesterday'", "ISO 8601"]),
        ("observations", '{"y":[1,2],"t":"20240101"}', 422, ["'20240101'", "number"]),
        ("observations", '{"y":[1,2],"u":[1]}', 422, ["u:", "expected 0"]),
        ("observations", '{"y":[1,2],"R":[[1,2],[2,1]]}', 422, ["R:", "positive definite"]),
        ("observations", '{"y":[1,2],"std":0}', 422, ["std:", "positive"]),
        ("observations", '{"y":[1,2],"std":1,"R":1}', 422, ["both"]),
        ("observations", '{"y":[1,2],"id":"\\ud800"}', 400, ["JSON"]),
        ("observations", '{"y":[1,2', 400, ["JSON", "character"]),
        ("observations", b"\xff\xfe\x00", 400, ["JSON"]),
        ("observations", "", 400, ["JSON"]),
        ("observations", "[" * 5000, 422, ["nesting"]),
        ("update", '{"y":[1,2],"t":3}', 422, ["t:", "unknown key"]),
        ("predict", '{"dt":-1}', 422, ["dt:", "-1"]),
        ("predict", '{"dt":1,"t":9}', 422, ["both"]),
        ("predict", '{"t":1}', 409, ["t:", "5.0"]),
        ("reset", '{"initial":{"mean":[1],"cov":1}}', 422, ["initial.mean", "expected 2"]),
    ],
    ids=lambda value: repr(value)[:40],
)
def test_bad_steps(http, client, action, body, status, words):
    session = client.session(spec=PLANE)
    session.observe([1, 1], t=5)
    before = session.export()
    assert_refused(http.post(f"/v1/sessions/{session.id}/{action}", content=body), status, *words)
    assert session.export() == before


def sensor(**fields):
    return {"sensors": {"probe": {"type": "linear", "H": [[1, 0], [0, 1]], "R": 1} | fields}}


def motion(**fields):
    return {"motion": PLANE["motion"] | fields}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (sensor(R=[[1, 2], [2, 1]]), ["sensors.probe.R", "positive definite"]),
        (sensor(R=0), ["sensors.probe.R", "positive definite"]),
        (sensor(R=[1, 2, 3]), ["sensors.probe.R", "got 3", "expected 2"]),
        (sensor(H=[[1, 0, 0]]), ["sensors.probe.H", "1×3", "1×2"]),
        (sensor(H=[[1, 0], [1]]), ["sensors.probe.H", "unequal"]),
        (sensor(type="sonar"), ["sensors.probe", "sonar"]),
        (motion(Q=[[1, 0.5], [0, 1]]), ["motion.Q", "symmetric"]),
        (motion(Q=-1), ["motion.Q", "semi-definite"]),
        (motion(Q=1e308), ["motion.Q", "magnitude"]),
        (motion(Q=[[1, "x"], [0, 1]]), ["motion.Q[0][1]"]),
        (motion(G=1), ["motion.G", "unknown key"]),
        ({"method": "ukf"}, ["method", "'ukf'", "wolf_imq"]),
        ({"method": {"type": "wolf_imq", "c": -1}}, ["method.c"]),
        ({"method": {"type": "pro", "c": 1}}, ["method.c", "no parameters"]),
        ({"frame": "wgs84"}, ["frame", "linear"]),
        ({"sensors": {}}, ["sensors"]),
        ({"histroy": 5}, ["histroy", "unknown key"]),
        ({"ttl": 0}, ["ttl"]),
        ({"initial": None, "sensors": {"s": {"type": "range", "std": 1}}}, ["initial", "required"]),
        ({"sensors": {"s": {"type": "radar", "std": 1}}}, ["sensors.s.type", "velocities"]),
    ],
    ids=lambda value: repr(value)[:40],
)
def test_bad_specs(http, name, changes, words):
    assert_refused(http.put(f"/v1/sessions/{name}", json=PLANE | changes), 422, *words)
    assert_refused(http.get(f"/v1/sessions/{name}"), 404, name)


def test_a_singular_process_noise_is_fine(client):
    assert client.session(spec=PLANE | motion(Q=[[1, 1], [1, 1]])).predict().cov == [[2, 1], [1, 2]]


def test_longitude_first_is_noticed(http, client):
    path = f"/v1/sessions/{client.session(spec=ship()).id}/observations"
    assert_refused(http.post(path, json={"y": [116.4, 40]}), 422, "y[0]", "latitude")


@pytest.mark.parametrize("session", ["a*", "a{b}", "a b", "a%0Ab", "x" * 129, "%2E%2E%2E", "é"])
def test_ids_cannot_reach_other_keys(http, session):
    assert_refused(http.put(f"/v1/sessions/{session}", json=walk()), 422, "session")
    assert_refused(http.post(f"/v1/sessions/{session}/update", json={"y": [1]}), 422, "session")


def test_unknown_things(http, client, name):
    assert_refused(http.post(f"/v1/sessions/{name}/update", json={"y": [1]}), 404, name)
    assert_refused(http.delete(f"/v1/sessions/{name}"), 404, name)
    assert_refused(http.get("/v2/sessions"), 404, "route")
    assert_refused(http.put("/v1/sessions"), 405, "PUT")
    client.session(name, walk())
    for query in ("forecast", "forecast?dt=nan", "forecast?dt=-1", "forecast?dt=1e308"):
        assert_refused(http.get(f"/v1/sessions/{name}/{query}"), 422, "dt")
    assert_refused(http.get(f"/v1/sessions/{name}/history?limit=0"), 422, "limit")
