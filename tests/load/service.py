"""One worker over HTTP and websockets, against the baselines on the same Valkey."""

import os
import sys
from contextlib import ExitStack, suppress
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

import httpx
import numpy as np

from prokf.keys import file
from tests.load.generators import READINGS, fixed_rate, in_turn, summarize, websocket
from tests.load.kernels import PLANE
from tests.load.report import PAGE, Report, Rounds
from tests.servers import Process, Service

ARRIVALS = 500
STEPS_A_ROUND = 300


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


def populate(service, prefix, count, headers=None, **changes):
    """Sessions whose method, unless changed, is their prefix. The release takes this body too."""
    for first in range(0, count, 5000):
        batch = fleet(prefix, range(first, min(first + 5000, count)))
        body = {"spec": PLANE | {"method": prefix} | changes, "observations": batch}
        url = f"{service.url}/v1/observations?cov=false"
        reply = httpx.post(url, json=body, headers=headers, timeout=120)
        assert {result["status"] for result in reply.json()["results"]} == {"applied"}


def path_of(method):
    return f"/v1/sessions/{method}-%d/observations"


def run(folder, brief, write):
    report = Report("Through the service", "p50, ms", "p99, ms", "steps/s")
    rounds, spells, seconds = (1, 1, 1) if brief else (80, 4, 2)
    methods = ("kf", "pro") if brief else ("kf", "pro", "auto")

    def compare(name, rounds, **measurements):
        timings = Rounds(rounds, **measurements)
        for label, timing in timings.medians().items():
            report.figure(f"{name}, {label}", *timing)
        return timings

    def against_kf(name, timings):
        for share, bound in (("p50", 1.05), ("p99", 1.25)):
            ratio = timings.ratio("pro", "kf", share)
            report.target(f"PrO ÷ KF, one step over {name}, {share}", ratio, "≤", bound)

    with ExitStack() as stack:
        ours = stack.enter_context(Service(folder / "service"))
        theirs = stack.enter_context(Baselines(folder / "diy", f"unix://{ours.valkey_socket}"))
        for method in methods:
            populate(ours, method, 1000)
        routes = {method: (ours.port, path_of(method)) for method in methods}
        if not brief:
            populate(ours, "paper", 1000, method="pro", reacquire=False)
            routes["pro without `reacquire`"] = ours.port, path_of("paper")
        routes |= {"DIY": (theirs.port, "/diy/%d"), "empty route": (theirs.port, "/empty/%d")}
        loads = {
            name: partial(in_turn, *route, 1000, STEPS_A_ROUND) for name, route in routes.items()
        }

        lone = compare("HTTP, 1 connection", rounds, **loads)
        against_kf("HTTP", lone)
        report.ratio("PrO ÷ empty route, p50", lone.ratio("pro", "empty route", "p50"))
        report.target("PrO ÷ DIY, p50", lone.ratio("pro", "DIY", "p50"), "<", 1)
        if not brief:
            report.target("`auto` ÷ KF over HTTP, p50", lone.ratio("auto", "kf", "p50"), "≤", 1.25)
            cost = lone.ratio("pro", "pro without `reacquire`", "p50")
            report.target("PrO with `reacquire` ÷ without, p50", cost, "≤", 1.05)

        steps = [{"y": y} for y in READINGS]
        sockets = {
            method: partial(
                websocket, ours.port, f"/v1/sessions/{method}-0/stream", steps, 1, 1, 0.2
            )
            for method in ("kf", "pro")
        }
        against_kf("the websocket", compare("Websocket, in turn", rounds, **sockets))

        latencies = {name: [] for name in ("empty route", "kf", "pro", "DIY")}
        for _ in range(spells):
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
            f"{n:,} sessions": partial(in_turn, s.port, path_of("pro"), n, STEPS_A_ROUND)
            for s, n in sizes.items()
        }
        small, large = loads
        ratio = compare("HTTP, 1 connection", rounds, **loads).ratio(large, small, "p50")
        report.target(f"p50 with {large} ÷ with {small}", ratio, "≤", 1.1)

    with ExitStack() as stack:
        loads = with_and_without_a_key(stack, folder)
        keyed = compare("HTTP, 1 connection", rounds, **loads)
        report.target("A key among 10,000 ÷ no key, p50", keyed.ratio(*loads, "p50"), "≤", 1.03)
    return report


def with_and_without_a_key(stack, folder):
    """Lone steps on two servers. The key has every term, so that each is checked."""
    path, loads = folder / "keys.json", {}
    others = [file.Key(f"key-{k}", file.digest(b"%d" % k), f"{k}:") for k in range(9999)]
    path.write_bytes(file.render(others))
    terms = {"expires": datetime(2999, 1, 1, tzinfo=UTC), "rate": 1e6, "max_sessions": 1000}
    secret = file.add(path, "bench", prefix="pro-", **terms)
    for name, key, flags in (("a key", secret, ("--keys", path)), ("no key", None, ())):
        service = stack.enter_context(Service(folder / name.replace(" ", "-"), *flags))
        populate(service, "pro", 1000, key and {"Authorization": f"Bearer {key}"})
        loads[name] = partial(in_turn, service.port, path_of("pro"), 1000, STEPS_A_ROUND, key)
    return loads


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
