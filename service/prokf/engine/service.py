"""The engine as the API sees it."""

import asyncio
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from typing import Any

import structlog

from prokf import record
from prokf.engine.batcher import Batcher
from prokf.engine.cache import SessionCache
from prokf.engine.compiler import Builder, Compiler
from prokf.engine.jobs import Job, Order
from prokf.engine.subscription import Change, Subscription
from prokf.errors import Busy, Conflict, NotFound, Refusal, Unavailable, Unreadable
from prokf.fitting import fit_request
from prokf.kernels.loop import compile_step
from prokf.kernels.model import Model, build_model
from prokf.kernels.smoother import compile_smoother
from prokf.limits import Limits
from prokf.store.feed import Feed
from prokf.store.sessions import EVERYTHING, Commit, Outcome, Store
from prokf.tracks import export as transfer
from prokf.tracks import health, queries
from prokf.tracks.draft import Draft
from prokf.tracks.estimates import Estimate, describe

SWEEP_SECONDS = 1.0
SWEEP_SIZE = 200
FITS_WAITING = 4

log = structlog.get_logger()


class Engine:
    def __init__(self, redis_url: str, limits: Limits, builder: Builder = compile_step) -> None:
        self.limits, self._builder = limits, builder
        self.store = Store(redis_url, limits.sessions)
        self.compiler = Compiler(limits)
        self._cache = SessionCache(limits.cache_bytes)
        self._batcher = Batcher(self.store, self._cache, self.compiler, builder, limits)
        self._feed = Feed(self.store.backend, self.store.channel, Change)
        self._subscribers = self._fits_waiting = 0
        self._fitting = asyncio.Lock()
        self._is_warm = False

    @asynccontextmanager
    async def running(self, warm: Sequence[Any] = ()) -> AsyncIterator[None]:
        chores = [asyncio.create_task(self._warm_up(warm)), asyncio.create_task(self._sweep())]
        try:
            yield
        finally:
            for chore in chores:
                chore.cancel()
            await asyncio.gather(*chores, return_exceptions=True)
            await self._batcher.drain()
            await self._feed.close()
            await self.store.backend.close()
            self.compiler.close()

    async def _warm_up(self, specs: Sequence[Any]) -> None:
        for spec in specs:
            await self.compiler.get(self._builder, build_model(spec, None).shape, is_free=True)
        self._is_warm = True
        log.info("warm", models=len(specs))

    async def _sweep(self) -> None:
        while True:
            checked = 0
            with suppress(Unavailable):
                checked, expired = await self.store.sweep(SWEEP_SIZE)
                for session in expired:
                    self._cache.drop(session)
            await asyncio.sleep(SWEEP_SECONDS if checked < SWEEP_SIZE else 0.02)

    async def check_ready(self) -> None:
        await self.store.check_writable()
        if not self._is_warm:
            raise Unavailable("the kernels are still being compiled")

    def model(self, spec: Any) -> Model:
        return self._cache.share(build_model(spec, self.limits))

    async def create(self, session: str, spec: Any) -> tuple[bool, dict[str, Any]]:
        """Whether the session is new, and its description."""
        model = self.model(spec)
        while True:
            with suppress(NotFound):
                existing = await self.read(session)
                if differing := _differences(existing["spec"], model.spec):
                    raise Conflict(
                        f"session {session!r} exists with another spec, differing in {differing}"
                    )
                return False, existing
            await self.compiler.get(self._builder, model.shape)
            draft = Draft(model, None, self.limits)
            commit, (last,) = draft.commit(session)
            if await self._commit_new(commit):
                self._cache.put(session, model, last)
                return True, _description(session, model, [draft.head])

    async def _commit_new(self, commit: Commit) -> bool:
        (outcome,) = await self.store.commit([commit])
        if isinstance(outcome, Refusal):
            raise outcome
        return outcome == Outcome.STORED

    async def read(self, session: str) -> dict[str, Any]:
        stored = await self.store.load_one(session, health.WINDOW)
        model = self._cache.model(stored.spec)
        return _description(session, model, record.decode_log(stored.entries))

    async def list_page(
        self, prefix: str, after: str, limit: int, with_cov: bool
    ) -> dict[str, Any]:
        names = await self.store.page(prefix, after, limit + 1)
        listed = []
        for first in range(0, min(len(names), limit), 100):
            sessions = names[first : min(first + 100, limit)]
            for session, stored in zip(sessions, await self.store.load(sessions), strict=True):
                try:
                    if isinstance(stored, Refusal):
                        raise stored
                    estimate = describe(session, stored.entries[0], with_cov)
                    listed.append({"session": session, "estimate": estimate})
                except Unreadable as refusal:
                    listed.append({"session": session, "error": refusal.problem()})
                except NotFound:
                    continue
        return {"sessions": listed, "next": names[limit - 1] if len(names) > limit else None}

    async def delete(self, session: str) -> None:
        self._cache.drop(session)
        await self.store.delete(session)

    def submit(
        self, jobs: Sequence[Job], on_done: Callable[[], None], template: Model | None = None
    ) -> None:
        """Calls `on_done` once every job has its `result`."""
        self._batcher.submit(jobs, Order(len(jobs), template, self.limits.change_bytes, on_done))

    async def apply(self, jobs: Sequence[Job], template: Model | None = None) -> None:
        if jobs:
            done = asyncio.get_running_loop().create_future()
            order = Order(len(jobs), template, self.limits.change_bytes, lambda: _finish(done))
            await self._batcher.run(jobs, order)
            await done

    async def forecast(
        self, session: str, horizons: Sequence[float], u: list[float] | None, with_cov: bool
    ) -> list[Estimate]:
        stored = await self.store.load_one(session)
        model, head = self._cache.model(stored.spec), record.decode(stored.entries[0])
        kernel = await self.compiler.get(self._builder, model.shape)
        arguments = session, model, kernel, head, horizons, u, with_cov, self.limits
        return await asyncio.to_thread(queries.forecast, *arguments)

    async def history(
        self, session: str, after: int, limit: int, smooth: bool, with_cov: bool
    ) -> dict[str, Any]:
        stored = await self.store.load_one(session, EVERYTHING)
        model = self._cache.model(stored.spec)
        kernel = await self.compiler.get(self._builder, model.shape)
        smoother = await self.compiler.get(compile_smoother, model.shape) if smooth else None
        arguments = session, model, kernel, smoother, stored.entries, after, limit, with_cov
        return await asyncio.to_thread(queries.history, *arguments)

    async def export(self, session: str) -> dict[str, Any]:
        stored = await self.store.load_one(session, EVERYTHING, ids=True)
        model = self._cache.model(stored.spec)
        return await asyncio.to_thread(transfer.export_session, session, model, stored)

    async def restore(self, session: str, document: Any) -> dict[str, Any]:
        commit = await asyncio.to_thread(transfer.import_session, session, document, self.limits)
        if not await self._commit_new(commit):
            raise Conflict(f"session {session!r} exists; delete it to import over it")
        return await self.read(session)

    async def fit(self, request: Any) -> dict[str, Any]:
        """One at a time, on a thread that is mostly in the kernel, off the interpreter."""
        if self._fits_waiting >= FITS_WAITING:
            raise Busy(f"this worker has {FITS_WAITING} fits waiting", retry_after=5)
        self._fits_waiting += 1
        try:
            async with self._fitting:
                fit = await asyncio.to_thread(fit_request, request, self.limits)
                kernel = await self.compiler.get(compile_step, fit.shape)
                return (await asyncio.to_thread(fit.run, kernel))._asdict()
        finally:
            self._fits_waiting -= 1

    @asynccontextmanager
    async def subscribe(
        self, session: str | None, prefix: str, after: int | None, with_cov: bool
    ) -> AsyncIterator[Subscription]:
        """With no `after`, the subscriber hears what is committed from now on."""
        if self._subscribers >= self.limits.subscribers:
            raise Busy(f"this worker has its limit of {self.limits.subscribers} subscribers")
        room = self.limits.subscriber_bytes
        subscription = Subscription(self.store, session, prefix, with_cov, room)
        self._subscribers += 1
        try:
            async with self._feed.listening(session, subscription):
                if session is not None:
                    head = record.decode((await self.store.load_one(session)).entries[0])
                    subscription.resume(session, head.seq if after is None else after, head)
                yield subscription
        finally:
            self._subscribers -= 1


def _finish(done: "asyncio.Future[None]") -> None:
    if not done.cancelled():
        done.set_result(None)


def _description(session: str, model: Model, log: list[record.Entry]) -> dict[str, Any]:
    return {
        "session": session,
        "spec": model.spec,
        "states": model.state_names,
        "estimate": describe(session, log[-1]),
        "health": health.assess(log),
    }


def _differences(stored: dict[str, Any], given: dict[str, Any]) -> str:
    return ", ".join(key for key in stored | given if stored.get(key) != given.get(key))
