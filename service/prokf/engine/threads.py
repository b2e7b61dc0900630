"""Runs long work off the event loop. It has a deadline, and stops when nobody waits for it."""

import asyncio
import math
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from contextvars import copy_context
from typing import Any, Concatenate, ParamSpec, TypeVar

from prokf.engine.compiler import Compiler
from prokf.errors import TooLarge, Unavailable
from prokf.kernels.loop import Builder, Kernel, Stoppable
from prokf.tracks.stepping.kernels import Kernels

P = ParamSpec("P")
T = TypeVar("T")

THREADS = 8
POLL_SECONDS = 0.1


class Stopped(BaseException):
    """Ends work from inside a kernel call. No `except Exception` may take it for a failed step."""


class Threads:
    """A pool of threads, on which each piece of work may take up to `seconds`."""

    def __init__(self, compiler: Compiler, seconds: float = math.inf) -> None:
        self._compiler = compiler
        self._seconds = seconds
        self._pool = ThreadPoolExecutor(THREADS, "work")
        self._is_closed = False

    async def run(
        self, work: Callable[Concatenate[Kernels, P], T], *args: P.args, **kwargs: P.kwargs
    ) -> T:
        """Call `work` on a thread, with kernels that stop it if it is cancelled or overdue."""
        loop = asyncio.get_running_loop()
        deadline = math.inf
        is_abandoned = False

        def check_stop() -> None:
            if is_abandoned or self._is_closed or time.monotonic() > deadline:
                raise Stopped

        def kernel_for(builder: Builder, shape: Any) -> Kernel:
            nonlocal deadline
            try:
                kernel = self._compiler.ready.of(builder, shape)
            except KeyError:
                compiled = self._compiler.get(builder, shape)
                compiling = asyncio.run_coroutine_threadsafe(compiled, loop)
                while not wait([compiling], POLL_SECONDS).done:
                    deadline += POLL_SECONDS  # waiting for a compile is not the work's own time
                    check_stop()
                kernel = compiling.result()
            return Stoppable(kernel, check_stop)

        def begin() -> T:
            nonlocal deadline
            deadline = time.monotonic() + self._seconds
            kernels = Kernels(kernel_for, self._compiler.ready.builder, check_stop)
            try:
                return work(kernels, *args, **kwargs)
            except Stopped:
                if self._is_closed:
                    raise Unavailable("this worker is stopping; nothing was changed") from None
                raise TooLarge(
                    f"this takes more than the limit of {self._seconds:g} s; ask for less at once"
                ) from None

        try:
            # With the caller's context, so that a compile counts against the caller's key.
            return await loop.run_in_executor(self._pool, copy_context().run, begin)
        finally:
            is_abandoned = True

    def stop(self) -> None:
        """End the work in hand, and any that is still to come, at its next kernel call."""
        self._is_closed = True
