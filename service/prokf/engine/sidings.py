"""Sessions that are worked on one at a time, so that they hold up no batch.

They come here for a late, repeated or refused request, a reset, a retune, a long list, a slow
model or a compile. Until a session's jobs here are done, its later ones follow them.
"""

import asyncio
import time
from collections.abc import Sequence

from prokf.engine.commits import Committer, refusal_for
from prokf.engine.compiler import Compiler
from prokf.engine.queue import Queue
from prokf.engine.threads import Threads
from prokf.errors import Busy, Refusal, TooLarge, Unavailable
from prokf.store.sessions import EVERYTHING, Outcome
from prokf.tracks.advance import Kernels
from prokf.tracks.append import Additions
from prokf.tracks.jobs import Job
from prokf.tracks.log import Log, NeedsPast, Past
from prokf.tracks.track import Track

AT_ONCE = 24
MOST_STEPS = 2000
"""Of several jobs, in one commit."""
RECENT = 512
"""Entries loaded for a session that needs its past, before trying with all of them."""
CONFLICT_PATIENCE = 10.0


class Sidings:
    def __init__(
        self, queue: Queue, committer: Committer, compiler: Compiler, threads: Threads
    ) -> None:
        self._queue, self._committer = queue, committer
        self._compiler, self._threads = compiler, threads
        self.sessions: dict[str, list[Job]] = {}
        self.tasks: set[asyncio.Task[None]] = set()
        self._room = asyncio.Semaphore(AT_ONCE)

    def add(self, job: Job) -> None:
        rows: dict[str, list[int]] = {}
        for row, session in enumerate(job.sessions[:1] if job.is_list else job.sessions):
            rows.setdefault(session, []).append(row)
        for session, own in rows.items():
            if session not in self.sessions:
                self.sessions[session] = []
                self.tasks.add(task := asyncio.create_task(self._work(session)))
                task.add_done_callback(self.tasks.discard)
            self.sessions[session].append(job if len(rows) == 1 else job.part(own))

    async def _work(self, session: str) -> None:
        waiting = self.sessions[session]
        while waiting:
            jobs = [waiting.pop(0)]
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
        track, past = self._committer.cached([first.part([0])])[session], None
        while jobs:
            if track and not self._compiler.has_step(track.tuning.model.shape):
                await self._compiler.step(track.tuning.model.shape)
            async with self._room:
                if not track or depth > 1:
                    track, past = await self._load(session, first, depth)
                if depth == 1 and not self._compiler.has_step(track.tuning.model.shape):
                    continue  # and wait for it without taking up room
                _add_what_fits(jobs, waiting, track)
                self._charge(jobs, track)
                if not jobs:
                    return
                try:
                    additions = await self._threads.run(_apply, track, past, jobs)
                except NeedsPast:
                    depth = RECENT if depth == 1 else EVERYTHING
                    continue
                outcome = await self._commit(additions, jobs, check_ids=past is None)
            if outcome == Outcome.REPEATED_ID:
                depth = max(depth, RECENT)
            elif outcome is not None:
                conflicts, track = conflicts + 1, None  # type: ignore[assignment]
                if conflicts > 3 and time.monotonic() - first.caller.arrived > CONFLICT_PATIENCE:
                    raise Busy("other writers keep changing this session; try again")

    async def _load(self, session: str, job: Job, depth: int) -> tuple[Track, Past | None]:
        ((track, past),) = await self._committer.load([session], [job.caller.template], depth)
        if isinstance(track, Refusal):
            raise track
        return track, past

    async def _commit(
        self, additions: Additions, jobs: list[Job], check_ids: bool
    ) -> Outcome | None:
        """Answers `jobs` and empties it, or gives why they must be done again."""
        # A session is not created for requests that were all refused.
        if additions.before[0].stored or additions.entries[0]:
            failed = await self._committer.commit(
                additions, [job.caller for job in jobs], check_ids
            )
            for outcome in failed.values():
                if isinstance(outcome, Refusal):
                    raise outcome
                return outcome
        end = 0
        for job in jobs:
            self._queue.answer(job, additions.answers[end : (end := end + len(job.sessions))])
        jobs.clear()
        return None

    def _charge(self, jobs: list[Job], track: Track) -> None:
        """Refuses the requests that their callers' limits do not cover."""
        limits, covered = track.tuning.limits, []
        refusal = TooLarge(
            f"the request's changes pass the limit of {limits.change_bytes} bytes, or its reply "
            f"that of {limits.reply_bytes}: send fewer at once"
        )
        for job in jobs:
            cost, count = track.tuning.cost[job.caller.with_cov], len(job.sessions)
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
    room = min(MOST_STEPS, 1 / track.tuning.cost[False]) - sum(len(job.sessions) for job in jobs)
    while waiting and (room := room - len(waiting[0].sessions)) >= 0:
        jobs.append(waiting.pop(0))


def _apply(kernels: Kernels, track: Track, past: Past | None, jobs: Sequence[Job]) -> Additions:
    return Log(kernels, track, past).apply(jobs)
