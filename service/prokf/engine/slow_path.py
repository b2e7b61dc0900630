"""Sessions that are worked on one at a time, so that they hold up no batch.

They come here for a retune, a long list, a slow model, a compile, or a reading from far back.
Until a session's jobs here are done, its later ones follow them.
"""

import asyncio
import time
from collections.abc import Sequence

from prokf.engine.commits import Committer, refusal_for
from prokf.engine.compiler import Compiler
from prokf.engine.queue import Queue
from prokf.engine.threads import Threads
from prokf.errors import Busy, Refusal, TooLarge, Unavailable
from prokf.keys.accounts import current_account
from prokf.tracks.replay import transaction
from prokf.tracks.replay.transaction import Applied
from prokf.tracks.requests.jobs import Job
from prokf.tracks.state.log_tail import DEPTHS, LogTail
from prokf.tracks.state.track import NONCES, Track
from prokf.tracks.stepping.append import Additions
from prokf.tracks.stepping.filtering import Kernels
from prokf.tracks.stepping.lockstep import alone

AT_ONCE = 24
MOST_STEPS = 2000
"""Of several jobs, in one commit."""
CONFLICT_PATIENCE = 10.0


class SlowPath:
    def __init__(
        self, queue: Queue, committer: Committer, compiler: Compiler, threads: Threads
    ) -> None:
        self._queue, self._committer = queue, committer
        self._compiler, self._threads = compiler, threads
        self.sessions: dict[str, list[Job]] = {}
        self.tasks: set[asyncio.Task[None]] = set()
        self._room = asyncio.Semaphore(AT_ONCE)

    def add(self, job: Job) -> None:
        for session, part in job.by_session().items():
            if session not in self.sessions:
                self.sessions[session] = []
                self.tasks.add(task := asyncio.create_task(self._work(session)))
                task.add_done_callback(self.tasks.discard)
            self.sessions[session].append(part)

    async def _work(self, session: str) -> None:
        waiting = self.sessions[session]
        while waiting:
            jobs = [waiting.pop(0)]
            current_account.set(jobs[0].caller.account)  # a compile counts against this key
            try:
                await self._do(session, jobs, waiting)
            except Exception as error:
                refusal = refusal_for(error)
                self._queue.refuse(jobs, refusal)
                # Those waiting would each sit out the same timeout.
                for line in self.sessions.values() if isinstance(refusal, Unavailable) else ():
                    self._queue.refuse(line, refusal)
                    line.clear()
        del self.sessions[session]

    async def _do(self, session: str, jobs: list[Job], waiting: list[Job]) -> None:
        """The one job in `jobs`, and as many of those `waiting` as fit the same commit."""
        first, depth, conflicts = jobs[0], 1, 0
        track: Track | None = self._committer.cached([first.part([0])])[session]
        while jobs:
            if track:
                await self._compiler.prepare(track.config)
            async with self._room:
                if track and depth == 1:
                    tail = LogTail(track)
                else:
                    tail = await self._committer.load_tail(
                        session, depth, first.caller.template, ids=True
                    )
                if not self._compiler.is_ready((track := tail.track).config):
                    continue  # and wait for it without taking up room
                _add_what_fits(jobs, waiting, track)
                self._charge(jobs, track)
                if not jobs:
                    return
                if (applied := await self._threads.run(_apply, tail, jobs)) is None:
                    depth = DEPTHS[-2] if depth == 1 else DEPTHS[-1]
                    continue
                if await self._commit(session, track, applied, jobs):
                    return
            conflicts, track = conflicts + 1, None
            if conflicts > 3 and time.monotonic() - first.caller.arrived > CONFLICT_PATIENCE:
                raise Busy("other writers keep changing this session; try again")

    async def _commit(self, session: str, track: Track, applied: Applied, jobs: list[Job]) -> bool:
        """Answers `jobs` and empties it, unless they must be done again."""
        # A session is not created for requests that were all refused.
        if track.stored or applied.entries:
            (additions := Additions([], [], [], [], [])).add(session, track, *applied.change())
            failed = await self._committer.commit(additions, [job.caller for job in jobs])
            if isinstance(why := failed.get(session), Refusal):
                raise why
            if failed:
                return False
        end = 0
        for job in jobs:
            self._queue.answer(job, applied.answers[end : (end := end + len(job.sessions))])
        jobs.clear()
        return True

    def _charge(self, jobs: list[Job], track: Track) -> None:
        """Refuses the requests that their callers' limits do not cover."""
        limits, covered = track.config.limits, []
        refusal = TooLarge(
            f"the request's changes pass the limit of {limits.change_bytes} bytes, or its reply "
            f"that of {limits.reply_bytes}: send fewer at once"
        )
        for job in jobs:
            cost, count = track.config.cost[job.caller.with_cov], len(job.sessions)
            fits = count if job.is_charged else min(count, int(job.caller.allowance / cost))
            if fits < count:
                fits *= not job.is_list
                self._queue.refuse([job.part(range(fits, count))], refusal)
                job = job.part(range(fits))
            if fits:
                job.caller.allowance -= 0 if job.is_charged else fits * cost
                job.is_charged = True
                covered.append(job)
        jobs[:] = covered


def _add_what_fits(jobs: list[Job], waiting: list[Job], track: Track) -> None:
    room = min(MOST_STEPS, 1 / track.config.cost[False]) - sum(len(job.sessions) for job in jobs)
    while waiting and (room := room - len(waiting[0].sessions)) >= 0:
        jobs.append(waiting.pop(0))


def _apply(kernels: Kernels, tail: LogTail, jobs: Sequence[Job]) -> Applied | None:
    return alone(kernels, transaction.apply(tail, jobs, next(NONCES)))
