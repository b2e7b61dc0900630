"""The engine as the API sees it: one method for each thing that can be done to sessions."""

import asyncio
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from importlib import import_module
from typing import Any

import structlog
from msgspec.structs import replace

from prokf import record
from prokf.engine.batcher import Batcher
from prokf.engine.cache import TrackCache
from prokf.engine.commits import Committer, commit_of
from prokf.engine.compiler import Compiler
from prokf.engine.fleet import Fleet
from prokf.engine.jobs import Caller, Job
from prokf.engine.queries import Queries
from prokf.engine.queue import Queue
from prokf.engine.retuning import Retuning
from prokf.engine.subscription import Change, Interest, Subscription
from prokf.engine.threads import Threads
from prokf.errors import Conflict, NotFound, Refusal, Unavailable
from prokf.fitting import FitResult, fit_request
from prokf.kernels.loop import Builder, Stoppable, compile_step
from prokf.kernels.model import stored_model
from prokf.keys.accounts import Pool, current_account
from prokf.limits import Limits
from prokf.store.feed import Feed
from prokf.store.sessions import Commit, Outcome, Store
from prokf.tracks.queries import health
from prokf.tracks.queries.description import description
from prokf.tracks.queries.export import export_session
from prokf.tracks.queries.importing import import_session
from prokf.tracks.requests.steps import refusal_for_sender, retune_step
from prokf.tracks.state.config import Config
from prokf.tracks.state.log_tail import EVERYTHING, LogTail
from prokf.tracks.state.track import Track
from prokf.tracks.stepping.append import Addition
from prokf.tracks.stepping.kernels import Kernels

SWEEP_SECONDS = 1.0
SWEEP_SIZE = 200
FITS_WAITING = 4
LAST_STEPS_SECONDS = 2.0
"""How long a worker that is stopping goes on with steps whose clients have left."""

log = structlog.get_logger()


