"""The embedded server on a disk that fills, or that lost its power."""

import os
import re
import signal
import subprocess

import pytest
import redis

from prokf.errors import Unavailable
from prokf.store.embedded import embedded_server
from prokf.store.sessions import Commit, Outcome
from tests.servers import fill, small_disk
from tests.store.support import Writer, assert_kept, step, store_at


def kill_valkey(url):
    with redis.Redis.from_url(url.partition("?")[0]) as client:
        os.kill(client.info()["process_id"], signal.SIGKILL)


async def test_changes_stop_before_the_disk_is_full(tmp_path):
    writer = Writer("a", keep=10**6)
    with small_disk(tmp_path / "disk", 2) as disk:
        with embedded_server(disk) as url:
            async with store_at(url) as store:
                with pytest.raises(Unavailable, match="data is full"):
                    for _ in range(1000):
                        await step(store, [writer], 1000)
                del writer.entries[-1000:]
                fill(disk)
                with pytest.raises(Unavailable, match="data is full"):
                    await store.check_writable()
                await assert_kept(store, [writer])
            kill_valkey(url)
        (disk / "filler").unlink()
        with embedded_server(disk) as url:
            async with store_at(url) as store:
                await assert_kept(store, [writer])
                await store.delete("a")


async def test_a_disk_that_fills_during_a_commit(tmp_path, monkeypatch):
    writer = Writer("a", keep=1000)
    with small_disk(tmp_path / "disk", 2) as disk:
        with embedded_server(disk) as url:
            async with store_at(url) as store:
                await step(store, [writer])
                commit = writer.commit(200)
                # Another process takes the room just after the check, each time.
                monkeypatch.setattr(store.disk, "require_room", lambda _: fill(disk))
                as_duplicate = Commit("a", writer.entries[-1], b"", None, b"", 1000, None)
                for attempt in ([commit], [commit], [as_duplicate]):
                    with pytest.raises(Unavailable, match="failed to write"):
                        await store.commit(attempt)
                with pytest.raises(Unavailable, match="failed to write"):
                    await store.load_one("a")
                monkeypatch.undo()
                (disk / "filler").unlink()
                assert await store.commit([commit]) == [Outcome.STORED]
            kill_valkey(url)
        with embedded_server(disk) as url:
            async with store_at(url) as store:
                await assert_kept(store, [writer])


async def test_its_memory_is_limited(tmp_path):
    writer = Writer("a", keep=10**6)
    with embedded_server(tmp_path, max_bytes=2**22) as url:
        async with store_at(url) as store:
            with pytest.raises(Unavailable, match="out of memory"):
                for _ in range(100):
                    await step(store, [writer], 5000)
            del writer.entries[-5000:]
            await assert_kept(store, [writer])
            await store.delete("a")
            await step(store, [Writer("b")])


@pytest.fixture
async def written(tmp_path):
    """Two sessions after three commits, the file, and its size before the last commit."""
    writers = [Writer("a"), Writer("b")]
    with embedded_server(tmp_path) as url:
        (file,) = tmp_path.glob("valkey/appendonlydir/*.incr.aof")
        async with store_at(url) as store:
            for _ in range(3):
                before = file.stat().st_size
                await step(store, writers)
    return writers, file, before


@pytest.mark.parametrize(
    ("lost", "zeros"), [(0, 4096), (0, 1), (1, 1), (30, 30), (30, 0), (16, 0), (150, 3 * 2**20)]
)
async def test_an_unfinished_end_is_moved_aside(tmp_path, written, lost, zeros):
    writers, file, before = written
    whole = file.read_bytes()
    found = whole[: len(whole) - lost] + bytes(zeros)
    file.write_bytes(found)
    for writer in writers if lost else ():
        writer.entries.pop()
    with embedded_server(tmp_path) as url:
        (aside,) = tmp_path.glob("valkey/*.cut-*")
        assert aside.read_bytes() == found[before if lost else len(whole) :]
        async with store_at(url) as store:
            await step(store, writers)
            await assert_kept(store, writers)


@pytest.mark.parametrize("zeros", [0, 100])
@pytest.mark.parametrize("damage", [b"\0" * 12, b"$9999999\r\nRP"])
async def test_damage_in_the_middle_is_explained_and_kept(tmp_path, written, damage, zeros):
    writers, file, before = written
    whole = file.read_bytes()
    at = whole.rindex(b"$5\r\nRPUSH", 0, before)
    file.write_bytes(found := whole[:at] + damage + whole[at + len(damage) :] + bytes(zeros))
    with pytest.raises(Unavailable, match="damaged after") as refusal, embedded_server(tmp_path):
        pass
    assert file.read_bytes() == found

    subprocess.run(re.search("truncate .*", str(refusal.value))[0], shell=True, check=True)
    with embedded_server(tmp_path) as url:
        async with store_at(url) as store:
            assert (await store.load_one("a", 9)).entries == writers[0].entries[:1]
