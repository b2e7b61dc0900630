import json
import subprocess

import pytest
import trustme

from tests.bridge.brokers import Bridge, Mosquitto
from tests.servers import free_port, wait_until
from tests.specs import walk

VERSIONS = pytest.mark.parametrize("version", ["5", "3.1.1"])


@VERSIONS
def test_readings_in_and_estimates_out(mosquitto, server, http, stored, name, tmp_path, version):
    """Among bad payloads and retained ones, with the output on a topic that is read."""
    topic, flags = f"{name}/oven", ["--topic", f"{name}/#", "--mqtt-version", version]
    flags += ["--publish", name + "/out/{session}"]
    mosquitto.send(topic, 99, retain=True)
    mosquitto.send(f"{name}/kept", {"y": 7, "t": 1}, retain=True)
    bridge = Bridge(tmp_path, mosquitto.url, server.url, walk(), *flags)
    with mosquitto.listening(f"{name}/out/{name}.oven") as heard, bridge:
        deep = json.loads("[" * 40 + "]" * 40)
        bad = [b"offline", b"", {"state": "on"}, [1, 2], {"y": 1, "R": deep}, {"y": 1, "t": "x"}]
        mosquitto.send(topic, 5, *bad, 5, 5)
        mosquitto.send(topic, 5, 5, qos=0)
        assert [estimate.y for estimate in stored(f"{name}.oven", 5)] == [[5]] * 5
        wait_until(lambda: len(heard) == 5)
        counts = bridge.counts()
        assert [counts[key] for key in ("stored", "skipped", "retained")] == [6, len(bad), 1]
        assert "no field 'y'" in bridge.events("skipped")[2]["why"]

        mosquitto.send(topic, 6)
        bridge.start()
        mosquitto.send(topic, 8)
        assert [estimate.y for estimate in stored(f"{name}.oven", 7)][5:] == [[6], [8]]
        assert bridge.counts()["duplicates"] == 0
    history = http.get(f"/v1/sessions/{name}.oven/history").json()["estimates"]
    assert [json.loads(payload) for _, payload in heard[:5]] == history[:5]
    assert [estimate.y for estimate in stored(f"{name}.kept", 1)] == [[7]]
    assert len(http.get("/v1/sessions", params={"prefix": name}).json()["sessions"]) == 2


def test_equal_readings_stay_two_when_packet_ids_come_again(
    mosquitto, server, stored, name, tmp_path
):
    for count, group in ((3, "first"), (6, "second")):
        flags = "--topic", name, "--group", group
        with Bridge(tmp_path / group, mosquitto.url, server.url, walk(), *flags):
            mosquitto.send(name, 21.5, 21.5, 21.5)
            assert len(stored(name, count)) == count


def test_no_odd_observation_blocks_the_rest(mosquitto, server, stored, name, tmp_path):
    odd = [True, "", "x" * 999, -1e308, [], [[]], [None], ["x"], {}, {"a": [1]}, [1] * 999]
    fields = ("y", "t", "id", "sensor", "std", "R", "u", "at", "params", "H")
    payloads = [{"y": 1, field: value} for field in fields for value in odd]
    with Bridge(tmp_path, mosquitto.url, server.url, walk(), "--topic", f"{name}/+") as bridge:
        mosquitto.send(f"{name}/odd", *payloads)
        mosquitto.send(f"{name}/good", 1)
        assert len(stored(f"{name}.good", 1)) == 1
        counts = bridge.counts()
    assert counts["stored"] + counts["skipped"] == len(payloads) + 1 and counts["skipped"] > 70


@pytest.mark.usefixtures("mosquitto")
def test_a_backlog_larger_than_the_bridge_holds(server, stored, name, tmp_path):
    with (
        Mosquitto(tmp_path / "unsaved", "persistence false") as mosquitto,
        Bridge(tmp_path, mosquitto.url, server.url, walk(), "--topic", name) as bridge,
    ):
        bridge.stop()
        mosquitto.send(name, *[b"%d" % k + b" " * 400_000 for k in range(200)])
        bridge.start()
        assert [estimate.y for estimate in stored(name, 200)] == [[k] for k in range(200)]


