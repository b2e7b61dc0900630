import asyncio
import ssl
from contextlib import closing, suppress

import pytest
import trustme

from tests.bridge.brokers import Bridge, LibrdkafkaCluster, Tansu
from tests.servers import free_port, wait_until
from tests.specs import walk

QUICK = "--kafka-options", "heartbeat.interval.ms=200;session.timeout.ms=2000"


def test_readings_in_and_estimates_out(tansu, server, stored, name, tmp_path):
    """The output goes to the topic that is read."""
    tansu.create("gauges")
    records = [(name, 5, 1000), (name, b"{", 1), (None, 5, 1), (name, None, 1), (name, 5, 1000)]
    tansu.send("gauges", [*records, (name, 6, 2500)])
    flags = "--topic", "gauges", "--group", name, "--publish", "gauges", *QUICK
    with Bridge(tmp_path, tansu.url, server.url, walk(), *flags) as bridge:
        history = stored(name, 3)
        assert [(e.t, e.y) for e in history] == [(1, [5]), (1, [5]), (2.5, [6])]
        wait_until(lambda: tansu.committed(name, "gauges") == 9)
        counts = bridge.counts()
    assert [counts[key] for key in ("stored", "skipped", "estimates")] == [3, 3, 3]
    assert "--session" in bridge.events("skipped")[1]["why"]
    published = [(key, estimate["mean"]) for key, estimate in tansu.read("gauges", 3, first=6)]
    assert published == [(name, estimate.mean) for estimate in history]


def test_a_group_shares_the_partitions(tansu, server, stored, name, tmp_path):
    tansu.create("gauges", 4)
    flags = "--topic", "gauges", "--prefix", name, *QUICK
    first, second = (Bridge(tmp_path / k, tansu.url, server.url, walk(), *flags) for k in "ab")

    def send(times):
        tansu.send("gauges", [(str(k), {"y": k, "t": t}) for t in times for k in range(12)])

    def shares():
        return [len(b.events("subscribed")[-1]["partitions"]) for b in (first, second)]

    with first, second:
        wait_until(lambda: shares() == [2, 2], what="the rebalance")
        send(range(1, 11))
        for k in range(12):
            stored(f"{name}{k}", 10)
        assert 0 < first.counts()["stored"] < 120
        send(range(11, 21))
        for k in range(12):
            assert [e.t for e in stored(f"{name}{k}", 20)] == list(range(1, 21))


def test_a_small_queue_for_estimates(tansu, server, name, tmp_path):
    for topic in ("gauges", "out"):
        tansu.create(topic)
    tansu.send("gauges", [(name, k) for k in range(20)])
    flags = "--topic", "gauges", "--publish", "out"
    options = "--kafka-options", "queue.buffering.max.messages=3"
    with Bridge(tmp_path, tansu.url, server.url, walk(), *flags, *options):
        assert [estimate["y"] for _, estimate in tansu.read("out", 20)] == [[k] for k in range(20)]


def test_the_newer_group_protocol(server, stored, name, tmp_path):
    """A second member joins in mid-stream, and takes only some partitions."""
    cluster, spec = LibrdkafkaCluster(), walk(history=2000)
    flags = "--topic", "gauges", "--prefix", name, "--kafka-options", "group.protocol=consumer"
    first, second = (Bridge(tmp_path / k, cluster.url, server.url, spec, *flags) for k in "ab")
    sent = []

    def send():
        cluster.send("gauges", [(str(k), len(sent)) for k in range(8)])
        sent.append([len(sent)])

    def is_shared():
        send()
        latest = [bridge.events("subscribed")[-1:] for bridge in (first, second)]
        return [len(event["partitions"]) for events in latest for event in events] == [2, 2]

    send()
    with first:
        try:
            second.start(wait=False)
            wait_until(is_shared, what="the rebalance")
            send()
            for k in range(8):
                assert [estimate.y for estimate in stored(f"{name}{k}", len(sent))] == sent
            assert second.counts()["stored"] > 0
        finally:
            second.stop()


def test_messages_lost_to_retention(server, stored, name, tmp_path):
    cluster = LibrdkafkaCluster()
    flags = "--topic", "gauges", "--group", name, "--kafka-options", "group.protocol=consumer"
    bridge = Bridge(tmp_path, cluster.url, server.url, walk(), *flags)
    cluster.send("gauges", [(name, 0)])
    with bridge:
        stored(name, 1)
        assert "expired" not in bridge.counts()
        cluster.send("gauges", [(name, b"%d" % k + b" " * 100_000) for k in range(1, 101)])
        bridge.start()
        wait_until(lambda: cluster.committed(name, "gauges", 4) == 101)
        counts = bridge.counts()
    assert 0 < counts["expired"] == 100 - counts["stored"] and "retention" in bridge.log()


@pytest.mark.usefixtures("tansu")
async def test_tls(server, stored, name, tmp_path):
    """This Tansu has none of its own, so it stands behind a TLS terminator."""
    authority, port, ca = trustme.CA(), free_port(), str(tmp_path / "ca")
    authority.cert_pem.write_to_path(ca)
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    broker = Tansu(tmp_path / "behind", advertised_port=port)

    async def copy(reader, writer):
        with closing(writer), suppress(OSError):
            while data := await reader.read(2**16):
                writer.write(data)

    async def terminate(reader, writer):
        inner_reader, inner_writer = await asyncio.open_connection("127.0.0.1", broker.port)
        await asyncio.gather(copy(reader, inner_writer), copy(inner_reader, writer))

    def use():
        broker.settings = {"bootstrap.servers": f"127.0.0.1:{port}", "security.protocol": "ssl"}
        broker.settings["ssl.ca.location"] = ca
        broker.create("gauges")
        broker.send("gauges", [(name, 1)])
        arguments = f"kafkas://127.0.0.1:{port}", server.url, walk(), "--topic", "gauges"
        assert "certificate" in Bridge(tmp_path / "doubting", *arguments).refusal()
        with Bridge(tmp_path / "trusting", *arguments, env={"PROKF_BROKER_CA": ca}):
            assert len(stored(name, 1)) == 1

    with broker, closing(await asyncio.start_server(terminate, "127.0.0.1", port, ssl=context)):
        await asyncio.to_thread(use)


@pytest.mark.usefixtures("tansu")
def test_a_refused_login(server, tmp_path):
    env = {"PROKF_BROKER_USERNAME": "bridge", "PROKF_BROKER_PASSWORD": "sesame"}
    env["PROKF_KAFKA_OPTIONS"] = "sasl.mechanism=SCRAM-SHA-256"
    with Tansu(tmp_path / "guarded", "--authentication") as broker:
        bridge = Bridge(tmp_path, broker.url, server.url, walk(), "--topic", "gauges", env=env)
        assert "SASL" in bridge.refusal() and "sesame" not in bridge.log()
