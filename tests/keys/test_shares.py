"""Rates, and the shares of a worker's limits."""

import asyncio
import threading
from types import SimpleNamespace

import pytest

from prokf.engine.compiler import Compiler
from prokf.engine.threads import Threads
from prokf.errors import Busy
from prokf.kernels.model import build_model
from prokf.keys import accounts
from prokf.keys.accounts import ANYONE, Account, Pool, current_account
from prokf.keys.file import Key
from prokf.limits import Limits
from tests.specs import walk


def account(name, **terms):
    return Account(Key(name, "", **terms))


def until_refused(take):
    for count in range(10_000):
        try:
            take()
        except Busy:
            return count
    raise AssertionError("never refused")


@pytest.mark.parametrize("size", [1, 30, 1000])
def test_a_rate_holds_for_requests_of_any_size(monkeypatch, size):
    clock = SimpleNamespace(monotonic=lambda: now)
    monkeypatch.setattr(accounts, "time", clock)
    limited, passed = account("a", rate=100), 0
    for tick in range(1000):
        now = tick / 8
        passed += size * until_refused(lambda: limited.spend(size))
    assert 100 * now - size <= passed <= 100 * now + max(100, size)
    with pytest.raises(Busy) as refused:
        limited.spend(size)
    now += refused.value.extensions["retry_after"]
    limited.spend(size)


def test_each_key_leaves_room_for_the_next():
    pool, keys = Pool(64, "things"), [account(name) for name in "abc"]
    assert [until_refused(lambda key=key: pool.take(key)) for key in keys] == [32, 16, 8]
    assert until_refused(lambda: pool.take(ANYONE)) == 8
    pool.give_back(keys[0], 32)
    pool.take(keys[0], 30)


async def test_a_key_leaves_compiles_and_a_thread_for_the_others():
    shapes = [
        build_model(walk(motion={"type": "random_walk", "axes": n, "noise": 1}, initial=None)).shape
        for n in range(1, 5)
    ]
    held_up = threading.Event()
    compiler = Compiler(
        Limits(compiles_per_minute=4), lambda shape: shape == shapes[3] or held_up.wait(30)
    )
    current_account.set(account("greedy"))
    slow = [
        asyncio.create_task(compiler.get(compiler.ready.builder, shape)) for shape in shapes[:2]
    ]
    await asyncio.sleep(0)
    try:
        with pytest.raises(Busy, match="share"):
            await Threads(compiler).run(lambda kernels: kernels.step(shapes[2]))
        current_account.set(account("modest"))
        assert await asyncio.wait_for(compiler.get(compiler.ready.builder, shapes[3]), 10)
    finally:
        held_up.set()
    assert await asyncio.gather(*slow) == [True, True]
