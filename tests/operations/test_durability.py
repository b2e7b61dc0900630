"""The embedded server, restarts, and what is stored."""

import base64
import json
import os
import signal
import stat
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import httpx
import numpy as np
import pytest

from prokf import record
from prokf_client import Client, ConflictError, ProkfError
from tests.servers import Service, wait_until
from tests.specs import readings, ship, walk

FIXTURE = json.loads(Path(__file__).with_name("format_1.json").read_text())
"""Written by the first release. Later releases must open it, so it never changes."""
FIXTURE_2 = json.loads(Path(__file__).with_name("format_2.json").read_text())
"""The same for format 2. It also has rivals, a retune, a calibration and a track yet to start."""
FIXTURE_3 = json.loads(Path(__file__).with_name("format_3.json").read_text())
"""The same for format 3, with checkpoints, heads, answers, and the last of each history."""


def test_kill_9_loses_nothing(tmp_path):
    data_dir = tmp_path / ("a folder with spaces and a path too long for a socket " * 2)
    with Service(tmp_path, "--data-dir", data_dir, "--workers", 2) as service:
        session = Client(service.url, retry_for=60).session("level", walk())
        session.observe_many(readings((1, 1), (2, 5)))
        assert stat.S_IMODE((data_dir / "valkey").stat().st_mode) == 0o700
        service.kill()
        service.start(wait=False)
        # Not readiness, which the old workers may still answer for a moment.
        wait_until(lambda: service.log().count('"serving"') == 2)
        estimate = session.observe(3, t=3)
        assert (estimate.mean[0], estimate.cov[0][0]) == pytest.approx(
            (3.142857, 0.619048), abs=1e-6
        )

        second = Service(tmp_path / "second", "--data-dir", data_dir)
        refused = subprocess.run(second.command, capture_output=True, text=True, timeout=60)
        assert (refused.returncode, "another prokf" in refused.stderr) == (2, True)


def test_a_worker_that_dies_during_a_health_check_is_replaced_at_once(tmp_path):
    with Service(tmp_path, "--workers", 2) as service:
        victim, other = service.workers()
        os.kill(victim, signal.SIGSTOP)
        time.sleep(1.5)  # for the supervisor to be waiting on its answer
        os.kill(victim, signal.SIGKILL)
        wait_until(lambda: set(service.workers()) - {victim, other}, 20, "a new worker")
    assert service.process.returncode == 0


def test_valkey_is_restarted_and_sigterm_drains(tmp_path):
    with Service(tmp_path) as service:
        session = Client(service.url, retry_for=30).session("level", walk())
        session.observe(1, t=1)
        os.kill(service.redis.info()["process_id"], signal.SIGKILL)
        assert session.observe(5, t=2).seq == 2
        valkey, acknowledged = service.redis.info()["process_id"], [2]

        def write_until_refused():
            hasty = Client(service.url, retry_for=0).session("level")
            with pytest.raises(ProkfError):
                while True:
                    acknowledged.append(hasty.observe_many([{"y": 1}] * 300)[-1].seq)

        with ThreadPoolExecutor() as pool:
            writers = [pool.submit(write_until_refused) for _ in range(3)]
            wait_until(lambda: len(acknowledged) > 6)
            service.stop()
            [writer.result() for writer in writers]
        assert service.process.returncode == 0
        with pytest.raises(ProcessLookupError):
            os.kill(valkey, 0)
        service.start()
        assert session.read().estimate.seq == max(acknowledged)
    assert all(json.loads(line)["event"] for line in service.log().splitlines())


def opened(server, client, name, stored):
    """A fixture's session, once its export and an import of that have come out as they did."""
    keys = {part: f"prokf:{{{name}}}:{part}" for part in ("spec", "ids", "log", "head")}
    if "head" in stored:
        server.redis.set(keys["head"], base64.b64decode(stored["head"]))
    server.redis.set(keys["spec"], stored["spec"])
    server.redis.set(keys["ids"], base64.b64decode(stored["ids"]))
    server.redis.rpush(keys["log"], *map(base64.b64decode, stored["log"]))
    session = client.session(name)
    assert session.export() == stored["export"] | {"session": name}
    assert (
        client.import_session(stored["export"], f"{name}-copy").export()["entries"]
        == stored["export"]["entries"]
    )
    return session


def assert_goes_on(estimate, mean):
    """`auto` learns afresh after an upgrade. The others differ only by rounding, or microns."""
    if estimate.noise_scale is None:
        assert estimate.mean == pytest.approx(mean, rel=1e-5, abs=1e-5)
    else:
        assert (np.abs(np.subtract(estimate.mean, mean)) < 0.5 * np.array(estimate.std)).all()


