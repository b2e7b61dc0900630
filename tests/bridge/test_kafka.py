import asyncio
import ssl
from contextlib import closing, suppress

import pytest
import trustme

from tests.bridge.brokers import Bridge, Tansu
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
