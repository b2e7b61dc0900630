"""A bounded cache of kernels, compiled off the event loop."""

import asyncio
import time
from collections import OrderedDict, defaultdict, deque
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from typing import Any

import structlog

from prokf.answers.kernel import compile_watchers
from prokf.engine import metrics
from prokf.errors import Invalid
from prokf.kernels.loop import Builder, Kernel
from prokf.kernels.shape import Shape
from prokf.keys.accounts import Account, Pool, current_account
from prokf.limits import Limits
from prokf.tracks.state.config import Config
from prokf.tracks.stepping.kernels import Kernels

Key = tuple[Builder, Any]
"""A builder and the shape that it compiles, which is a `Shape` or a `WatchShape`."""

log = structlog.get_logger()


class Compiler:
    """Compiles each kernel once, within a budget that the keys share."""

    def __init__(self, limits: Limits, builder: Builder) -> None:
        """`builder` compiles step kernels, for the device that was chosen."""
        self._limits = limits
        self._builder = builder
        self.ready = Kernels(self._ready, builder)
        """The kernels that are compiled already. Asking for any other raises `KeyError`."""
        self._kernels: OrderedDict[Key, Kernel] = OrderedDict()
        self._compiling: dict[Key, asyncio.Future[Kernel]] = {}
        self._started: deque[tuple[float, Account]] = deque()
        self._budget = Pool(limits.compiles_per_minute, "compiles a minute")
        self._turns: defaultdict[str, asyncio.Lock] = defaultdict(asyncio.Lock)
        self._threads = ThreadPoolExecutor(2, "compile")

    def _ready(self, builder: Builder, shape: Any) -> Kernel:
        key = builder, shape
        self._kernels.move_to_end(key)
        return self._kernels[key]

    def is_ready(self, config: Config) -> bool:
        """Return whether all the kernels that a config's steps need are compiled."""
        if (self._builder, config.model.shape) not in self._kernels:
            return False
        return not config.watchers or (compile_watchers, config.watchers.shape) in self._kernels

    def is_quick(self, config: Config) -> bool:
        """Return whether a config's steps can be run on the event loop without holding it up."""
        return not config.model.shape.is_slow and self.is_ready(config)

    async def prepare(self, config: Config, is_free: bool = False) -> None:
        """Compile the kernels that a config's steps need. If `is_free`, no budget is spent."""
        await self.get(self._builder, config.model.shape, is_free)
        if config.watchers:
            await self.get(compile_watchers, config.watchers.shape, is_free)

    async def get(self, builder: Builder, shape: Any, is_free: bool = False) -> Kernel:
        """Return a kernel, compiling it unless it is cached or already being compiled."""
        key = builder, shape
        if key in self._kernels:
            return self._ready(builder, shape)
        if key not in self._compiling:
            account = current_account.get()
            if not is_free:
                self._spend(account)
            self._compiling[key] = asyncio.create_task(self._compile(key, account))
            self._compiling[key].add_done_callback(lambda done: self._keep(key, done))
        return await asyncio.shield(self._compiling[key])

    async def _compile(self, key: Key, account: Account) -> Kernel:
        """Compile on a thread. Each API key has one compile at a time, to leave a thread free."""
        async with self._turns[account.name] if account.takes_a_share else nullcontext():
            return await asyncio.wrap_future(self._threads.submit(_build, *key))

    def _spend(self, account: Account) -> None:
        """Count one compile against the limit, or refuse it."""
        now = time.monotonic()
        started = self._started
        while started and started[0][0] < now - 60:
            self._budget.give_back(started.popleft()[1])
        wait = int(started[0][0] + 61 - now) if started else 1
        self._budget.take(account, retry_after=wait)
        started.append((now, account))

    def _keep(self, key: Key, done: asyncio.Future[Kernel]) -> None:
        del self._compiling[key]
        if not done.cancelled() and done.exception() is None:
            self._kernels[key] = done.result()
            while len(self._kernels) > self._limits.compiled_models:
                self._kernels.popitem(last=False)

    def close(self) -> None:
        for compiling in self._compiling.values():
            compiling.cancel()
        self._threads.shutdown(wait=False, cancel_futures=True)


def _build(builder: Builder, shape: Any) -> Kernel:
    started = time.perf_counter()
    try:
        kernel = builder(shape)
    except (TypeError, ValueError, IndexError) as error:
        # A Python model is only known to fit the session's sizes once it has been traced.
        log.warning("compile failed", exc_info=error)
        raise Invalid(f"spec: the model cannot be compiled: {str(error)[:300]}") from None
    metrics.COMPILES.inc()
    seconds = round(time.perf_counter() - started, 2)
    facts = {"method": shape.method, "states": shape.layout.size} if type(shape) is Shape else {}
    log.info("compiled", **facts, seconds=seconds)
    return kernel