@pytest.mark.parametrize(
    "stored", FIXTURE_2 + FIXTURE_3, ids=lambda s: f"{s['export']['format']}-{s['name']}"
)
def test_formats_2_and_3_open_whole(server, client, http, name, stored):
    session = opened(server, client, name, stored)
    if reported := [estimate | {"session": name} for estimate in stored.get("history", ())]:
        history = http.get(f"/v1/sessions/{name}/history").json()["estimates"]
        assert history[-len(reported) :] == reported
    for body, expected in zip(stored["next"], stored["estimates"], strict=True):
        estimate = session.observe(**body)
        assert (estimate.status, estimate.restarted) == (
            expected["status"],
            "restarted" in expected,
        )
        assert_goes_on(estimate, expected["mean"])


@pytest.mark.parametrize("stored", FIXTURE, ids=lambda stored: stored["method"])
def test_format_1_opens_whole(server, client, name, stored):
    session = opened(server, client, name, stored)
    assert session.observe([50, 0], 1, id="at-1").status == "duplicate"
    assert_goes_on(session.observe([50, 4e-4], 4), stored["mean_after_a_late_reading"])


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda r, log, spec: r.lset(log, -1, r.lindex(log, -1)[:-9] + bytes(9)), "damaged"),
        (lambda r, log, spec: r.lset(log, -1, b"\x04" + r.lindex(log, -1)[1:]), "newer prokf"),
        (lambda r, log, spec: r.set(log, "a string"), "damaged"),
        (lambda r, log, spec: r.delete(spec), "damaged"),
        (lambda r, log, spec: r.set(spec, "{"), "damaged"),
        (lambda r, log, spec: r.set(spec, '{"format": 4, "spec": {}}'), "newer prokf"),
    ],
)
def test_a_damaged_record_fails_alone_and_is_kept(server, client, name, damage, message):
    broken, sound = (client.session(f"{name}-{kind}", walk()) for kind in ("broken", "sound"))
    broken.observe(1, t=1)
    keys = [f"prokf:{{{broken.id}}}:{part}" for part in ("log", "spec")]
    damage(server.redis, *keys)
    before = list(map(server.redis.dump, keys))
    for attempt in (
        broken.read,
        broken.history,
        lambda: broken.observe(1),
        lambda: client.session(broken.id, walk()),
    ):
        with pytest.raises(ConflictError, match=message):
            attempt()
    results = client.observe_fleet(
        [{"session": s.id, "y": 1} for s in (broken, sound)], spec=walk()
    )
    assert [result.status for result in results] == [409, "applied"]
    assert list(map(server.redis.dump, keys)) == before
    broken.delete()
    assert list(client.sessions(name)) == [sound.id]


@pytest.mark.parametrize("damaged", [b"", b"\x93", None])
def test_damaged_private_state_is_noticed_and_kept_until_a_step_mends_it(
    server, client, name, damaged
):
    session, twin = (client.session(name + end, ship("auto")) for end in ("", "-twin"))
    for each in (session, twin):
        each.observe_many([{"t": t, "y": [50, 0]} for t in range(3)])
    key, twin_key = (f"prokf:{{{each.id}}}:head" for each in (session, twin))
    head = server.redis.get(key)
    damaged = head[:99] + bytes([head[99] ^ 1]) + head[100:] if damaged is None else damaged
    server.redis.set(key, damaged)
    for attempt in (lambda: session.observe([50, 0], 1.5), session.read, session.export):
        with pytest.raises(ConflictError, match="damaged"):
            attempt()
    assert server.redis.get(key) == damaged

    # The worker that made the last step still holds the true state.
    for each in (session, twin):
        each.observe([50, 0], 3)
    assert server.redis.get(key) == server.redis.get(twin_key)
    assert session.read().estimate.seq == 4


def test_a_sessions_keys_share_a_hash_tag_and_its_history_is_bounded(server, client, name):
    client.session(name, walk(history=10)).observe_many([{"y": 1}] * 50)
    assert {key.split(b":")[1] for key in server.redis.keys(f"*{name}*")} == {
        b"{%b}" % name.encode()
    }
    assert [
        record.version_of(raw)[0] for raw in server.redis.lrange(f"prokf:{{{name}}}:log", 0, -1)
    ] == list(range(40, 51))


def test_export_and_import_commands(server, client, name):
    for number in range(3):
        client.session(f"{name}-{number}", walk()).observe(number, t=1)
    before = client.sessions(name)

    def prokf(*words, text=None):
        command = [*server.command[:3], *words, "--url", server.url]
        return subprocess.run(command, input=text, capture_output=True, text=True)

    exported = prokf("export", "--prefix", name).stdout
    for session in list(before)[1:]:
        client.session(session).delete()
    imported = prokf("import", "-", text=exported)
    assert (imported.returncode, "imported 2 sessions, refused 1" in imported.stderr) == (1, True)
    assert client.sessions(name) == before


def test_metal_falls_back_to_the_cpu_and_says_why(tmp_path):
    with Service(tmp_path, "--device", "metal") as service:
        if "falling back" not in service.log():
            pytest.skip("Metal works here")
        assert "METAL" in service.log()
        assert httpx.put(f"{service.url}/v1/sessions/a", json=walk(), timeout=60).status_code == 201
