"""Works on sessions one at a time, on threads, so that they hold up no batch.

A session comes here for a retune, a long list, a slow model, a compile, or a reading from far back.
While a session has jobs here, its later jobs come here too, so that they stay in order.
"""

import asyncio
import time
from collections.abc import Sequence

from prokf.engine.commits import Committer, refusal_for
from prokf.engine.compiler import Compiler
from prokf.engine.jobs import Job
from prokf.engine.queue import Queue
from prokf.engine.threads import Threads
from prokf.errors import Busy, Refusal, TooLarge, Unavailable
from prokf.keys.accounts import current_account
from prokf.tracks.replay import transaction
from prokf.tracks.replay.lockstep import alone
from prokf.tracks.state.config import Config
from prokf.tracks.state.log_tail import DEPTHS, LogTail
from prokf.tracks.state.track import NONCES
from prokf.tracks.stepping.append import Addition
from prokf.tracks.stepping.kernels import Kernels

SESSIONS_AT_ONCE = 24
MOST_STEPS = 2000
"""Further jobs for a session join its commit only up to this many steps."""
CONFLICT_PATIENCE = 10.0
"""Seconds after which a request that keeps meeting conflicts is refused."""


class SlowPath:
    """Runs a task for each session that has jobs here."""

    def __init__(
        self, queue: Queue, committer: Committer, compiler: Compiler, threads: Threads
    ) -> None:
        self._queue = queue
        self._committer = committer
        self._compiler = compiler
        self._threads = threads
        self._room = asyncio.Semaphore(SESSIONS_AT_ONCE)
        self.sessions: dict[str, list[Job]] = {}
        """The sessions that are here, each with the jobs that have yet to start."""
        self.tasks: set[asyncio.Task[None]] = set()

    def add(self, job: Job) -> None:
        for session, part in job.by_session().items():
            if session not in self.sessions:
                self.sessions[session] = []
                task = asyncio.create_task(self._work_on(session))
                self.tasks.add(task)
                task.add_done_callback(self.tasks.discard)
            self.sessions[session].append(part)

    async def _work_on(self, session: str) -> None:
        waiting = self.sessions[session]
        while waiting:
            jobs = [waiting.pop(0)]
            current_account.set(jobs[0].caller.account)  # a compile counts against this key
            try:
                await self._do(session, jobs, waiting)
            except Exception as error:
                refusal = refusal_for(error)
                self._queue.refuse(jobs, refusal)
                if isinstance(refusal, Unavailable):
                    # Each job that is waiting would sit out the same timeout.
                    for others in self.sessions.values():
                        self._queue.refuse(others, refusal)
                        others.clear()
        del self.sessions[session]

    async def _do(self, session: str, jobs: list[Job], waiting: list[Job]) -> None:
        """Do the one job in `jobs`, and as many of those `waiting` as fit into the same commit.

        Whatever is still in `jobs` if this raises has not been finished.
        """
        caller = jobs[0].caller
        track = self._committer.cached_track(session)
        depth = 1
        conflicts = 0
        while jobs:
            if track:
                await self._compiler.prepare(track.config)
            async with self._room:
                if track and depth == 1:
                    tail = LogTail(track)
                else:
                    tail = await self._committer.load_tail(
                        session, depth, caller.template, ids=True
                    )
                track = tail.track
                if not self._compiler.is_ready(track.config):
                    continue  # to wait for the compile without taking up room
                _add_what_fits(jobs, waiting, track.config)
                self._charge(jobs, track.config)
                if not jobs:
                    return
                addition = await self._threads.run(_apply, tail, jobs)
                if addition is None:
                    depth = DEPTHS[-2] if depth == 1 else DEPTHS[-1]
                    continue
                if await self._commit(addition, jobs):
                    return
            conflicts += 1
            track = None
            if conflicts > 3 and time.monotonic() - caller.arrived > CONFLICT_PATIENCE:
                raise Busy("other writers keep changing this session; try again")

    async def _commit(self, addition: Addition, jobs: list[Job]) -> bool:
        """Commit, and finish and empty `jobs`. Return False if there was a conflict instead."""
        # Even with no entries, a commit confirms that the track which gave the results was current.
        # But a session is not created for steps that were all refused.
        if addition.before.stored or addition.entries:
            rejected = await self._committer.commit([addition], jobs)
            if isinstance(refusal := rejected.get(addition.session), Refusal):
                raise refusal
            if rejected:
                return False
        for job in jobs:
            self._queue.finish(job)
        jobs.clear()
        return True

    def _charge(self, jobs: list[Job], config: Config) -> None:
        """Charge jobs to their callers' allowances, and refuse the steps that are not covered."""
        refusal = TooLarge(
            f"the request's changes pass the limit of {config.limits.change_bytes} bytes, or its "
            f"reply that of {config.limits.reply_bytes}: send fewer at once"
        )
        covered = []
        for job in jobs:
            if not job.is_charged:
                cost = config.cost[job.caller.with_cov]
                count = min(len(job.steps), int(job.caller.allowance / cost))
                if count < len(job.steps):
                    count = 0 if job.is_list else count
                    self._queue.refuse([job.part(job.steps[count:])], refusal)
                if not count:
                    continue
                job = job.part(job.steps[:count])
                job.caller.allowance -= count * cost
                job.is_charged = True
            covered.append(job)
        jobs[:] = covered


def _add_what_fits(jobs: list[Job], waiting: list[Job], config: Config) -> None:
    """Move jobs from `waiting` to `jobs`, for as long as one commit has room for them."""
    room = min(MOST_STEPS, 1 / config.cost[False]) - sum(len(job.steps) for job in jobs)
    while waiting and len(waiting[0].steps) <= room:
        room -= len(waiting[0].steps)
        jobs.append(waiting.pop(0))


def _apply(kernels: Kernels, tail: LogTail, jobs: Sequence[Job]) -> Addition | None:
    groups = [group for job in jobs for group in job.groups()]
    return alone(kernels, transaction.apply(tail, groups, next(NONCES)))
