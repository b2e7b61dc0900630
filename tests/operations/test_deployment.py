"""Behind a proxy, in Kubernetes, and with few file descriptors."""

import argparse
import json
import subprocess
from contextlib import ExitStack

import httpx
import pytest
from websockets.exceptions import InvalidStatus
from websockets.sync.client import connect

from prokf.cli import serve
from tests.api.test_sessions import metric
from tests.servers import Redis, Service
from tests.specs import walk


@pytest.fixture(scope="module")
def cramped(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cramped")
    (folder / "walk.json").write_text(json.dumps(walk()))
    service = Service(folder, "--root-path", "/filters/", "--warm", "walk.json")
    limit = 'ulimit -Sn 100 && ulimit -Hn 200 && exec "$@"'
    service.command[:0] = ["sh", "-c", limit, "sh"]
    with service:
        yield service


def test_websockets_leave_descriptors_for_http(cramped):
    with ExitStack() as stack:
        opened = 0
        with pytest.raises(InvalidStatus, match="429"):
            while opened < 200:
                stack.enter_context(connect(f"{cramped.ws_url}/filters/v1/stream"))
                opened += 1
        assert (opened, cramped.is_ready()) == (72, True)
    assert "lowers --max-subscribers" in cramped.log()


@pytest.mark.parametrize("left_on", ["", "/filters"])
def test_a_path_prefix(cramped, left_on):
    with httpx.Client(base_url=cramped.url + left_on, timeout=60) as http:
        location = http.post("/v1/sessions", json=walk()).headers["location"]
        assert location.startswith("/filters/v1/sessions/")
        assert httpx.post(f"{cramped.url}{location}/observations", json={"y": [1]}).is_success
        assert http.get("/openapi.json").json()["servers"] == [{"url": "/filters"}]


@pytest.mark.parametrize(("header", "servers"), [("/a/b", [{"url": "/a/b"}]), ("//host", None)])
def test_a_forwarded_prefix(http, header, servers):
    document = http.get("/openapi.json", headers={"X-Forwarded-Prefix": header}).json()
    assert document.get("servers") == servers


@pytest.mark.parametrize("path", ["/healthz", "/readyz", "/", "/v1/sessions/absent"])
def test_head_is_get_without_the_body(http, path):
    head, get = http.head(path), http.get(path)
    assert (head.status_code, head.content) == (get.status_code, b"")
    assert int(head.headers["content-length"]) == len(get.content)


@pytest.mark.parametrize(
    ("method", "path", "allowed"),
    [
        ("POST", "/v1/sessions/a", "GET, HEAD, PUT, PATCH, DELETE"),
        ("PUT", "/v1/sessions", "GET, HEAD, POST, PATCH, DELETE"),
        ("HEAD", "/v1/observations", "POST"),
    ],
)
def test_a_405_lists_every_method(http, method, path, allowed):
    reply = http.request(method, path)
    assert (reply.status_code, reply.headers["allow"]) == (405, allowed)


def test_gauges(http, client, name):
    client.session(name, walk())
    assert metric(http, "prokf_sessions ") >= 1
    assert 0 < metric(http, "prokf_store_memory_bytes") < metric(http, "prokf_store_memory_limit")
    assert 0 < metric(http, "prokf_disk_free_bytes") < metric(http, "prokf_disk_size_bytes")


@pytest.mark.parametrize(("value", "port"), [("tcp://127.0.0.1:80", 8000), ("81", 81)])
def test_the_variable_that_kubernetes_sets_is_ignored(monkeypatch, value, port):
    monkeypatch.setenv("PROKF_PORT", value)
    serve.add_arguments(parser := argparse.ArgumentParser())
    assert parser.parse_args([]).port == port


def test_an_unusable_redis_is_refused_at_the_start(tmp_path):
    with Redis(tmp_path, "--maxmemory-policy", "allkeys-lru") as redis:
        for url, why in ((redis.url, "--allow-eviction"), (f"{redis.url}?a=1", "unknown option")):
            command = Service(tmp_path, "--redis-url", url).command
            refused = subprocess.run(command, capture_output=True, text=True, timeout=60)
            assert (refused.returncode, why in refused.stderr) == (2, True)
