"""Counts the work that a reading takes: Python bytecodes, Redis commands and bytes sent to Redis.

Unlike times, counts repeat on a noisy machine, so `test_counts.py` can hold them to `counts.json`.
They do not see inside C or XLA, and bytecodes differ between versions of Python. A worker's
application is called directly, without uvicorn, and talks to a real Redis.

    python -m tests.load.counts            prints the counts
    python -m tests.load.counts --where    says which functions run the bytecodes
    python -m tests.load.counts --write    records the counts, after a change that is worth its cost
"""

import argparse
import asyncio
import json
import sys
import tempfile
from collections import Counter
from contextlib import contextmanager
from pathlib import Path

import orjson
import uvloop

from prokf.api.app import create_app
from prokf.api.settings import Settings
from prokf.engine import metrics
from tests.load.voyages import MOVING, REAL_MIX, SERIES, Voyages
from tests.servers import KERNEL_CACHE, Redis
from tests.specs import ship

RECORDED = Path(__file__).with_name("counts.json")
BYTECODES = f"bytecodes in Python {sys.version_info.major}.{sys.version_info.minor}"
WARM_STEPS = 40
COUNTED_STEPS = 16
"""Each session's steps that are counted, which is one whole round of checkpoints and trims."""
SHORT_HISTORY = {"history": 16}


@contextmanager
def tracing(by_function):
    """Adds the bytecodes that this thread runs to `by_function`, apart from this file's own."""

    def on_call(frame, event, argument):
        if frame.f_code.co_filename == __file__:
            return None
        frame.f_trace_opcodes = True
        frame.f_trace_lines = False
        return on_opcode

    def on_opcode(frame, event, argument):
        if event == "opcode":
            by_function[frame.f_code] += 1
        return on_opcode

    sys._getframe().f_trace_opcodes = True  # from Python 3.12, it must be set before tracing starts
    sys.settrace(on_call)
    try:
        yield
    finally:
        sys.settrace(None)


class Worker:
    """The application of one worker, called as an ASGI server would call it."""

    def __init__(self, redis):
        self.app = create_app(Settings(redis.url, cache_dir=KERNEL_CACHE, log_level="warning"))

    def scope(self, kind, path, **more):
        headers = [(b"host", b"localhost")]
        return {"type": kind, "path": path, "query_string": b"", "headers": headers, **more}

    async def post(self, path, body):
        sent = []

        async def receive():
            return {"type": "http.request", "body": body}

        async def send(message):
            sent.append(message)

        await self.app(self.scope("http", path, method="POST"), receive, send)
        assert sent[0]["status"] == 200 and b"urn:prokf" not in sent[1]["body"], sent

    async def connect(self, path):
        """Opens a websocket, and returns a function that sends a message and awaits an estimate."""
        incoming, outgoing = asyncio.Queue(), asyncio.Queue()
        scope = self.scope("websocket", path)
        self.socket = asyncio.create_task(self.app(scope, incoming.get, outgoing.put))
        incoming.put_nowait({"type": "websocket.connect"})
        assert (await outgoing.get())["type"] == "websocket.accept"

        async def exchange(body):
            incoming.put_nowait({"type": "websocket.receive", "bytes": body})
            assert '"applied"' in (await outgoing.get())["text"]

        return exchange


async def count(redis, send, bodies, readings):
    """Returns the counts for each of the `readings` in the bodies, and the bytecodes' places."""
    by_function = Counter()
    metrics.write_tallies()
    redis.client.config_resetstat()
    with tracing(by_function):
        for body in bodies:
            await send(body)
        metrics.write_tallies()
    stats = redis.client.info("stats")
    totals = {
        BYTECODES: by_function.total(),
        "Redis commands": stats["total_commands_processed"],
        "bytes sent to Redis": stats["total_net_input_bytes"],
    }
    counts = {name: round(total / readings, 2) for name, total in totals.items()}
    return counts, {code: total / readings for code, total in by_function.most_common(40)}


async def count_cases(redis):
    worker = Worker(redis)

    async def post_fleet(body):
        await worker.post("/v1/observations", body)

    async def warmed(spec, size, **mix):
        voyages = Voyages(spec | SHORT_HISTORY, size)
        for step in range(WARM_STEPS):
            readings = voyages.readings(**(mix if step > 10 else {}))
            await post_fleet(orjson.dumps({"spec": voyages.spec, "observations": readings}))
        return voyages

    async def fleet(spec, **mix):
        voyages = await warmed(spec, 100, **mix)
        bodies = [
            orjson.dumps({"spec": voyages.spec, "observations": voyages.readings(**mix)})
            for _ in range(COUNTED_STEPS)
        ]
        return await count(redis, post_fleet, bodies, 100 * COUNTED_STEPS)

    async def lone(over_websocket):
        voyages = await warmed(ship(), 1)
        readings = [voyages.readings()[0] for _ in range(1 + 4 * COUNTED_STEPS)]
        (session,) = {reading.pop("session") for reading in readings}
        path = f"/v1/sessions/{session}"

        async def post(body):
            await worker.post(f"{path}/observations", body)

        send = await worker.connect(f"{path}/stream") if over_websocket else post
        first, *bodies = map(orjson.dumps, readings)
        await send(first)
        return await count(redis, send, bodies, len(bodies))

    return {
        "a lone step over HTTP": await lone(over_websocket=False),
        "a clean fleet of pro": await fleet(ship()),
        "a clean fleet of moving": await fleet(MOVING),
        "a clean fleet of series": await fleet(SERIES),
        "a fleet with late, doubted and new readings": await fleet(ship(), **REAL_MIX),
        # This comes last, since its subscriber would make the other commits publish.
        "a lone step over the websocket": await lone(over_websocket=True),
    }


def main():
    parser = argparse.ArgumentParser(description="Count the work that a reading takes.")
    parser.add_argument("--where", action="store_true", help="list the busiest functions")
    parser.add_argument("--write", action="store_true", help=f"update {RECORDED.name}")
    arguments = parser.parse_args()
    metrics.WRITE_SECONDS = 3600  # how often this timer fires would depend on the machine
    with tempfile.TemporaryDirectory() as folder, Redis(folder) as redis:
        cases = uvloop.run(count_cases(redis))
    counts = {case: own for case, (own, _) in cases.items()}
    print(json.dumps(counts, indent=2))
    if arguments.where:
        for case, (_, by_function) in cases.items():
            print(f"\n{case}")
            for code, bytecodes in by_function.items():
                print(f"{bytecodes:8.0f}  {Path(code.co_filename).name}: {code.co_qualname}")
    if arguments.write:
        recorded = json.loads(RECORDED.read_text())
        merged = {case: recorded.get(case, {}) | own for case, own in counts.items()}
        RECORDED.write_text(json.dumps(merged, indent=2) + "\n")


if __name__ == "__main__":
    main()
