"""Several customers on one server, which has a key file, TLS and an access log."""

import json
import re
import ssl
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from datetime import UTC, datetime, timedelta

import httpx
import pytest
import trustme
from fastapi.routing import iter_route_contexts
from websockets.exceptions import ConnectionClosed, InvalidStatus
from websockets.sync.client import connect

from prokf.api.access import PUBLIC_FOLDER, PUBLIC_PATHS
from prokf.api.app import create_api
from prokf.api.openapi import EXAMPLES
from prokf.api.settings import Settings
from prokf.keys import file
from prokf_client import AsyncClient, AuthError, Client, ConnectionFailed, ProkfError
from tests.api.test_refusals import assert_refused
from tests.operations.test_access import bearer
from tests.servers import Service, wait_until
from tests.specs import walk

ADMIN = "admin-s3cret"
THEIRS = ("a-hidden", "acme-hidden", "acme@hidden", "zeta:hidden")
"""On either side of `acme:`, and nearly under it."""
ROUTES = [
    (method, route.path)
    for route in iter_route_contexts(create_api(Settings("")).routes)
    for method in sorted(route.methods or ["WS"])
    if route.path not in PUBLIC_PATHS and not route.path.startswith(PUBLIC_FOLDER)
]


class Shared(Service):
    def __init__(self, folder):
        flags = ["--keys", "keys.json", "--tls-cert", "cert.pem", "--tls-key", "key.pem"]
        flags += ["--access-log", "--log-level", "warning", "--warm", "walk.json"]
        flags += ["--max-subscribers", 6, "--max-queue-depth", 400]
        super().__init__(folder, *flags, env={"PROKF_API_KEY": ADMIN})
        self.url, self.ws_url = self.url.replace("http", "https"), self.ws_url.replace("ws", "wss")
        self.path, self.ca, self.keys = folder / "keys.json", folder / "ca.pem", {"admin": ADMIN}
        (authority := trustme.CA()).cert_pem.write_to_path(self.ca)
        issued = authority.issue_cert("127.0.0.1")
        issued.cert_chain_pems[0].write_to_path(folder / "cert.pem")
        issued.private_key_pem.write_to_path(folder / "key.pem")
        (folder / "walk.json").write_text(json.dumps(walk()))
        self.tls = ssl.create_default_context(cafile=self.ca)
        self.http = httpx.Client(base_url=self.url, verify=self.tls, timeout=60)

    def add(self, name, **terms):
        self.keys[name] = file.add(self.path, name, **terms)

    def ask(self, name, method, path, body=None, **more):
        return self.http.request(method, path, json=body, headers=bearer(self.keys[name]), **more)

    def knows(self, name):
        return self.ask(name, "GET", "/v1/sessions?limit=1").status_code == 200

    def socket(self, name, path="/v1/stream"):
        headers = bearer(self.keys[name])
        # This client reads and writes on two threads, and hangs now and then on TLS 1.3's tickets.
        tls = ssl.create_default_context(cafile=self.ca)
        tls.maximum_version = ssl.TLSVersion.TLSv1_2
        return connect(self.ws_url + path, ssl=tls, additional_headers=headers)

    def sdk(self, name):
        return Client(self.url, api_key=self.keys[name], verify=self.ca)

    def lines(self, event):
        lines = map(json.loads, self.log().splitlines())
        return [line for line in lines if line["event"] == event]


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    service = Shared(tmp_path_factory.mktemp("shared"))
    service.add("acme", prefix="acme:")
    service.add("reader", prefix="acme:", read_only=True)
    service.add("zeta", prefix="zeta:")
    service.add("slow", prefix="slow:", rate=0.1)
    service.add("small", prefix="small:", max_sessions=3)
    with service, service.http:
        for session in THEIRS:
            service.sdk("admin").session(session, walk()).observe(50, t=1)
        yield service
    for secret in ("hidden", "Traceback", *service.keys.values()):
        assert secret not in service.log()


def fleet(*sessions):
    return {"spec": walk(), "observations": [{"session": s, "y": [1]} for s in sessions]}


def statuses(reply):
    return [result.get("error", result)["status"] for result in reply.json()["results"]]


def theirs(shared):
    return [shared.ask("admin", "GET", f"/v1/sessions/{s}/export").json() for s in THEIRS]


