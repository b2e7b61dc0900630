"""Forks, proxies, and what lies between a client and its server."""

import subprocess
import sys
import threading
import time
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from prokf_client import Client, ProkfError, UnavailableError
from tests.specs import walk

FORKING = """
import os, sys
from prokf_client import Client, ProkfError

client, name = Client(sys.argv[1]), sys.argv[2]
with client.session(name + "0").stream() as stream:
    client.sessions(name)
    children = []
    for k in "123":
        if pid := os.fork():
            children.append(pid)
            continue
        for t in range(50):
            assert client.session(name + k).observe(t, t).session == name + k
        try:
            stream.send(1)
        except ProkfError as error:
            sys.exit("fork" not in str(error))
        sys.exit(1)
    assert [os.waitpid(pid, 0)[1] for pid in children] == [0, 0, 0]
    stream.send(1, 1)
"""


def test_children_of_a_fork_get_their_own_replies(server, client, name):
    for k in "0123":
        client.session(name + k, walk())
    subprocess.run([sys.executable, "-c", FORKING, server.url, name], check=True, timeout=60)
    assert [estimate.seq for estimate in client.sessions(name).values()] == [1, 50, 50, 50]


@pytest.fixture
def gateway():
    """It notes each request and answers 503, as a proxy with nothing behind it does."""

    class Handler(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"

        def do_GET(self):
            server.seen.append((self.command, self.headers["User-Agent"]))
            self.send_response(503)
            self.send_header("Retry-After", server.retry_after)
            self.send_header("Content-Length", "0")
            self.end_headers()

        do_CONNECT = do_GET

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.url, server.seen, server.retry_after = (
            f"http://127.0.0.1:{server.server_port}",
            [],
            "7",
        )
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.shutdown()


@pytest.mark.parametrize("as_date", [False, True])
def test_retry_after_and_the_user_agent(gateway, monkeypatch, as_date):
    if as_date:
        gateway.retry_after = formatdate(time.time() + 60, usegmt=True)
    client, pauses = Client(gateway.url, retry_for=5), []
    with pytest.raises(UnavailableError):
        client.sessions()
    with pytest.raises(UnavailableError), client.stream():
        pass
    # Neither tried again, since the wait asked for is longer than it retries.
    assert [agent.split("/")[0] for _, agent in gateway.seen] == ["prokf-client"] * 2

    def sleep(seconds):
        pauses.append(seconds)
        raise InterruptedError

    monkeypatch.setattr(time, "sleep", sleep)
    with pytest.raises(InterruptedError):
        Client(gateway.url, retry_for=100).sessions()
    assert 30 < pauses[0] <= 60 if as_date else pauses == [7]


@pytest.mark.parametrize(
    ("variables", "is_proxied"),
    [
        (["HTTP_PROXY"], True),
        (["all_proxy"], True),
        (["HTTPS_PROXY"], False),
        (["ws_proxy"], False),
        (["HTTP_PROXY", "NO_PROXY"], False),
    ],
)
def test_requests_and_streams_take_one_way(gateway, server, monkeypatch, variables, is_proxied):
    for scheme in ("http", "https", "all", "no"):
        monkeypatch.delenv(f"{scheme}_proxy", raising=False)
        monkeypatch.delenv(f"{scheme.upper()}_PROXY", raising=False)
    for variable in variables:
        monkeypatch.setenv(variable, "127.0.0.1" if variable == "NO_PROXY" else gateway.url)
    client, failures = Client(server.url, retry_for=0), 0
    for call in (
        lambda: client.sessions("none"),
        lambda: client.stream("none").__enter__().close(),
    ):
        try:
            call()
        except ProkfError:
            failures += 1
    assert [method for method, _ in gateway.seen] == ["GET", "CONNECT"] * is_proxied
    assert failures == 2 * is_proxied
