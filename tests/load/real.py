"""Fleets as they really come, in CPU time of the workers and Redis, against the release.

A fleet is 1,000 wgs84 sessions with times, ids and full histories. Bodies are built untimed.
"""

import time
from contextlib import ExitStack
from functools import partial
from itertools import count

import httpx
import numpy as np
import orjson
from websockets.sync.client import connect

from tests.load.bulk import as_columns, as_objects
from tests.load.generators import cpu_spent
from tests.load.released import released_env
from tests.load.report import Report, Rounds
from tests.servers import Service
from tests.specs import ship

INTERVAL = 10
FULL = 530
"""Steps that fill a history of 256, and the ids that go with it."""
ZONES = {f"zone-{k}": {"at": [50 + k / 100, 0.01 * k], "radius": 400} for k in range(10)}
METHODS = ("pro", "auto")
ON_A_PLANE = ship("auto", frame="local")
MODELS = {
    "auto": ship("auto"),
    "moving": {"frame": "wgs84", "motion": "moving"},
    "auto on a plane": ON_A_PLANE,
    "series": {"motion": "series"},
    "pro": ship(),
    **{
        f"{m} with totals and ten zones": ship(m, totals=["distance"], zones=ZONES) for m in METHODS
    },
}


class Fleet:
    """Ships on straight courses, served by workers that share one Redis."""

    numbers = count()

    def __init__(self, workers, size, steps, spec=None):
        self.workers, self.size, self.spec = workers, size, spec or ship()
        self.prefix, self.step, self.rng = f"f{next(self.numbers)}-", 0, np.random.default_rng(0)
        self.http = httpx.Client(timeout=300)
        for _ in range(0, steps, 10):
            self.post(as_columns([item for _ in range(10) for item in self.readings()]))

    def readings(self, late=0.0, doubted=0.0, new=0.0, **more):
        self.step += 1
        kinds = self.rng.choice(4, self.size, p=[late, doubted, new, 1 - late - doubted - new])
        times = 1.7e9 + INTERVAL * (self.step - 2.5 * (kinds == 0))
        east = 5 * (times - 1.7e9) + 5 * self.rng.normal(size=self.size) + 20_000 * (kinds == 1)
        north = 5 * self.rng.normal(size=self.size)
        places = np.c_[50 + north / 111_000, east / 71_700]
        if self.spec.get("frame") != "wgs84":
            places = north[:, None] if self.spec["motion"] == "series" else np.c_[east, north]
        names = [f"{k}-{self.step}" if kind == 2 else k for k, kind in enumerate(kinds)]
        return [
            {"session": f"{self.prefix}{name}", "t": t, "y": y, "id": f"{self.step:012}", **more}
            for name, t, y in zip(names, times.tolist(), places.round(7).tolist(), strict=True)
        ]

    def post(self, body, query=""):
        url = f"{self.workers[self.rng.integers(len(self.workers))].url}/v1/observations{query}"
        reply = self.http.post(url, content=orjson.dumps(body | {"spec": self.spec}))
        assert reply.is_success and b"urn:prokf" not in reply.content, reply.text[-500:]
        return reply

    def spent(self):
        return cpu_spent(self.workers)

    def cost(self, requests, shape=as_objects, query="", **mix):
        """Microseconds a reading."""
        bodies = [shape(self.readings(**mix)) for _ in range(requests)]
        before = self.spent()
        for body in bodies:
            self.post(body, query)
        return 1e6 * (self.spent() - before) / (requests * self.size)

    def cost_again(self, requests):
        """Of a request of 100 that is sent a second time."""
        readings = self.readings()
        self.post(as_objects(readings))
        parts = [readings[first : first + 100] for first in range(0, self.size, 100)][:requests]
        before = self.spent()
        for part in parts:
            assert self.post(as_objects(part)).content.count(b'"duplicate"') == len(part)
        return 1e6 * (self.spent() - before) / sum(map(len, parts))

    def cost_heard(self, requests, query):
        """With a subscriber to all of it."""
        url = f"{self.workers[0].ws_url}/v1/stream?prefix={self.prefix}&batch=true{query}"
        with connect(url, max_size=None, max_queue=None, compression=None, proxy=None):
            before = self.spent()
            self.cost(requests)
            time.sleep(0.1)
            return 1e6 * (self.spent() - before) / (requests * self.size)