def attempt(shared, name, method, path, body=None):
    """The status and text of the reply. A socket hears a step of every session that there is."""
    if method != "WS":
        reply = shared.ask(name, method, path, body)
        return reply.status_code, reply.text
    try:
        with shared.socket(name, path) as stream:
            shared.ask("admin", "POST", "/v1/observations", fleet("zeta:hidden-2", "acme:own"))
            return 101, stream.recv(10)
    except InvalidStatus as denial:
        return denial.response.status_code, denial.response.body.decode()


WITHOUT_AN_ID = {
    ("GET", "/v1/sessions"): ("?prefix=a", None, 200),
    ("PATCH", "/v1/sessions"): ("?prefix=a", {"history": 7}, 200),
    ("DELETE", "/v1/sessions"): ("?prefix=a", None, 200),
    ("WS", "/v1/stream"): ("", None, 101),
    ("POST", "/v1/sessions"): ("", walk(), 201),
    ("POST", "/v1/observations"): ("", fleet(*THEIRS), 200),
    ("POST", "/v1/fit"): ("", {"spec": EXAMPLES["Spec"]}, 422),
    ("GET", "/metrics"): ("", None, 403),
}
"""For each such route, a request that would reach other customers, and the status that it gets."""


@pytest.mark.parametrize(("method", "route"), ROUTES)
def test_no_route_reaches_past_a_prefix(shared, method, route):
    shared.ask("acme", "PUT", "/v1/sessions/acme:own", walk())
    before = theirs(shared)
    if "{id}" in route:
        answers = set()
        for session in (*THEIRS, "zeta:absent", "acme"):
            status, text = attempt(shared, "acme", method, route.format(id=session), walk())
            answers.add((status, text.replace(repr(session), "")))
        assert [status for status, _ in answers] == [403]
        assert attempt(shared, "acme", method, route.format(id="acme:own"), {})[0] != 403
    else:
        assert (method, route) in WITHOUT_AN_ID, "a new route needs a case here and in reach.py"
        query, body, expected = WITHOUT_AN_ID[method, route]
        status, text = attempt(shared, "acme", method, route + query, body)
        assert status == expected, text
        assert "hidden" not in text or "hidden" in json.dumps(body)
    assert theirs(shared) == before


@pytest.mark.parametrize(("method", "route"), ROUTES)
def test_every_route_needs_a_key_and_a_reader_changes_nothing(shared, method, route):
    shared.keys["stranger"], path = "prokf_unknown", route.format(id="acme:own")
    assert attempt(shared, "stranger", method, path)[0] == 401
    if method not in ("GET", "HEAD", "WS"):
        assert_refused(shared.ask("reader", method, path), 403, "read-only")


def test_lists_and_deletions_are_narrowed(shared):
    shared.ask("acme", "DELETE", "/v1/sessions?prefix=acme:")
    shared.ask("acme", "POST", "/v1/observations", fleet("acme:a", "acme:b"))
    for query, expected in {
        "": "ab",
        "prefix=ac&after=a": "ab",
        "silent_for=0&after=acme:a": "b",
        "prefix=acme:a": "a",
        "prefix=acme:a&%70refix=": "ab",
    }.items():
        page = shared.ask("reader", "GET", f"/v1/sessions?{query}").json()
        assert [item["session"] for item in page["sessions"]] == [f"acme:{s}" for s in expected]
        assert page["next"] is None
    for method in ("GET", "DELETE"):
        for query in ("prefix=zeta:", "prefix=acme:&prefix=zeta:", "prefix=zeta:&prefix=acme:"):
            assert_refused(shared.ask("acme", method, f"/v1/sessions?{query}"), 403, "'acme:'")
    for query in ("", "?prefix=", "?prefix=acme:&silent_for=9"):
        assert_refused(shared.ask("acme", "DELETE", "/v1/sessions" + query), 422)
    assert shared.ask("acme", "DELETE", "/v1/sessions?prefix=a").json() == {"deleted": 2}


