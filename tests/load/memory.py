"""Memory in Redis per session, and in a worker under churn."""

import subprocess
import time

import httpx
import numpy as np

from prokf_client import Client
from tests.load.kernels import PLANE
from tests.load.real import MODELS
from tests.load.released import released_env
from tests.load.report import Report
from tests.load.service import fleet
from tests.servers import Service
from tests.specs import ship


def resident_megabytes(service):
    command = ["ps", "-o", "rss=", "-p", str(service.process.pid)]
    return int(subprocess.check_output(command)) * 1024 / 1e6


def run(folder, brief):
    report = Report("Memory", "")
    with Service(folder / "memory") as service:
        empty, pro = footprint(service, "pro", ship(), 20 if brief else 200)
        report.target("Redis, per session", empty, "≤", 2048, " B")
        report.target("Redis, per kept step", pro / 256, "≤", 400, " B")
        full = {"pro": pro}
        for name in () if brief else ("auto", "moving", "series"):
            full[name] = footprint(service, name, MODELS[name], 200)[1]
        for name, size in full.items():
            report.figure(f"Redis per `{name}` session with a full history, kB", size / 1000)
    if not brief:
        report.target("Redis, per kept step of `moving`", full["moving"] / 256, "≤", 600, " B")
        report.target("Redis, per `series` session", full["series"] / 1000, "≤", 150, " kB")
    if not brief and (env := released_env(folder)):
        with Service(folder / "memory-released", base_env=env) as service:
            for method in ("pro", "auto"):
                share = full[method] / footprint(service, method, ship(method), 200)[1]
                report.target(f"Redis per full `{method}` session ÷ released", share, "≤", 1.05)
    with Service(folder / "soak") as service, Client(service.url) as client:
        soak(report, service, client, 3 if brief else 90)
    return report


def footprint(service, name, spec, count):
    """Redis per session, new and with a full history, with ids like the SDK's."""

    def used():
        memory = service.redis.info("memory")
        return memory["used_memory"] - memory["mem_clients_normal"] - memory["mem_aof_buffer"]

    def observe(sessions, times):
        components = 1 if spec["motion"] == "series" else 2
        batch = [
            {"session": f"{name}-{k}", "t": t, "y": [50, 1e-5 * t][-components:], "id": f"{t:012}"}
            for t in times
            for k in sessions
        ]
        body = {"spec": spec, "observations": batch}
        httpx.post(f"{service.url}/v1/observations", json=body, timeout=120).raise_for_status()

    observe([-1], [0])
    start = used()
    observe(range(10 * count), [0])
    created = used()
    for first in range(1, 700, 20):
        observe(range(count), range(first, first + 20))
    empty = (created - start) / (10 * count)
    return empty, empty + (used() - created) / count


def soak(report, service, client, seconds):
    """Each round steps 1,000 sessions, of which 100 are new; the old expire or are deleted."""
    start, samples, oldest = time.monotonic(), [], 0
    while time.monotonic() < start + seconds:
        spec = PLANE | {"ttl": 10, "motion": {"type": "constant_velocity", "noise": 1 + oldest}}
        with client.stream(f"soak-{oldest}"):
            results = client.observe_fleet(fleet("soak", range(oldest, oldest + 1000)), spec=spec)
        assert {result.status for result in results} == {"applied"}
        client.session(f"soak-{oldest}").history()
        client.session(f"soak-{oldest}").delete()
        oldest += 100
        samples.append(resident_megabytes(service))
    quarters = [np.median(part) for part in np.array_split(np.repeat(samples, 4), 4)]
    report.figure(f"Sessions that came and went in the {seconds} s soak", oldest)
    report.target("Worker in the soak, peak", max(samples), "<", 600, " MB")
    report.target("Worker in the soak, last quarter ÷ second", quarters[3] / quarters[1], "≤", 1.05)
