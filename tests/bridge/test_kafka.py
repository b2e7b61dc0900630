from tests.bridge.brokers import Bridge
from tests.servers import wait_until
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
