"""Fleets as they really come, in CPU time of the workers and Redis.

A fleet is 1,000 wgs84 sessions with times, ids and full histories. Bodies are built untimed.
"""

import time
from contextlib import ExitStack
from functools import partial

import httpx
import orjson
from websockets.sync.client import connect

from tests.load.bulk import as_columns, as_objects
from tests.load.generators import cpu_spent
from tests.load.report import Report, Rounds
from tests.load.voyages import MOVING, REAL_MIX, SERIES, Voyages
from tests.servers import Service
from tests.specs import ship

REAL = "5% late, 1% doubted, 1% new"
FULL = 530
"""Steps that fill a history of 256, and the ids that go with it."""
ZONES = {f"zone-{k}": {"at": [50 + k / 100, 0.01 * k], "radius": 400} for k in range(10)}
METHODS = ("pro", "auto")
MODELS = {
    "auto": ship("auto"),
    "moving": MOVING,
    "series": SERIES,
    "pro": ship(),
    **{
        f"{m} with totals and ten zones": ship(m, totals=["distance"], zones=ZONES) for m in METHODS
    },
}


class Fleet(Voyages):
    """Ships that are served by workers that share one Redis."""

    def __init__(self, workers, size, steps, spec=None):
        super().__init__(spec or ship(), size)
        self.workers, self.http = workers, httpx.Client(timeout=300)
        for _ in range(0, steps, 10):
            self.post(as_columns([item for _ in range(10) for item in self.readings()]))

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
    size, steps, rounds, requests = (100, 20, 1, 1) if brief else (1000, FULL, 15, 3)
    with ExitStack() as stack:
        first = stack.enter_context(Service(folder / "real"))
        clean, mixed = (Fleet([first], size, steps) for _ in range(2))
        costs = {
            "A clean fleet": partial(clean.cost, requests),
            "A clean fleet as `columns`": partial(clean.cost, requests, as_columns),
            "`columns` with a `std`": partial(clean.cost, requests, as_columns, std=5.0),
            "`columns` with `fields=`": partial(clean.cost, requests, as_columns, "?fields="),
            "With a subscriber": partial(clean.cost_heard, requests, ""),
            "With one to `only=events`": partial(clean.cost_heard, requests, "&only=events"),
            "A request of 100 sent again": partial(clean.cost_again, 2),
            "5% late": partial(mixed.cost, requests, late=0.05),
            REAL: partial(mixed.cost, requests, **REAL_MIX),
        }
        if not brief:
            flags = "--redis-url", f"unix://{first.valkey_socket}"
            shared = Fleet([first], size, steps)
            shared.workers = [first, stack.enter_context(Service(folder / "second", *flags))]
            shared.cost(requests)
            costs["Two workers, requests shared at random"] = partial(shared.cost, 2 * requests)
        timings = Rounds(rounds, **costs)
        for name, cost in (medians := timings.medians()).items():
            report.figure(name, cost)
        clean_cost = medians["A clean fleet"]
        late_cost = clean_cost + 20 * (medians["5% late"] - clean_cost)
        report.figure("A late reading, from the row of 5% late", late_cost)
        report.ratio("A real fleet ÷ a clean one", timings.ratio(REAL, "A clean fleet"))
        if brief:
            print("skipped: the other models")
        else:
            compare_models(report, first, size, rounds, requests)
    return report


def compare_models(report, server, size, rounds, requests):
    fleets = {name: Fleet([server], size, 40, spec) for name, spec in MODELS.items()}
    timings = Rounds(rounds, **{name: partial(f.cost, requests) for name, f in fleets.items()})
    for name in ("auto", "moving", "series"):
        report.figure(f"A clean fleet of `{name}`", timings.medians()[name])
    report.target("`moving` ÷ `auto`", timings.ratio("moving", "auto"), "≤", 1.5)
    for method in METHODS:
        cost = timings.ratio(f"{method} with totals and ten zones", method)
        report.target(f"`{method}` with totals and ten zones ÷ without", cost, "≤", 1.3)
