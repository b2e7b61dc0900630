"""Memory in Redis per session, and in a worker under churn."""

import subprocess
import time

import httpx
import numpy as np

from prokf_client import Client
from tests.load.kernels import PLANE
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
        empty, per_step, worker = footprint(service, "pro", 20 if brief else 200)
        report.target("Redis, per session", empty, "≤", 2048, " B")
        report.target("Redis, per kept step", per_step, "≤", 400, " B")
        if not brief:
            report.ratio("Redis, per kept step of `auto`", footprint(service, "auto", 200)[1], " B")
    if not brief and (env := released_env(folder)):
        with Service(folder / "memory-released", base_env=env) as service:
            _, old_step, old_worker = footprint(service, "pro", 200)
        report.target("Redis per kept step ÷ released", per_step / old_step, "≤", 1)
        report.target("Worker memory after the same steps ÷ released", worker / old_worker, "≤", 1)
    with Service(folder / "soak") as service, Client(service.url) as client:
        soak(report, service, client, 3 if brief else 180)
    return report


def footprint(service, method, count):
    """Redis per session and per step, and the worker, under wgs84 and with ids like the SDK's."""

    def used():
        memory = service.redis.info("memory")
        return memory["used_memory"] - memory["mem_clients_normal"] - memory["mem_aof_buffer"]

    def observe(sessions, times):
        batch = [
            {"session": f"{method}-{k}", "t": t, "y": [50, 1e-5 * t], "id": f"{t:012}"}
            for t in times
            for k in sessions
        ]
        body = {"spec": ship(method), "observations": batch}
        httpx.post(f"{service.url}/v1/observations", json=body, timeout=120).raise_for_status()

    observe([-1], [0])
    start = used()
    observe(range(10 * count), [0])
    created = used()
    for first in range(1, 700, 20):
        observe(range(count), range(first, first + 20))
    per_step = (used() - created) / count / 256
    return (created - start) / (10 * count), per_step, resident_megabytes(service)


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
