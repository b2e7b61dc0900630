"""Long work, off the event loop. It has a deadline, and ends when nobody waits for it any more."""

import asyncio
import math
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from contextvars import copy_context
from functools import partial
from typing import Any, Concatenate, ParamSpec, TypeVar

from prokf.engine.compiler import Compiler
from prokf.errors import TooLarge, Unavailable
from prokf.kernels.loop import Builder, Kernel
from prokf.tracks.stepping.filtering import Kernels

P = ParamSpec("P")
T = TypeVar("T")

THREADS = 8


class Stopped(BaseException):
    """No `except Exception` on the way may take it for one item's failure."""


class Threads:
    def __init__(self, compiler: Compiler, seconds: float = math.inf) -> None:
        self._compiler, self._seconds = compiler, seconds
        self._pool = ThreadPoolExecutor(THREADS, "work")
        self._is_closed = False

    async def run(
        self, work: Callable[Concatenate[Kernels, P], T], *args: P.args, **kwargs: P.kwargs
    ) -> T:
        """`work` is given kernels that stop it, between rows, if it is cancelled or overdue."""
        loop, deadline, is_abandoned = asyncio.get_running_loop(), math.inf, False

        def checkpoint() -> None:
            if is_abandoned or self._is_closed or time.monotonic() > deadline:
                raise Stopped

        def kernel_for(builder: Builder, shape: Any) -> Kernel:
            nonlocal deadline
            try:
                kernel = self._compiler.ready.of(builder, shape)
            except KeyError:
                compiling = asyncio.run_coroutine_threadsafe(
                    self._compiler.get(builder, shape), loop
                )
                while not wait([compiling], 0.1).done:
                    deadline += 0.1
                    checkpoint()
                kernel = compiling.result()
            return partial(kernel, checkpoint=checkpoint)

        def begin() -> T:
            nonlocal deadline
            deadline = time.monotonic() + self._seconds
            kernels = Kernels(kernel_for, self._compiler.ready.builder, checkpoint)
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
        """Ends the work in hand, and any that is still to come, at its next checkpoint."""
        self._is_closed = True
