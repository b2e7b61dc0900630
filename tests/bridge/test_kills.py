"""kill -9 in mid-stream. The readings have no time, which is the harder case."""

import signal

import pytest

from prokf_client import Client
from tests.bridge.brokers import Bridge
from tests.bridge.test_kafka import QUICK
from tests.servers import Service, wait_until
from tests.specs import walk

COUNT = 600
VALUES = [k // 3 for k in range(COUNT)]
SPEC = walk(history=COUNT + 100)


def values(history):
    return [estimate.y[0] for estimate in history]


class Witness:
    """Hears every change of a session that remembers as few ids as any can."""

    SPEC = walk(history=4)

    def __init__(self, stream):
        self.stream, self.values = stream, []

    def hear(self, count):
        while len(self.values) < count:
            self.values += self.stream.receive(timeout=60).y
        return self.values


@pytest.mark.parametrize("version", ["5", "3.1.1"])
def test_the_bridge_and_mosquitto(mosquitto, server, client, name, tmp_path, version):
    flags = "--topic", name, "--mqtt-version", version
    bridge = Bridge(tmp_path, mosquitto.url, server.url, Witness.SPEC, *flags)
    with client.session(name, Witness.SPEC).stream() as stream, bridge:
        witness = Witness(stream)
        bridge.kill()
        mosquitto.send(name, *VALUES)
        bridge.start(wait=False)
        for count, victim in ((100, bridge), (250, mosquitto), (400, bridge)):
            witness.hear(count)
            victim.kill()
            victim.start(wait=victim is mosquitto)
        mosquitto.send(name, -1)
        assert witness.hear(COUNT + 1) == [*VALUES, -1]


def test_the_bridge_and_kafka(tansu, server, client, name, tmp_path):
    """Tansu keeps nothing on disk, so after its death there are only new messages to get."""
    tansu.create("gauges")
    tansu.send("gauges", [(name, value) for value in VALUES])
    flags = "--topic", "gauges", "--group", name, *QUICK
    bridge = Bridge(tmp_path, tansu.url, server.url, Witness.SPEC, *flags)
    with client.session(name, Witness.SPEC).stream() as stream, bridge:
        witness = Witness(stream)
        for count in (100, 300):
            witness.hear(count)
            bridge.kill()
            bridge.start(wait=False)
        wait_until(lambda: tansu.committed(name, "gauges") == COUNT)
        tansu.kill()
        tansu.start().create("gauges")
        tansu.send("gauges", [(name, 0)])
        assert witness.hear(COUNT + 1) == [*VALUES, 0]


def test_the_service(mosquitto, tansu, stored, tmp_path):
    tansu.create("gauges")
    with (
        Service(tmp_path / "service") as service,
        Client(service.url, retry_for=120) as client,
        Bridge(tmp_path / "m", mosquitto.url, service.url, SPEC, "--topic", "m") as first,
        Bridge(tmp_path / "k", tansu.url, service.url, SPEC, "--topic", "gauges") as second,
    ):
        for bridge in (first, second):
            bridge.process.send_signal(signal.SIGSTOP)
        mosquitto.send("m", *VALUES)
        tansu.send("gauges", [("k", value) for value in VALUES])
        with client.stream() as stream:
            for bridge in (first, second):
                bridge.process.send_signal(signal.SIGCONT)
            while stream.receive(timeout=60).seq < 200:
                pass
            service.kill()
        wait_until(lambda: first.events("waiting for the service"))
        service.start()
        assert values(stored("m", COUNT, client)) == VALUES == values(stored("k", COUNT, client))
        assert first.counts()["skipped"] == second.counts()["skipped"] == 0
        assert [estimate.seq for estimate in client.sessions().values()] == [COUNT, COUNT]
