"""The manual's commands, with payloads as those programs send them."""

import json
import re
import shlex
import time
from pathlib import Path

import pytest

from tests.bridge.brokers import Bridge, Mosquitto
from tests.specs import walk

ROOT = Path(__file__).parents[2]
MANUAL = (ROOT / "docs/bridge.md").read_text().replace("\\\n", "")
OWNTRACKS, ZIGBEE, HOME_ASSISTANT, FIXES = re.findall(r"^\$ prokf bridge \S+ (.*)", MANUAL, re.M)
LOCATION = {"_type": "location", "lat": 50.8, "lon": -1.1, "tst": 1767268800, "acc": 12, "tid": "a"}


def bridge(recipe, folder, broker, server):
    flags = shlex.split(recipe)
    at = flags.index("--spec")
    spec = json.loads((ROOT / flags[at + 1]).read_text())
    return Bridge(folder, broker.url, server.url, spec, *flags[:at], *flags[at + 2 :])


@pytest.mark.parametrize(
    ("recipe", "topic", "payloads", "y"),
    [
        (OWNTRACKS, "owntracks/ann/phone", [{"_type": "lwt", "tst": 1}, LOCATION], [50.8, -1.1]),
        (ZIGBEE, "zigbee2mqtt/hall", [{"battery": 97}, {"temperature": 21.4}], [21.4]),
        (HOME_ASSISTANT, "homeassistant/sensor/hall_temperature/state", [b"unknown", 21.4], [21.4]),
    ],
    ids=["OwnTracks", "zigbee2mqtt", "Home Assistant"],
)
def test_mqtt(mosquitto, server, stored, tmp_path, recipe, topic, payloads, y):
    with bridge(recipe, tmp_path, mosquitto, server):
        mosquitto.send(topic, *payloads)
        assert [estimate.y for estimate in stored(topic.replace("/", "."), 1)] == [y]


def test_kafka(tansu, server, tmp_path):
    for topic in ("fixes", "estimates"):
        tansu.create(topic)
    fix = {"vehicle": 17, "ts": 1767268800000, "gps": {"lat": 50.8, "lon": -1.1}}
    tansu.send("fixes", [("17", fix)])
    with bridge(FIXES, tmp_path, tansu, server):
        ((key, estimate),) = tansu.read("estimates", 1)
    assert (key, estimate["t"], estimate["y"]) == ("van-17", 1767268800, [50.8, -1.1])


@pytest.mark.usefixtures("mosquitto")
def test_the_example_broker_saves_a_queue_and_then_rests(server, tmp_path):
    settings = (ROOT / "examples/bridge/mosquitto.conf").read_text().splitlines()
    saving = ["autosave_on_changes false", *(line for line in settings if "autosave" in line)]
    with Mosquitto(tmp_path / "broker", *saving) as broker:
        Bridge(tmp_path, broker.url, server.url, walk(), "--topic", "queued").start().stop()
        broker.send("queued", *range(1500))
        saved = (broker.folder / "mosquitto.db").stat()
        time.sleep(2.5)
        assert saved.st_size > 30_000
        assert (broker.folder / "mosquitto.db").stat().st_mtime_ns == saved.st_mtime_ns
