"""A broker's limits, and what it makes of subscriptions."""

import json
import signal

import pytest

from tests.bridge.brokers import Bridge, Mosquitto
from tests.bridge.test_mqtt import VERSIONS
from tests.servers import wait_until
from tests.specs import walk

pytestmark = pytest.mark.usefixtures("mosquitto")


@VERSIONS
def test_a_broker_with_qos_0_alone(server, name, tmp_path, version):
    flags = "--topic", name, "--publish", "out", "--mqtt-version", version
    with Mosquitto(tmp_path / "limited", "max_qos 0") as broker, broker.listening("out") as heard:
        with Bridge(tmp_path, broker.url, server.url, walk(), *flags) as bridge:
            broker.send(name, *range(6), qos=0)
            wait_until(lambda: len(heard) == 6)
        assert [json.loads(payload)["y"] for _, payload in heard] == [[k] for k in range(6)]
    assert len(bridge.events("subscribed")) == 1


@pytest.mark.parametrize(
    ("limit", "version"),
    [("max_packet_size", "5"), ("max_packet_size", "3.1.1"), ("message_size_limit", "5")],
)
def test_estimates_too_large_for_the_broker(server, stored, name, tmp_path, limit, version):
    flags = "--topic", name, "--publish", "out", "--dead-letters", "dead", "--mqtt-version", version
    with (
        Mosquitto(tmp_path / "limited", f"{limit} 220") as broker,
        broker.listening("dead") as dead,
    ):
        with Bridge(tmp_path, broker.url, server.url, walk(), *flags) as bridge:
            broker.send(name, *range(6))
            wait_until(lambda: len(dead) >= 6, what="the dead letters")
            assert [estimate.y for estimate in stored(name, 6)] == [[k] for k in range(6)]
            assert bridge.counts()["unpublished"] == 6
        assert [json.loads(payload)["payload"] for _, payload in dead] == list("012345")
    is_stated = (limit, version) == ("max_packet_size", "5")
    assert (len(bridge.events("subscribed")) == 1) == is_stated


@VERSIONS
def test_only_named_topics_and_once_each(
    mosquitto, server, client, stored, name, tmp_path, version
):
    def bridge(*topics):
        flags = [f"--topic={name}/{topic}" for topic in topics]
        flags += ["--group", name, "--mqtt-version", version]
        return Bridge(tmp_path, mosquitto.url, server.url, walk(), *flags)

    bridge("dropped/#", "kept/#").start().stop()
    mosquitto.send(f"{name}/kept/a", 1)
    with bridge("kept/+", "+/a", "kept/+") as second:
        mosquitto.send(f"{name}/dropped/b", 9)
        mosquitto.send(f"{name}/kept/a", 2, 2, 3)
        assert [estimate.y for estimate in stored(f"{name}.kept.a", 4)] == [[1], [2], [2], [3]]
        counts = second.counts()
    assert (counts["stored"], counts["unnamed"]) == (4, 1)
    assert list(client.sessions(name)) == [f"{name}.kept.a"]


@VERSIONS
def test_two_bridges_share_a_subscription(mosquitto, server, stored, name, tmp_path, version):
    flags = "--topic", f"$share/prokf/{name}/+", "--mqtt-version", version
    first, second = (Bridge(tmp_path / k, mosquitto.url, server.url, walk(), *flags) for k in "ab")
    moved = "another bridge has this client id, so taking the next"

    def is_settled():
        lines = [bridge.log().partition(moved)[2] for bridge in (first, second)]
        return any("subscribed" in rest for rest in lines)

    with first, second:
        wait_until(is_settled)
        connections = [len(bridge.events("subscribed")) for bridge in (first, second)]
        mosquitto.send(f"{name}/a", *({"y": 1, "t": t} for t in range(40)))
        assert [estimate.t for estimate in stored(f"{name}.a", 40)] == list(range(40))
        assert [len(bridge.events("subscribed")) for bridge in (first, second)] == connections

        # The one that moved takes what it was given, and leaves no share behind.
        leaving, staying = (first, second) if moved in first.log() else (second, first)
        leaving.process.send_signal(signal.SIGSTOP)
        mosquitto.send(f"{name}/b", *({"y": 1, "t": t} for t in range(200)))
        assert leaving.counts()["stored"] == 120
        mosquitto.send(f"{name}/c", *range(10))
        assert (len(stored(f"{name}.b", 200)), len(stored(f"{name}.c", 10))) == (200, 10)
        assert staying.counts()["stored"] == 130


def test_two_devices_with_one_id(mosquitto, server, client, stored, name, tmp_path):
    arguments = mosquitto.url, server.url, walk(), "--topic", "own/#", "--prefix"
    with (
        Bridge(tmp_path / "short", *arguments, f"{name}s-") as short,
        Bridge(tmp_path / "exact", *arguments, f"{name}e-", "--ids", "exact") as exact,
    ):
        for topic in ("own/ann.lee/phone", "own/ann/lee.phone") * 2:
            mosquitto.send(topic, 1)
        assert len(stored(f"{name}s-own.ann.lee.phone", 4)) == 4
        for session in ("own.ann@2Elee.phone", "own.ann.lee@2Ephone"):
            assert len(stored(f"{name}e-{session}", 2)) == 2
    assert (short.log().count("--ids exact"), exact.log().count("--ids exact")) == (1, 0)
