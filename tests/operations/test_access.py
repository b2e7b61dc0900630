"""Keys, origins and limits, on one server that has them all set."""

import json
import subprocess
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest
from websockets.exceptions import InvalidStatus
from websockets.sync.client import connect

from prokf_client import AuthError, Client
from tests.api.test_refusals import assert_refused
from tests.servers import Redis, Service, wait_until
from tests.specs import cruise, walk

SECRETS = {"PROKF_API_KEY": "write-s3cret", "PROKF_READ_KEY": "read-s3cret"}
LIMITS = {
    "body-bytes": 20_000,
    "message-bytes": 1000,
    "state-size": 3,
    "sensor-size": 2,
    "list-length": 100,
    "history-bytes": 2000,
    "sessions": 12,
    "subscribers": 2,
    "compiles-per-minute": 1,
    "queue-depth": 150,
}


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    with Redis(tmp_path_factory.mktemp("redis"), "--requirepass", "redis-s3cret") as redis:
        yield redis


@pytest.fixture(scope="module")
def guarded(tmp_path_factory, store):
    folder = tmp_path_factory.mktemp("guarded")
    (folder / "walk.json").write_text(json.dumps(walk()))
    flags = [word for limit, value in LIMITS.items() for word in (f"--max-{limit}", value)]
    flags += [
        "--warm",
        "walk.json",
        "--log-level",
        "debug",
        "--cors-origin",
        "http://localhost:3000",
    ]
    url = {"PROKF_REDIS_URL": f"redis://:redis-s3cret@127.0.0.1:{store.port}"}
    with Service(folder, *flags, env=SECRETS | url) as service:
        Client(service.url, api_key="write-s3cret").session("level", walk())
        yield service
    assert "s3cret" not in service.log()
    assert "Traceback" not in service.log()


def bearer(key):
    return {"Authorization": f"Bearer {key}"}


@pytest.fixture
def writer(guarded):
    with httpx.Client(base_url=guarded.url, headers=bearer("write-s3cret"), timeout=60) as client:
        yield client


def stream(service, key):
    return connect(f"{service.ws_url}/v1/sessions/level/stream", additional_headers=bearer(key))


def test_keys(guarded, writer):
    for path in ("/healthz", "/readyz", "/", "/viewer/app.js"):
        assert httpx.get(guarded.url + path).status_code == 200
    for path in ("/v1/sessions", "/v1/sessions/level", "/metrics"):
        assert_refused(httpx.get(guarded.url + path), 401, "Bearer")
        assert_refused(writer.get(path, headers=bearer("write-s3cre")), 401)
        assert writer.get(path, headers=bearer("read-s3cret")).status_code == 200
    step = {"url": "/v1/sessions/level/update", "json": {"y": [1]}}
    assert_refused(writer.post(**step, headers=bearer("read-s3cret")), 403, "read-only")
    assert_refused(writer.delete("/v1/sessions/level", headers=bearer("read-s3cret")), 403)

    with pytest.raises(AuthError), Client(guarded.url, api_key="no").session("level").stream():
        pass
    with stream(guarded, "read-s3cret") as socket:
        socket.send('{"y": [1]}')
        assert json.loads(socket.recv())["error"]["status"] == 403
        assert writer.post(**step).json() == json.loads(socket.recv())


def test_a_public_bind_needs_a_key(tmp_path):
    refused = subprocess.run(
        Service(tmp_path, "--host", "0.0.0.0").command,
        cwd=tmp_path,
        capture_output=True,
        text=True,
        timeout=30,
    )
    assert (refused.returncode, "--no-auth" in refused.stderr) == (2, True)


def test_another_site_cannot_use_a_keyless_server(server, http, name):
    for headers in (
        {"Origin": "http://elsewhere.example"},
        {"Origin": "null"},
        {"Origin": "http://127.0.0.1:1"},
        {"Host": "elsewhere.example"},
    ):
        assert_refused(
            http.put(f"/v1/sessions/{name}", json=walk(), headers=headers), 403, *headers
        )
        assert_refused(http.post("/v1/observations", json={}, headers=headers), 403)
        assert_refused(http.get("/v1/sessions", headers=headers), 403)
    with pytest.raises(InvalidStatus, match="403"):
        connect(f"{server.ws_url}/v1/stream", origin="http://elsewhere.example").__enter__()
    own = http.get(f"/v1/sessions/{name}", headers={"Origin": server.url})
    assert (own.status_code, "access-control-allow-origin" in own.headers) == (404, False)


def test_cors_is_opt_in(writer):
    for origin, allowed in (
        ("http://localhost:3000", "http://localhost:3000"),
        ("http://localhost:1", None),
    ):
        reply = writer.get("/v1/sessions", headers={"Origin": origin})
        assert reply.headers.get("access-control-allow-origin") == allowed


def test_size_limits(guarded, writer):
    path = "/v1/sessions/level/observations"
    assert_refused(writer.post(path, content=" " * 20_001), 413, "20000")
    assert_refused(writer.post(path, content=iter([b" " * 9000] * 3)), 413, "20000")
    assert_refused(writer.post(path, content="[" + "[]," * 6000 + "0]"), 413, "lists")
    assert_refused(writer.post(path, json=[{"y": [1]}] * 101), 413, "100")
    for axes, what in ((4, "states"), (3, "components")):
        spec = walk(motion={"type": "random_walk", "axes": axes, "noise": 1}, initial=None)
        assert_refused(writer.put("/v1/sessions/big", json=spec), 422, what, "limit")
    writer.post(path, json=[{"y": [1]}] * 100)
    assert 5 < len(writer.get("/v1/sessions/level/history").json()["estimates"]) < 20


def test_count_limits(guarded, writer):
    assert writer.put("/v1/sessions/first-shape", json=cruise()).status_code == 201
    refused = writer.put("/v1/sessions/second-shape", json=cruise("pro"))
    assert_refused(refused, 429, "compile")
    assert int(refused.headers["retry-after"]) > 0

    statuses = [writer.put(f"/v1/sessions/n{k}", json=walk()).status_code for k in range(11)]
    assert statuses == [201] * 10 + [409]
    writer.delete("/v1/sessions/n0")
    assert writer.put("/v1/sessions/n10", json=walk()).status_code == 201

    with (
        stream(guarded, "read-s3cret"),
        stream(guarded, "read-s3cret"),
        pytest.raises(InvalidStatus, match="429"),
    ):
        stream(guarded, "read-s3cret").__enter__()


def test_a_full_queue_answers_at_once(store, writer):
    path, batch = "/v1/sessions/level/observations", [{"y": [1]}] * 100
    admin = type(store.client)("127.0.0.1", store.port, password="redis-s3cret")
    admin.client_pause(1500)
    with ThreadPoolExecutor() as pool:
        posts = [pool.submit(writer.post, path, json=batch) for _ in range(2)]
        refused = wait_until(lambda: next((post for post in posts if post.done()), None)).result()
        assert_refused(refused, 429, "waiting")
        assert refused.headers["retry-after"] == "1"
        assert sorted(post.result().status_code for post in posts) == [200, 429]
