import json

import pytest
from websockets.sync.client import connect

from tests.api.test_refusals import assert_refused
from tests.specs import ship, walk


def as_columns(observations):
    names = {name for observation in observations for name in observation}
    return {name: [observation.get(name) for observation in observations] for name in names}


def awkward(prefix):
    """Every kind of row, among ordinary ones, for sessions of two shapes."""
    a, b, gauge = (f"{prefix}-{ending}" for ending in ("a", "b", "gauge"))
    return [
        {"session": a, "t": 1, "y": [50, 0], "id": 7},
        {"session": gauge, "t": 1, "y": 3.5},
        {"session": b, "t": "1970-01-01T00:00:01Z", "y": [None, None]},
        {"session": a, "t": 3, "y": [50, 2e-4], "std": 9},
        {"session": a, "t": 2, "y": [50, 1e-4]},
        {"session": a, "t": 9, "y": [50, 0], "id": "7"},
        {"session": b, "t": 2, "y": [1, 2, 3]},
        {"session": "no/slash", "y": [1]},
        {"session": b, "t": 3, "y": "50"},
    ]


def ordinary(prefix):
    return [{"session": f"{prefix}-{k % 700}", "t": k, "y": [50, 1e-7 * k]} for k in range(2100)]


@pytest.mark.parametrize("rows", [awkward, ordinary])
def test_columns_say_what_objects_do(http, client, name, rows):
    for form in ("objects", "columns"):
        client.session(f"{name}.{form}-gauge", walk())
    body = {"spec": ship(), "observations": rows(f"{name}.objects")}
    expected = json.loads(http.post("/v1/observations", json=body).text.replace(".objects", ""))
    body = {"spec": ship(), "columns": as_columns(rows(f"{name}.columns"))}
    reply = json.loads(http.post("/v1/observations", json=body).text.replace(".columns", ""))
    results = expected["results"]
    assert reply["errors"] == {str(k): r["error"] for k, r in enumerate(results) if "error" in r}
    assert reply["columns"] == as_columns(
        [{"session": result["session"]} if "error" in result else result for result in results]
    )
    if rows is awkward:
        statuses = ["applied", "applied", "missing", "applied", "late", "duplicate"]
        assert reply["columns"]["status"] == [*statuses, None, None, None]
        assert "letters, digits" in reply["errors"]["7"]["detail"]
        assert "such as 21.5" in reply["errors"]["8"]["detail"]


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ({"columns": {"session": ["a", "b"], "y": [1]}}, ["columns.y", "got 1", "expected 2"]),
        ({"columns": {"session": ["a"]}}, ["columns.y", "required"]),
        ({"columns": {"session": ["a"], "y": [1], "time": [1]}}, ["columns.time", "unknown"]),
        ({"columns": {"session": [], "y": []}, "observations": []}, ["observations", "columns"]),
        ({}, ["observations", "required"]),
    ],
)
def test_columns_that_do_not_line_up_are_refused(http, body, words):
    assert_refused(http.post("/v1/observations", json=body), 422, *words)


def test_nothing_at_all(http, client, name):
    empty = http.post("/v1/observations", json={"columns": {"session": [], "y": []}})
    assert empty.json() == {"columns": {"session": []}, "errors": {}}
    assert http.post("/v1/observations", json={"observations": []}).json() == {"results": []}
    assert_refused(http.post(f"/v1/sessions/{name}/observations", json=[]), 404, name)
    assert client.session(name, walk()).observe_many([]) == []


def test_columns_over_the_websocket(server, name):
    columns = {"session": [f"{name}-a", f"{name}-b"], "y": [1, [1, 2]], "id": [1, 2]}
    with connect(f"{server.ws_url}/v1/stream?prefix={name}") as socket:
        socket.send(json.dumps({"spec": walk(), "columns": columns}))
        messages = {m["id"]: m for m in (json.loads(socket.recv(timeout=30)) for _ in range(2))}
    assert (messages["1"]["seq"], messages["2"]["error"]["status"]) == (1, 422)


@pytest.mark.parametrize(
    ("path", "status"), [("fleet/7", 404), ("fleet%2F7", 422), ("a%2Fhistory", 422)]
)
def test_an_id_with_a_slash_is_told_the_allowed_characters(http, path, status):
    words = "letters, digits and _ . : @ -"
    assert_refused(http.put(f"/v1/sessions/{path}", json=walk()), status, words)
    assert_refused(http.post(f"/v1/sessions/{path}/observations", json={"y": 1}), status, words)