def run(folder, brief):
    report = Report("CPU of workers and Redis", "µs a reading")
    size, steps, rounds, requests = (100, 20, 1, 1) if brief else (1000, FULL, 7, 5)
    envs = {"": None} | ({} if brief or not (env := released_env(folder)) else {", released": env})
    real = {"late": 0.05, "doubted": 0.01, "new": 0.01}
    with ExitStack() as stack:
        costs, servers = {}, {}
        for side, env in envs.items():
            options = {"base_env": env} if env else {}
            first = servers[side] = stack.enter_context(
                Service(folder / f"real{len(side)}", **options)
            )
            clean, mixed = (Fleet([first], size, steps) for _ in range(2))
            kinds = {
                "A clean fleet": partial(clean.cost, requests),
                "A clean fleet as `columns`": partial(clean.cost, requests, as_columns),
                "A request of 100 sent again": partial(clean.cost_again, 2),
                "5% late, 1% doubted, 1% new": partial(mixed.cost, requests, **real),
            }
            if not brief:
                flags = "--redis-url", f"unix://{first.valkey_socket}"
                second = stack.enter_context(
                    Service(folder / f"second{len(side)}", *flags, **options)
                )
                shared = Fleet([first], size, steps)
                shared.workers = [first, second]
                shared.cost(requests)
                kinds["Two workers, requests shared at random"] = partial(shared.cost, 2 * requests)
            compared = list(kinds)[1:]
            if not side:
                kinds |= {
                    "`columns` with a `std`": partial(clean.cost, requests, as_columns, std=5.0),
                    "`columns` with `fields=`": partial(
                        clean.cost, requests, as_columns, "?fields="
                    ),
                    "With a subscriber": partial(clean.cost_heard, requests, ""),
                    "With one to `only=events`": partial(
                        clean.cost_heard, requests, "&only=events"
                    ),
                    "5% late": partial(mixed.cost, requests, late=0.05),
                }
            costs |= {name + side: measure for name, measure in kinds.items()}
        timings = Rounds(rounds, **costs)
        for name, cost in (medians := timings.medians()).items():
            report.figure(name, cost)
        clean_cost = medians["A clean fleet"]
        report.figure(
            "A late reading, from that", clean_cost + 20 * (medians["5% late"] - clean_cost)
        )
        report.ratio("A real fleet ÷ a clean one", timings.ratio(compared[2], "A clean fleet"))
        if ", released" not in servers:
            print("skipped: the released commit")
            return report
        for name, bound in zip(compared, (1.25, 10, 2.5, 1.4), strict=True):
            report.target(
                f"{name}: released ÷ ours", timings.ratio(f"{name}, released", name), "≥", bound
            )
        compare_models(report, servers, size, rounds, requests)
    return report


def compare_models(report, servers, size, rounds, requests):
    fleets = {name: Fleet([servers[""]], size, 40, spec) for name, spec in MODELS.items()}
    fleets["released"] = Fleet([servers[", released"]], size, 40, ON_A_PLANE)
    timings = Rounds(rounds, **{name: partial(f.cost, requests) for name, f in fleets.items()})
    for name in ("auto", "moving", "series"):
        report.figure(f"A clean fleet of `{name}`", timings.medians()[name])
    report.target("`moving` ÷ `auto`", timings.ratio("moving", "auto"), "≤", 1.5)
    report.target(
        "`series` ÷ released `auto` on a plane", timings.ratio("series", "released"), "≤", 2
    )
    for method in METHODS:
        cost = timings.ratio(f"{method} with totals and ten zones", method)
        report.target(f"`{method}` with totals and ten zones ÷ without", cost, "≤", 1.3)