def test_ids_in_bodies_and_messages(shared):
    before, mixed = theirs(shared), ["acme:x", "zeta:hidden", "zeta:absent", "x-acme:"]
    reply = shared.ask("acme", "POST", "/v1/observations", fleet(*mixed))
    assert statuses(reply) == ["applied", 403, 403, 403]
    columns = {"columns": {"session": mixed, "y": [1] * 4}}
    errors = shared.ask("acme", "POST", "/v1/observations?cov=0", columns).json()["errors"]
    assert {row: error["status"] for row, error in errors.items()} == dict.fromkeys("123", 403)
    with shared.socket("acme", "/v1/stream?resume=true") as stream:
        for message, status in (
            ({"resume": {"zeta:hidden": 0}}, 422),
            ({"session": "zeta:hidden", "y": [1]}, 403),
            (fleet("zeta:absent"), 403),
        ):
            stream.send(json.dumps(message))
            assert json.loads(stream.recv(10))["error"]["status"] == status
    with shared.socket("reader") as stream:
        stream.send(json.dumps(fleet("acme:x")))
        assert "read-only" in json.loads(stream.recv(10))["error"]["detail"]
    assert shared.sdk("acme").import_session(before[0], "acme:copy").read().estimate.seq == 1
    with pytest.raises(AuthError):
        shared.sdk("acme").import_session(before[0])
    assert theirs(shared) == before


def test_a_generated_id_gets_the_prefix(shared):
    made = shared.ask("acme", "POST", "/v1/sessions", walk())
    assert re.fullmatch(r"/v1/sessions/acme:\w{32}", made.headers["location"])
    assert shared.sdk("acme").session(spec=walk()).observe(1).session.startswith("acme:")
    with pytest.raises(AuthError, match="acme:"):
        shared.sdk("acme").session("chosen", walk())


def test_a_rate(shared):
    assert statuses(shared.ask("slow", "POST", "/v1/observations", fleet(*["slow:a"] * 3)))
    refused = shared.ask("slow", "POST", "/v1/sessions/slow:a/update", {"y": [1]})
    assert_refused(refused, 429, "0.1 steps a second")
    assert 10 < int(refused.headers["retry-after"]) <= 30
    with shared.socket("slow", "/v1/sessions/slow:a/stream") as stream:
        stream.send('{"y": [1]}')
        assert json.loads(stream.recv(10))["error"]["status"] == 429
    assert shared.ask("slow", "GET", "/v1/sessions/slow:a").json()["estimate"]["seq"] == 3
    metrics = shared.ask("admin", "GET", "/metrics").text
    assert 'prokf_key_steps_total{key="slow"} 3.0' in metrics
    for status in (101, 429):
        assert f'prokf_key_requests_total{{key="slow",status="{status}"}} 1.0' in metrics


def test_a_limit_on_sessions(shared):
    sdk, ids = shared.sdk("small"), [f"small:{k}" for k in range(5)]
    export = sdk.session(ids[0], walk()).export()
    reply = shared.ask("small", "POST", "/v1/observations", fleet(*ids))
    assert statuses(reply) == ["applied"] * 3 + [409] * 2
    for method, path, body in (
        ("PUT", "/small:new", walk()),
        ("POST", "", walk()),
        ("POST", "/small:new/import", export),
    ):
        assert_refused(shared.ask("small", method, "/v1/sessions" + path, body), 409, "key", "3")
    with shared.socket("small") as stream:
        stream.send(json.dumps(fleet("small:new")))
        assert json.loads(stream.recv(10))["error"]["status"] == 409
    assert list(sdk.sessions()) == ids[:3]

    sdk.session(ids[0], walk()).retune(history=7)
    sdk.session(ids[0]).delete()
    assert statuses(shared.ask("small", "POST", "/v1/observations", fleet(ids[3]))) == ["applied"]
    assert statuses(shared.ask("admin", "POST", "/v1/observations", fleet(ids[4]))) == ["applied"]


def test_a_key_leaves_room_for_subscribers(shared):
    with ExitStack() as stack:
        for name, share in (("acme", 3), ("zeta", 1), ("slow", 1)):
            for _ in range(share):
                stack.enter_context(shared.socket(name))
            with pytest.raises(InvalidStatus, match="429"):
                stack.enter_context(shared.socket(name))


