import asyncio
import subprocess
import sys
from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import pytest

from prokf_client import (
    AsyncClient,
    Client,
    ConflictError,
    ConnectionFailed,
    Deleted,
    InvalidError,
    NotFoundError,
    ProkfError,
)
from tests.operations.test_chaos import Wire
from tests.servers import free_port
from tests.specs import cruise, ship, walk


def test_numpy_and_datetimes(client):
    session, noon = client.session(spec=ship()), datetime(2026, 1, 1, 12, tzinfo=UTC)
    times = [noon, noon.replace(tzinfo=None), noon.astimezone(timezone(timedelta(hours=-7)))]
    for t in [*times, np.datetime64("2026-01-01T12:00", "ns"), np.float64(noon.timestamp())]:
        assert session.observe(np.array([50, 1], np.float32), t).t == noon.timestamp()
    assert session.update(np.array([50, np.nan])).y == [50, None]
    assert session.update(np.ma.array([50, 1], mask=[1, 0]), R=np.eye(2)).y == [None, 1]
    assert session.predict(timedelta(minutes=1)).t == noon.timestamp() + 60
    ahead = session.forecast_many(np.array([1, 2], "timedelta64[m]"))
    assert [estimate.t - noon.timestamp() for estimate in ahead] == [120, 180]
    assert session.read().estimate.geo.lat == pytest.approx(50)


def test_errors_carry_the_servers_message(client, name):
    with pytest.raises(NotFoundError, match=name):
        client.session(name).observe(1)
    session = client.session(name, walk())
    with pytest.raises(InvalidError, match="got 2 components, expected 1") as refusal:
        session.observe((1, 2))
    assert refusal.value.status == 422
    with pytest.raises(InvalidError, match=r"item 1: y\[0\].*finite"):
        session.observe_many([{"y": 1}, {"y": np.inf}])
    with pytest.raises(ConflictError):
        client.session(name, cruise())
    for bad in ("a/b", "..", "a?b"):
        with pytest.raises(InvalidError, match="session: got"):
            client.session(bad, walk())
    with pytest.raises(ConnectionFailed) as failure:
        Client(f"http://127.0.0.1:{free_port()}", retry_for=0.2).sessions()
    assert isinstance(failure.value, ProkfError)


def test_a_stream_sends_and_hears(client, name):
    session = client.session(name, walk())
    with session.stream() as stream:
        label = stream.send(1, t=1)
        stream.send([1, 2], t=2)
        stream.send(3, t=3)
        outcomes = []
        for _ in range(3):
            try:
                outcomes.append(stream.receive(timeout=30).id == label)
            except InvalidError as refusal:
                outcomes.append(refusal.status)
        assert sorted(outcomes) == [False, True, 422]
        with pytest.raises(TimeoutError):
            stream.receive(timeout=0.05)
        session.delete()
        assert list(stream) == [Deleted(name)]
    with pytest.raises(NotFoundError), session.stream():
        pass


def test_leaving_a_stream_waits_for_what_was_sent(client, name):
    with pytest.raises(InvalidError), client.stream(name, spec=walk()) as stream:
        for t in range(200):
            stream.send(t, t, session=f"{name}-{t % 2}")
        stream.send([1, 2], session=f"{name}-0")
    assert [estimate.seq for estimate in client.sessions(name).values()] == [100, 100]


async def test_a_cut_stream_resumes_and_applies_each_reading_once(server, name):
    wire = Wire(server.port)
    await wire.start()
    async with AsyncClient(f"http://127.0.0.1:{wire.port}") as client:
        session = await client.session(name, walk())
        async with session.stream() as stream:
            for t in range(1, 201):
                await stream.send(t, t)
                if t % 45 == 0:
                    await asyncio.sleep(0.001)
                    wire.cut()
            events = [await stream.receive(timeout=30) for _ in range(200)]
        assert [(event.seq, event.t) for event in events] == [(t, t) for t in range(1, 201)]
        assert await session.history() == events
    wire.server.close()


def test_the_sdk_loads_neither_jax_nor_numpy():
    code = "import sys, prokf_client; print({'jax', 'numpy', 'prokf'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
