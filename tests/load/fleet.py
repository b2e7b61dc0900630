"""Asking for a few sessions out of many, against listing them all."""

import time

import httpx

from tests.load.report import Report, Rounds
from tests.servers import Service
from tests.specs import ship

WANTED = 100


def run(folder, brief):
    count, rounds = (2000, 1) if brief else (100_000, 3)
    report = Report(f"Of {count:,} sessions", "ms")
    with Service(folder / "fleet") as service, httpx.Client(base_url=service.url) as http:
        # Those in the box are spread evenly through the order of ids.
        fixes = [
            {"session": f"ship-{k:06}", "t": 0, "y": [10 if k % (count // WANTED) else 50, k % 90]}
            for k in range(count)
        ]
        for first in range(0, count, 5000):
            body = {"spec": ship(), "observations": fixes[first : first + 5000]}
            http.post("/v1/observations?cov=false", json=body, timeout=120).raise_for_status()

        def timed(expected, **filters):
            start, after, found = time.perf_counter(), "", 0
            while after is not None:
                query = {"after": after, "limit": 1000} | filters
                page = http.get("/v1/sessions", params=query, timeout=120).json()
                after, found = page["next"], found + len(page["sessions"])
            assert found == expected
            return 1000 * (time.perf_counter() - start)

        everything, box = "Listing them all", f"A box that holds {WANTED}"
        questions = {
            everything: lambda: timed(count),
            box: lambda: timed(WANTED, bbox="-1,49,91,51"),
            "Those silent for a day, of which there are none": lambda: timed(0, silent_for=86400),
        }
        timings = Rounds(rounds, **questions)
    for name, milliseconds in timings.medians().items():
        report.figure(name, milliseconds)
    report.target("Listing them all ÷ that box", timings.ratio(everything, box), "≥", 20)
    return report
