"""`--events`: each once and in order, whatever is sent twice."""

import json

import httpx

from tests.bridge.brokers import Bridge, fronted
from tests.bridge.test_kafka import QUICK
from tests.servers import wait_until
from tests.specs import walk

SPEC = walk(
    motion={"type": "random_walk", "axes": 1, "noise": 1000},
    zones={"high": {"min": 50}, "low": {"max": 20}},
)


def swings(first, last):
    """Readings that move to the other zone every fourth second."""
    return [{"y": 100 * (t // 4 % 2), "t": t + 1} for t in range(4 * first, 4 * last)]


def stored_events(history):
    return [
        {"session": estimate.session, "seq": estimate.seq} | event
        for estimate in history
        for event in estimate.events or ()
    ]


def without_ids(events):
    assert len({event["event_id"] for event in events}) == len(events)
    return [{key: event[key] for key in event.keys() - {"event_id"}} for event in events]


def test_through_lost_replies_and_repeated_readings(mosquitto, server, stored, name, tmp_path):
    """Every request is applied, and its reply lost, before it is answered."""
    seen = set()

    def answer(path, body):
        reply, is_first = httpx.post(server.url + path, content=body, timeout=60), body not in seen
        seen.add(body)
        return (504, b"") if is_first else (reply.status_code, reply.content)

    flags = "--topic", f"{name}/#", "--events", name + "/events/{session}"
    with mosquitto.listening(f"{name}/events/{name}") as heard, fronted(answer) as url:
        with Bridge(tmp_path, mosquitto.url, url, SPEC, *flags, "--group", name) as bridge:
            mosquitto.send(name, *swings(0, 4), *swings(0, 5))
            wait_until(lambda: len(heard) >= 8)
            assert bridge.counts()["skipped"] == 0
        with Bridge(tmp_path, mosquitto.url, server.url, SPEC, *flags, "--group", name):
            mosquitto.send(name, *swings(0, 6))
            wait_until(lambda: len(heard) >= 10)
            expected = stored_events(stored(name, 24))
    assert without_ids([json.loads(payload) for _, payload in heard]) == expected
    assert len(expected) == 10


def test_through_a_kafka_redelivery(tansu, server, client, stored, name, tmp_path):
    """A second group meets readings whose events are published, and some whose events are not."""
    for topic in ("gauges", "events"):
        tansu.create(topic)
    arguments = tansu.url, server.url, SPEC, "--topic", "gauges", "--events", "events", *QUICK
    tansu.send("gauges", [(name, {"id": r["t"]} | r) for r in swings(0, 3)])
    with Bridge(tmp_path, *arguments, "--group", "first"):
        wait_until(lambda: tansu.committed("first", "gauges") == 12)
    client.session(name).observe_many([{"id": r["t"]} | r for r in swings(3, 5)])
    tansu.send("gauges", [(name, {"id": r["t"]} | r) for r in swings(3, 6)])
    with Bridge(tmp_path, *arguments, "--group", "second"):
        wait_until(lambda: tansu.committed("second", "gauges") == 24)
    keys, events = zip(*tansu.read("events", 10), strict=True)
    assert without_ids(events) == stored_events(stored(name, 24)) and set(keys) == {name}
