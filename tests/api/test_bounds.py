"""Work and replies have bounds, and work ends when its client leaves."""

import json
import socket
import subprocess
import time

import httpx
import numpy as np
import pytest

from prokf_client import Client
from tests.api.test_refusals import assert_refused
from tests.models.test_custom import PENDULUM
from tests.servers import Service, wait_until
from tests.specs import assert_same_state, walk

FAR = ",".join(str(60 * k) for k in range(1, 1001))
"""Horizons that take the pendulum many seconds."""


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bounded")
    (folder / "pendulum.json").write_text(json.dumps(PENDULUM))
    flags = "--max-work-seconds", 1, "--max-reply-bytes", 500_000, "--warm", "pendulum.json"
    with Service(folder, *flags) as service:
        yield service
    assert "Traceback" not in service.log()


@pytest.fixture
def bounded(service):
    with httpx.Client(base_url=f"{service.url}/v1", timeout=120) as http:
        yield http


def test_work_past_its_deadline_is_refused_whole(bounded, name):
    bounded.put(f"/sessions/{name}", json=PENDULUM)
    assert_refused(
        bounded.get(f"/sessions/{name}/forecast?cov=false&dt={FAR}"), 413, "limit of 1 s"
    )
    sent = [{"t": 60 * k, "y": [None]} for k in range(1000)]
    refused = bounded.post(f"/sessions/{name}/observations?cov=false", json=sent)
    assert_refused(refused, 413, "limit of 1 s")
    assert bounded.get(f"/sessions/{name}").json()["estimate"]["seq"] == 0


def test_a_reply_is_refused_or_paged_at_its_limit(service, bounded, name):
    session = Client(service.url).session(name, walk(history=3000))
    path = f"/sessions/{name}"
    assert_refused(bounded.post(f"{path}/observations", json=[{"y": 1}] * 2000), 413, "500000")
    results = bounded.post(
        "/observations", json={"observations": [{"session": name, "y": 1}] * 2000}
    )
    assert len(results.content) < 700_000
    applied = sum("seq" in result for result in results.json()["results"])
    assert 1000 < applied < 2000
    session.observe_many([{"y": 1}] * 1000)
    page = bounded.get(f"{path}/history?limit=10000")
    assert (len(page.content) <= 500_000, page.json()["next"]) == (True, applied)
    assert len(session.history()) == applied + 1000


def cpu_seconds(server):
    command = ["ps", "-o", "cputime=", "-p", str(server.process.pid)]
    parts = subprocess.check_output(command, text=True).split(":")
    return sum(float(part) * 60**place for place, part in enumerate(reversed(parts)))


def test_abandoned_forecasts_stop(server, client, name):
    session = client.session(name, PENDULUM)
    before, connections = cpu_seconds(server), []
    for _ in range(8):  # as many as there are threads for them
        connections.append(socket.create_connection(("127.0.0.1", server.port)))
        request = f"GET /v1/sessions/{name}/forecast?dt={FAR} HTTP/1.1\r\nHost: localhost\r\n\r\n"
        connections[-1].sendall(request.encode())
    wait_until(lambda: cpu_seconds(server) > before + 1)
    assert session.predict(0.1).seq == 1
    for connection in connections:
        connection.close()
    session.forecast(1)  # it gets a thread only once one of those has ended
    idle = cpu_seconds(server)
    time.sleep(2)
    assert cpu_seconds(server) - idle <= 1


def test_horizons_reached_one_from_another_are_those_reached_alone(client):
    session = client.session(spec=PENDULUM)
    for chained, dt in zip(session.forecast_many([3, 0, 1, 3]), [3, 0, 1, 3], strict=True):
        assert_same_state(chained, session.forecast(dt), rtol=1e-6)


def test_the_largest_state_can_be_exported_and_imported_but_not_forecast_without_bound(http, name):
    rng = np.random.default_rng(0)
    spec = {
        "method": "kf",
        "motion": {"type": "lorenz96", "dim": 100, "dt": 0.01, "Q": 0.01},
        "sensors": {"some": {"type": "linear", "H": rng.normal(size=(2, 100)).tolist(), "std": 1}},
        "initial": {"mean": rng.normal(size=100).tolist(), "cov": 1},
    }
    http.put(f"/v1/sessions/{name}", json=spec)
    http.post(f"/v1/sessions/{name}/observations?cov=false", json=[{"y": [0, 0]}] * 260)
    export = http.get(f"/v1/sessions/{name}/export").content
    assert len(export) > 16 * 2**20
    assert http.post(f"/v1/sessions/{name}-copy/import", content=export).status_code == 201
    horizons = ",".join(["1"] * 1000)
    assert_refused(http.get(f"/v1/sessions/{name}/forecast?dt={horizons}"), 413, "cov=false")
    for session in (name, f"{name}-copy"):
        http.delete(f"/v1/sessions/{session}")
