"""Nothing lost, nothing twice, while things break. PROKF_CHAOS is the number of observations."""

import asyncio
import os
import random
from collections import Counter
from contextlib import AsyncExitStack, ExitStack, suppress
from math import inf

import pytest

from prokf_client import AsyncClient, Client, Estimate, Gap
from tests.operations.rigs import RIGS, SEED, SESSIONS, SPEC
from tests.servers import free_port
from tests.specs import assert_same_state
from tests.tracks.support import Track

OBSERVATIONS = int(os.environ.get("PROKF_CHAOS", 4800))
BULK = min(1 + OBSERVATIONS // 125_000, 8)
"""A long run has longer lists. Racing writers make each request cost a conflict and a replay."""
LEAD = 300 * len(SESSIONS)
"""How far others may outrun a stalled writer. Past the history, its retry is too late."""
PATIENCE = 180
MOST_ROUNDS = 10
"""Of each fault. A round takes about 20 s, most of it in starting workers."""


class Wire:
    """A TCP relay to one server, whose connections can be cut."""

    def __init__(self, target_port):
        self.port, self._target, self._open = free_port(), target_port, set()

    async def _relay(self, reader, writer):
        async def pump(source, sink):
            with suppress(OSError):
                while data := await source.read(65536):
                    sink.write(data)
                    await sink.drain()
            sink.close()

        self._open.add(writer)
        with suppress(OSError, asyncio.CancelledError):
            far_reader, far_writer = await asyncio.open_connection("127.0.0.1", self._target)
            await asyncio.gather(pump(reader, far_writer), pump(far_reader, writer))
        self._open.discard(writer)
        writer.close()

    async def start(self):
        self.server = await asyncio.start_server(self._relay, "127.0.0.1", self.port)

    def cut(self):
        for writer in list(self._open):
            writer.transport.abort()


class Traffic:
    def __init__(self):
        self.rng, self.sent, self.clock = random.Random(SEED), {}, Counter()
        self.acknowledged, self.began = {}, {}

    def observation(self, session):
        """Times rise as they are drawn, so racing writers make some of them late."""
        self.clock[session] += 1
        label = f"{session}/{self.clock[session]}"
        self.sent[label] = {
            "t": float(self.clock[session]),
            "y": [self.rng.gauss(0, 1)],
            "id": label,
        }
        return self.sent[label]

    def acknowledge(self, estimate):
        assert isinstance(estimate, Estimate), estimate
        assert self.acknowledged.setdefault(estimate.id, estimate.seq) == estimate.seq

    async def write(self, client, style):
        writer = object()
        while len(self.sent) < OBSERVATIONS:
            await until(lambda: len(self.sent) - min(self.began.values(), default=inf) < LEAD)
            self.began[writer] = len(self.sent)
            await self.write_once(client, style)
            del self.began[writer]

    async def write_once(self, client, style):
        session = await client.session(self.rng.choice(SESSIONS))
        if style == "single":
            self.acknowledge(await session.observe(**self.observation(session.id)))
        elif style == "list":
            batch = [
                self.observation(session.id) for _ in range(self.rng.randint(2, 10 + 10 * BULK))
            ]
            list(map(self.acknowledge, await session.observe_many(batch)))
        elif style == "fleet":
            batch = [{"session": name, **self.observation(name)} for name in SESSIONS * BULK]
            list(map(self.acknowledge, await client.observe_fleet(batch)))
        else:
            async with session.stream() as stream:
                for _ in range(30):
                    await stream.send(**self.observation(session.id))


async def listen(stream, positions, gaps):
    async for event in stream:
        if isinstance(event, Gap) and event.session:
            assert event.after == positions[event.session]
            positions[event.session] = event.resumes_at - 1
            gaps.append(event)
        elif isinstance(event, Estimate):
            assert event.seq == positions[event.session] + 1
            positions[event.session] = event.seq


async def drive(rig, traffic):
    wires, loop = [Wire(rig.a.port), Wire(rig.b.port)], asyncio.get_running_loop()
    for wire in wires:
        await wire.start()
    clients = [AsyncClient(f"http://127.0.0.1:{wire.port}", retry_for=PATIENCE) for wire in wires]

    def cut_wires():
        for wire in wires:
            loop.call_soon_threadsafe(wire.cut)

    injected, gaps = Counter(), []
    order = [*rig.faults, cut_wires] * min(1 + OBSERVATIONS // 25_000, MOST_ROUNDS)
    random.Random(SEED).shuffle(order)
    async with AsyncExitStack() as stack, asyncio.TaskGroup() as group:
        views = [(clients[k % 2].stream("chaos-"), SESSIONS) for k in range(2)]
        views += [
            ((await clients[k % 2].session(name)).stream(0), [name])
            for k, name in enumerate(SESSIONS[:4])
        ]
        heard = [dict.fromkeys(names, 0) for _, names in views]
        for (stream, _), positions in zip(views, heard, strict=True):
            group.create_task(listen(await stack.enter_async_context(stream), positions, gaps))
        first = [{"session": name, **traffic.observation(name)} for name in SESSIONS]
        list(map(traffic.acknowledge, await clients[0].observe_fleet(first)))
        await until(lambda: all(all(positions.values()) for positions in heard))

        styles = ("single", "list", "fleet", "stream")
        writers = [group.create_task(traffic.write(c, style)) for c in clients for style in styles]
        for number, fault in enumerate(order, 1):
            due = number * OBSERVATIONS / (len(order) + 1)
            await until(lambda due=due: len(traffic.sent) > due)
            await asyncio.to_thread(fault)
            injected[fault.__name__] += 1
        await asyncio.gather(*writers)
        await until(
            lambda: all(seq == traffic.clock[name] for view in heard for name, seq in view.items())
        )
        for stream, _ in views:
            await stream.close()
    for wire, client in zip(wires, clients, strict=True):
        await client.close()
        wire.server.close()
    print(f"\n{len(traffic.sent):,} observations, {len(gaps)} gaps announced, {dict(injected)}")


async def until(condition):
    async with asyncio.timeout(PATIENCE):
        while not condition():
            await asyncio.sleep(0.005)


@pytest.mark.parametrize("kind", RIGS if "PROKF_CHAOS" in os.environ else ["cluster"])
@pytest.mark.timeout(300 + OBSERVATIONS // 50)
def test_nothing_is_lost_or_repeated(tmp_path, kind):
    traffic = Traffic()
    with ExitStack() as stack:
        rig = RIGS[kind](tmp_path, stack)
        client = Client(rig.a.url, retry_for=PATIENCE)
        for name in SESSIONS:
            client.session(name, SPEC)
        asyncio.run(drive(rig, traffic))

        listed = client.sessions()
        assert sorted(listed) == sorted(SESSIONS)
        for name, stored in listed.items():
            own = [traffic.sent[f"{name}/{k + 1}"] for k in range(traffic.clock[name])]
            assert stored.seq == len(own)
            track = Track(SPEC)
            for first in range(0, len(own), 10_000):
                track.observe_many(own[first : first + 10_000])
            replayed, kept = track.history(), client.session(name).history()
            assert_same_state(stored, replayed[-1])
            for ours, theirs in zip(kept[::-1], replayed[::-1], strict=False):
                assert ours.id == theirs.id
                assert_same_state(ours, theirs)
            assert len(kept) >= min(len(own), SPEC["history"])
    assert "Traceback" not in rig.a.log() + rig.b.log()