class Engine:
    """One worker's store, cache, compiler, queue and feed, put together."""

    def __init__(self, redis_url: str, limits: Limits, builder: Builder = compile_step) -> None:
        self.limits = limits
        self.store = Store(redis_url, limits.sessions)
        self._compiler = Compiler(limits, builder)
        self._cache = TrackCache(limits)
        self._for_steps = Threads(self._compiler, limits.work_seconds)
        self._for_fits = Threads(self._compiler)  # a fit is bounded by its work
        self._committer = Committer(self.store, self._cache)
        self._batcher = Batcher(
            Queue(limits.queue_depth), self._committer, self._compiler, self._for_steps
        )
        for_queries = Threads(self._compiler, limits.work_seconds)
        self.queries = Queries(self._committer, for_queries, limits)
        self.fleet = Fleet(self.store, self._cache, limits)
        self._feed = Feed(self.store.backend, self.store.channel, Change)
        self._subscribers = Pool(limits.subscribers, "subscribers")
        self._fits = Pool(FITS_WAITING, "waiting fits")
        self._fitting = asyncio.Lock()
        self.importing = asyncio.Lock()
        self._is_warm = False

    @asynccontextmanager
    async def running(self, warm: Sequence[Any] = ()) -> AsyncIterator[None]:
        """Compile the `warm` specs and sweep in the background. On exit, finish and close."""
        chores = [asyncio.create_task(self._warm_up(warm)), asyncio.create_task(self._sweep())]
        try:
            yield
        finally:
            for chore in chores:
                chore.cancel()
            await asyncio.gather(*chores, return_exceptions=True)
            with suppress(TimeoutError):
                await asyncio.wait_for(self._batcher.drain(), LAST_STEPS_SECONDS)
            self._for_steps.stop()
            await self._batcher.drain()
            await self._feed.close()
            await self.store.backend.close()
            self._compiler.close()

    async def _warm_up(self, specs: Sequence[Any]) -> None:
        for spec in specs:
            await self._compiler.prepare(Config(stored_model(spec), self.limits), is_free=True)
        # No step needs it, but it would hold up the event loop at the first request that does.
        await asyncio.to_thread(import_module, "scipy.special")
        self._is_warm = True
        log.info("warm", models=len(specs))

    async def _sweep(self) -> None:
        """Keep checking sessions for expiry, to drop them from the index and the cache."""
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

    def config(self, spec: Any) -> Config:
        return self._cache.share(spec)

    async def create(self, session: str, spec: Any) -> tuple[bool, dict[str, Any]]:
        """Create a session unless it exists. Return whether it is new, and its description."""
        config = self.config(spec)
        while True:
            with suppress(NotFound):
                existing = await self.read(session)
                if differing := _differing_keys(existing["spec"], config.model.spec):
                    raise Conflict(
                        f"session {session!r} exists with another spec, differing in {differing}"
                    )
                return False, existing
            await self._compiler.prepare(config)
            track = Track.new(config)
            if await self._commit_new(commit_of(Addition(session, track, track, []))):
                self._cache.put(session, replace(track, stored=track.head))
                return True, description(session, LogTail(track))

    async def retune(self, session: str, patch: Any) -> dict[str, Any]:
        step = retune_step(session, patch)
        await self.apply([Job(Caller(), [step])])
        if isinstance(step.result, Refusal):
            raise refusal_for_sender(step.result, is_list=False)
        return await self.read(session)

    async def retune_many(self, prefix: str, patch: Any) -> dict[str, Any]:
        return await Retuning(self.store, self._cache, prefix, patch).run(self.apply)

    async def _commit_new(self, commit: Commit) -> bool:
        """Commit a new session. Return False if one with its id exists."""
        quota = current_account.get().quota
        quotas = {commit.session: quota} if quota else {}
        (outcome,) = await self.store.commit([commit], quotas=quotas)
        if isinstance(outcome, Refusal):
            raise outcome
        return outcome == Outcome.STORED

    async def read(self, session: str) -> dict[str, Any]:
        """Return a session's spec, latest estimate and health."""
        tail = await self._committer.load_tail(session, health.WINDOW)
        if len(tail.track.config.model.sensors) > 1 and tail.is_partial:
            # A slow sensor's last readings may lie further back.
            tail = await self._committer.load_tail(session, health.DEPTH)
        return description(session, tail)

    async def delete(self, session: str) -> None:
        self._cache.drop(session)
        await self.store.delete(session)

    async def template(self, spec: Any) -> Config:
        """Check a fleet's spec and compile it, so that its new sessions can be made in batches."""
        config = self.config(spec)
        with suppress(Refusal):  # each session that needs it will be told
            await self._compiler.prepare(config)
        return config

    def submit(self, jobs: Sequence[Job], on_done: Callable[[], None]) -> None:
        """Queue the jobs of one caller. `on_done` is called once all their steps have results."""
        jobs[0].caller.on_done = on_done
        self._batcher.submit(jobs)

    async def apply(self, jobs: Sequence[Job]) -> None:
        """Do the jobs of one caller, and return once all of their steps have results."""
        if not jobs:
            return
        await self._batcher.run(jobs)
        caller = jobs[0].caller
        if caller.unanswered:
            done = asyncio.Event()
            caller.on_done = done.set
            await done.wait()

    async def export(self, session: str) -> dict[str, Any]:
        tail = await self._committer.load_tail(session, EVERYTHING, ids=True)
        return await asyncio.to_thread(export_session, session, tail)

    async def restore(self, session: str, document: Any) -> dict[str, Any]:
        """Create a session from an export, and return its description."""
        tail = await asyncio.to_thread(import_session, document, self.limits)
        config = tail.track.config
        commit = Commit(
            session=session,
            expected=b"",
            entries=b"".join(tail.raws),
            private=b"",
            ids=tail.ids or b"",
            keep=len(tail.raws),
            ttl=config.model.ttl,
            spec=config.stored,
        )
        if not await self._commit_new(commit):
            raise Conflict(f"session {session!r} exists; delete it to import over it")
        return await self.read(session)

    async def fit(self, request: Any) -> dict[str, Any]:
        """Fit a spec's noise to a recording. Fits go one at a time, on a thread of their own."""
        with self._fits.holding(retry_after=5):
            async with self._fitting:
                fit = await asyncio.to_thread(fit_request, request, self.limits)
                compiled = [await self._compiler.get(compile_step, shape) for shape in fit.shapes]

                def run(kernels: Kernels) -> FitResult:
                    return fit.run(*(Stoppable(kernel, kernels.check_stop) for kernel in compiled))

                return (await self._for_fits.run(run))._asdict()

    @asynccontextmanager
    async def subscribe(self, interest: Interest, after: int | None) -> AsyncIterator[Subscription]:
        """Follow the feed from the seq `after`, or with none from whatever is committed next."""
        session = interest.session
        subscription = Subscription(self._committer, interest, self.limits.subscriber_bytes)
        with self._subscribers.holding():
            async with self._feed.listening(session, subscription):
                if session is not None:
                    (head,) = (await self.store.load_one(session)).entries
                    record.check(head)
                    subscription.resume(session, after, head)
                yield subscription


def _differing_keys(stored: dict[str, Any], given: dict[str, Any]) -> str:
    return ", ".join(key for key in stored | given if stored.get(key) != given.get(key))
