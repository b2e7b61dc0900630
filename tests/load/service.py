"""One worker over HTTP and websockets, against the baselines on the same Valkey."""

import json
import os
import sys
from contextlib import suppress
from functools import partial
from pathlib import Path

import httpx
import numpy as np

from prokf_client import Client
from tests.load.generators import READINGS, fixed_rate, summarize, websocket, wrk
from tests.load.kernels import PLANE
from tests.load.report import PAGE, Report, Rounds
from tests.servers import Process, Service

ARRIVALS = 500


class Baselines(Process):
    """uvicorn with the settings that `prokf serve` gives it."""

    def __init__(self, folder, redis_url):
        super().__init__(folder)
        self.command = [sys.executable, "-m", "uvicorn", "--app-dir", str(Path(__file__).parent)]
        self.command += ["baselines:app", "--port", str(self.port), "--no-access-log"]
        self.command += ["--no-proxy-headers", "--no-server-header", "--timeout-keep-alive", "75"]
        self.env = os.environ | {"BASELINE_REDIS": redis_url}

    def is_ready(self):
        with suppress(httpx.TransportError):
            return httpx.post(f"http://127.0.0.1:{self.port}/empty/0", verify=False).is_success


def fleet(prefix, numbers):
    return [{"session": f"{prefix}-{k}", "y": READINGS[k % 1000]} for k in numbers]


def populate(service, method, count):
    with Client(service.url) as client:
        for first in range(0, count, 5000):
            batch = fleet(method, range(first, min(first + 5000, count)))
            results = client.observe_fleet(batch, spec=PLANE | {"method": method}, cov=False)
            assert {result.status for result in results} == {"applied"}


def path_of(method):
    return f"/v1/sessions/{method}-%d/observations"


def run(folder, brief, write):
    report = Report("Through the service", "p50, ms", "p99, ms", "steps/s")
    rounds, seconds = (1, 1) if brief else (9, 2)
    methods = ("kf", "pro") if brief else ("kf", "pro", "auto")

    def compare(name, rounds, **measurements):
        timings = Rounds(rounds, **measurements)
        for label, timing in timings.medians().items():
            report.figure(f"{name}, {label}", *timing)
        return timings

    def against_kf(name, timings):
        for share, bound in (("p50", 1.1), ("p99", 1.25)):
            ratio = timings.ratio("pro", "kf", share)
            report.target(f"PrO ÷ KF, one step over {name}, {share}", ratio, "≤", bound)

    ours = Service(folder / "service")
    with ours, Baselines(folder / "baselines", f"unix://{ours.valkey_socket}") as theirs:
        for method in methods:
            populate(ours, method, 1000)
        routes = {method: (ours.port, path_of(method)) for method in methods}
        routes |= {"DIY": (theirs.port, "/diy/%d"), "empty route": (theirs.port, "/empty/%d")}
        loads = {name: partial(wrk, *route, 1000) for name, route in routes.items()}

        lone = compare(
            "HTTP, 1 connection", 2 * rounds - 1, **{n: partial(f, 1, 1) for n, f in loads.items()}
        )
        against_kf("HTTP", lone)
        report.target("PrO ÷ empty route, p50", lone.ratio("pro", "empty route", "p50"), "≤", 2)
        report.target("PrO ÷ DIY, p50", lone.ratio("pro", "DIY", "p50"), "<", 1)
        if "auto" in methods:
            report.target("`auto` ÷ KF over HTTP, p50", lone.ratio("auto", "kf", "p50"), "≤", 1.25)

        steps = [{"y": y} for y in READINGS]
        sockets = {
            method: partial(
                websocket, ours.port, f"/v1/sessions/{method}-0/stream", steps, 1, 1, 0.4
            )
            for method in ("kf", "pro")
        }
        against_kf("the websocket", compare("Websocket, in turn", 3 * rounds - 2, **sockets))

        everyone = fleet("pro", range(1000))
        (body := folder / "bulk.json").write_text(json.dumps({"observations": everyone}))

        def bulk():
            timing = wrk(ours.port, "/v1/observations", body, 2, seconds)
            return timing._replace(rate=1000 * timing.rate)

        stream, path = partial(websocket, ours.port), "/v1/stream?prefix=pro-"
        lists = [everyone[first : first + 250] for first in range(0, 1000, 250)]
        busy = {
            "DIY at 64 connections": partial(loads["DIY"], 64, seconds),
            "PrO at 64 connections": partial(loads["pro"], 64, seconds),
            "PrO in bulk requests of 1,000": bulk,
            "PrO on one websocket, in lists of 250": partial(
                stream, path + "&batch=true", lists, 250, 1000, seconds
            ),
            "PrO on one websocket, 1 a message": partial(stream, path, everyone, 1, 1000, seconds),
        }
        timings = compare("Saturated", rounds, **busy)
        diy, *others = busy
        for name in others:
            bound = 2 if "64" in name else 20
            report.target(f"{name} ÷ DIY, steps/s", timings.ratio(name, diy, "rate"), "≥", bound)

        latencies = {name: [] for name in ("empty route", "kf", "pro", "DIY")}
        for _ in range((rounds + 1) // 2):
            for name, samples in latencies.items():
                samples.extend(fixed_rate(*routes[name], 1000, ARRIVALS, seconds))
        for name, samples in latencies.items():
            name = f"HTTP at {ARRIVALS} arrivals/s, {name}"
            report.figure(name, *summarize(samples, len(samples) / ARRIVALS))
        plot(latencies, PAGE.parent / "images/latency.png" if write else folder / "latency.png")

    with Service(folder / "few") as few, Service(folder / "many") as many:
        sizes = {few: 100, many: 1000} if brief else {few: 10_000, many: 100_000}
        for service, count in sizes.items():
            populate(service, "pro", count)
        loads = {
            f"{n:,} sessions": partial(wrk, s.port, path_of("pro"), n, 1, 1)
            for s, n in sizes.items()
        }
        small, large = loads
        ratio = compare("HTTP, 1 connection", rounds, **loads).ratio(large, small, "p50")
        report.target(f"p50 with {large} ÷ with {small}", ratio, "≤", 1.1)
    return report


def plot(latencies, path):
    from matplotlib.figure import Figure

    figure = Figure((7, 3.6), dpi=110, layout="constrained")
    axes = figure.subplots()
    shares = 1 - np.geomspace(0.9, 0.002, 100)
    for name, samples in latencies.items():
        axes.loglog(1 / (1 - shares), 1e3 * np.quantile(samples, shares), label=name)
    axes.set_xticks([2, 10, 100, 500], ["p50", "p90", "p99", "p99.8"])
    axes.set_xticks([], minor=True)
    axes.yaxis.set_major_formatter("{x:g}")
    axes.set(
        ylabel="Latency, ms", title=f"One step over HTTP, at {ARRIVALS} Poisson arrivals a second"
    )
    axes.grid(alpha=0.3, which="both")
    axes.legend()
    figure.savefig(path)
