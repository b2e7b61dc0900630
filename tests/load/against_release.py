"""The CPU of a worker and its Redis for each reading, over that of the latest release.

These ratios are printed and not published, since the manual describes one version.
"""

from contextlib import ExitStack
from functools import partial

from tests.load.bulk import as_columns
from tests.load.generators import READINGS, cpu_spent, in_turn, websocket
from tests.load.real import FULL, Fleet
from tests.load.released import released_env
from tests.load.report import Report, Rounds
from tests.load.service import STEPS_A_ROUND, path_of, populate
from tests.load.voyages import MOVING, REAL_MIX, SERIES
from tests.servers import Service
from tests.specs import ship

SECONDS_A_ROUND = 0.2


def lone_over_http(server):
    before = cpu_spent([server])
    in_turn(server.port, path_of("pro"), 1000, STEPS_A_ROUND)
    return 1e6 * (cpu_spent([server]) - before) / STEPS_A_ROUND


def lone_over_websocket(server):
    messages, before = [{"y": y} for y in READINGS], cpu_spent([server])
    timing = websocket(server.port, "/v1/sessions/pro-0/stream", messages, 1, 1, SECONDS_A_ROUND)
    return 1e6 * (cpu_spent([server]) - before) / (timing.rate * SECONDS_A_ROUND)


def run(folder, brief):
    report = Report("CPU of the worker and Redis", "µs a reading", "released")
    if not (env := released_env(folder)):
        print("skipped: the released commit")
        return report
    size, steps, rounds = (100, 20, 1) if brief else (1000, FULL, 30)

    def compare(name, bound, ours, released):
        costs = Rounds(rounds, ours=ours, released=released)
        report.figure(name, *costs.medians().values())
        report.target(f"{name} ÷ released", costs.ratio("ours", "released"), "≤", bound)

    with ExitStack() as stack:
        servers = [
            stack.enter_context(Service(folder / "ours")),
            stack.enter_context(Service(folder / "released", base_env=env)),
        ]

        def filled(spec):
            return [Fleet([server], size, steps, spec) for server in servers]

        def costs_of(fleets, *arguments, **mix):
            return [partial(fleet.cost, 3, *arguments, **mix) for fleet in fleets]

        for server in servers:
            populate(server, "pro", 1000)
        for name, cost in (("HTTP", lone_over_http), ("the websocket", lone_over_websocket)):
            compare(f"A lone step over {name}", 0.8, *(partial(cost, each) for each in servers))
        ships = filled(ship())
        compare("A clean fleet of `pro`", 0.95, *costs_of(ships))
        compare("A clean fleet as `columns`", 1, *costs_of(ships, as_columns))
        compare("A fleet with late, doubted and new readings", 1, *costs_of(ships, **REAL_MIX))
        if not brief:
            compare("A fleet of `moving`", 0.88, *costs_of(filled(MOVING)))
            compare("A fleet of `series`", 0.88, *costs_of(filled(SERIES)))
    return report
