"""The CPU time of a start: `prokf filter` on a short file, and `prokf serve` to its first answer.

Cold is with an empty kernel cache. The release runs on the same installed dependencies.
"""

import os
import resource
import subprocess
import sys
import tempfile
from contextlib import suppress
from functools import partial
from pathlib import Path

import httpx
import numpy as np

from tests.load.files import SPEC
from tests.load.released import LATEST, released_env
from tests.load.report import Report, Rounds
from tests.servers import KERNEL_CACHE, Service, wait_until

ROWS = 200


def write_track(path):
    rng, start = np.random.default_rng(0), np.datetime64("2024-03-14T10:00:00")
    places = 50 + (5e-5 + 1e-6 * rng.normal(size=(ROWS, 2)).cumsum(0)).cumsum(0)
    fixes = places + 4e-5 * rng.normal(size=(ROWS, 2))
    rows = (f"{start + k}Z,{lat:.6f},{lon:.6f}\n" for k, (lat, lon) in enumerate(fixes))
    path.write_text("time,lat,lon\n" + "".join(rows))


def filter_file(folder, env, cache=None):
    env = env | {"PROKF_CACHE_DIR": str(cache or tempfile.mkdtemp(dir=folder))}
    command = [sys.executable, "-m", "prokf", "filter", "short.csv"]
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    run = subprocess.run(command, env=env, cwd=folder, capture_output=True, text=True)
    assert run.stdout.count("\n") == ROWS + 1, run.stderr
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def first_answer(folder, env, cache):
    """Until a new session has its first estimate. The embedded Valkey is not counted."""
    service = Service(tempfile.mkdtemp(dir=folder), "--cache-dir", cache, base_env=env)
    with httpx.Client(base_url=f"{service.url}/v1/sessions", timeout=180) as http:

        def is_created():
            with suppress(httpx.ConnectError):
                return http.put("/ship", json=SPEC).raise_for_status()

        try:
            service.start(wait=False)
            wait_until(is_created, 180, "the first answer")
            http.post("/ship/observations", json={"y": [50, 8]}).raise_for_status()
            status = Path(f"/proc/{service.process.pid}/stat").read_text().rpartition(")")[2]
            # So that the next start finds the other kernels that a server warms up.
            wait_until(service.is_ready, 180, "the warm-up")
        finally:
            service.stop()
    return sum(map(int, status.split()[11:13])) / os.sysconf("SC_CLK_TCK")


def run(folder, brief):
    report = Report("Start", "CPU seconds")
    write_track(folder / "short.csv")
    envs = {"ours": dict(os.environ)}
    if not brief and (released := released_env(folder, LATEST)):
        envs["release"] = released
    else:
        print("skipped: the released commit")
    for env in envs.values():
        env.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode

    starts = {f"`prokf filter` on {ROWS} rows, warm": (filter_file, True)}
    if not brief:
        starts[f"`prokf filter` on {ROWS} rows, cold"] = filter_file, False
    if sys.platform == "linux":
        starts["`prokf serve` to its first answer, warm"] = first_answer, True
    for name, (start, is_warm) in starts.items():
        measures = {}
        for side, env in envs.items():
            cache = KERNEL_CACHE if brief else folder / f"kernels-{side}"
            measures[side] = partial(start, folder, env, cache if is_warm else None)
            if is_warm and not brief:
                measures[side]()
        rounds = Rounds(1 if brief else 5 if is_warm else 3, **measures)
        report.figure(name, rounds.medians()["ours"])
        if "release" in envs:
            report.target(f"{name} ÷ released", rounds.ratio("ours", "release"), "≤", 1.1)
    return report
