import json

import pytest
from websockets.exceptions import ConnectionClosed, InvalidStatus
from websockets.sync.client import connect

from tests.specs import readings, walk


def take(socket, count=None):
    if count is None:
        return json.loads(socket.recv(timeout=30))
    return [take(socket) for _ in range(count)]


def seqs(socket, count):
    return [message["seq"] for message in take(socket, count)]


@pytest.fixture
def stream(server, name):
    return lambda query="": connect(f"{server.ws_url}/v1/sessions/{name}/stream{query}")


def test_every_writer_is_heard_once(client, name, stream):
    session = client.session(name, walk())
    with stream() as writer, stream("?cov=false") as watcher:
        writer.send(json.dumps({"t": 1, "y": [1]}))
        own = take(writer)
        session.observe(3, t=3)
        session.observe(5, t=2)
        events = take(watcher, 3)
        assert [(e["seq"], e["status"]) for e in events] == [
            (1, "applied"),
            (2, "applied"),
            (3, "late"),
        ]
        assert events[0] | {"cov": own["cov"]} == own
        assert seqs(writer, 2) == [2, 3]
    with stream("?after=0&cov=false") as resumed:
        assert take(resumed, 3) == events


def test_a_bad_message_leaves_the_socket_open(client, name, stream):
    client.session(name, walk())
    with stream() as socket:
        for bad in [
            "{",
            b"\xff",
            "null",
            '{"y":[1,2]}',
            '[{"y":[1]},{"y":[NaN]}]',
            " " * 2**20 + "1",
        ]:
            socket.send(bad)
            assert 400 <= take(socket)["error"]["status"] < 500
        for status in ("applied", "duplicate"):
            socket.send('{"y":[1],"id":"a"}')
            assert (take(socket)["status"]) == status
    assert client.session(name).read().estimate.seq == 1


def test_a_list_longer_than_the_history_arrives_whole(client, name, stream):
    session = client.session(name, walk(history=5))
    with stream() as socket:
        session.observe_many(readings(*((t, 0) for t in range(3000))))
        assert seqs(socket, 3000) == list(range(1, 3001))
    with stream("?after=10") as socket:
        assert take(socket) == {"gap": {"session": name, "after": 10, "resumes_at": 3000}}
        assert take(socket)["seq"] == 3000


def test_pipelined_messages_keep_their_order(client, name, stream):
    client.session(name, walk())
    with stream() as socket:
        for t in range(500):
            socket.send(json.dumps({"t": t, "y": [1, 2] if t == 250 else [t]}))
        messages = take(socket, 500)
    assert [m["t"] for m in messages if "error" not in m] == [t for t in range(500) if t != 250]


def test_deletion_ends_the_stream(client, name, stream):
    with pytest.raises(InvalidStatus) as denial:
        stream().__enter__()
    assert name in json.loads(denial.value.response.body)["detail"]
    session = client.session(name, walk())
    with stream() as socket:
        session.delete()
        assert take(socket) == {"deleted": name}
        with pytest.raises(ConnectionClosed, match="4404"):
            take(socket)


def test_fleet_stream(server, client, name):
    url = f"{server.ws_url}/v1/stream?prefix={name}-"
    with connect(url) as socket:
        client.session(f"{name}.other", walk()).observe(1, t=1)
        batch = [{"session": f"{name}-{k}", "t": 1, "y": [k]} for k in range(3)]
        socket.send(json.dumps({"spec": walk(), "observations": batch}))
        assert [(m["session"], m["seq"]) for m in take(socket, 3)] == [
            (b["session"], 1) for b in batch
        ]
        socket.send(json.dumps({"session": f"{name}.other", "y": [1]}))
        assert "prefix" in take(socket)["error"]["detail"]
        client.session(f"{name}-0").delete()
        client.session(f"{name}-0", walk()).observe(1, t=1)
        assert [take(socket), take(socket)["seq"]] == [{"deleted": f"{name}-0"}, 1]

    client.session(f"{name}-1").observe_many(readings((2, 0), (3, 0)))
    with connect(url + "&resume=true") as socket:
        socket.send(json.dumps({"resume": {f"{name}-1": 1, f"{name}-2": 1}}))
        assert seqs(socket, 2) == [2, 3]


@pytest.mark.parametrize("path", ["/v1/sessions/{}/stream", "/v1/stream?prefix={}"])
def test_a_slow_subscriber_is_told_of_the_gap(server, client, name, path):
    session = client.session(name, walk(history=10))
    with connect(server.ws_url + path.format(name), max_queue=1) as socket:
        for _ in range(8):
            last = session.observe_many([{"y": [0], "id": None}] * 10_000, cov=False)[-1]
        seq, gaps = 0, 0
        while seq < last.seq:
            message = take(socket)
            if "gap" in message:
                assert message["gap"]["after"] == seq
                seq, gaps = message["gap"]["resumes_at"] - 1, gaps + 1
            else:
                seq += 1
                assert message["seq"] == seq
    assert gaps > 0


def test_subscribers_share_a_redis_connection(server, client, name, stream):
    client.session(name, walk())
    with stream(), stream(), stream(), connect(f"{server.ws_url}/v1/stream"):
        assert len(server.redis.client_list("pubsub")) == 1