def test_a_key_leaves_room_in_the_queue(shared):
    def post(name, count):
        return shared.ask(name, "POST", "/v1/observations", fleet(*[f"{name}:queued"] * count))

    shared.redis.client_pause(1500)
    with ThreadPoolExecutor() as pool:
        posts = [pool.submit(post, "acme", 150) for _ in range(2)]
        refused = wait_until(lambda: next((post for post in posts if post.done()), None)).result()
        assert_refused(refused, 429, "share", "waiting")
        assert post("zeta", 150).status_code == 200
        assert sorted(post.result().status_code for post in posts) == [200, 429]


def test_revoking_and_expiry_close_sockets(shared):
    shared.add("brief", expires=(end := datetime.now(UTC) + timedelta(seconds=6)))
    shared.add("leaver")
    wait_until(lambda: shared.knows("leaver"), 5)
    with ExitStack() as stack:
        brief, leaver, stayer = (
            stack.enter_context(shared.socket(name)) for name in ("brief", "leaver", "acme")
        )
        file.revoke(shared.path, "leaver")
        for stream in (leaver, brief):
            with pytest.raises(ConnectionClosed, match="4401"):
                stream.recv(10)
        assert datetime.now(UTC) > end
        shared.ask("acme", "POST", "/v1/observations", fleet("acme:own"))
        assert json.loads(stayer.recv(10))["session"] == "acme:own"
    assert_refused(shared.ask("brief", "GET", "/v1/sessions"), 401, "expired")
    assert_refused(shared.ask("leaver", "GET", "/v1/sessions"), 401)


async def test_the_sdk_over_tls(shared, monkeypatch):
    shared.add("passing")
    wait_until(lambda: shared.knows("passing"), 5)
    with shared.sdk("passing").session("acme:tls", walk()).stream() as stream:
        stream.send(1, t=1)
        assert stream.receive(10).seq == 1
        file.revoke(shared.path, "passing")
        with pytest.raises(AuthError):
            stream.receive(10)

    with pytest.raises(ConnectionFailed, match="CERTIFICATE_VERIFY_FAILED"):
        Client(shared.url, api_key=ADMIN, retry_for=0).sessions()
    with pytest.raises(ConnectionFailed, match="CERTIFICATE_VERIFY_FAILED"):
        Client(shared.url, api_key=ADMIN, retry_for=0).stream().__enter__()
    with pytest.raises(ProkfError, match="verify"):
        Client(shared.url, verify=shared.path)
    monkeypatch.setenv("SSL_CERT_FILE", str(shared.ca))
    for verify in (shared.tls, None):
        async with AsyncClient(shared.url, api_key=ADMIN, verify=verify) as client:
            session = await client.session("acme:tls")
            async with session.stream() as stream:
                assert (await session.observe(2)).seq == (await stream.receive(10)).seq


def test_the_access_log(shared):
    replies = [
        shared.ask("zeta", "POST", "/v1/sessions/zeta:hidden-3/observations", {"y": [1]}),
        shared.ask("acme", "GET", "/v1/sessions/zeta:hidden/history?since=hidden"),
        shared.http.get("/hidden"),
    ]
    with shared.socket("acme") as stream:
        ids = [reply.headers["x-request-id"] for reply in (*replies, stream.response)]

    def logged():
        lines = {line["request_id"]: line for line in shared.lines("request")}
        return lines.keys() >= set(ids) and [lines[request_id] for request_id in ids]

    lines = wait_until(logged)
    assert [(line["key"], line["method"], line["route"], line["status"]) for line in lines] == [
        ("zeta", "POST", "/v1/sessions/{id}/observations", 404),
        ("acme", "GET", "/v1/sessions/{id}/history", 403),
        (None, "GET", None, 401),
        ("acme", "GET", "/v1/stream", 101),
    ]
    assert all(0 < line["seconds"] < 60 for line in lines)


@pytest.mark.parametrize(
    ("flags", "named"),
    [
        (("--keys", "absent.json"), "cannot read"),
        (("--keys", "cert.pem"), "damaged"),
        (("--tls-key", "key.pem"), "needs --tls-cert"),
        (("--tls-cert", "ca.pem", "--tls-key", "key.pem"), "its key"),
    ],
)
def test_a_bad_file_stops_the_start(shared, flags, named):
    command = Service(shared.folder, *flags).command
    refused = subprocess.run(command, cwd=shared.folder, capture_output=True, text=True, timeout=60)
    assert (refused.returncode, named in refused.stderr) == (2, True), refused.stderr