def test_memory_is_bounded_while_the_service_is_down(mosquitto, tmp_path):
    nowhere = f"http://127.0.0.1:{free_port()}"
    with Bridge(tmp_path, mosquitto.url, nowhere, walk(), "--topic", "flood") as bridge:
        mosquitto.send("flood", *[b"1" + b" " * 10**6] * 60, qos=0)
        wait_until(lambda: bridge.events("dropping messages at QoS 0"))
        assert 0 < bridge.counts()["dropped"] <= 60 - 32


@pytest.mark.usefixtures("mosquitto")
def test_tls_and_credentials(server, stored, name, tmp_path):
    authority, port = trustme.CA(), free_port()
    ca, ours, theirs, passwords = (tmp_path / file for file in ("ca", "ours", "theirs", "users"))
    authority.cert_pem.write_to_path(ca)
    authority.issue_cert("bridge").private_key_and_cert_chain_pem.write_to_path(ours)
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(theirs)
    subprocess.run(["mosquitto_passwd", "-c", "-b", passwords, "bridge", "open sesame"], check=True)
    settings = [f"password_file {passwords}", f"listener {port} 127.0.0.1", f"cafile {ca}"]
    settings += [f"certfile {theirs}", f"keyfile {theirs}", "require_certificate true"]
    env = {"USERNAME": "bridge", "PASSWORD": "open sesame", "CA": str(ca), "CERT": str(ours)}

    def bridge(**changes):
        variables = {f"PROKF_BROKER_{key}": value for key, value in (env | changes).items()}
        url = f"mqtts://127.0.0.1:{port}"
        return Bridge(
            tmp_path / str(len(changes)), url, server.url, walk(), "--topic", name, env=variables
        )

    with Mosquitto(tmp_path / "guarded", *settings) as broker:
        assert "PROKF_BROKER_USERNAME" in bridge(PASSWORD="wrong").refusal()
        assert "not trusted" in bridge(CA="").refusal()
        with bridge() as good:
            broker.send(name, 1)
            assert len(stored(name, 1)) == 1
        assert "sesame" not in good.log()


@pytest.mark.parametrize(
    ("spec", "flags", "said"),
    [
        (walk(method="nope"), ["--topic", "a"], "spec: method: got 'nope'"),
        (walk(), ["--topic", "a/#/b"], "--topic: got"),
        (walk(), ["--topic", "a", "--publish", "out/+"], "--publish: got"),
    ],
)
def test_a_mistake_ends_it_at_the_start(mosquitto, server, tmp_path, spec, flags, said):
    assert said in Bridge(tmp_path, mosquitto.url, server.url, spec, *flags).refusal()


def test_a_readings_own_params_and_h(mosquitto, server, client, stored, name, tmp_path):
    """Named by flags, and as an observation's own keys."""
    formula = {"type": "expression", "outputs": ["gain * x"], "params": {"gain": 1}, "std": 1}
    linear = {"type": "linear", "H": [[1]], "std": 1}
    spec = walk(sensors={"formula": formula, "linear": linear})
    readings = [
        {"y": 4, "t": 1, "sensor": "formula", "params": {"gain": 2}},
        {"y": 9, "t": 2, "sensor": "linear", "H": [[3]]},
        {"y": 8, "t": 3, "sensor": "formula", "params": {"gain": 4}},
        {"y": 9, "t": 4, "sensor": "linear", "H": [[5]]},
    ]
    expected = client.session(f"{name}-direct", spec).observe_many(readings)
    named = "--y", "v", "--t", "at", "--sensor"
    runs = [
        ([], readings[:2]),
        ([*named, "formula", "--params", "gain=amp.g"], [{"v": 8, "at": 3, "amp": {"g": 4}}]),
        ([*named, "linear", "--H", "price"], [{"v": 9, "at": 4, "price": 5}]),
    ]
    count = 0
    for flags, payloads in runs:
        with Bridge(tmp_path, mosquitto.url, server.url, spec, "--topic", name, *flags):
            mosquitto.send(name, *payloads)
            history = stored(name, count := count + len(payloads))
    assert [estimate.mean for estimate in history] == [estimate.mean for estimate in expected]
