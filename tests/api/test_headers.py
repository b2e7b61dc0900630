"""Only a body may be large."""

import socket

import pytest

from tests.api.test_refusals import assert_refused

START = b"GET /healthz HTTP/1.1\r\nHost: localhost\r\n"


def exchange(server, request):
    with socket.create_connection(("127.0.0.1", server.port), timeout=30) as connection:
        connection.sendall(request)
        return connection.recv(4096)


@pytest.mark.parametrize(
    ("start", "part", "end"),
    [
        (START + b"X-Long: ", b"a", b"\r\n\r\n"),
        (START, b"X-Many: a\r\n", b"\r\n"),
        (b"GET /healthz?", b"a", b" HTTP/1.1\r\n\r\n"),
    ],
)
def test_a_client_that_is_still_sending_gets_its_431(server, start, part, end):
    assert exchange(server, start + part * (2**25 // len(part)) + end).startswith(b"HTTP/1.1 431")


def test_the_limit_is_for_each_request(http):
    for _ in range(3):
        assert http.get("/healthz", headers={"X-Long": "a" * 1_040_000}).status_code == 200
    assert_refused(http.get("/healthz", headers={"X-Long": "a" * 2**20}), 431, "1048576")


def test_endless_trailers_end_the_connection(server):
    head = (
        b"POST /v1/observations HTTP/1.1\r\nHost: localhost\r\nTransfer-Encoding: chunked\r\n\r\n"
    )
    with pytest.raises(ConnectionError):
        exchange(server, head + b"2\r\n{}\r\n0\r\nX-Long: " + b"a" * 2**25)
