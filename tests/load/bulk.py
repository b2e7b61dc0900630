"""Many steps at once: throughput, its cost to Redis, and its cost to a lone step beside it."""

import json
import socket
import threading
import time
from contextlib import ExitStack
from functools import partial
from http.client import HTTPConnection
from typing import NamedTuple

from tests.load.generators import redis_seconds, websocket, wrk
from tests.load.report import Report, Rounds
from tests.load.service import Baselines, fleet, path_of, populate
from tests.servers import Cluster, Service

FLEET, LIST, LARGE = 1000, 250, 25_000


class Load(NamedTuple):
    rate: float
    """Steps a second."""
    redis: float
    """Microseconds of CPU a step."""


def as_columns(observations):
    return {"columns": {name: [item[name] for item in observations] for name in observations[0]}}


def as_objects(observations):
    return {"observations": observations}


def measured(load, steps_each, clients, seconds):
    def measure():
        before, rate = redis_seconds(clients), steps_each * load(seconds).rate
        return Load(rate, 1e6 * (redis_seconds(clients) - before) / (rate * seconds))

    return measure


def longest_wait(service, path, body):
    """The slowest of the lone steps sent during a large request, over that request's time."""
    waits, is_done = [], threading.Event()

    def post(connection, path, body):
        start = time.perf_counter()
        connection.request("POST", path, body)
        reply = connection.getresponse()
        assert reply.status == 200 and reply.read()
        return time.perf_counter() - start

    def step_alone():
        while not is_done.is_set():
            waits.append(post(lone, path_of("kf") % 0, b'{"y":[0,0]}'))
            time.sleep(0.002)

    lone, large = (HTTPConnection("127.0.0.1", service.port, timeout=60) for _ in range(2))
    lone.connect()
    lone.sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    (stepper := threading.Thread(target=step_alone)).start()
    try:
        seconds = post(large, path, body)
    finally:
        is_done.set()
        stepper.join()
    return max(waits) / seconds


def run(folder, brief):
    report = Report("Saturated", "steps/s", "Redis CPU, µs a step")
    rounds, seconds = (1, 1) if brief else (5, 2)
    everyone = fleet("pro", range(FLEET))
    lists = [everyone[first : first + LIST] for first in range(0, FLEET, LIST)]

    def requests(service, clients, shape, method="pro"):
        body = folder / f"{shape.__name__}-{method}.json"
        body.write_text(json.dumps(shape(fleet(method, range(FLEET)))))
        load = partial(wrk, service.port, "/v1/observations", body, 2)
        return measured(load, FLEET, clients, seconds)

    def stream(service, messages, steps_each):
        path = "/v1/stream?prefix=pro-" + "&batch=true" * (steps_each > 1)
        load = partial(websocket, service.port, path, messages, steps_each, FLEET)
        return measured(load, 1, [service.redis], seconds)

    def connections(port, path):
        return measured(partial(wrk, port, path, FLEET, 64), 1, [ours.redis], seconds)

    with ExitStack() as stack:
        ours = stack.enter_context(Service(folder / "bulk"))
        diy = stack.enter_context(Baselines(folder / "diy", f"unix://{ours.valkey_socket}"))
        for method in ("pro", "kf") if brief else ("pro", "kf", "auto"):
            populate(ours, method, FLEET)
        loads = {
            "DIY at 64 connections": connections(diy.port, "/diy/%d"),
            "A request a step, at 64 connections": connections(ours.port, path_of("pro")),
            "One websocket, a step a message": stream(ours, everyone, 1),
            "One websocket, lists of 250": stream(ours, lists, LIST),
            "Fleet requests of 1,000": requests(ours, [ours.redis], as_objects),
            "The same as `columns`": requests(ours, [ours.redis], as_columns),
        }
        baseline, *_, in_fleets, _ = published = list(loads)
        if not brief:
            loads["Fleet requests of `auto`"] = requests(ours, [ours.redis], as_objects, "auto")
            cluster = stack.enter_context(Cluster(folder / "cluster"))
            spread = stack.enter_context(Service(folder / "spread", "--redis-url", cluster.url))
            populate(spread, "pro", FLEET)
            nodes = [node.client for node in cluster.nodes]
            loads["Fleet requests on a cluster of three"] = requests(spread, nodes, as_objects)

        timings = Rounds(rounds, **loads)
        for name, load in timings.medians().items():
            report.figure(name, *load)
        for name in published[1:]:
            report.ratio(f"{name} ÷ DIY, steps/s", timings.ratio(name, baseline, "rate"))
        if not brief:
            slowdown = timings.ratio(in_fleets, "Fleet requests of `auto`", "rate")
            report.ratio("`auto` ÷ `pro`, time for a fleet request", slowdown)
            share = timings.ratio("Fleet requests on a cluster of three", in_fleets, "rate")
            report.target("Fleet requests on a cluster ÷ on one server", share, "≥", 0.5)

        large = fleet("pro", range(FLEET)) * ((2 * FLEET if brief else LARGE) // FLEET)
        kinds = {
            "fleet request": ("/v1/observations", as_objects(large)),
            "list": (path_of("pro") % 0, [{"y": item["y"]} for item in large]),
        }
        waits = {
            kind: partial(longest_wait, ours, path, json.dumps(body).encode())
            for kind, (path, body) in kinds.items()
        }
        for kind, share in Rounds(rounds, **waits).medians().items():
            name = f"A lone step's longest wait ÷ the time of a {kind} of {len(large):,} beside it"
            report.target(name, share, "≤", 0.2)
    return report
