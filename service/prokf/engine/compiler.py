"""A bounded cache of kernels, compiled off the event loop."""

import asyncio
import time
from collections import OrderedDict, deque
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import structlog

from prokf.engine import metrics
from prokf.errors import Busy, Invalid
from prokf.kernels.loop import Builder, Kernel
from prokf.kernels.shape import Shape
from prokf.kernels.smoother import compile_smoother
from prokf.limits import Limits
from prokf.tracks.advance import Kernels

Key = tuple[Builder, Shape]

log = structlog.get_logger()


class Compiler:
    def __init__(self, limits: Limits, builder: Builder) -> None:
        """`builder` compiles steps, for the device that was chosen."""
        self._limits, self._builder = limits, builder
        self.ready = Kernels(partial(self._ready, builder), partial(self._ready, compile_smoother))
        """They raise KeyError for a kernel that is not compiled."""
        self._kernels: OrderedDict[Key, Kernel] = OrderedDict()
        self._compiling: dict[Key, asyncio.Future[Kernel]] = {}
        self._started: deque[float] = deque()
        self._threads = ThreadPoolExecutor(2, "compile")

    def _ready(self, builder: Builder, shape: Shape) -> Kernel:
        self._kernels.move_to_end((builder, shape))
        return self._kernels[builder, shape]

    def has_step(self, shape: Shape) -> bool:
        return (self._builder, shape) in self._kernels

    async def step(self, shape: Shape, is_free: bool = False) -> Kernel:
        return await self.get(self._builder, shape, is_free)

    async def smoother(self, shape: Shape) -> Kernel:
        return await self.get(compile_smoother, shape)

    async def get(self, builder: Builder, shape: Shape, is_free: bool = False) -> Kernel:
        if (key := (builder, shape)) in self._kernels:
            return self._ready(builder, shape)
        if key not in self._compiling:
            if not is_free:
                self._spend()
            loop = asyncio.get_running_loop()
            self._compiling[key] = loop.run_in_executor(self._threads, _build, builder, shape)
            self._compiling[key].add_done_callback(lambda done: self._keep(key, done))
        return await asyncio.shield(self._compiling[key])

    def _spend(self) -> None:
        """Count one compile against the limit, or refuse it."""
        now, limit = time.monotonic(), self._limits.compiles_per_minute
        while self._started and self._started[0] < now - 60:
            self._started.popleft()
        if len(self._started) >= limit:
            wait = int(self._started[0] + 61 - now)
            raise Busy(
                f"this model needs a compile, and the limit is {limit} a minute", retry_after=wait
            )
        self._started.append(now)

    def _keep(self, key: Key, done: asyncio.Future[Any]) -> None:
        del self._compiling[key]
        if not done.cancelled() and done.exception() is None:
            self._kernels[key] = done.result()
            while len(self._kernels) > self._limits.compiled_models:
                self._kernels.popitem(last=False)

    def close(self) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)


def _build(builder: Builder, shape: Shape) -> Kernel:
    started = time.perf_counter()
    try:
        kernel = builder(shape)
    except (TypeError, ValueError, IndexError) as error:
        # A Python model is only known to fit the session's sizes once it has been traced.
        log.warning("compile failed", exc_info=error)
        raise Invalid(f"spec: the model cannot be compiled: {str(error)[:300]}") from None
    metrics.COMPILES.inc()
    seconds = round(time.perf_counter() - started, 2)
    log.info("compiled", method=shape.method, states=shape.layout.size, seconds=seconds)
    return kernel
