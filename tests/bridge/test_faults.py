"""One message's fault never stops the rest, and a fault of the set-up never uses up messages."""

import json
import socket
from base64 import b64decode

import httpx
import pytest

from tests.bridge.brokers import Bridge, Mosquitto, fronted
from tests.bridge.test_kafka import QUICK
from tests.servers import free_port, wait_until
from tests.specs import walk

DEEP = b"[" * 1000 + b"]" * 1000


def letters(heard, count):
    wait_until(lambda: len(heard) >= count, what=f"{count} dead letters")
    return [json.loads(payload) for _, payload in heard]


def test_poison_goes_to_dead_letters(mosquitto, server, stored, name, tmp_path):
    """The dead letters go to a topic that is read."""
    fields = (b"y", b"t", b"id", b"sensor", b"std", b"R", b"u", b"at")
    poison = [b'{"y": 1, "%b": %b}' % (field, DEEP) for field in fields]
    poison += [DEEP, b"[" * 5000, b"\xff\xfe", b"[1, 2]", b'"' * 2**21]
    flags = "--topic", f"{name}/+", "--dead-letters", f"{name}/dead"
    bridge = Bridge(tmp_path, mosquitto.url, server.url, walk(), *flags)
    with mosquitto.listening(f"{name}/dead") as heard, bridge:
        mosquitto.send(f"{name}/a", *poison)
        dead = letters(heard, len(poison))
        mosquitto.send(f"{name}/a", 7)
        assert [estimate.y for estimate in stored(f"{name}.a", 1)] == [[7]]
        counts = bridge.counts()
    assert counts["skipped"] == counts["dead_letters"] == len(heard) == len(poison)
    assert {letter["topic"] for letter in dead} == {f"{name}/a"}
    reasons = {
        b64decode(one["payload"]) if "encoding" in one else one["payload"].encode(): one["reason"]
        for one in dead
    }
    assert set(poison[:-1]) < set(reasons) and "expected 1" in reasons[b"[1, 2]"]
    assert "nesting" in reasons[poison[5]] and "not JSON" in reasons[b"\xff\xfe"]


def test_a_reading_that_the_server_fails_on(mosquitto, server, stored, name, tmp_path):
    def answer(path, body):
        if b"[666.0]" in body:
            return 500, b""
        reply = httpx.post(server.url + path, content=body, timeout=60)
        return reply.status_code, reply.content

    with (
        fronted(answer) as url,
        Bridge(tmp_path, mosquitto.url, url, walk(), "--topic", name) as bridge,
    ):
        mosquitto.send(name, 1, 666, 2)
        assert [estimate.y for estimate in stored(name, 2)] == [[1], [2]]
        assert bridge.counts()["skipped"] == 1


def test_a_session_that_makes_no_kafka_topic(tansu, server, name, tmp_path):
    for topic in ("gauges", "dead", f"est-{name}"):
        tansu.create(topic)
    tansu.send("gauges", [(f"{name}:bb", 1), (name, b'{"y": 1, "R": %b}' % DEEP), (name, 3)])
    flags = "--topic", "gauges", "--group", name, "--publish", "est-{session}"
    with Bridge(
        tmp_path, tansu.url, server.url, walk(), *flags, "--dead-letters", "dead"
    ) as bridge:
        wait_until(lambda: tansu.committed(name, "gauges") == 3)
        counts = bridge.counts()
    assert [counts[key] for key in ("stored", "skipped", "unpublished")] == [2, 1, 1]
    assert tansu.read(f"est-{name}", 1)[0][1]["y"] == [3]
    letter = dict(tansu.read("dead", 2))[f"{name}:bb"]
    assert letter["stored"] and letter["payload"] == "1" and f"est-{name}:bb" in letter["reason"]


def test_kafka_topics_that_are_missing(tansu, server, name, tmp_path):
    """One session's own topic is its fault alone. A topic for all is the set-up's."""
    for topic in ("gauges", f"est-{name}b"):
        tansu.create(topic)
    tansu.send("gauges", [(f"{name}a", 1), (f"{name}b", 2)])
    options = "allow.auto.create.topics=false;topic.metadata.propagation.max.ms=500"
    arguments = tmp_path, tansu.url, server.url, walk(), "--topic", "gauges", "--group", name
    arguments += "--kafka-options", f"{options};{QUICK[1]}"
    assert "--publish" in Bridge(*arguments, "--publish", "absent").refusal()
    assert tansu.committed(name, "gauges") == 0
    with Bridge(*arguments, "--publish", "est-{session}") as bridge:
        wait_until(lambda: tansu.committed(name, "gauges") == 2)
        assert bridge.counts()["unpublished"] == 1
    assert tansu.read(f"est-{name}b", 1)[0][1]["y"] == [2]


