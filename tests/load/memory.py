"""Memory in Redis per session, and in a worker under churn."""

import subprocess
import time

import numpy as np

from prokf_client import Client
from tests.load.kernels import PLANE
from tests.load.report import Report
from tests.load.service import fleet
from tests.servers import Service
from tests.specs import ship


def resident_megabytes(service):
    command = ["ps", "-o", "rss=", "-p", str(service.process.pid)]
    return int(subprocess.check_output(command)) * 1024 / 1e6


def run(folder, brief):
    report = Report("Memory", "")
    with Service(folder / "memory") as service, Client(service.url) as client:
        for method in ("pro",) if brief else ("pro", "auto"):
            empty, per_step = redis_bytes(service, client, method, 20 if brief else 200)
            if method == "pro":
                report.target("Redis, per session", empty, "≤", 2048, " B")
                report.target("Redis, per kept step", per_step, "≤", 400, " B")
            else:
                report.figure(f"Redis, per kept step of `{method}`, B", per_step)
    with Service(folder / "soak") as service, Client(service.url) as client:
        soak(report, service, client, 3 if brief else 600)
    return report


def redis_bytes(service, client, method, count):
    """The costly case of d = 4 and p = 2: wgs84, with the SDK's observation ids."""

    def used():
        memory = service.redis.info("memory")
        return memory["used_memory"] - memory["mem_clients_normal"] - memory["mem_aof_buffer"]

    def observe(sessions, times):
        batch = [
            {"session": f"{method}-{k}", "t": t, "y": [50, 1e-5 * t]}
            for t in times
            for k in sessions
        ]
        client.observe_fleet(batch, spec=ship(method), cov=False)

    observe([-1], [0])
    start = used()
    observe(range(10 * count), [0])
    created = used()
    for first in range(1, 700, 20):
        observe(range(count), range(first, first + 20))
    return (created - start) / (10 * count), (used() - created) / count / 256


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