@pytest.mark.usefixtures("mosquitto")
def test_topics_that_an_acl_denies(server, stored, name, tmp_path):
    """One session's own topic is its fault alone. A topic for all is the set-up's."""
    rules = [f"{name}/#", f"out/{name}.good", "dead"]
    (tmp_path / "acl").write_text("".join(f"topic readwrite {rule}\n" for rule in rules))
    with (
        Mosquitto(tmp_path / "guarded", f"acl_file {tmp_path / 'acl'}") as broker,
        broker.listening("dead") as dead,
        broker.listening(f"out/{name}.good") as heard,
    ):

        def bridge(*flags):
            return Bridge(tmp_path, broker.url, server.url, walk(), "--topic", f"{name}/+", *flags)

        bridge().start().stop()
        broker.send(f"{name}/denied", 1)
        broker.send(f"{name}/good", 2)
        assert "--publish" in bridge("--publish", "denied").refusal()
        own = "--publish", "out/{session}"
        assert "--dead-letters" in bridge(*own, "--dead-letters", "denied").refusal()
        with bridge(*own, "--dead-letters", "dead") as running:
            broker.send(f"{name}/good", 3)
            wait_until(lambda: any(json.loads(payload)["y"] == [3] for _, payload in heard))
            assert running.counts()["unpublished"] == 1
        assert "Not authorized" in letters(dead, 1)[0]["reason"]
    assert [estimate.y for estimate in stored(f"{name}.good", 2)] == [[2], [3]]


def test_mistyped_flags_use_up_no_mqtt_message(mosquitto, server, client, stored, name, tmp_path):
    def bridge(spec, *flags, topic=name):
        flags = "--topic", topic, "--group", name, "--prefix", name, *flags
        return Bridge(tmp_path, mosquitto.url, server.url, spec, *flags)

    (sensor,) = client.session(name * 2, walk()).read().spec["sensors"]
    bridge(walk()).start().stop()
    mosquitto.send(name, *({"level": k} for k in range(50)))
    for spec in (walk(), None):
        said = bridge(spec, "--y", "level", "--sensor", "mistyped").refusal()
        assert "--sensor: got 'mistyped'" in said and sensor in said
    warning = "nothing is stored yet, so check the flags"
    with bridge(walk(), "--y", "levle") as wrong:
        wait_until(lambda: wrong.events(warning))
    with bridge(walk(), "--y", "level", topic="mistyped") as wrong:
        wait_until(lambda: len(wrong.events(warning)) == 2)
    with bridge(walk(), "--y", "level", "--sensor", sensor):
        assert [estimate.y for estimate in stored(name * 2, 50)] == [[k] for k in range(50)]


def test_a_mistyped_field_commits_no_offset(tansu, server, stored, name, tmp_path):
    tansu.create("gauges")
    tansu.send("gauges", [(name, {"level": k}) for k in range(50)])
    arguments = tmp_path, tansu.url, server.url, walk(), "--topic", "gauges", "--group", name
    with Bridge(*arguments, "--y", "levle", *QUICK) as bridge:
        wait_until(lambda: len(bridge.events("skipped")) == 50)
    assert tansu.committed(name, "gauges") == 0
    with Bridge(*arguments, "--y", "level", *QUICK):
        assert len(stored(name, 50)) == 50


def test_metrics_and_health(mosquitto, tansu, server, stored, name, tmp_path):
    def served(port, path):
        return httpx.get(f"http://127.0.0.1:{port}{path}", timeout=30)

    tansu.create("gauges", 2)
    for k in range(7):  # Tansu gives the start of a partition's last batch as its end
        tansu.send("gauges", [(f"{name}{k}", k)])
    port, nowhere = free_port(), f"http://127.0.0.1:{free_port()}"
    with Bridge(
        tmp_path / "k", tansu.url, nowhere, walk(), "--topic", "gauges", "--metrics-port", port
    ):
        wait_until(lambda: "prokf_bridge_lag_messages 7.0" in served(port, "/metrics").text)
        health = served(port, "/healthz")
        assert (health.status_code, health.json()) == (503, {"broker": True, "server": False})
        tansu.kill()
        wait_until(lambda: not served(port, "/healthz").json()["broker"])

    port = free_port()
    arguments = mosquitto.url, server.url, walk(), "--topic", name, "--metrics-port", port
    with Bridge(tmp_path / "m", *arguments):
        mosquitto.send(name, 1, b"{", 2)
        lines = {
            'prokf_bridge_messages_total{outcome="stored"} 2.0',
            'prokf_bridge_messages_total{outcome="skipped"} 1.0',
            "prokf_bridge_lag_messages 0.0",
        }
        wait_until(lambda: lines < set(served(port, "/metrics").text.splitlines()))
        assert served(port, "/healthz").status_code == 200
        assert httpx.head(f"http://127.0.0.1:{port}/readyz").status_code == 200  # as the image asks
        with socket.socket() as other:
            other.bind(("127.0.0.2", port))  # which a listener on every address would have taken
        assert "--metrics-port" in Bridge(tmp_path / "second", *arguments).refusal()
        mosquitto.kill()
        wait_until(lambda: served(port, "/healthz").status_code == 503)
